"""Where the check's orbits start: at `initial`, beside unstable equilibria, and spread about."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from dynax.diagrams.equilibria.tracer import Tracer
from dynax.model.angles import whole_turns
from dynax.model.evaluation import rates_kernel
from dynax.model.level_set import held_laws, level_of, unpinned
from dynax.model.model import Model, structure
from dynax.model.symmetry import positive_states, undeclared_angles

_MOST_UNSTABLE = 4  # equilibria at one value of the parameter; with more, they take turns
_KICK, _BLUR = 0.02, 2e-3  # of a state's size: along the unstable direction, and at random
_DECADES = (-2.5, 1.0)  # over which an unbounded positive state is spread, about its scale
_WIDER = 2.0  # An unbounded signed state is spread over so many times its scale.
_FEW_STATES, _MORE_SPREAD = 3, 3
_PROJECTIONS = 30
_NEGATIVE = 1e-4  # of its scale; the integrator may take a state less far below zero


class Origin(Enum):
    INITIAL = auto()
    BRANCH = auto()
    SPREAD = auto()


class Starts:
    def __init__(self, tracer: Tracer, generic: Model) -> None:
        self._tracer, self._survey = tracer, tracer.survey
        self._random, self._turn = np.random.default_rng(0), 0
        self.positive, self._presumed = positive_states(
            unpinned(generic), tracer.survey.model.initial
        )
        # In a small model of polynomials, a state that stays positive need be no amount.
        plain = tracer.survey.size <= _FEW_STATES and structure(generic).is_defined_everywhere
        self._may_be_signed = plain & ~tracer.survey.faces & (held_laws(generic) is None)
        self.periodic = undeclared_angles(generic)
        for curve in tracer.curves:
            stable = curve.samples.x[curve.samples.record.stable, :-1]
            self.positive &= ~(stable < 0).any(axis=0) | ~self._presumed

    def allows(self, states: np.ndarray, scale: np.ndarray, origin: Origin) -> bool:
        """Whether to go on with an orbit: not if a spread start has made an amount negative.

        Any other orbit that turns a state negative shows it to be no amount.
        """
        negative = (states < -_NEGATIVE * scale).any(axis=0) & self.positive
        if origin is Origin.SPREAD and (negative & self._presumed).any():
            return False
        self.positive &= ~negative | (self._survey.lower[:-1] >= 0) | (states[:1] < 0).any(axis=0)
        return True

    def surplus_turns(self, states: np.ndarray) -> np.ndarray:
        """Those by which undeclared angles have left the turn about their start or their bounds."""
        survey, lengths = self._survey, 2 * np.pi * self.periodic
        if not self.periodic.any():
            return lengths
        middle = (survey.lower + survey.upper)[:-1] / 2
        home = np.where(
            np.isfinite(middle), middle, 0 if survey.model.initial is None else survey.model.initial
        )
        outside = (np.abs(states - home) > np.pi).all(axis=0) & ~(
            (survey.lower[:-1] < states) & (states < survey.upper[:-1]) & np.isfinite(middle)
        ).all(axis=0)
        return np.where(outside, whole_turns(lengths, states[-1] - home), 0)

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

    def _beside(self, value: float, state: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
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
        moved = np.where(self.positive & (state >= 0), np.abs(moved), moved)
        return moved if (self.positive & (state < 0)).any() else self._on_level(value, moved, scale)

    def _spread(self, value: float, scale: np.ndarray) -> np.ndarray | None:
        survey, random = self._survey, self._random
        lower, upper, shares = survey.lower[:-1], survey.upper[:-1], random.random(survey.size)
        sizes = scale * 10 ** (_DECADES[0] + np.ptp(_DECADES) * shares)
        positive = self.positive & ~(self._may_be_signed & (self._turn % 3 == 0))
        state = np.where(positive, sizes, _WIDER * scale * (2 * shares - 1))
        state = np.where(
            state < lower, lower + sizes, np.where(state > upper, upper - sizes, state)
        )
        # Every other time, populations in bounds are spread over decades too.
        shares = np.where((lower == 0) & self._turn % 2, shares**4, shares)
        state = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), state)
        return self._on_level(value, state, scale)

    def thorough(self, value: float, scale: np.ndarray) -> Iterator[tuple[Origin, np.ndarray]]:
        """To both sides of the unstable equilibria, and from more places."""
        yield from self.at(value, scale)
        yield from (start for start in self.at(value, scale) if start[0] is not Origin.INITIAL)
        for _ in range(_MORE_SPREAD):
            self._turn += 1
            if (spread := self._spread(value, scale)) is not None:
                yield Origin.SPREAD, spread

    def at(self, value: float, scale: np.ndarray) -> Iterator[tuple[Origin, np.ndarray]]:
        self._turn += 1
        if self._survey.model.initial is not None:
            yield Origin.INITIAL, np.asarray(self._survey.model.initial, float)
        unstable = [
            (state, curve.scale)
            for curve in self._tracer.curves
            for index, state in curve.crossings(value)
            if not curve.samples.record.stable[index : index + 2].all()
        ]
        for index in self._random.permutation(len(unstable))[:_MOST_UNSTABLE]:
            state, own_scale = unstable[index]
            amounts = not (self._presumed & self.positive & (state < 0)).any()
            if (near := self._beside(value, state, own_scale)) is not None:
                yield Origin.BRANCH if amounts else Origin.SPREAD, near
        if (spread := self._spread(value, scale)) is not None:
            yield Origin.SPREAD, spread
