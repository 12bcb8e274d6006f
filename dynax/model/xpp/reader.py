"""An .ode file as a model."""

import warnings
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import pi
from pathlib import Path
from typing import Any

from jax import Array

from dynax.model.checks import require_known
from dynax.model.delays import Delay
from dynax.model.equations import applied
from dynax.model.model import Model
from dynax.model.xpp.declarations import Declarations, Definition, assignments
from dynax.model.xpp.formulas import OPERATIONS, Compiler, Operand, Step
from dynax.model.xpp.lines import Line, statements

MOST_STATES, MOST_OPERATIONS = 1000, 20_000


@dataclass(frozen=True)
class OdeFile:
    """The field of a file. Files with the same formulas share compiled code."""

    text: str = field(repr=False)
    states: tuple[str, ...]
    steps: list[Step] = field(compare=False, repr=False)
    rates: list[Operand] = field(compare=False, repr=False)
    extras: dict[str, Operand] = field(compare=False, repr=False)
    options: Mapping[str, str] = field(compare=False, repr=False)

    def needed(self, outputs: Iterable[Operand]) -> list[int]:
        wanted = {operand for operand in outputs if isinstance(operand, int)}
        for place in reversed(range(len(self.steps))):
            if place in wanted and isinstance(step := self.steps[place], tuple):
                wanted.update(operand for operand in step[1:] if isinstance(operand, int))
        return sorted(wanted)

    def names_in(self, outputs: Iterable[Operand]) -> set[str]:
        return {step for k in self.needed(outputs) if isinstance(step := self.steps[k], str)}

    def evaluated(self, outputs: list[Operand], named: Mapping[str, Any]) -> list[Any]:
        values: dict[int, Any] = {}

        def read(operand: Operand) -> Any:
            return values[operand] if isinstance(operand, int) else operand

        for place in self.needed(outputs):
            if isinstance(step := self.steps[place], str):
                values[place] = named[step]
            else:
                values[place] = applied(OPERATIONS[step[0]], [*map(read, step[1:])])
        return [*map(read, outputs)]

    def __call__(self, state: Array, p: Any) -> list[Any]:
        return self.evaluated(self.rates, vars(p) | dict(zip(self.states, state)))

    def auxiliary(self, time: Array, state: Array, params: Mapping[str, Any]) -> dict[str, Any]:
        """Ordered, since JAX would sort a plain dict."""
        named = {**params, "t": time, **dict(zip(self.states, state))}
        return OrderedDict(zip(self.extras, self.evaluated(list(self.extras.values()), named)))


@dataclass(frozen=True)
class _Quantity:
    """One formula of a file, as a function of (u, p), or of p alone."""

    file: OdeFile
    operand: Operand

    def __call__(self, *arguments: Any) -> Any:
        *state, p = arguments
        named = vars(p) | dict(zip(self.file.states, *state or [()]))
        return self.file.evaluated([self.operand], named)[0]


def _delays(file: OdeFile, compiler: Compiler) -> dict[str, Delay]:
    moving = {*file.states, *compiler.delays, "t"}
    for line, of, tau in compiler.delays.values():
        if compiler.declared.discrete:
            raise line.refusal("`delay` in a map: add a state for each earlier value")
        if file.names_in([tau]) & moving:
            raise line.refusal("a delay that depends on the state or on time")
        if file.names_in([of]) & compiler.delays.keys():
            raise line.refusal("a delay of a delayed value: add the two delays")
    return {
        name: Delay(_Quantity(file, of), _Quantity(file, tau))
        for name, (_, of, tau) in compiler.delays.items()
    }


def _angles(declared: Declarations, states: Mapping[str, str]) -> dict[str, float]:
    """The states that `@ fold` names, on a circle whose length is `tor_per`."""
    angles = {}
    for key, line in declared.folded.items():
        length = declared.number(line, "tor_per", declared.options.get("tor_per", repr(2 * pi)))
        if key not in states or not length > 0:
            fault = "is no state" if length > 0 else "has no positive tor_per"
            declared.warnings.append(line.note(f"{key[:40]!r} {fault}, and is not folded."))
        else:
            angles[states[key]] = length
    return angles


def read_ode(path: Path, chosen: str | None, period: Any = None) -> Model:
    declared = Declarations.read(statements(path))
    states, compiler = declared.of_kind("state"), Compiler(declared)
    for key in declared.of_kind("fixed", "derived"):
        compiler.quantity(key)
    rates = [compiler.formula(definition) for definition in states.values()]
    extras = {name: compiler.formula(each) for name, each in declared.auxiliary.items()}
    forcing = None
    if isinstance(period, str):  # in the file's own language
        forcing = compiler.formula(Definition("aux", "period", Line("period", 1, period), period))
    if not states:
        raise ValueError(f"{path} has no differential equation, such as x'=-x.")
    if len(states) > MOST_STATES or len(compiler.steps) > MOST_OPERATIONS:
        raise ValueError(
            f"{path} has more than {MOST_STATES:,} states or {MOST_OPERATIONS:,} operations."
        )
    values = dict.fromkeys(states, 0.0) | {
        k: d.value for k, d in declared.of_kind("parameter").items()
    }
    for key, (value, line) in declared.initial.items():
        if key not in states:
            raise line.error(f"{key[:40]!r} has an initial value but no differential equation.")
        values[key] = value
    if chosen is not None:
        require_known([str(chosen).lower()], declared.sets, "set")
        line = declared.sets[chosen.lower()]
        for name, text in assignments(line.text):
            if name.lower() in values:
                values[name.lower()] = declared.number(line, name, text)
            else:
                declared.set_options(line, f"{name}={text}")
    names = tuple(definition.name for definition in states.values())
    text = repr((compiler.steps, rates, extras, forcing))
    function = OdeFile(text, names, compiler.steps, rates, extras, declared.options)
    timed = "t" in function.names_in([*rates, *(each.of for each in compiler.delays.values())])
    if period is not None and not timed:
        raise ValueError(f"The equations of {path} do not read t, so they have no period.")
    if forcing is not None:
        if function.names_in([forcing]) & {*names, "t"}:
            raise ValueError(f"The period {period!r} may depend only on parameters.")
        period = _Quantity(function, forcing)
    params = {d.name: values[key] for key, d in declared.of_kind("parameter").items()}
    angles = _angles(declared, {key: each.name for key, each in states.items()})
    for warning in dict.fromkeys(declared.warnings):
        warnings.warn(warning, stacklevel=3)
    initial = [values[key] for key in states]
    bounds, time = {name: (0, length) for name, length in angles.items()}, "t" if timed else None
    kind = {"discrete": declared.discrete, "period": period, "delays": _delays(function, compiler)}
    return Model(function, names, params, bounds, initial, time=time, angles=angles, **kind)
