"""One bifurcation of cycles from a guess."""

from dataclasses import replace
from typing import Any

import numpy as np

from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.kinds import SYSTEMS
from dynax.cycles.carrying import carried
from dynax.cycles.critical import CriticalSystem, critical_pair, critical_system, solve_critical
from dynax.cycles.cycle import cycle_fields, measure
from dynax.cycles.delayed import DelayCycleSystem
from dynax.cycles.find import Guess, Orbit, cycle_root, is_same_cycle, on_growing_mesh, read_guess
from dynax.cycles.of_maps import locate_on_orbit
from dynax.cycles.special import (
    SPECIAL_CYCLES,
    CycleFold,
    PeriodDoubling,
    SpecialCycle,
    Torus,
    normal_form_fields,
)
from dynax.cycles.starts import Start
from dynax.cycles.stiffness import fitted
from dynax.equilibria.point import Point
from dynax.kinds import Kind
from dynax.model.arguments import scalar_parameters
from dynax.model.constants import varying
from dynax.model.evaluation import at
from dynax.model.level_set import freedom
from dynax.model.model import Model
from dynax.numerics.arrays import Array, modulus, namespace, stop_gradient, surely
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, guarded, implicit_root
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure

_CRITICAL = 1e-5  # how near its multiplier is to the unit circle, and how far from the real axis
_PATIENCE_IN_STRIDE = 12


def _root(
    kind: Kind, free: tuple[str, ...], count: int, stiff: bool, model: Model, guess: Guess
) -> tuple[CriticalSystem, Root]:
    """A cycle first; or else the guess's own bifurcation, carried to this model."""
    own = isinstance(guess, Orbit) and guess.kind is kind
    earlier = guess.model if own and isinstance(guess, Orbit) else model
    plain, cycle = cycle_root(count, stiff, model, guess, np.float64(np.nan), solved=not own)
    xp, value = namespace(cycle.x), model.params[free[0]]
    system = critical_system(model, plain.chart, free, plain.damped, kind)
    start = Start(xp.append(cycle.x, value), cycle.frame)
    if not own:
        # Where there is no cycle, NaN ends the iteration at once.
        root = solve_critical(
            system, start._replace(x=xp.where(cycle.code == Code.OK, start.x, np.nan))
        )
        return system, root._replace(code=xp.where(cycle.code == Code.OK, root.code, cycle.code))

    def attempt(here: Model, known: Root, *_: Array) -> tuple[Root, Array]:
        near = Start(known.x, known.frame.mesh)
        root = solve_critical(replace(system, model=here), near, _PATIENCE_IN_STRIDE)
        return root, is_same_cycle(system, known.x, root.x)

    first = Root(start.x, system.any_heading(*start), xp.int32(Code.OK))
    return system, carried(at(earlier, free, [value]), model, first, attempt)


def _verdict(
    kind: Kind, fields: Fields, rtol: Array, has_normal_form: bool
) -> list[tuple[Any, Code]]:
    multipliers, xp = fields["multipliers"], namespace(fields["period"])
    name = SPECIAL_CYCLES[kind].coefficient_names[0]
    checks: list[tuple[Any, Code]] = [(fields["error"] <= rtol, Code.INACCURATE)]
    if kind is Kind.TORUS:
        checks.append((modulus(critical_pair(multipliers)[0].imag) > _CRITICAL, Code.NO_ROTATION))
    else:
        gap = modulus(multipliers - (1 if kind is Kind.CYCLE_FOLD else -1)).min()
        checks.append((gap < _CRITICAL, Code.NOT_CONVERGED))
    if not has_normal_form:
        return checks
    if kind is Kind.CYCLE_FOLD:
        checks.append((modulus(fields[name]) > fields["coefficient_error"], Code.DEGENERATE))
    return [*checks, (xp.isfinite(fields[name] + fields["transversality"]), Code.DEGENERATE)]


def _find(
    static: tuple[Kind, tuple[str, ...]],
    count: int,
    stiff: bool,
    model: Model,
    guess: Guess,
    rtol: Array,
) -> SpecialCycle:
    kind, free = static
    system, root = _root(kind, free, count, stiff, *stop_gradient((model, guess)))
    if (
        surely(root.code == Code.OK)
        and (own := fitted(system, root.x, root.frame.mesh)) is not system
    ):
        system, root = own, solve_critical(own, Start(root.x, root.frame.mesh))

    def fields_at(system: CriticalSystem, x: Array, mesh: Array) -> Fields:
        cycle = measure(system, x, mesh)
        return cycle_fields(system, x, mesh, cycle) | normal_form_fields(
            kind, system, x, mesh, cycle
        )

    def compute(system: CriticalSystem, root: Root, _: Array) -> Fields:
        return fields_at(system, implicit_root(system, root=root), root.frame.mesh)

    def assess(system: CriticalSystem, root: Root, rtol: Array) -> tuple[Fields, Array]:
        fields = fields_at(system, root.x, root.frame.mesh)
        return fields, first_failure(
            (root.code == Code.OK, root.code),
            *_verdict(kind, fields, rtol, not isinstance(system, DelayCycleSystem)),
        )

    values, code = guarded(compute, assess, replace(system, model=model), root, rtol)
    return SPECIAL_CYCLES[kind].build(model, free, values, code)


_traced = quick_jit(0, 1, 2, optimise=True)(_find)


def find_special_cycle(
    kind: Kind,
    model: Model,
    parameter: str,
    guess: Any,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Any:
    free = scalar_parameters(model := varying(model, parameter), parameter, 1)
    if model.discrete:
        return locate_on_orbit(SYSTEMS.get(kind, FoldSystem), model, parameter, guess)
    if isinstance(guess, Point) and hasattr(guess, "multipliers") and free[0] in guess.params:
        model = at(model, free, [stop_gradient(guess.params[free[0]])])
    model, start = read_guess(model, guess)
    if freedom(model) < (least := 2 if kind is Kind.CYCLE_FOLD else 3):
        raise ValueError(f"A {kind} point needs a model of {least} or more independent states.")
    return on_growing_mesh(_find, _traced, (kind, free), intervals, stiff, rtol, model, start)


def find_cycle_fold(
    model: Model,
    parameter: str,
    guess: Any = None,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> CycleFold:
    """The fold that a branch of cycles reaches as one parameter varies.

    Parameters
    ----------
    guess
        A cycle or an earlier result, which also starts the parameter; or whatever `find_cycle`
        finds a cycle from. The search runs along that cycle's branch, towards a multiplier of 1.
    intervals, rtol, stiff
        As in `find_cycle`.

    Returns
    -------
    CycleFold
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> rate = "(a + x**2 + y**2 - (x**2 + y**2)**2)"
    >>> equations = {"x": f"{rate}*x - y", "y": f"{rate}*y + x"}
    >>> model = dynax.Model.from_equations(equations, {"a": -0.1})
    >>> round(float(dynax.find_cycle_fold(model, "a", [1, 0])["a"]), 9)
    -0.25
    """
    return find_special_cycle(Kind.CYCLE_FOLD, model, parameter, guess, intervals, rtol, stiff)


def find_period_doubling(
    model: Model,
    parameter: str,
    guess: Any = None,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> PeriodDoubling:
    """Where a multiplier of a cycle is -1. The arguments are those of `find_cycle_fold`.

    Examples
    --------
    >>> point = dynax.find_period_doubling(dynax.catalog.hastings_powell(b1=2.2), "b1")
    >>> round(float(point["b1"]), 7), point.criticality
    (2.2908832, 'supercritical')
    """
    return find_special_cycle(Kind.PERIOD_DOUBLING, model, parameter, guess, intervals, rtol, stiff)


def find_torus(
    model: Model,
    parameter: str,
    guess: Any = None,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Torus:
    """Where two complex multipliers are on the unit circle. See `find_cycle_fold`.

    Examples
    --------
    >>> equations = {
    ...     "x": "(z - 0.7)*x - 3.5*y",
    ...     "y": "3.5*x + (z - 0.7)*y",
    ...     "z": "0.6 + a*z - z**3/3 - (x**2 + y**2)*(1 + z/4)",
    ... }
    >>> model = dynax.Model.from_equations(equations, {"a": 0.6})
    >>> dynax.find_torus(model, "a", [1, 0, 0.7]).criticality
    'supercritical'
    """
    return find_special_cycle(Kind.TORUS, model, parameter, guess, intervals, rtol, stiff)
