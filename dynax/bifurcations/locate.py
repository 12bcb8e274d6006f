"""From a rough guess to a verified special point, whatever its defining system."""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from dynax.equilibria.pencils import LaggedPencil, Pencil
from dynax.equilibria.point import Point, number
from dynax.equilibria.single import with_positive_delays, within_domain
from dynax.equilibria.spectral import Spectral
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.arguments import scalar_parameters, start_state, suits_numpy
from dynax.model.checks import stack
from dynax.model.constants import varying
from dynax.model.evaluation import at
from dynax.model.faces import living
from dynax.model.iterates import iterated
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.normal_forms.homological import Flow, Mode, normal_form
from dynax.numerics.arrays import Array, assigned, namespace, stop_gradient
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, described
from dynax.numerics.linear import magnitude, norm, solve
from dynax.numerics.newton import Root, System, best_attempt, failing_unless, newton
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code

# Whether to settle on an equilibrium first, which candidate eigenvalue, and a parameter factor.
_ATTEMPTS = [(1, 0, 1.0), (0, 0, 1.0), (1, 1, 1.0), *[(1, 0, k) for k in (1.5, 0.6, 3.0, 0.25)]]


class SpecialPoint(Spectral):
    """A bifurcation of an equilibrium, with the eigenvalues there by falling real part.

    In a diagram of a symmetric model, `multiplicity` tells how many copies of the critical
    eigenvalue there are. Above 1 no simple normal form holds, and the coefficients are NaN.
    """

    coefficient_names: ClassVar[tuple[str, ...]] = ()

    multiplicity: int = eqx.field(static=True, default=1, kw_only=True)

    @property
    def coefficients(self) -> dict[str, Array]:
        """The coefficients of the normal form, by name."""
        return {name: getattr(self, name) for name in self.coefficient_names}

    def _details(self) -> dict[str, str]:
        if self.multiplicity > 1:
            count = f"{self.multiplicity}, so no simple normal form applies"
            return self._spectrum() | {"multiplicity": count}
        lines = {name: number(value) for name, value in self.coefficients.items()}
        case = {"case": self.case} if hasattr(self, "case") else {}
        return self._spectrum() | lines | case


class Mark(SpecialPoint):
    """A point of codimension two of a map or a delay equation, which has no coefficients."""

    mark: str = eqx.field(static=True)

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return Kind(self.mark)


class DefiningSystem(EquilibriumSystem):
    """An equilibrium with further conditions on its Jacobian."""

    result: ClassVar[type[SpecialPoint]]
    codimension: ClassVar[int]
    smoothness: ClassVar[int] = 3  # how many derivatives the normal form needs

    def begin(self, x: Array, rank: Array | int) -> tuple[Array, Any]:
        """All unknowns and a frame, from the state and parameters in x and an eigenvalue's rank."""
        raise NotImplementedError

    def conditions(self, x: Array, frame: Any) -> Array:
        raise NotImplementedError

    def condition_noise(self, x: Array, frame: Any) -> Array:
        return namespace(x).zeros(len(x) - self.size)

    def screen(self, root: Root) -> Root:
        """Fail a root of the equations that a quick look shows to be of another kind."""
        return root

    def coefficients(self, x: Array, frame: Any) -> Fields:
        """The fields that this kind of point adds."""
        raise NotImplementedError

    def measure(self, x: Array, frame: Any) -> Fields:
        return super().measure(x, frame) | self.coefficients(x, frame)

    def residual(self, x: Array, frame: Any) -> Array:
        return namespace(x).concatenate([super().residual(x, frame), self.conditions(x, frame)])

    linearise = System.linearise

    def noise(self, x: Array, frame: Any) -> Array:
        return namespace(x).concatenate([super().noise(x, frame), self.condition_noise(x, frame)])

    def sandwich(self, x: Array, left: Array, right: Array) -> Array:
        """left·A·right, for the Jacobian of the rates."""
        return Pencil(self.field(x), x[: self.size]).sandwich(left, right)

    def normal_form(self, x: Array, modes: Sequence[Mode], order: int) -> Flow:
        """Real modes alone may be those of the rates, since all their terms are steady."""
        steady = all(mode.frequency is None for mode in modes)
        pencil = Pencil(self.field(x), x[: self.size]) if steady else self.pencil(x)
        return normal_form(pencil, modes, order).flow

    def overlap(self, x: Array, right: Array, left: Array) -> Array:
        """left·M'(0)·right, for null vectors of the rates' Jacobian. A double root makes it 0."""
        if not isinstance(pencil := self.pencil(x), LaggedPencil) or not pencil.flowing:
            return (left * right).sum()
        slopes, size = pencil.jacobian, self.size
        return left @ right + left @ slopes[:size, size:] @ (
            pencil.lags[size:] * (slopes[size:, :size] @ right)
        )

    def steady_mode(self, x: Array, right: Array, left: Array) -> Mode:
        right = right * (1 / norm(right))
        return Mode(right, left / self.overlap(x, right, left))

    def along_branch(self, x: Array) -> Array:
        """The change of x with the first free parameter, which moves the equilibrium too."""
        drift = solve(self.jacobian(x), -self.parameter_push(x)[:, 0])
        return namespace(x).concatenate([drift, np.eye(1, len(x) - self.size)[0]])

    def sandwich_noise(self, jacobian: Array, left: Array, right: Array) -> Array:
        sizes = magnitude(left)[:, None] * magnitude(jacobian) * magnitude(right)
        return epsilon() * sizes.sum()


def significant(values: Fields, errors: Fields, *names: str) -> Array:
    """Whether all these fields differ from zero by more than their rounding errors."""
    return reduce(and_, [magnitude(values[name]) > errors[name] for name in names])


def search(system: DefiningSystem, guess: Array) -> Root:
    """The root near `guess`, which holds a state and the free parameters.

    The Jacobian at a rough state can be far from the true one, so the state is first settled. But
    if the state is right and the parameters are rough, settling can change branch: both are tried.
    """
    xp, size = namespace(guess), len(system.model.states)
    settles, ranks, factors = (xp.array(column) for column in zip(*_ATTEMPTS))
    values, scale = guess[size:], system.scale(guess)

    def attempt(index: Array) -> tuple[Root, Array]:
        shift = (factors[index] - 1) * xp.where(values[0] == 0, 1, values[0])
        moved = assigned(values, 0, values[0] + shift)
        at_rest = EquilibriumSystem(at(system.model, system.free, moved), system.divided)
        settled = newton(at_rest, guess[:size], max_steps=40)
        state = xp.where((settles[index] == 1) & (settled.code == Code.OK), settled.x, guess[:size])
        root = newton(system, *system.begin(xp.append(state, moved), ranks[index]), max_steps=60)
        root = within_domain(system.model, with_positive_delays(system, system.screen(root)))
        found = root.x[: len(guess)]
        distance = magnitude(found - guess) / (magnitude(found) + magnitude(guess) + 1e-3 * scale)
        return root, distance[:size].max() + 0.1 * distance[size:].max()

    return best_attempt(xp, attempt, len(_ATTEMPTS), compared=2)


def off_kinks(system: DefiningSystem, root: Root) -> Root:
    state, model = system.split(root.x)
    return failing_unless(root, ~lies_on_kink(model, state, system.smoothness), Code.NOT_SMOOTH)


def point_at(system: DefiningSystem, root: Root) -> Any:
    """The system's result at a root, differentiable in the model's parameters."""
    return system.result.build(
        system.model,
        system.free,
        *described(system, off_kinks(system, with_positive_delays(system, root))),
    )


def _located(
    kind: type[DefiningSystem], model: Model, free: tuple[str, ...], state: Array, values: Array
) -> Any:
    fixed, state, values = stop_gradient((model, state, values))
    divided = living(at(fixed, free, values), state)
    root = search(kind(fixed, divided, free), namespace(state, values).append(state, values))
    return point_at(kind(model, divided, free), root)


_traced = quick_jit(0, 2)(_located)


def located(
    kind: type[DefiningSystem], model: Model, free: tuple[str, ...], state: Array, values: Array
) -> Any:
    if not suits_numpy(model, state, values):
        return _traced(kind, model, free, state, values)
    model, state, values = jax.device_get((model, state, values))
    with np.errstate(all="ignore"):
        return jax.device_put(_located(kind, model, free, state, values))


def refine(
    kind: type[DefiningSystem],
    model: Model,
    free: tuple[str, ...],
    divided: Array,
    x: Array,
    reach: Array,
    rank: int = 0,
) -> SpecialPoint:
    """The special point within `reach` of x, which holds a state and the free parameters."""
    # A branch point may lie on a face, where rates per head have no derivative.
    system = kind(model, divided & (magnitude(x) > reach)[: len(divided)], free)
    fixed, x = stop_gradient((system, x))
    root = newton(fixed, *fixed.begin(x, namespace(x).int32(rank)), max_steps=40)
    root = within_domain(fixed.model, fixed.screen(root))
    near = (magnitude(root.x[: len(x)] - x) <= reach).all()
    return point_at(system, failing_unless(root, near, Code.NOT_CONVERGED))


def starting_values(model: Model, free: tuple[str, ...], guess: Any) -> Any:
    """The free parameters of an earlier result, or else the model's."""
    earlier = guess.params if isinstance(guess, Point) else {}
    return stack([earlier.get(name, model.params[name]) for name in free])


def locate(kind: type[DefiningSystem], model: Model, names: Any, guess: Any) -> Any:
    """Check the arguments of a `find_*` function, and run it."""
    free = scalar_parameters(model := varying(model, names), names, kind.codimension)
    state = start_state(model, guess)
    if model.discrete:
        model = iterated(model, getattr(guess, "steps", 0) or 1)
    return located(kind, pinned(model, state), free, state, starting_values(model, free, guess))
