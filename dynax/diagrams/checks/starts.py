"""Where the check's orbits start: at `initial`, beside unstable equilibria, and spread about."""

from collections.abc import Iterator

import numpy as np

from dynax.diagrams.equilibria.tracer import Tracer
from dynax.model.level_set import level_of
from dynax.model.model import rates_kernel
from dynax.model.signs import stays_positive

_MOST_UNSTABLE = 4  # equilibria at one value of the parameter; with more, they take turns
_KICK, _BLUR = 0.02, 2e-3  # of a state's size: along the unstable direction, and at random
_DECADES = (-2.5, 1.0)  # over which an unbounded positive state is spread, about its scale
_WIDER = 2.0  # An unbounded signed state is spread over so many times its scale.
_PROJECTIONS = 30


class Starts:
    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._survey = tracer, tracer.survey
        self._random, survey = np.random.default_rng(0), tracer.survey
        model = survey.model_at(survey.slice_values(3)[1:2])
        self.positive = stays_positive(model, survey.model.initial)
        self._turn = 0

    def _on_level(self, value: float, state: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
        """Moved onto the level set of the totals, with positive states kept positive."""
        matrix, totals = level_of(self._survey.model_at([value]))
        for _ in range(_PROJECTIONS):
            misses = totals - matrix @ state
            if (abs(misses) <= 1e-6 * abs(matrix) @ abs(state)).all():
                return state
            weights = np.where(self.positive, state, scale)
            system = matrix * weights @ matrix.T
            units = np.sqrt(np.diag(system)) + np.finfo(float).tiny
            pulls = np.linalg.lstsq(system / units / units[:, None], misses / units)[0] / units
            change = np.clip(pulls @ matrix, -3, 1)
            state = np.where(self.positive, state * np.exp(change), state + weights * change)
            if not np.isfinite(state).all():
                break
        return None

    def beside(self, value: float, state: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
        """Off an unstable equilibrium, to either side in turn."""
        jacobian = rates_kernel(self._survey.model_at([value])).jacobian(state)
        size = np.where(self.positive & (state > 0), state, np.abs(state) + scale)
        values, vectors = np.linalg.eig(
            np.nan_to_num(jacobian * size / size[:, None], True, 0, 0, 0)
        )
        direction = vectors[:, values.real.argmax()].real
        direction *= (-1) ** self._turn * np.sign(direction[abs(direction).argmax()])
        if (self.positive & (state == 0) & (direction < -1e-9)).any():
            direction = -direction
        blur = _BLUR * self._random.uniform(-1, 1, len(state))
        moved = state + size * (_KICK * direction / (abs(direction).max() or 1) + blur)
        return self._on_level(value, np.where(self.positive, np.abs(moved), moved), scale)

    def _spread(self, value: float, scale: np.ndarray) -> np.ndarray | None:
        survey, random = self._survey, self._random
        lower, upper, shares = survey.lower[:-1], survey.upper[:-1], random.random(survey.size)
        sizes = scale * 10 ** (_DECADES[0] + np.ptp(_DECADES) * shares)
        state = np.where(self.positive, sizes, _WIDER * scale * (2 * shares - 1))
        state = np.where(
            state < lower, lower + sizes, np.where(state > upper, upper - sizes, state)
        )
        # Every other time, populations in bounds are spread over decades too.
        shares = np.where((lower == 0) & self._turn % 2, shares**4, shares)
        state = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), state)
        return self._on_level(value, state, scale)

    def at(self, value: float, scale: np.ndarray) -> Iterator[np.ndarray]:
        """All but `initial` itself."""
        self._turn += 1
        unstable = [
            (state, curve.scale)
            for curve in self._tracer.curves
            for index, state in curve.crossings(value)
            if not curve.samples.record.stable[index : index + 2].all()
        ]
        order = self._random.permutation(len(unstable))[:_MOST_UNSTABLE]
        states = [self.beside(value, *unstable[index]) for index in order]
        yield from (state for state in [*states, self._spread(value, scale)] if state is not None)
