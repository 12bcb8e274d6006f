"""One branch of equilibria with its special points, in fixed shapes for `jit` and `vmap`."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import DefiningSystem, SpecialPoint, refine, starting_values
from dynax.diagrams.equilibria.curve import EVENT_REACH, GENERIC, Crossings, EquilibriumCurve
from dynax.equilibria.single import settle
from dynax.kinds import Kind
from dynax.lanes.batches import batchable
from dynax.model.arguments import scalar_parameters, start_state
from dynax.model.checks import interval, positive_integer, unknown_name
from dynax.model.evaluation import at
from dynax.model.faces import living
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.parameters import UnknownName
from dynax.model.region import state_scale
from dynax.model.verbs import for_flows
from dynax.numerics.arclength import Path, Stop, trace
from dynax.numerics.arrays import Array, select
from dynax.numerics.compiling import quick_jit
from dynax.numerics.status import Code, Status, first_failure


class FixedBranch(eqx.Module):
    """A branch in arrays of fixed length, of which the first `count` rows are filled.

    Attributes
    ----------
    states, values, stable
        By sample: the state, the parameter and stability. Unfilled rows are NaN or false.
    folds, branch_points, hopfs
        Batches of `max_points` results, in their order along the branch. Unused ones are not `ok`.
    ok, status
        Whether the branch was followed to both its ends, with every special point refined and
        stored. If not, what was found before the trouble is still there.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "x*(1 - x) - h"}, {"h": 0.1}, initial=[0.9])
    >>> branch = dynax.continue_branch(model, "h", (0.05, 0.3))
    >>> round(float(branch.folds["h"][0]), 9), int(branch.hopfs.ok.sum())
    (0.25, 0)
    """

    state_names: tuple[str, ...] = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    states: Array
    values: Array
    stable: Array
    count: Array
    folds: Any
    branch_points: Any
    hopfs: Any
    ok: Array
    status: Status

    def __getitem__(self, name: str) -> Array:
        if name == self.parameter:
            return self.values
        if name not in self.state_names:
            raise UnknownName(
                unknown_name(name, [*self.state_names, self.parameter], "state or parameter")
            )
        return self.states[..., self.state_names.index(name)]


@for_flows()
def continue_branch(
    model: Model,
    parameter: str,
    span: Any,
    guess: Any = None,
    *,
    max_steps: int = 400,
    max_points: int = 4,
    max_step: float = 0.03,
) -> FixedBranch:
    """Follow one equilibrium both ways across a range, and refine the special points on it.

    Parameters
    ----------
    span
        The (low, high) range of the parameter.
    guess
        A state near the equilibrium at the model's own value of the parameter, moved into the
        range if need be, or an earlier result; by default `model.initial`.
    max_steps, max_points
        The room for samples in all, and for special points of each kind.

    Returns
    -------
    FixedBranch
        Works under `jit` and `vmap`. Its special points have derivatives; its samples do not.

    Examples
    --------
    >>> branch = dynax.continue_branch(dynax.catalog.rosenzweig_macarthur(), "a", (2, 6))
    >>> round(float(branch.hopfs["a"][0]), 9), int(branch.hopfs.ok.sum())
    (3.0, 1)
    """
    free = scalar_parameters(model, parameter, 1)
    ends, state = interval(span, f"The range of {parameter!r}"), start_state(model, guess)
    sizes = positive_integer(max_steps, "max_steps"), positive_integer(max_points, "max_points")
    return _continue_branch(
        free,
        *sizes,
        pinned(model, state),
        ends,
        state,
        starting_values(model, free, guess),
        max_step,
    )


@quick_jit(0, 1)  # traced once, for its shape and for the loop
def _refine(kind: type[DefiningSystem], free: tuple[str, ...], *arguments: Any) -> SpecialPoint:
    return batchable(lambda model, *others: refine(kind, model, free, *others), *arguments)


class _Joined(NamedTuple):
    x: Array
    stable: Array
    events: dict[Kind, Array]
    filled: Array


def _joined(paths: Path, capacity: int) -> _Joined:
    """The second path reversed, and then the first."""
    behind = jnp.where(paths.stop[0] == Stop.CLOSED, 0, jnp.maximum(paths.filled[1] - 1, 0))
    places = jnp.arange(capacity) - behind
    filled = places < paths.filled[0]
    samples = paths.samples

    def ordered(rows: Array, blank: Any) -> Array:
        picked = rows[(places < 0).astype(int), abs(places)]
        return jnp.where(filled.reshape(-1, *[1] * (picked.ndim - 1)), picked, blank)

    found = EquilibriumCurve.events(Crossings.of(samples))
    flags = {kind: ordered(where, False) for kind, where in found.items()}
    return _Joined(
        ordered(samples.x, jnp.nan),
        ordered(samples.record.stable, False),
        flags,
        behind + paths.filled[0],
    )


@quick_jit(0, 1, 2, optimise=True)
def _continue_branch(
    free: tuple[str, ...],
    capacity: int,
    slots: int,
    model: Model,
    ends: Array,
    state: Array,
    value: Array,
    max_step: Array,
) -> FixedBranch:
    fixed, ends, state, value = lax.stop_gradient((model, ends, state, value))
    value = jnp.clip(value, ends[0], ends[1])
    start = batchable(settle, at(fixed, free, value), state)
    divided = living(at(fixed, free, ends[None] @ GENERIC), start.x)
    curve = EquilibriumCurve.within(
        fixed, divided, free, ends[None], jnp.append(state_scale(fixed), ends[1] - ends[0])
    )
    x = jnp.append(jnp.where(start.code == Code.OK, start.x, jnp.nan), value)
    upward = jnp.zeros_like(x).at[-1].set(1)
    ways, call = jnp.stack([upward, -upward]), partial(batchable, often=True)
    paths = lax.map(lambda way: trace(curve, x, None, way, capacity, max_step, call), ways)
    whole = _joined(paths, capacity)

    rows = jnp.arange(capacity)
    at_an_end = (rows == 0) | (rows == whole.filled - 1)
    extinction = at_an_end & (divided & (whole.x[:, :-1] == 0)).any(axis=1)
    flags = whole.events | {Kind.BRANCH_POINT: whole.events[Kind.BRANCH_POINT] | extinction}

    def refined(kind: Kind) -> tuple[Any, Array]:
        def refine_near(x: Array) -> Any:
            return _refine(
                SYSTEMS[kind], free, model, divided, x, EVENT_REACH * curve.size(x, None)
            )

        count, blank = flags[kind].sum(), _failed_like(jax.eval_shape(refine_near, x))

        def fill(last: jax.Array, slot: Array) -> tuple[jax.Array, Any]:
            row = jnp.where(flags[kind] & (rows > last), rows, capacity - 1).min()
            near = whole.x[row]
            point = lax.cond(
                unvmap_any(slot < count),
                refine_near,
                lambda _: blank,
                jnp.where(slot < count, near, jnp.nan),
            )
            return row, select(slot < count, point, blank)

        return lax.scan(fill, rows[0] - 1, jnp.arange(slots))[1], count

    (folds, branch_points, hopfs), counts = zip(
        *map(refined, (Kind.FOLD, Kind.BRANCH_POINT, Kind.HOPF))
    )
    found = sum(points.ok.sum() for points in (folds, branch_points, hopfs))
    code = first_failure(
        (start.code == Code.OK, start.code),
        ((paths.stop != Stop.NO_START).all(), Code.NO_START),
        ((paths.stop != Stop.STALLED).all(), Code.BRANCH_LOST),
        ((paths.stop != Stop.TOO_MANY_STEPS).all() & (whole.filled <= capacity), Code.NO_ROOM),
        (jnp.array(counts).max() <= slots, Code.NO_ROOM),
        (found == sum(counts), Code.DEGENERATE),
    )
    samples = whole.x[:, :-1], whole.x[:, -1], whole.stable, jnp.minimum(whole.filled, capacity)
    return FixedBranch(
        model.states, free[0], *samples, folds, branch_points, hopfs, code == Code.OK, Status(code)
    )


def _failed_like(shapes: Any) -> Any:
    def blank(leaf: Any) -> Array:
        return jnp.full(
            leaf.shape, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0, leaf.dtype
        )

    return eqx.tree_at(
        lambda point: point.status.code, jax.tree.map(blank, shapes), jnp.int32(Code.NO_POINT)
    )
