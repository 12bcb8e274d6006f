"""A model: a field, its parameter values and its region of interest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float

from dynax.model import checks
from dynax.model.angles import Angles, read_angles
from dynax.model.calls import extracted
from dynax.model.conservation import Laws
from dynax.model.delays import Delay, Delayed, OfParameters
from dynax.model.equations import Equations, names_in
from dynax.model.evaluation import part_kernel, rates, rates_jacobian
from dynax.model.field import Field, ModelFile
from dynax.model.memory import Memory, Remembering, inherited_bounds
from dynax.model.nature import Change, Dynamics, Nature, Part
from dynax.model.origins import at_origin, blank, derived_constants, with_origin
from dynax.model.parameters import NamedValues, Parameters, read_parameters
from dynax.model.reparametrised import Reparametrised, ReparametrisedFile, arrays_of
from dynax.model.states import has_size, narrowed, read_state
from dynax.model.structure import Structure
from dynax.model.tracing import RightHandSide
from dynax.numerics import arrays
from dynax.numerics.status import is_concrete

_LEAVES = ("_values", "_box", "initial", "_level", "_closed")


class Level(arrays.Tree):
    """The level set that a model is pinned to; see level_set.py."""

    anchor: arrays.Array
    rate: arrays.Array
    laws: Laws | None = arrays.static(default=None)  # if more hold than the formula shows
    follows: bool = arrays.static(default=False)  # whether the model's origin replaces the anchor


@jax.tree_util.register_pytree_node_class
class Model:
    """The system u' = field(u, p). It is immutable, and new numbers never recompile.

    Parameters
    ----------
    field
        A pure JAX function of the state array and the parameters, which returns the rates. It is
        traced once, now, with the values that it closes over.
    states
        The names of the states, in order.
    params
        A number, an array or a pytree, such as a network, for each parameter's name.
    bounds
        (low, high) by state: the region of interest. A lower bound of 0 also says that the state
        is never negative.
    initial
        A default state. It also fixes the totals that the model conserves.
    memories
        A `Memory` by name, which the field reads like a parameter. Each adds states.
    time
        The name by which the field reads time, like a parameter. Without a `period`, such a model
        only simulates.
    angles
        The states that live on a circle of length 2π, or a dict with the length for each.
    discrete
        Whether the model is a map: the field then gives the next state.
    period
        That of a forcing: a number, a formula such as "2*pi/omega", or a function of p. The field
        reads time as `p.t`, unless `time` names it otherwise.
    delays
        A `Delay` by name, which the field reads like a parameter. In text, write delay(x, tau).

    Examples
    --------
    >>> model = dynax.Model(lambda u, p: p.r * u * (1 - u), states=("x",), params={"r": 2.0})
    >>> float(model([0.5])[0])
    0.5
    """

    _field: Field
    _values: tuple[Any, ...]
    _box: Any
    _level: Level | None
    _closed: tuple[tuple[Array, ...], ...]  # the traced values in the field, and in each part
    initial: Any

    def __init__(
        self,
        field: Callable[[Array, Any], Any],
        states: Sequence[str],
        params: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Any] | None = None,
        initial: Any = None,
        *,
        memories: Mapping[str, Memory] | None = None,
        time: str | None = None,
        angles: Angles | None = None,
        discrete: bool = False,
        period: float | str | Callable[[Any], Any] | None = None,
        delays: Mapping[str, Delay] | None = None,
    ) -> None:
        if not callable(field):
            raise TypeError("field must be a function (u, p). For text, use Model.from_equations.")
        params = {} if params is None else params
        checks.require_mapping(params, "params", "{'a': 1.0}")
        states = (states,) if isinstance(states, str) else tuple(states)
        if not states:
            raise ValueError("states is empty. Name at least one state.")
        if not isinstance(discrete, bool | np.bool_):
            raise TypeError(f"discrete must be True or False, not {discrete!r}.")
        time = "t" if time is None and period is not None else time
        clock = {} if time is None else {time: 0.0}
        params = read_parameters(NamedValues({**clock, **params}, getattr(params, "skeletons", {})))
        bounds = {} if bounds is None else bounds
        checks.require_mapping(bounds, "bounds", "{'x': (0, 1)}")
        if discrete + (period is not None) + bool(delays) > 1 or (discrete and memories):
            raise ValueError(
                "A model has at most one of discrete, period and delays, and a map has no memory. "
                "One that reads time and has delays can be simulated without a period."
            )
        file, own_states = field if isinstance(field, ModelFile) else None, states
        if memories:
            field = Remembering.around(field, states, [*params, *(delays or ())], memories)
            states, bounds = field.states, {**inherited_bounds(memories, bounds), **bounds}
        kind, parts, points = Dynamics.FLOW, list[RightHandSide](), states
        if delays:
            delayed = Delayed.around(field, states, params, time, delays)
            kind, parts = Dynamics.DELAY, [delayed.law, delayed.resting, delayed.lags]
            points = (*states, *delayed.names)
        checks.require_distinct([*points, *params, *params.skeletons], "states and parameters")
        if isinstance(field, Remembering) and has_size(initial, len(own_states)):
            present, past = read_state(own_states, initial, "initial"), dict.fromkeys(points, 1.0)
            initial = field.after_rest(present, NamedValues(past | params, params.skeletons))
            if delays:  # A memory may be of a delayed value.
                past = dict(zip(delays, delayed.recalled(initial, Parameters(params))))
                initial = field.after_rest(present, NamedValues(past | params, params.skeletons))
        if delays:
            field = delayed.at_rest
        elif discrete:
            kind, parts, field = (
                Dynamics.MAP,
                [field, field],
                Change(field, states, read_angles(states, angles)),
            )
        elif period is not None:
            parts = [OfParameters.read(period, "period", params, [*states, str(time)])]
            kind, points = Dynamics.FORCED, ("period",)
        everything = np.tile([-np.inf, np.inf], (len(states), 1))
        prepared, closed = Field.prepared(field, states, params, time)
        vars(self).update(
            _field=prepared.changed(angles=read_angles(states, angles), file=file),
            _values=tuple(params.values()),
            _box=narrowed(everything, states, bounds),
            _level=None,
            _closed=(closed,),
            initial=None if initial is None else read_state(states, initial, "initial"),
        )
        vars(self).update(vars(with_nature(self, kind, parts, points, int(discrete))))
        require_lags(self)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Field]:
        return tuple(getattr(self, name) for name in _LEAVES), self._field

    @classmethod
    def tree_unflatten(cls, field: Field, children: Any) -> "Model":
        model = object.__new__(cls)
        vars(model).update(zip(_LEAVES, children), _field=field)
        return model

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable. Use with_params, with_bounds or with_initial.")

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        params: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Any] | None = None,
        initial: Any = None,
        *,
        memories: Mapping[str, Memory] | None = None,
        time: str | None = None,
        angles: Angles | None = None,
        discrete: bool = False,
        period: float | str | Callable[[Any], Any] | None = None,
        delays: Mapping[str, Delay] | None = None,
    ) -> "Model":
        """A model whose right-hand sides are text, by state. The text is never executed.

        >>> dynax.Model.from_equations({"x": "r*x*(1 - x)"}, params={"r": 2.0}).states
        ('x',)
        """
        checks.require_mapping(equations, "equations", "{'x': 'a*x'}")
        params = {} if params is None else params
        checks.require_mapping(params, "params", "{'a': 1.0}")
        checks.require_distinct([*equations, *params], "states and parameters")
        texts, *written = extracted(equations)
        memories, delays = {**(memories or {}), **written[0]}, {**(delays or {}), **written[1]}  # type: ignore[dict-item]
        if time is None and "t" not in {**texts, **params, **memories}:
            time = "t" if any("t" in names_in(text) for text in equations.values()) else None
        field = Equations.read(texts, [*params, *memories, *delays, *filter(None, [time])])
        options: dict[str, Any] = {"memories": memories, "time": time, "angles": angles}
        options |= {"discrete": discrete, "period": period, "delays": delays}
        return cls(field, tuple(texts), params, bounds, initial, **options)

    @property
    def states(self) -> tuple[str, ...]:
        return self._field.states

    @property
    def params(self) -> dict[str, Any]:
        """A pytree is listed as its arrays, such as "net.weight". Its own name gives it whole."""
        if self._field.skeletons:
            return self._field.named(self._values)
        return dict(zip(self._field.parameters, self._values))

    @property
    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """(low, high) for every state; infinite where none was given."""
        return {name: (low, high) for name, (low, high) in zip(self.states, self._box)}

    @property
    def time(self) -> str | None:
        """The parameter that stands for time; None if the model is autonomous."""
        return self._field.time

    @property
    def discrete(self) -> bool:
        return dynamics(self) is Dynamics.MAP

    @property
    def period(self) -> Any:
        """That of the forcing; None if there is none."""
        if dynamics(self) is not Dynamics.FORCED:
            return None
        return part_kernel(self, Part.PERIOD)(blank(self, 1))[0]

    @property
    def delays(self) -> dict[str, Any]:
        """The length of each delay."""
        if dynamics(self) is not Dynamics.DELAY:
            return {}
        names = self._field.nature.parts[Part.LAGS].states
        lags = part_kernel(self, Part.LAGS)(blank(self, len(names)))
        return dict([*zip(names, lags)][len(self.states) :])

    @property
    def angles(self) -> dict[str, float]:
        """The length of the circle for each state that lives on one."""
        return {name: length for name, length in zip(self.states, self._field.angles) if length}

    @property
    def conserved(self) -> tuple[str, ...]:
        """The linear totals that never change, whatever the parameters, as text."""
        laws = self._field.laws
        return () if laws is None else laws.texts(self.states)

    def __call__(self, state: Any) -> Float[Array, " n"]:
        """The rates at a state, with a constant history; or the next state of a map."""
        state = read_state(self.states, state, "state")
        return rates(self, state, Part.LAW if self.discrete else None)

    def jacobian(self, state: Any) -> Float[Array, "n n"]:
        """The derivative of what a call gives, with respect to the state."""
        state = read_state(self.states, state, "state")
        return rates_jacobian(self, state, Part.LAW if self.discrete else None)

    def with_params(self, /, **values: Any) -> "Model":
        """A copy with new values for some parameters.

        What a file derives from them follows, and so does its initial state. Such a constant, a
        conserved total or an initial value such as "x(0)" becomes a parameter when it is set.
        """
        from dynax.model.constants import varying  # which builds on this class

        if (wider := varying(self, values)) is not self:
            return wider.with_params(**values)
        params, skeletons = self.params, self._field.skeletons
        checks.require_known(values, [*skeletons, *params, *derived_constants(self)], "parameter")
        given = read_parameters(values)
        for name in values.keys() & {*skeletons, *given.skeletons}:
            own, other = skeletons.get(name), given.skeletons.get(name)
            if not (own and other and own.fits(other)):
                raise ValueError(
                    f"Parameter {name!r} has another structure than in the model. Only its numbers "
                    "can change; build a new Model for the rest."
                )
        for name, value in given.items():
            old, params[name] = params[name], value
            if np.shape(old) != np.shape(params[name]):
                raise ValueError(
                    f"Parameter {name!r} has shape {np.shape(old)}, not {np.shape(params[name])}. "
                    "To try many values, use dynax.scan or jax.vmap."
                )
        return at_origin(self._replace("_values", tuple(params.values())))

    def with_bounds(self, /, **ranges: Any) -> "Model":
        """A copy with new (low, high) bounds for some states."""
        return self._replace("_box", narrowed(self._box, self.states, ranges))

    def with_initial(self, state: Any) -> "Model":
        """A copy with a new default state."""
        model = self._replace("initial", read_state(self.states, state, "initial"))
        field = self._field.changed(follows=False) if self._field.follows else self._field
        return model._replace("_field", field)

    def with_angles(self, angles: Angles) -> "Model":
        """A copy in which these states, and no others, live on circles."""
        if self.discrete and read_angles(self.states, angles) != self._field.angles:
            raise ValueError("The angles of a map are given when it is built.")
        return self._replace("_field", self._field.changed(angles=read_angles(self.states, angles)))

    def reparametrise(
        self, derive: Callable[[Any], Mapping[str, Any]], params: Mapping[str, Any] | None = None
    ) -> "Model":
        """A model in which some of these parameters are functions of others.

        Parameters
        ----------
        derive
            Takes the new model's parameters, and returns a dict of the ones they determine.
        params
            The added parameters. Old ones that `derive` does not return are kept.

        Examples
        --------
        >>> model = dynax.catalog.rosenzweig_macarthur()
        >>> list(model.reparametrise(lambda p: {"b": 1 / p.k}, params={"k": 2.0}).params)
        ['k', 'a', 'c']
        """
        params = {} if params is None else params
        checks.require_mapping(params, "params", "{'a': 1.0}")
        added = read_parameters(params)
        skeletons = self._field.skeletons | added.skeletons

        def determined(values: dict[str, Any]) -> dict[str, Any]:
            returned = derive(Parameters(NamedValues(values, skeletons)))
            checks.require_mapping(returned, "The result of derive", "{'a': 2 * p.k}")
            return arrays_of(returned, skeletons)

        given = jax.eval_shape(determined, dict(self.params) | added)
        checks.require_known(given, self.params, "parameter")
        kept = {k: v for k, v in self.params.items() if k not in given and k not in added}
        time = self.time if self.time in kept else None
        every = NamedValues(added | kept, skeletons)
        traced = [self._field, *self._field.nature.parts, *filter(None, [self._field.origin])]
        field, *own = (Reparametrised(*pair, derive) for pair in zip(traced, self._closed))
        model = Model(
            field, self.states, every, self.bounds, self.initial, time=time, angles=self.angles
        )
        kind, parts, steps, _ = self._field.nature
        if kind is not Dynamics.FORCED or time is not None:
            model = with_nature(
                model, kind, own[: len(parts)], parts[0].states if parts else (), steps
            )
        if self._field.origin is not None:
            model = with_origin(model, own[-1], self._field.follows)
        if self._field.file is not None:
            model = model._replace(
                "_field", model._field.changed(file=ReparametrisedFile(self._field.file, derive))
            )
        level = self._level and replace(self._level, laws=None)
        return model._replace("_level", level)

    def _replace(self, name: str, value: Any) -> "Model":
        changed = object.__new__(type(self))
        vars(changed).update(vars(self) | {name: value})
        return changed

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value}" for name, value in self.params.items())
        kind = f"{dynamics(self)}; " * (dynamics(self) is not Dynamics.FLOW)
        return f"Model({kind}states: {', '.join(self.states)}; parameters: {params or 'none'})"


@np.errstate(all="ignore")
def require_lags(model: Model) -> None:
    """Traced numbers cannot be checked, and get a status."""
    if dynamics(model) is Dynamics.DELAY and all(map(is_concrete, jax.tree.leaves(model))):
        for tau in filter(lambda tau: tau < 0, model.delays.values()):
            raise ValueError(f"A delay must not be negative, but one is {tau:g}.")


def with_nature(
    model: Model,
    kind: Dynamics,
    parts: Sequence[RightHandSide] = (),
    points: tuple[str, ...] = (),
    steps: int = 0,
) -> Model:
    """`parts` are functions of a vector whose entries have these names."""
    field, params = model._field, model._field.named(model._values)
    traced = [Field.prepared(part, points, params, field.time) for part in parts]
    nature = Nature(kind, tuple(part for part, _ in traced), steps)
    closed = (model._closed[0], *(values for _, values in traced))
    return model._replace("_field", field.changed(nature=nature))._replace("_closed", closed)


def structure(model: Model) -> Structure:
    return model._field.structure


def written_formula(model: Model) -> ClosedJaxpr:
    return model._field.formula


def part_formulas(model: Model) -> list[ClosedJaxpr]:
    return [part.formula for part in model._field.nature.parts]


def file_of(model: Model) -> ModelFile | None:
    return model._field.file


def dynamics(model: Model) -> Dynamics:
    return model._field.nature.dynamics


def iterates(model: Model) -> int:
    """The steps that a map takes at once; 0 for other models."""
    return model._field.nature.iterates


def general_laws(model: Model) -> Laws | None:
    return model._field.laws


def point_size(model: Model) -> int:
    """The number of states and of delays."""
    return len(model._field.nature.parts[Part.LAW].states)
