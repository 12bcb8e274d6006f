"""The prepared form of a right-hand side: its formula, a digest of that, and its structure."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from dynax.formulas.digest import digest, visible_digest
from dynax.model.conservation import Laws
from dynax.model.nature import Dynamics, Nature, Part
from dynax.model.parameters import NamedValues, Parameters
from dynax.model.structure import Structure
from dynax.model.tracing import RightHandSide, rates_of, traced

_KEPT_STRUCTURES = 32


class FileNotes(NamedTuple):
    """What a file says besides its equations."""

    title: str = ""
    options: Mapping[str, str] = {}
    left_out: tuple[str, ...] = ()
    extras: tuple[str, ...] = ()  # the names of the auxiliary quantities
    never_negative: tuple[str, ...] = ()  # the states whose lower bound its formulas prove
    sizes: tuple[str, ...] = ()  # the parameters that are the sizes of compartments
    lists_constants: bool = False  # whether an orbit gives a parameter at each time, like any id


@runtime_checkable
class ModelFile(Protocol):
    """A right-hand side that was read from a file; see listing.py."""

    @property
    def notes(self) -> FileNotes: ...

    def auxiliary(self, time: Array, state: Array, params: Mapping[str, Any]) -> dict[str, Any]: ...

    def before(self, time: Array, params: Mapping[str, Any]) -> list[Array] | None:
        """The history, if the file has one of its own."""


class _Written:
    """A formula as it was traced, which equals any other of the same digest."""

    def __init__(self, formula: ClosedJaxpr) -> None:
        self.formula, self.digest = formula, digest(formula)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Written) and self.digest == other.digest


@lru_cache(maxsize=_KEPT_STRUCTURES)
def _structure(written: _Written) -> Structure:
    return Structure(written.formula)


class Field:
    """A traced right-hand side with its names. Equal fields share all compiled code.

    Its numbers are the values of its parameters, and then the traced values that it closes over.
    """

    def __init__(
        self,
        function: RightHandSide,
        states: tuple[str, ...],
        params: NamedValues,
        time: str | None,
    ) -> None:
        self.states, self.parameters, self.skeletons = states, tuple(params), params.skeletons
        self.time = time  # the parameter that stands for it
        self.angles = (0.0,) * len(states)
        self.nature = Nature()
        self.origin: Field | None = None  # the initial state, as a function of the parameters
        self.follows = False  # whether `initial` is still that
        self.file = function if isinstance(function, ModelFile) else None
        self._function, self._shapes = function, [*map(np.shape, params.values())]

    @classmethod
    def prepared(
        cls, function: RightHandSide, states: tuple[str, ...], params: NamedValues, time: str | None
    ) -> tuple["Field", tuple[Array, ...]]:
        """The field, and the traced values that the function closes over."""
        field = cls(function, states, params, time)
        field.formula, closed = field._traced()
        written = _Written(field.formula)
        field.structure = _structure(written)
        field._by_precision = {jnp.result_type(float): field.structure}
        field._key = written.digest, states, field.parameters, time
        field._hash = hash(field._key)
        return field, closed

    def changed(self, **attributes: Any) -> "Field":
        """With other `angles`, `nature`, `file` or `origin`."""
        other = object.__new__(Field)
        vars(other).update(vars(self), **attributes)
        return other

    @property
    def laws(self) -> Laws | None:
        """A total that a delay equation keeps only at rest is none."""
        laws = self.structure.laws
        if laws is None or self.nature.dynamics is not Dynamics.DELAY:
            return laws
        always = self.nature.parts[Part.LAW].structure.laws
        kept = 0 if always is None else sum(k < len(self.states) for k in always.dependent)
        return laws if kept >= len(laws.dependent) else None

    formula: ClosedJaxpr  # as the user wrote it
    structure: Structure
    _by_precision: dict[np.dtype, Structure]
    _key: tuple[object, ...]
    _hash: int

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Field)
            and (self._key, self.angles, self.nature) == (other._key, other.angles, other.nature)
            and (self.file, self.origin, self.follows) == (other.file, other.origin, other.follows)
        )

    def __deepcopy__(self, _: object) -> "Field":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A formula cannot be pickled, so the function is traced anew where it arrives."""
        blanks = NamedValues(zip(self.parameters, map(np.zeros, self._shapes)), self.skeletons)
        arguments = self._function, self.states, blanks, self.time, self._fingerprint()
        return (
            _unpickled,
            arguments,
            {k: getattr(self, k) for k in ("angles", "nature", "file", "origin", "follows")},
        )

    def named(self, values: Sequence[Any]) -> NamedValues:
        return NamedValues(zip(self.parameters, values), self.skeletons)

    def __call__(self, state: Array, numbers: Sequence[Any]) -> Array:
        formula = self._in_precision().smooth
        inputs = [
            jnp.asarray(x, aval.dtype) for x, aval in zip([state, *numbers], formula.in_avals)
        ]  # type: ignore[attr-defined]
        return jax.core.eval_jaxpr(formula.jaxpr, formula.consts, *inputs)[0]

    def _traced(self) -> tuple[ClosedJaxpr, tuple[Array, ...]]:
        def rates(state: Array, *values: Array) -> Array:
            return rates_of(self._function, self.states, state, Parameters(self.named(values)))

        return traced(rates, self.states, self._shapes)

    def _fingerprint(self) -> tuple[bool, str]:
        return self.formula.in_avals[0].dtype == np.float64, visible_digest(self.formula)  # type: ignore[attr-defined]

    def _require_unchanged(self, double: bool, expected: str) -> None:
        with jax.enable_x64(double):
            if visible_digest(self._traced()[0]) != expected:
                raise ValueError(
                    "The model's function must be traced again, but a value that it reads has "
                    "changed since the model was built. Build the model again."
                )

    def _in_precision(self) -> Structure:
        """A formula holds its precision, so a scan in float32 needs a trace of its own."""
        real = jnp.result_type(float)
        if real not in self._by_precision:
            self._require_unchanged(*self._fingerprint())
            self._by_precision[real] = _structure(_Written(self._traced()[0]))
        return self._by_precision[real]


def _unpickled(*arguments: Any) -> Field:
    field = Field.prepared(*arguments[:-1])[0]
    if field._fingerprint() != arguments[-1]:
        field._require_unchanged(*arguments[-1])
    return field
