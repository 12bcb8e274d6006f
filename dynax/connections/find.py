"""One connecting orbit from a guess."""

from typing import Any, NamedTuple

import numpy as np

from dynax.connections.results import Heteroclinic, Homoclinic, connection_fields
from dynax.connections.solver import CORE, Saddles, solve_connection
from dynax.connections.starts import Track, from_cycle, from_saddles, on_mesh, saddle_near
from dynax.connections.system import ConnectionSystem, split_rates
from dynax.cycles.carrying import carried
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Cycle
from dynax.cycles.find import Orbit, on_growing_mesh
from dynax.cycles.starts import Start
from dynax.equilibria.point import Point
from dynax.model.angles import shortest
from dynax.model.arguments import scalar_parameters, start_state
from dynax.model.evaluation import at
from dynax.model.level_set import dimension, pinned
from dynax.model.model import Model
from dynax.model.region import angle_lengths, box
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import Array, namespace, stop_gradient
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, guarded, implicit_root
from dynax.numerics.newton import Root, best_attempt, failing_unless
from dynax.numerics.status import Code, first_failure

_SMALLEST = 1e-6  # of the states' size. An orbit that moves by less has collapsed.
_NEGATIVE = 1e-6  # of a state's range
_OTHER_ORBIT = 0.4  # the logarithm of a change in an orbit's swing, within one stride
_PATIENCE_IN_STRIDE = 12
_SHIFTS = (0.0, 0.15, -0.15, 0.4, -0.4, 0.8, -0.8, 2.0, -1.5)  # of the parameter, relative to it


class _Task(NamedTuple):
    free: tuple[str, ...]
    is_loop: bool
    is_open: bool  # whether the guess is a connecting orbit already
    is_near: bool  # whether it is known to lie near one


def verdict(system: ConnectionSystem, x: Array, fields: Fields, ends: Saddles) -> Array:
    """Whether the solution is a connection of the kind that was asked for."""
    xp, flow, parts = namespace(x), system.flow, system.split(x)
    unit, rates = (
        flow.swing(parts.orbit),
        [split_rates(v, system.unstable) for v in ends.eigenvalues],
    )
    are_saddles = xp.array([(growth.real > 0) & (decay.real < 0) for growth, decay in rates]).all()
    arrives = abs((parts.ends() - ends.places) / unit).max() < 3 * CORE
    moves = (unit / flow.state_size(parts.orbit, 1e-3)).max() > _SMALLEST
    distinct = system.is_loop or abs((ends.places[1] - ends.places[0]) / unit).max() > _SMALLEST
    floor = -_NEGATIVE * (fields["maximum"] - fields["minimum"])
    return first_failure(
        (ends.found & are_saddles & arrives & moves & distinct, Code.NO_CONNECTION),
        (((box(flow.model)[0] != 0) | (fields["minimum"] >= floor)).all(), Code.NEGATIVE_STATE),
    )


def _between(
    task: _Task, count: int, stiff: bool, model: Model, guesses: Array
) -> tuple[ConnectionSystem, Root]:
    """From the manifold of a saddle, at the model's own value and then at ever farther ones."""
    xp, (free, is_loop) = namespace(guesses), task[:2]
    value = model.params[free[0]]

    def ends_at(value: Array) -> tuple[Model, Array]:
        here = at(model, free, [value])
        return here, xp.stack([saddle_near(here, state) for state in guesses])

    def attempt(index: Array) -> tuple[Root, Array]:
        here, ends = ends_at(value + xp.array(_SHIFTS)[index] * xp.where(value == 0, 1, value))
        track = from_saddles(here, ends[0], ends[-1], stiff)
        system, start = on_mesh(here, free, track, count, is_loop)
        root, chart = solve_connection(system, start), system.flow.chart
        states = chart.decode(system.split(root.x).edges())
        misses = shortest(angle_lengths(model), states[:: len(states) - 1] - ends_at(root.x[-1])[1])
        is_meant = (xp.abs(misses) <= 3 * CORE * system.flow.swing(states)).all()
        root = failing_unless(root, is_meant | (index == 0), Code.NO_CONNECTION)
        return root._replace(frame=(root.frame, chart, system.unstable)), 0 * value

    root = best_attempt(xp, attempt, len(_SHIFTS))
    mesh, chart, unstable = root.frame
    system = ConnectionSystem(CycleSystem(model, chart, free), unstable, is_loop)
    return system, root._replace(frame=mesh)


def _root(
    task: _Task, count: int, stiff: bool, model: Model, guess: Orbit | Array
) -> tuple[ConnectionSystem, Root]:
    free, is_loop = task[:2]
    if not isinstance(guess, Orbit):
        return _between(task, count, stiff, model, guess)
    earlier, (ts, states) = guess.model, (guess.ts, guess.states)
    track = (
        Track(ts, states, len(ts) - 1) if task.is_open else from_cycle(earlier, ts, states, is_loop)
    )
    system, start = on_mesh(earlier, free, track, count, is_loop)
    xp, system = namespace(start.x), system.with_model(model)
    if not task.is_near:
        return system, solve_connection(system, start)

    def attempt(here: Model, known: Root, *_: Array) -> tuple[Root, Array]:
        root = solve_connection(system.with_model(here), Start(*known[:2]), _PATIENCE_IN_STRIDE)
        old, new = (system.flow.swing(system.split(x).orbit) for x in (known.x, root.x))
        return root, abs(xp.log(new / old)).max() < _OTHER_ORBIT

    return system, carried(earlier, model, Root(*start, xp.int32(Code.OK)), attempt)


def _find(
    task: _Task, count: int, stiff: bool, model: Model, guess: Orbit | Array, rtol: Array
) -> Homoclinic:
    system, root = _root(task, count, stiff, *stop_gradient((model, guess)))

    def compute(system: ConnectionSystem, root: Root, _: Array) -> Fields:
        x = implicit_root(system, root=root)  # type: ignore[arg-type]
        return connection_fields(system, x, root.frame)[0]

    def assess(system: ConnectionSystem, root: Root, rtol: Array) -> tuple[Fields, Array]:
        fields, ends = connection_fields(system, root.x, root.frame)
        code = verdict(system, root.x, fields, ends)
        return fields, first_failure(
            (root.code == Code.OK, root.code),
            (code == Code.OK, code),
            (fields["error"] <= rtol, Code.INACCURATE),
        )

    values, code = guarded(compute, assess, system.with_model(model), root, rtol)
    return (Homoclinic if task.is_loop else Heteroclinic).build(model, task.free, values, code)


_traced = quick_jit(0, 1, 2, optimise=True)(_find)


def _saddle_guesses(model: Model, guess: Any, is_loop: bool) -> Array:
    if is_loop:
        return start_state(model, guess)[None]
    if isinstance(guess, Point | dict | None) or len(guess) != 2 or np.isscalar(guess[0]):
        raise ValueError("Give as the guess a long cycle, an earlier result, or two equilibria.")
    states = [start_state(model, each) for each in guess]
    return namespace(*states).stack(states)


def find_connection(
    is_loop: bool,
    model: Model,
    parameter: str,
    guess: Any,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Any:
    free = scalar_parameters(model, parameter, 1)
    start: Orbit | Array
    if isinstance(guess, Cycle):
        model = pinned(model, start_state(model, guess))
        start = Orbit.of(model, guess)
        model = at(model, free, [stop_gradient(start.model.params[free[0]])])
    else:
        start = _saddle_guesses(model, guess, is_loop)
        model = pinned(model, start[0])
    if dimension(model) < 2:
        raise ValueError("A connection between saddles needs two or more independent states.")
    is_near = isinstance(guess, Homoclinic)
    task = _Task(free, is_loop, is_near and not guess.multipliers.shape[-1], is_near)
    return on_growing_mesh(_find, _traced, task, intervals, stiff, rtol, model, start)


@for_flows()
def find_homoclinic(
    model: Model,
    parameter: str,
    guess: Any = None,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Homoclinic:
    """The value of a parameter at which an orbit leaves a saddle and returns to it.

    Parameters
    ----------
    guess
        A long cycle, an earlier result or a point of a diagram, which also starts the parameter.
        Or a state near the saddle, whose manifold is then followed until it comes back.
    intervals, rtol, stiff
        As in `find_cycle`.

    Returns
    -------
    Homoclinic
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> loop = dynax.find_homoclinic(dynax.catalog.lorenz(rho=14), "rho", [0, 0, 0])
    >>> round(float(loop["rho"]), 7), bool(loop.focus)
    (13.9265574, False)
    """
    return find_connection(True, model, parameter, guess, intervals, rtol, stiff)


@for_flows()
def find_heteroclinic(
    model: Model,
    parameter: str,
    guess: Any,
    *,
    intervals: int | None = None,
    rtol: float = 1e-6,
    stiff: bool = False,
) -> Heteroclinic:
    """The value of a parameter at which an orbit leads from one saddle to another.

    Both must have the same number of unstable directions.

    Parameters
    ----------
    guess
        The two equilibria, first the one that is left. Or as in `find_homoclinic`, a long cycle
        that passes both, an earlier result or a point of a diagram.

    Examples
    --------
    >>> equations = {"u": "v", "v": "c*v - u*(1 - u)*(u - 0.25)"}
    >>> front = dynax.Model.from_equations(equations, {"c": 0.3})
    >>> round(float(dynax.find_heteroclinic(front, "c", ([0, 0], [1, 0]))["c"]), 9)
    0.353553391
    """
    return find_connection(False, model, parameter, guess, intervals, rtol, stiff)
