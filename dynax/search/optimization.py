"""Choose parameters that minimise a loss on bifurcation points and cycles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.equilibria.point import Point, assignments, number
from dynax.model import checks
from dynax.model.arguments import parameter_names, require_concrete
from dynax.model.evaluation import at
from dynax.model.model import Model
from dynax.model.paths import Packing
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, Status
from dynax.search.descent import Limits, Stop, descend, row
from dynax.search.tracking import found_again, tracked

_REASONS = {
    Stop.TARGET: "reached the target",
    Stop.MINIMUM: "reached a local minimum",
    Stop.BLOCKED: "stopped where every step downhill loses a tracked point",
    Stop.STEPS: "ran out of steps",
    Stop.NO_START: "could not start: a tracked point or the loss has no value within the bounds",
}


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best parameters that a descent met, whether or not it is `ok`.

    Attributes
    ----------
    model, params, points, loss
        The model there, the parameters that were varied, the tracked results, and the loss.
    reason
        Why the descent stopped, in words.
    history
        "loss" and each varied parameter, by step.
    runs
        The result from each start, best first.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> best = dynax.optimize(model, "b", lambda _, h: [h["a"] - 4], dynax.find_hopf(model, "a"))
    >>> bool(best.ok), round(float(best.points["a"]), 6)
    (True, 4.0)
    """

    model: Model
    params: dict[str, Any]
    points: Any
    loss: float
    status: Status
    reason: str
    history: dict[str, np.ndarray]
    runs: list["Optimum"] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return int(self.status) == Code.OK

    def __getitem__(self, name: str) -> Any:
        checks.require_known([name], self.model.params, "parameter")
        return self.model.params[name]

    def __repr__(self) -> str:
        steps = len(self.history["loss"]) - 1
        lines = [f"After {steps} steps the descent {self.reason}", f"loss = {number(self.loss, 4)}"]
        advice = [] if self.ok else [str(self.status)]
        return "\n  ".join([*lines, assignments(self.params), *advice])


class _Chart(NamedTuple):
    """Coordinates in which a step of 1 is large for every parameter."""

    model: Model
    unit: Any
    logarithmic: Any

    def encode(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.logarithmic, np.log(np.maximum(values, 0)), values / self.unit)

    def decode(self, z: Any) -> Any:
        xp = np if isinstance(z, np.ndarray) else jnp
        return xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, z, 0)), z * self.unit)


def _is_result(node: Any) -> bool:
    return isinstance(node, Point)


@dataclass(frozen=True)
class _Objective:
    loss: Callable[[Model, Any], Any]
    packing: Packing

    def __call__(self, chart: _Chart, z: Array, earlier: Any) -> tuple[Array, Any]:
        model = at(chart.model, self.packing.names, self.packing.split(chart.decode(z)))
        points = jax.tree.map(lambda point: tracked(model, point), earlier, is_leaf=_is_result)
        found = jnp.array([point.ok for point in jax.tree.leaves(points, _is_result)], bool).all()
        value = jnp.asarray(self.loss(model, points), z.dtype)
        return jnp.where(found, (value**2).sum() if value.ndim else value, jnp.nan), points


def optimize(
    model: Model,
    parameters: str | Sequence[str],
    loss: Callable[[Model, Any], Any],
    track: Any = (),
    *,
    target: float | None = None,
    bounds: Mapping[str, Any] | None = None,
    positive: bool | Sequence[str] = False,
    starts: int | Mapping[str, Any] = 1,
    optimizer: Any = None,
    max_steps: int = 300,
) -> Optimum:
    """Minimise loss(model, points) over some parameters, which may be arrays.

    Parameters
    ----------
    loss
        A traceable function that returns a number, or a list of residuals that should all vanish.
    track
        A result of a `find_*` function, or a list or dict of them. They are solved again at every
        step and passed to `loss`. A step that loses one is shortened.
    target
        Stop at this loss, and fail if it cannot be reached. For residuals, whose squares are
        summed, it is 1e-18 by default, or 1e-10 in single precision.
    bounds, positive
        (low, high) by parameter, and the names to keep above zero; True for all.
    starts
        How many descents to run in one batch, or an array of starting values by name. The first
        of a number is at the model's values, and the others are random within the bounds.
    optimizer
        Any optax optimiser; by default L-BFGS. It sees the logarithms of the positive parameters,
        and the others divided by their starting size.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> hopf = dynax.find_hopf(model, "a")
    >>> round(float(dynax.optimize(model, "b", lambda _, h: [h["a"] - 4], hopf)["b"]), 6)
    0.6
    """
    require_concrete(model, "optimize")
    packing = Packing.of(model, parameter_names(model, parameters))
    if not callable(loss):
        raise TypeError("loss must be a function of the model and the tracked points.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("optimizer must be one from optax, such as optax.adam(0.01).")
    max_steps = checks.positive_integer(max_steps, "max_steps")
    own, (lower, upper) = packing.join(model.params), _box(packing, bounds or {})
    chart = _chart(model, packing, positive)
    goals = _goals(packing, own, lower, upper, starts)
    if (chart.logarithmic & (goals <= 0)).any():
        raise ValueError("A positive parameter would start at 0 or below. Check bounds and starts.")
    for point in jax.tree.leaves(track, _is_result):
        if solved := set(getattr(point, "free", ())) & set(packing.names):
            raise ValueError(
                f"{solved.pop()!r} is solved for at a tracked {point.kind} point, so it cannot "
                "also be varied. Read it from that point in the loss."
            )
    points = jax.tree.map(lambda point: found_again(model, point), track, is_leaf=_is_result)
    if target is None and jax.eval_shape(lambda *a: jnp.asarray(loss(*a)), model, points).ndim:
        target = 1e-18 * (epsilon() / np.finfo(float).eps) ** 0.9
    least = np.float64(-np.inf if target is None else checks.real_numbers(target, "target"))
    limits = Limits(chart.encode(lower), chart.encode(upper), least, max_steps)
    first = jax.tree.map(
        lambda leaf: np.repeat(np.asarray(leaf)[None], len(goals), axis=0),
        (chart.encode(own), points),
    )
    lanes, histories = descend(
        _Objective(loss, packing), chart, first, limits, optimizer, chart.encode(goals)
    )
    runs = [
        _outcome(chart, packing, row(lanes, index), history, target is not None)
        for index, history in enumerate(histories)
    ]
    runs.sort(key=lambda run: (int(run.status) == Code.NO_START, run.loss))
    return replace(runs[0], runs=runs)


def _outcome(
    chart: _Chart, packing: Packing, lane: Any, history: list[Any], aimed: bool
) -> Optimum:
    stop, values = Stop(int(lane.stop)), packing.split(chart.decode(lane.best.z))
    code = {
        Stop.TARGET: Code.OK,
        Stop.MINIMUM: Code.UNREACHABLE if aimed else Code.OK,
        Stop.BLOCKED: Code.UNREACHABLE if aimed else Code.POINT_LOST,
        Stop.STEPS: Code.UNFINISHED,
        Stop.NO_START: Code.NO_START,
    }[stop]
    zs, losses = map(np.array, zip(*history))
    return Optimum(
        at(chart.model, packing.names, values),
        dict(zip(packing.names, values)),
        lane.best.carried,
        float(lane.best.loss),
        Status(np.int32(code)),  # type: ignore[arg-type]
        _REASONS[stop],
        dict(zip(packing.names, packing.split(chart.decode(zs)))) | {"loss": losses},
    )


def _box(packing: Packing, bounds: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    checks.require_mapping(bounds, "bounds", "{'a': (0, 1)}")
    checks.require_known(bounds, packing.names, "varied parameter")
    ends = {
        name: checks.interval(
            bounds.get(name, (None, None)), f"The bounds of {name!r}", infinite=True
        )
        for name in packing.names
    }
    lower, upper = (packing.join({name: pair[k] for name, pair in ends.items()}) for k in (0, 1))
    return lower, upper


def _chart(model: Model, packing: Packing, positive: bool | Sequence[str]) -> _Chart:
    names = packing.names * positive if isinstance(positive, bool) else positive
    names = [names] if isinstance(names, str) else names
    checks.require_known(names, packing.names, "varied parameter")
    sizes = {name: abs(model.params[name]) for name in packing.names}
    for name in names:
        if np.min(model.params[name]) <= 0:
            raise ValueError(f"{name!r} is to stay positive, but does not start so.")
    unit = packing.join({k: np.maximum(v, np.mean(v) or 1) for k, v in sizes.items()})
    return _Chart(model, unit, packing.join({name: name in names for name in packing.names}) > 0)


def _goals(
    packing: Packing, own: np.ndarray, lower: np.ndarray, upper: np.ndarray, starts: Any
) -> np.ndarray:
    if isinstance(starts, Mapping):
        checks.require_known(starts, packing.names, "varied parameter")
        given = {k: checks.real_numbers(v, f"A start of {k!r}") for k, v in starts.items()}
        if len({np.shape(v)[:1] for v in given.values()} - {(), (0,)}) != 1 or not all(
            map(np.ndim, given.values())
        ):
            raise ValueError("starts must give equally many values, one or more, for each name.")
        usual = dict(zip(packing.names, packing.split(own)))
        goals = [packing.join(usual | dict(zip(given, each))) for each in zip(*given.values())]
        return np.clip(goals, lower, upper)
    random, bounded = np.random.default_rng(0), np.isfinite(upper - lower)
    shape = checks.positive_integer(starts, "starts") - 1, len(own)
    inside = random.uniform(np.where(bounded, lower, 0), np.where(bounded, upper, 1), shape)
    others = np.where(bounded, inside, own * random.lognormal(0, 0.5, shape))
    return np.clip(np.vstack([own, others]), lower, upper)
