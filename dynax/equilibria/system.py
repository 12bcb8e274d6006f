"""The equations f(u, p) = 0, on which every defining system builds."""

from functools import cached_property
from typing import Any

import numpy as np

from dynax.model.faces import per_capita_kernel
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import added_eigenvalue, held_laws, restricted, without_added
from dynax.model.model import Model, at, rates_kernel
from dynax.model.region import state_scale
from dynax.numerics.arrays import Array, namespace, remembered, static, stop_gradient, surely
from dynax.numerics.eigenvalues import by_falling_real_part, spectrum
from dynax.numerics.graded import DOUBTFUL, graded_eigenvalues, sampled_errors
from dynax.numerics.implicit import Fields
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import magnitude, solve
from dynax.numerics.newton import Root, System
from dynax.numerics.rounding import ROUNDING_MARGIN, epsilon
from dynax.numerics.status import Code, first_failure

_UNDECIDED = (
    1e-11  # Below this share of the largest eigenvalue, rounding may give a real part's sign.
)


def _has_small_real_part(values: Array, share: float) -> bool:
    return bool(np.abs(values.real).min() < share * magnitude(values).max())


class EquilibriumSystem(System):
    """Unknowns: the state, then the free parameters, then any that a subclass adds."""

    model: Model
    divided: Array  # the rates that are taken per head
    free: tuple[str, ...] = static(default=())

    @cached_property
    def size(self) -> int:
        return len(self.model.states)

    @cached_property
    def _plain(self) -> Kernel:
        return rates_kernel(self.model, self.free)

    @cached_property
    def _per_head(self) -> Kernel:
        return per_capita_kernel(self.model, self.free, self.divided)

    def free_values(self, x: Array) -> Array:
        return x[self.size : self.size + len(self.free)]

    def split(self, x: Array) -> tuple[Array, Model]:
        """The state in x, and the model at the parameters in x."""
        return x[: self.size], at(self.model, self.free, x[self.size :])

    def field(self, x: Array) -> Kernel:
        """The plain rates as a function of the state, at the parameters in x."""
        return self._plain.at(self.free_values(x))

    def jacobian(self, x: Array) -> Array:
        return self.field(x).jacobian(x[: self.size])

    def parameter_push(self, x: Array) -> Array:
        """The derivatives of the rates with respect to the free parameters, as columns."""
        return self.field(x).linearise(x[: self.size], by_values=True)[1][:, self.size :]

    def own_jacobian(self, x: Array) -> Array:
        """The one whose eigenvalues are reported."""
        jacobian = self.jacobian(x)
        return jacobian if held_laws(self.model) is None else restricted(self.split(x)[1], jacobian)

    def _graded(self, jacobian: np.ndarray) -> np.ndarray:
        # Restricting to a level set would subtract fast rates from slow ones.
        values = graded_eigenvalues(jacobian)
        return np.asarray(without_added(self.model, values, added_eigenvalue(self.model)))

    def sharpened(self, x: Array, values: Array) -> Array:
        """The eigenvalues at x. NumPy's become accurate even if tiny beside the largest."""
        if namespace(values) is np and _has_small_real_part(values, DOUBTFUL):
            return by_falling_real_part(self._graded(np.asarray(self.jacobian(x))))
        return values

    def eigenvalue_errors(self, x: Array, values: Array) -> Array:
        """A rounding of the largest; but in NumPy each one's own, where that could matter."""
        xp = namespace(values)
        blunt = xp.full(len(values), epsilon() * magnitude(values).max(), x.dtype)
        if xp is not np or not _has_small_real_part(values, _UNDECIDED):
            return blunt
        noise = self.field(x).jacobian_rounding(np.asarray(x[: self.size]))
        jacobian, noise = np.asarray(self.jacobian(x)), np.where(np.isfinite(noise), noise, 0)
        own = sampled_errors(np.asarray(values), jacobian, noise, self._graded)
        return np.where(np.abs(values.real) < _UNDECIDED * magnitude(values).max(), own, blunt)

    def residual(self, x: Array, frame: Any) -> Array:
        return self._per_head.at(self.free_values(x))(x[: self.size])

    def linearise(self, x: Array, frame: Any) -> tuple[Array, Array]:
        return self._per_head.at(self.free_values(x)).linearise(x[: self.size], by_values=True)

    def step(self, x: Array, frame: Any) -> Array:
        if not surely(self.divided.all()):
            return super().step(x, frame)
        residual, jacobian = self.linearise(x, frame)  # No state needs to be held at zero.
        return solve(jacobian, -residual)

    def noise(self, x: Array, frame: Any) -> Array:
        return self._per_head.at(self.free_values(x)).rounding(x[: self.size], by_values=True)

    @remembered
    def _own_scale(self) -> Array:
        """Of the states and the free parameters."""
        states, values = state_scale(self.model), [self.model.params[name] for name in self.free]
        xp = namespace(states, *values)
        given = xp.array(values, states.dtype)
        return xp.concatenate([states, xp.where(given == 0, 1, abs(given))])

    def scale(self, x: Array) -> Array:
        known = self._own_scale
        return namespace(x, known).concatenate([known, abs(stop_gradient(x)[len(known) :])])

    def is_parameter(self, x: Array) -> np.ndarray:
        places = np.arange(len(x)) - len(self.model.states)
        return (places >= 0) & (places < len(self.free))

    def negligible(self, x: Array) -> Array:
        # However small, a parameter may multiply something huge.
        return namespace(x).where(self.is_parameter(x), 0, super().negligible(x))

    def plausible_jitter(self, root: Root) -> Array:
        """The root's jitter, cut to the width of a triple root where the linear estimate fails."""
        xp = namespace(root.x)
        limit = epsilon() ** (1 / 3) * (xp.abs(root.x) + 1e-3 * self.scale(root.x))
        jitter = xp.where(xp.isfinite(root.jitter), root.jitter, limit * (root.x != 0))
        return jitter / xp.maximum(1, (xp.abs(jitter) / limit).max(axis=1, keepdims=True))

    def measure(self, x: Array, frame: Any) -> Fields:
        """The result's fields that are smooth functions of the root."""
        values = self.sharpened(x, spectrum(self.own_jacobian(x)))
        return {"state": self.split(x)[0], "free": self.free_values(x), "eigenvalues": values}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        """The fields that depend on rounding errors, and whether the point is of this kind."""
        xp = namespace(values["state"])
        smooth = ~lies_on_kink(self.model, values["state"], 1)
        real = xp.where(smooth, values["eigenvalues"].real, xp.nan)
        x = xp.concatenate([values["state"], values["free"]])
        own = self.eigenvalue_errors(x, values["eigenvalues"])
        doubt = errors["eigenvalues"] + ROUNDING_MARGIN * own
        verdicts = {
            "stable": (real < -doubt).all(),
            "unstable_directions": (real > doubt).sum(),
            "hyperbolic": (xp.abs(real) > doubt).all(),
        }
        verdicts |= {
            "smooth": smooth,
            "eigenvalues": xp.where(smooth, values["eigenvalues"], xp.nan),
        }
        return verdicts, first_failure((xp.isfinite(real).all() | ~smooth, Code.NOT_FINITE))
