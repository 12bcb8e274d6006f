"""The equations f(u, p) = 0, on which every defining system builds."""

from functools import cached_property
from typing import Any

import numpy as np

from dynax.equilibria.pencils import LaggedPencil, Pencil
from dynax.equilibria.roots import ABSENT, ORDERS, TRACED_ORDER, Roots, leading, rightmost
from dynax.model.evaluation import at, part_kernel, rates_kernel
from dynax.model.faces import per_capita_kernel
from dynax.model.iterates import orbit_of, step_kernel
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import added_eigenvalue, held_laws, restricted, without_added
from dynax.model.model import Model, dynamics, iterates, point_size
from dynax.model.nature import Dynamics, Part
from dynax.model.region import state_scale
from dynax.numerics.arrays import Array, namespace, remembered, static, stop_gradient, surely
from dynax.numerics.eigenvalues import by_falling_real_part, eigenvalues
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
_ADDED = 1e-6  # relative: how near a root is to the one that pinning adds
_LAGGED = (Dynamics.MAP, Dynamics.DELAY)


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

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics(self.model)

    @cached_property
    def _part_kernels(self) -> list[Kernel]:
        return [part_kernel(self.model, part, self.free) for part in Part]

    def pencil(self, x: Array) -> Pencil:
        state, values = x[: self.size], self.free_values(x)
        if self.dynamics not in _LAGGED:
            return Pencil(self.field(x), state)
        law, resting, lags = (part.at(values) for part in self._part_kernels)
        if self.dynamics is Dynamics.MAP:
            return LaggedPencil(law, state, np.ones(self.size, state.dtype), self.size, 0)
        blank = np.zeros(point_size(self.model) - self.size, state.dtype)
        point = resting(namespace(x).concatenate([state, blank]))
        return LaggedPencil(law, point, lags(point), self.size, self.size)

    def roots(self, x: Array, least_order: int = TRACED_ORDER) -> Roots:
        """Of a delay equation."""
        pencil = self.pencil(x)
        assert isinstance(pencil, LaggedPencil)
        (values, line), xp = rightmost(pencil, least_order), namespace(x, pencil.jacobian)
        if (laws := held_laws(self.model)) is not None:
            gaps = stop_gradient(magnitude(values / added_eigenvalue(self.model) - 1))
            added = (gaps < _ADDED) & (xp.argsort(xp.argsort(gaps)) < len(laws.dependent))
            values = by_falling_real_part(xp.where(added, ABSENT, values))
        return Roots(values, line)

    def leading_root(self, x: Array, order: int) -> tuple[Array, Array, Array]:
        """The first of the `roots`, whether this order makes sure of it, and its error."""
        pencil, added = self.pencil(x), namespace(x).asarray(added_eigenvalue(self.model))
        assert isinstance(pencil, LaggedPencil)
        root, certain = leading(pencil, order, None if held_laws(self.model) is None else added)
        return root, certain, self.eigenvalue_errors(x, root[None])[0]

    def exponents(self, x: Array) -> Array:
        """The eigenvalues of the `pencil`, in no particular order."""
        if self.dynamics is Dynamics.DELAY:
            return self.roots(x, ORDERS[0]).values
        values = eigenvalues(self.own_jacobian(x))
        if self.dynamics is not Dynamics.MAP:
            return self.sharpened(x, values)
        xp, (real, imaginary) = namespace(values), (1 + values.real, values.imag)
        flipped = (imaginary == 0) & (real <= 0)
        angles = xp.where(flipped, np.pi, xp.arctan2(imaginary, xp.where(flipped, 1, real)))
        return xp.log(real**2 + imaginary**2 + xp.finfo(real.dtype).tiny) / 2 + 1j * angles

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
        if self.dynamics is Dynamics.MAP:
            return xp.full(len(values), epsilon() * (1 + xp.exp(values.real.max())), x.dtype)
        if self.dynamics is Dynamics.DELAY:
            slopes = self.jacobian(x)
            return epsilon() * (magnitude(values) + xp.sqrt(xp.abs(slopes * slopes.T).max()))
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
        fields = {"state": self.split(x)[0], "free": self.free_values(x)}
        if self.dynamics is Dynamics.DELAY:
            return fields | dict(zip(("eigenvalues", "complete_right_of"), self.roots(x)))
        if self.dynamics is Dynamics.MAP:
            step = step_kernel(self.model, self.free).at(fields["free"])
            fields["orbit"] = orbit_of(step, fields["state"], iterates(self.model))
        return fields | {"eigenvalues": by_falling_real_part(self.exponents(x))}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        """The fields that depend on rounding errors, and whether the point is of this kind."""
        xp = namespace(values["state"])
        smooth = ~lies_on_kink(self.model, values["state"], 1)
        real = xp.where(smooth, values["eigenvalues"].real, xp.nan)
        x = xp.concatenate([values["state"], values["free"]])
        own = self.eigenvalue_errors(x, values["eigenvalues"])
        seen = errors["eigenvalues"]
        if self.dynamics in _LAGGED:  # Far to the left, one may come and go or change its place.
            seen = xp.minimum(seen, own / epsilon() ** 0.6)
        doubt = seen + ROUNDING_MARGIN * own
        verdicts = {
            "stable": (real < -doubt).all(),
            "unstable_directions": (real > doubt).sum(),
            "hyperbolic": (xp.abs(real) > doubt).all(),
        }
        verdicts |= {
            "smooth": smooth,
            "eigenvalues": xp.where(smooth, values["eigenvalues"], xp.nan),
        }
        checks = [(xp.isfinite(real).all() | ~smooth, Code.NOT_FINITE)]
        if self.dynamics is Dynamics.DELAY:
            checks.append((values["complete_right_of"] < xp.maximum(real[0], 0), Code.UNRESOLVED))
        return verdicts, first_failure(*checks)
