"""A model in time, keeping positive states positive."""

from collections import OrderedDict
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Float

from dynax.equilibria.point import Point, number
from dynax.kinds import Kind
from dynax.model.arguments import is_plain, require_model, start_state
from dynax.model.checks import positive_integer, real_numbers, unknown_name
from dynax.model.evaluation import at
from dynax.model.model import Model, dynamics, file_of
from dynax.model.nature import Dynamics
from dynax.model.parameters import UnknownName
from dynax.model.paths import with_drifting
from dynax.model.region import box
from dynax.model.states import read_state
from dynax.numerics.arrays import Array, namespace, select
from dynax.numerics.compiling import is_outside_transformations, plain_jit
from dynax.numerics.implicit import Fields, blanked, guarded
from dynax.numerics.reversal import reversible
from dynax.numerics.rounding import epsilon, has_double
from dynax.numerics.status import Code, first_failure, is_concrete
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.generations import iterate
from dynax.orbits.retarded import integrate_delayed
from dynax.orbits.uncompiled import auxiliary_columns, with_lsoda

if TYPE_CHECKING:
    from dynax.orbits.stepping import Run

_FEWEST_STEPS_TO_SWITCH = 10_000  # A smaller limit is meant as a cap on the work.
_STEPS_A_PERIOD = 16  # at least
_MOST_COMPILED = 60  # states of a file, for a second try
_AGAIN = 64  # added to the code of a failure, since its other fields are blanked
_STIFF_SHARE = 0.1  # of the steps, which the fastest decay alone would take


class Trajectory(Point):
    """An orbit at the times `ts`. `states` is time × state, and `state` is its last row.

    Examples
    --------
    >>> orbit = dynax.simulate(dynax.catalog.lorenz(), [1, 1, 1], jnp.linspace(0, 10, 101))
    >>> orbit.states.shape, orbit["z"].shape
    ((101, 3), (101,))
    """

    kind: ClassVar[Kind] = Kind.TRAJECTORY

    ts: Float[jax.Array, " time"]
    states: Float[jax.Array, "time n"]
    auxiliary: dict[str, Array]  # the `aux` quantities of an .ode file, or the other ids of SBML
    lists_constants: bool = eqx.field(static=True, default=False, kw_only=True)

    @classmethod
    def of(cls, model: Model, ts: Array, values: Fields, code: Array) -> "Trajectory":
        listed = (file := file_of(model)) is not None and file.notes.lists_constants
        return cls.build(model, (), {**values, "ts": ts, "lists_constants": listed}, code)

    def __getitem__(self, name: str) -> Array:
        """The time series of a state or an auxiliary quantity, or a parameter."""
        if name in self.auxiliary and name not in self.state_names:
            return self.auxiliary[name]
        if name in self.state_names:
            return self.states[..., self.state_names.index(name)]
        if name not in self.params:
            known = [*self.state_names, *self.auxiliary, *self.params]
            raise UnknownName(unknown_name(name, known, "state or parameter"))
        value = self.params[name]
        return jnp.asarray(value)[..., None] + 0 * self.ts if self.lists_constants else value

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each state against time, and return the matplotlib axes."""
        from dynax.plots.orbits import plot_time_series

        return plot_time_series(self, ax)

    def _title(self) -> str:
        return f"Trajectory of {len(self.ts)} times, ending at t = {number(self.ts[-1])}"


def simulate(
    model: Model,
    initial: Any,
    ts: Any,
    *,
    stiff: bool | None = None,
    rtol: float | None = None,
    max_steps: int = 1_000_000,
) -> Trajectory:
    """The orbit that is at `initial` at the time ts[0].

    Parameters
    ----------
    initial
        A state, or None for the model's own. With delays it is a constant history; or give a JAX
        function of time, which returns the state up to ts[0]. An .ode file has its own history.
    ts
        Increasing times at which to report the state. If the model depends on time, no step is
        longer than their mean spacing or a thousandth of their span, lest it skip a pulse.
        Those of a map are whole numbers, and it takes none of the other options.
    stiff
        Whether to use an implicit solver (Kvaerno 5) in place of the explicit one (Tsitouras 5).
        By default it takes over if stiffness stops the explicit one, and `max_steps` is at least
        10,000. Under a transformation both are then compiled. A delay equation always gets an
        implicit solver of its own. A model from a file is first tried with LSODA, which compiles
        nothing.
    rtol
        The relative error allowed in one step; 1e-9 by default.

    Returns
    -------
    Trajectory
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "-x"}, bounds={"x": (0, 1)})
    >>> round(float(dynax.simulate(model, [1.0], [0, 1])["x"][-1]), 6)
    0.367879
    """
    require_model(model, timed=True)
    ts = real_numbers(ts, "An entry of ts")
    if ts.ndim != 1 or not len(ts) or (is_concrete(ts) and (np.diff(ts) < 0).any()):
        raise ValueError("ts must be a 1-D array of increasing times, as from np.linspace(0, 50).")
    if model.discrete and is_concrete(ts) and (ts % 1).any():
        raise ValueError("The ts of a map are whole numbers of steps, as from np.arange(50).")
    history = _history(model, initial) if callable(initial) else None
    if history is not None:
        initial = at(history, ["<time>"], ts[:1])(np.zeros(len(model.states)))
    from_file = initial is None and model._field.follows
    state, lower = start_state(model, initial, "initial", timed=True), box(model)[0]
    if is_concrete(state) and is_concrete(lower) and (negative := (lower == 0) & (state < 0)).any():
        name = model.states[int(np.argmax(negative))]
        raise ValueError(f"initial has {name} < 0, but its lower bound is 0. Change either.")
    rtol = real_numbers(max(1e-9, 30 * epsilon()) if rtol is None else rtol, "rtol")
    if is_concrete(rtol) and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol}.")
    inputs, max_steps = (model, state, ts, rtol), positive_integer(max_steps, "max_steps")
    if dynamics(model) in (Dynamics.MAP, Dynamics.DELAY):
        return _simulate_lagged(*inputs, history, from_file, max_steps)
    is_free = stiff is None and is_plain(inputs) and is_outside_transformations()
    if (
        is_free
        and (orbit := _uncompiled(model, state, np.asarray(ts), rtol, max_steps)) is not None
    ):
        return orbit
    if stiff is not None or max_steps < _FEWEST_STEPS_TO_SWITCH:
        return _simulate(*inputs, bool(stiff), max_steps)[0]
    if not is_outside_transformations():
        return _simulate(*inputs, None, max_steps)[0]
    orbit, again = _simulate(*inputs, False, max_steps)
    return _simulate(*inputs, True, max_steps)[0] if again else orbit


def _history(model: Model, function: Any) -> Model:
    """As a model whose rates it gives, so that equal functions share compiled code."""
    if dynamics(model) is not Dynamics.DELAY:
        raise TypeError("initial must be a state. Only a model with delays has a history.")

    def field(_: Array, p: Any) -> Array:
        return read_state(model.states, function(p["<time>"]), "The history")

    return Model(field, model.states, time="<time>")


def _longest_step(model: Model, ts: Array) -> Array:
    """For a model that depends on time."""
    longest = (ts[-1] - ts[0]) / max(1000, len(ts) - 1)
    return longest if model.period is None else jnp.minimum(longest, model.period / _STEPS_A_PERIOD)


def _floored(
    model: Model, states: Array, atol: Array | float, rtol: Array, code: Array
) -> tuple[Array, Array]:
    """An undershoot of zero within the integrator's error is not the model's doing."""
    xp, floored = namespace(states), (box(model)[0] == 0) & (states < 0)
    slack = 1e3 * (atol + rtol * xp.abs(states).max(axis=0))
    return xp.where(floored, 0, states), first_failure(
        (code == Code.OK, code),
        (xp.isfinite(states).all(), Code.INTEGRATION_FAILED),
        (~(floored & (states < -slack)).any(), Code.NEGATIVE_STATE),
    )


def _uncompiled(
    model: Model, state: np.ndarray, ts: np.ndarray, rtol: np.ndarray, max_steps: int
) -> Trajectory | None:
    """None if a small model fails: the compiled solvers may overcome that, or else explain it."""
    if (file := file_of(model)) is None or max_steps < _FEWEST_STEPS_TO_SWITCH or not has_double():
        return None
    model = jax.device_get(model)
    longest = 0 if model.time is None else float(_longest_step(model, ts))
    rows, atol = with_lsoda(model, np.asarray(state), ts, float(rtol), longest, max_steps)
    states, code = _floored(model, rows, atol, rtol, np.array(Code.OK))
    if code != Code.OK and len(state) <= _MOST_COMPILED:
        return None
    auxiliary = OrderedDict(
        zip(file.notes.extras, auxiliary_columns(model, ts, np.asarray(states)))
    )
    values: Any = {"states": states, "state": states[-1], "auxiliary": auxiliary}
    return jax.device_put(Trajectory.of(model, ts, blanked(values, code == Code.OK), code))


def _reported(
    model: Model, ts: Array, rows: Array, atol: Array | float, rtol: Array, code: Array
) -> tuple[Fields, Array]:
    """Each row is a state, followed by the values of any delays."""
    own, past = jnp.split(rows, [len(model.states)], axis=1)
    (states, code), auxiliary = _floored(model, own, atol, rtol, code), dict[str, Any]()
    if (file := file_of(model)) is not None:

        def of_file(time: jax.Array, state: jax.Array, past: Array) -> dict[str, Any]:
            return file.auxiliary(time, state, model.params | dict(zip(model.delays, past)))

        auxiliary = jax.vmap(of_file)(jnp.asarray(ts), jnp.asarray(states), past)
    return {"states": states, "state": states[-1], "auxiliary": auxiliary}, code  # type: ignore[dict-item]


@plain_jit(5, 6)
def _simulate_lagged(
    model: Model,
    state: Array,
    ts: Array,
    rtol: Array,
    history: Model | None,
    from_file: bool,
    max_steps: int,
) -> Trajectory:
    """A map or a delay equation."""

    def run(rtol: jax.Array, inputs: Any) -> tuple[Array, Array]:
        model, state, ts, history = inputs
        if model.discrete:
            return iterate(model, state, ts), jnp.int32(Code.OK)
        longest = jnp.asarray(jnp.inf if model.time is None else _longest_step(model, ts))

        def before(time: jax.Array) -> jax.Array:
            if history is not None:
                return at(history, ["<time>"], [time])(0 * state)
            file = file_of(model) if from_file else None
            return jnp.asarray((file and file.before(time - ts[0], model.params)) or state)

        return integrate_delayed(model, before, state, ts, rtol, longest, max_steps)

    def assess(inputs: Any, rtol: jax.Array) -> tuple[Fields, Array]:
        rows, code = run(rtol, inputs)
        return _reported(inputs[0], inputs[2], rows, 0.0, rtol * (not model.discrete), code)

    def compute(inputs: Any, rtol: Array) -> Fields:
        rows = reversible(lambda both: run(*both)[0])((rtol, inputs))
        return _reported(inputs[0], inputs[2], rows, 0.0, rtol, jnp.int32(Code.OK))[0]

    values, code = guarded(compute, assess, (model, state, ts, history), rtol)
    return Trajectory.of(model, ts, values, code)


def _stopped_by_stiffness(field: Any, run: "Run", start: Array, span: Array, steps: int) -> Array:
    """An explicit step is stable up to about 3 over the fastest decay."""
    slopes = jax.vmap(jax.jacfwd(field))(jnp.stack([start, run.last]))
    decay = jnp.nanmax(-jnp.diagonal(slopes, 0, 1, 2))
    return (run.code != Code.OK) & (decay * span > _STIFF_SHARE * 3 * steps)


@plain_jit(4, 5)
def _simulate(
    model: Model, state: Array, ts: Array, rtol: Array, stiff: bool | None, max_steps: int
) -> tuple[Trajectory, Array]:
    """The orbit, and whether stiffness stopped the explicit solver."""
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    def integrate(field: Any, start: Array, ts: Array, *options: Any) -> tuple["Run", Array]:
        run = Stepping(bool(stiff), max_steps).run(field, start, ts, *options)
        if stiff:
            return run, jnp.array(False)
        again = _stopped_by_stiffness(field, run, start, ts[-1] - ts[0], max_steps)

        def implicit() -> "Run":
            times = jnp.where(again, ts, ts[0])  # In a batch, the other orbits take no step.
            return select(again, Stepping(True, max_steps).run(field, start, times, *options), run)

        if stiff is None:
            return lax.cond(unvmap_any(again), implicit, lambda: run), again
        return run, again

    def assess(inputs: Any, rtol: Array, reversible: bool = False) -> tuple[Fields, Array]:
        model, state, ts = inputs
        size, longest = len(state), None
        if model.time is not None:
            state, longest = jnp.append(state, 0), lax.stop_gradient(_longest_step(model, ts))
            model = with_drifting(at(model, [model.time], [ts[0]]), model.time, 1.0)
        chart = LogCoordinates.around(*lax.stop_gradient((model, state)))
        atol = rtol * chart.tolerance(model, state)
        field = eqx.Partial(LogCoordinates.rates, chart, model)
        options = rtol, atol, reversible, longest
        (path, code, _), again = integrate(field, chart.encode(state), ts, *options)
        fields, code = _reported(
            inputs[0], ts, chart.decode(path)[:, :size], atol[:size], rtol, code
        )
        return fields, code + _AGAIN * again * (stiff is False)

    def compute(inputs: Any, rtol: Array) -> Fields:
        return assess(inputs, rtol, reversible=True)[0]

    values, code = guarded(compute, assess, (model, state, ts), rtol)
    return Trajectory.of(model, ts, values, code % _AGAIN), code >= _AGAIN
