"""One limit cycle from a guess."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from dynax.bifurcations.hopf import Hopf
from dynax.cycles import mesh as meshes
from dynax.cycles.carrying import carried, earlier_model
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Cycle, cycle_fields, measure
from dynax.cycles.delayed import TwinSystem, cycle_system
from dynax.cycles.forced import with_clock, without_clock
from dynax.cycles.of_maps import find_orbit
from dynax.cycles.solver import has_collapsed, solve_cycle
from dynax.cycles.starts import Start, circle, first_return, through
from dynax.cycles.stiffness import fitted
from dynax.equilibria.single import settle
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.arguments import is_plain, require_model, start_state
from dynax.model.checks import positive_integer, positive_number
from dynax.model.evaluation import at
from dynax.model.level_set import freedom, pinned
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import (
    Array,
    Tree,
    cond,
    namespace,
    static,
    stop_gradient,
    surely,
    tree_namespace,
    while_loop,
)
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, guarded, implicit_root
from dynax.numerics.newton import Root
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.twins import Twin

INTERVALS = (160, 640, 2560)


def find_cycle(
    model: Model,
    guess: Any = None,
    period: Any = None,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Any:
    """A periodic orbit, stable or not, by Gauss collocation on an adaptive mesh.

    Parameters
    ----------
    guess
        A state, from which the model is simulated until it repeats; or a Hopf point or an earlier
        cycle, which is followed to the model's parameters. By default `model.initial`.
    period
        With a state, the loop of about this length from that very state is the first guess. That
        is the way to an unstable cycle. For a map it is the exact number of steps.
    intervals
        The size of the mesh. By default it grows from 160 until `rtol` is met; under a
        transformation it cannot grow, and `status` says when to pass a larger one.
    rtol
        The largest `error` that is accepted.
    stiff
        Under a transformation, simulate implicitly and collocate at Radau's points. Outside one,
        that is automatic.

    Returns
    -------
    Cycle
        With its least period. A response to a forcing starts at t = 0, and a map gives a
        `PeriodicOrbit`. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> cycle = dynax.find_cycle(dynax.catalog.rosenzweig_macarthur(a=3.5), [0.3, 0.5])
    >>> round(float(cycle.period), 6), bool(cycle.stable)
    (9.139138, True)
    """
    require_model(model)
    if model.discrete:
        return find_orbit(model, guess, period)
    model, start = read_guess(model, guess)
    period = np.float64(np.nan) if period is None else positive_number(period, "period")
    inputs = model, start, period
    return on_growing_mesh(_find_cycle, _traced_cycle, None, intervals, stiff, rtol, *inputs)


class Orbit(Tree):
    """An earlier cycle, and the model at its parameters."""

    model: Model
    ts: Array
    states: Array
    kind: Kind = static()

    @classmethod
    def of(cls, model: Model, result: Any) -> "Orbit":
        return cls(earlier_model(model, result), result.ts, result.states, result.kind)


class _Onset(NamedTuple):
    model: Model
    hopf: Hopf


Guess = Array | Orbit | _Onset


def read_guess(model: Model, guess: Any) -> tuple[Model, Guess]:
    """With the model on the level set of its totals, and with a clock if it is forced."""
    model, guess = with_clock(model, guess)
    state = start_state(model, guess)
    model = pinned(model, state)
    if freedom(model) < 2 and not model.angles:
        raise ValueError("A model with one independent state has no cycle.")
    if isinstance(guess, Hopf):
        return model, _Onset(earlier_model(model, guess), guess)
    return model, Orbit.of(model, guess) if isinstance(guess, Cycle) else state


def on_growing_mesh(
    find: Callable[..., Any],
    traced: Callable[..., Any],
    task: Hashable,
    intervals: int | None,
    stiff: bool,
    rtol: float,
    *inputs: Any,
) -> Any:
    """find(task, intervals, stiff, model, ..., rtol), or its compiled twin on one mesh."""
    if intervals is not None and positive_integer(intervals, "intervals") < 4:
        raise ValueError("intervals must be 4 or more.")
    inputs = (*inputs, positive_number(rtol, "rtol"))
    is_forced = dynamics(inputs[0]) is Dynamics.CLOCKED
    if not is_plain(inputs):
        result = traced(task, int(intervals or INTERVALS[0]), bool(stiff), *inputs)
        return without_clock(result) if is_forced else result
    with np.errstate(all="ignore"):
        for count in INTERVALS if intervals is None else [int(intervals)]:
            result = find(task, count, False, *jax.device_get(inputs))
            if result.status != Code.INACCURATE:
                break
    return jax.device_put(without_clock(result) if is_forced else result)


def _blank(system: CycleSystem, count: int) -> Root:
    xp, length = tree_namespace(system), count * meshes.DEGREE * len(system.model.states) + 1
    return Root(xp.zeros(length), xp.full(count, 1 / count), xp.int32(Code.NO_CYCLE))


def _solved(system: CycleSystem, start: Start, patience: int = 60) -> Root:
    """NumPy can choose the collocation points as it goes."""
    return solve_cycle(
        fitted(system, *start) if namespace(start.x) is np else system, start, patience
    )


def _on_fitting_points(system: CycleSystem, root: Root) -> tuple[CycleSystem, Root]:
    own = fitted(system, root.x, root.frame)
    return own, root if own is system else solve_cycle(own, Start(root.x, root.frame))


def _from_state(
    system: CycleSystem, state: Array, period: Array, count: int, stiff: bool, attempts: int
) -> Root:
    """Try each stretch of the orbit that nearly closes, and the later ones more leniently."""
    xp, flow = namespace(state), system
    if dynamics(system.model) is Dynamics.DELAY:
        twin = Twin.of(system.model, state)
        flow, state = TwinSystem.of(twin, system.chart), twin.state(state)

    # On its way into a tongue, a forced orbit lingers by the unstable response of the same period.
    lingers = xp.isnan(period) & (dynamics(system.model) is Dynamics.CLOCKED)
    closing = xp.where(lingers, 3e-4, 0.02)

    def attempt(carry: tuple[Array, Array, Root]) -> tuple[Array, Array, Root]:
        index, y, root = carry
        loop = first_return(system, flow, y, period, count, stiff)
        still = has_collapsed(system, loop.start.x)
        promising = (loop.miss < xp.where(index < 6, closing, 0.2)) & ~still
        root = cond(promising, lambda: _solved(system, loop.start), lambda: root)
        failure = xp.where(loop.unfinished, Code.TOO_MANY_STEPS, Code.NO_CYCLE)
        root = root._replace(code=first_failure((root.code == Code.OK, failure)))
        settled = loop.over | (still & (loop.miss < xp.inf))
        return index + xp.where(settled, 4, 1), loop.end, root

    def going(carry: tuple[Array, Array, Root]) -> Array:
        return (carry[0] < attempts) & (carry[2].code != Code.OK)

    first = xp.int32(0), flow.chart.encode(state), _blank(system, count)
    return while_loop(xp, going, attempt, first)[2]


def _followed(system: CycleSystem, earlier: Model, start: Start, centre: Array | None) -> Root:
    """From the earlier model's parameters to this one's.

    With a `centre`, the start is a normal form's circle for the whole way, and the amplitude is
    taken to grow as a square root.
    """

    xp = namespace(start.x)

    def attempt(here: Model, known: Root, reached: Array, position: Array) -> tuple[Root, Array]:
        x = known.x
        if centre is not None:
            orbit, tail = system.split(x)
            middle = meshes.mean(known.frame, orbit)
            growth = xp.sqrt(position / xp.where(reached > 0, reached, 1))
            x = xp.append((middle + growth * (orbit - middle)).ravel(), tail)
        root = _solved(replace(system, model=here), Start(x, known.frame), patience=12)
        return root, is_same_cycle(system, x, root.x)

    return carried(earlier, system.model, Root(*start, xp.int32(Code.OK)), attempt)


def is_same_cycle(system: CycleSystem, predicted: Array, x: Array) -> Array:
    """A long way from the prediction, it may be another one."""
    xp, ((old, old_tail), (new, new_tail)) = namespace(x), map(system.split, (predicted, x))
    ratio = xp.log(system.swing(new) / system.swing(old))
    return (abs(ratio).max() < 0.3) & (abs(new_tail[0] - old_tail[0]) < 0.2)


def _from_hopf(system: CycleSystem, earlier: Model, hopf: Hopf, count: int) -> Root:
    xp, plain = namespace(hopf.state), np.zeros(len(hopf.state), bool)

    def critical(model: Model, state: Array) -> Array:
        values = EquilibriumSystem(model, plain).exponents(state)
        return values[xp.argmin(abs(values - 1j * hopf.frequency))]

    # The growth rate, extrapolated from a thousandth of the way, where it is still linear.
    near = jax.tree.map(
        lambda old, new: old + 1e-3 * (new - old), earlier.params, system.model.params
    )
    nearby = at(earlier, list(near), list(near.values()))
    growth = 1e3 * critical(nearby, settle(nearby, hopf.state).x).real
    squared = -growth / (hopf.frequency * hopf.l1)
    pencil = EquilibriumSystem(earlier, plain).pencil(hopf.state)
    right = pencil.vectors(1j * hopf.frequency)[0][: len(plain)]
    start = circle(system, hopf.state, xp.sqrt(squared) * right, hopf.period, count)
    root = _followed(system, earlier, start, hopf.state)
    moved = abs(growth) > 1e4 * epsilon() * hopf.frequency
    return root._replace(
        code=first_failure(
            (hopf.ok, hopf.status.code),
            ((squared > 0) & moved, Code.WRONG_SIDE),
            (root.code == Code.OK, root.code),
        )
    )


def cycle_root(
    count: int,
    stiff: bool,
    model: Model,
    start: Guess,
    period: Any,
    solved: bool = True,
    attempts: int = 24,
) -> tuple[CycleSystem, Root]:
    """Unless it is to be `solved`, an earlier cycle is only put on the new mesh."""
    if isinstance(start, Orbit):
        chart = LogCoordinates.around(model, start.states.min(axis=0))
        ts, ys = start.ts, chart.encode(start.states)
        loop = through(cycle_system(start.model, chart), ts, ys, len(ts) - 1, count)
        system = cycle_system(model, chart, damped=stiff)
        if not solved:
            system = fitted(system, *loop) if namespace(ys) is np else system
            return system, Root(*loop, namespace(ys).int32(Code.OK))
        root = _followed(system, start.model, loop, None)
    elif isinstance(start, _Onset):
        system = cycle_system(model, LogCoordinates.around(model, start.hopf.state), damped=stiff)
        root = _from_hopf(system, start.model, start.hopf, count)
    else:
        system = cycle_system(model, LogCoordinates.around(model, start), damped=stiff)
        root = _from_state(system, start, period, count, stiff, attempts)
    return _on_fitting_points(system, root) if surely(root.code == Code.OK) else (system, root)


def _find_cycle(
    _: None, count: int, stiff: bool, model: Model, start: Guess, period: Array, rtol: Array
) -> Cycle:
    system, root = cycle_root(count, stiff, *stop_gradient((model, start, period)))

    def compute(system: CycleSystem, root: Root, _: Array) -> Fields:
        x = implicit_root(system, root=root)
        return cycle_fields(system, x, root.frame, measure(system, x, root.frame))

    def assess(system: CycleSystem, root: Root, rtol: Array) -> tuple[Fields, Array]:
        fields = cycle_fields(system, root.x, root.frame, measure(system, root.x, root.frame))
        return fields, first_failure(
            (root.code == Code.OK, root.code), (fields["error"] <= rtol, Code.INACCURATE)
        )

    return Cycle.build(
        model, (), *guarded(compute, assess, replace(system, model=model), root, rtol)
    )


_traced_cycle = quick_jit(0, 1, 2, optimise=True)(_find_cycle)
