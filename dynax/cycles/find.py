"""One limit cycle from a guess."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.bifurcations.hopf import Hopf
from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Cycle, measure
from dynax.cycles.solver import has_collapsed, solve_cycle
from dynax.cycles.starts import Start, circle, first_return, through
from dynax.equilibria.single import settle
from dynax.model.checks import positive_integer, positive_number
from dynax.model.level_set import dimension, pinned
from dynax.model.model import Model, at, start_state
from dynax.numerics.compiling import quick_jit
from dynax.numerics.eigenvalues import eigenvalues, eigenvectors
from dynax.numerics.implicit import Fields, guarded, implicit_root
from dynax.numerics.newton import Root, select
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure, is_concrete
from dynax.orbits.coordinates import LogCoordinates

INTERVALS = (160, 640, 2560)


def find_cycle(
    model: Model,
    guess: Any = None,
    period: Any = None,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Cycle:
    """A periodic orbit, stable or not, by Gauss collocation on an adaptive mesh.

    Parameters
    ----------
    guess
        A state, from which the model is simulated until it repeats; or a Hopf point or an earlier
        cycle, which is followed to the model's parameters. By default `model.initial`.
    period
        With a state, the loop of about this length from that very state is the first guess. That
        is the way to an unstable cycle.
    intervals
        The size of the mesh. By default it grows from 160 until `rtol` is met; under a
        transformation it cannot grow, and `status` says when to pass a larger one.
    rtol
        The largest `error` that is accepted.
    stiff
        Simulate with an implicit solver. Outside a transformation, that is done when needed.

    Returns
    -------
    Cycle
        With its least period. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> cycle = dynax.find_cycle(dynax.catalog.rosenzweig_macarthur(a=3.5), [0.3, 0.5])
    >>> round(float(cycle.period), 6), bool(cycle.stable)
    (9.139138, True)
    """
    state = start_state(model, guess)
    model = pinned(model, state)
    if dimension(model) < 2:
        raise ValueError("A model with one independent state has no cycle.")
    if intervals is not None and positive_integer(intervals, "intervals") < 4:
        raise ValueError("intervals must be 4 or more.")
    period = np.float64(np.nan) if period is None else positive_number(period, "period")
    rtol = positive_number(rtol, "rtol")
    start: Any = state
    if isinstance(guess, Cycle | Hopf):
        shared = {name: value for name, value in guess.params.items() if name in model.params}
        earlier = at(model, list(shared), list(shared.values()))
        start = (earlier, guess.ts, guess.states) if isinstance(guess, Cycle) else (earlier, guess)
    for count in INTERVALS if intervals is None else [int(intervals)]:
        cycle = _find_cycle(count, bool(stiff), model, start, period, rtol)
        if is_concrete(cycle.ok) and int(cycle.status) == Code.TOO_MANY_STEPS and not stiff:
            stiff, cycle = True, _find_cycle(count, True, model, start, period, rtol)
        if not is_concrete(cycle.ok) or int(cycle.status) != Code.INACCURATE:
            break
    return cycle


def _blank(system: CycleSystem, count: int) -> Root:
    length = count * meshes.DEGREE * len(system.model.states) + 1
    return Root(jnp.zeros(length), jnp.full(count, 1 / count), jnp.int32(Code.NO_CYCLE))


def _from_state(system: CycleSystem, state: Array, period: Array, count: int, stiff: bool) -> Root:
    """Try each stretch of the orbit that nearly closes, and the later ones more leniently."""

    def attempt(carry: tuple[Array, Array, Root]) -> tuple[Array, Array, Root]:
        index, y, root = carry
        loop = first_return(system, y, period, count, stiff)
        still = has_collapsed(system, loop.start.x)
        promising = (loop.miss < jnp.where(index < 6, 0.02, 0.2)) & ~still
        root = lax.cond(promising, lambda: solve_cycle(system, loop.start), lambda: root)
        failure = jnp.where(loop.unfinished, Code.TOO_MANY_STEPS, Code.NO_CYCLE)
        root = root._replace(code=first_failure((root.code == Code.OK, failure)))
        return index + jnp.where(still & (loop.miss < jnp.inf), 4, 1), loop.end, root

    def going(carry: tuple[Array, Array, Root]) -> Array:
        return (carry[0] < 24) & (carry[2].code != Code.OK)

    first = jnp.int32(0), system.chart.encode(state), _blank(system, count)
    return lax.while_loop(going, attempt, first)[2]


def _followed(system: CycleSystem, earlier: Model, start: Start, centre: Array | None) -> Root:
    """From the earlier model's parameters to this one's.

    With a `centre`, the start is a normal form's circle for the whole way, and the amplitude is
    taken to grow as a square root.
    """

    def attempt(carry: tuple[Array, Array, Array, Root]) -> tuple[Array, Array, Array, Root]:
        count, reached, stride, known = carry
        position = jnp.minimum(reached + stride, 1)
        names = list(earlier.params)
        between = [
            new + (1 - position) * (earlier.params[k] - new)
            for k, new in system.model.params.items()
        ]
        here = eqx.tree_at(lambda s: s.model, system, at(system.model, names, between))
        x = known.x
        if centre is not None:
            orbit, tail = system.split(x)
            middle = meshes.mean(known.frame, orbit)
            growth = jnp.sqrt(position / jnp.where(reached > 0, reached, 1))
            x = jnp.append((middle + growth * (orbit - middle)).ravel(), tail)
        root = solve_cycle(here, Start(x, known.frame), patience=12)
        # A long way from the prediction, it may be another cycle.
        orbits = system.split(x)[0], system.split(root.x)[0]
        ratio = jnp.log(system.swing(orbits[1]) / system.swing(orbits[0]))
        good = (root.code == Code.OK) & (abs(ratio).max() < 0.3) & (abs(root.x[-1] - x[-1]) < 0.2)
        return (
            count + 1,
            jnp.where(good, position, reached),
            (position - reached) * jnp.where(good, 2, 0.3),
            select(good, root, known),
        )

    def going(carry: tuple[Array, Array, Array, Root]) -> Array:
        count, reached, stride, _ = carry
        return (count < 150) & (reached < 1) & (stride > 1e-6)

    one = jnp.ones((), start.x.dtype)
    _, reached, _, root = lax.while_loop(
        going, attempt, (jnp.int32(0), 0 * one, one, Root(*start, jnp.int32(Code.OK)))
    )
    return root._replace(code=first_failure((reached == 1, Code.BRANCH_LOST)))


def _from_hopf(system: CycleSystem, earlier: Model, hopf: Hopf, count: int) -> Root:
    def critical(model: Model, state: Array) -> Array:
        values = eigenvalues(model.jacobian(state))
        return values[jnp.argmin(abs(values - 1j * hopf.frequency))]

    # The growth rate, extrapolated from a thousandth of the way, where it is still linear.
    near = jax.tree.map(
        lambda old, new: old + 1e-3 * (new - old), earlier.params, system.model.params
    )
    nearby = at(earlier, list(near), list(near.values()))
    growth = 1e3 * critical(nearby, settle(nearby, hopf.state).x).real
    squared = -growth / (hopf.frequency * hopf.l1)
    right = eigenvectors(earlier.jacobian(hopf.state), 1j * hopf.frequency)[0]
    start = circle(system, hopf.state, jnp.sqrt(squared) * right, hopf.period, count)
    root = _followed(system, earlier, start, hopf.state)
    moved = abs(growth) > 1e4 * epsilon() * hopf.frequency
    return root._replace(
        code=first_failure(
            (hopf.ok, hopf.status.code),
            ((squared > 0) & moved, Code.WRONG_SIDE),
            (root.code == Code.OK, root.code),
        )
    )


@quick_jit(0, 1, optimise=True)
def _find_cycle(
    count: int, stiff: bool, model: Model, start: Any, period: Array, rtol: Array
) -> Cycle:
    fixed, start, period = lax.stop_gradient((model, start, period))
    if not isinstance(start, tuple):
        system = CycleSystem(fixed, LogCoordinates.around(fixed, start))
        root = _from_state(system, start, period, count, stiff)
    elif isinstance(start[1], Hopf):
        system = CycleSystem(fixed, LogCoordinates.around(fixed, start[1].state))
        root = _from_hopf(system, start[0], start[1], count)
    else:
        earlier, ts, states = start
        chart = LogCoordinates.around(fixed, states.min(axis=0))
        loop = through(
            CycleSystem(earlier, chart), ts, chart.encode(states), jnp.asarray(len(ts) - 1), count
        )
        system = CycleSystem(fixed, chart)
        root = _followed(system, earlier, loop, None)

    def compute(system: CycleSystem, root: Root, _: Array) -> Fields:
        return measure(system, implicit_root(system, root=root), root.frame)

    def assess(system: CycleSystem, root: Root, rtol: Array) -> tuple[Fields, Array]:
        fields = measure(system, root.x, root.frame)
        return fields, first_failure(
            (root.code == Code.OK, root.code), (fields["error"] <= rtol, Code.INACCURATE)
        )

    return Cycle.build(
        model, (), *guarded(compute, assess, CycleSystem(model, system.chart), root, rtol)
    )
