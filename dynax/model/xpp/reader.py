"""An .ode file as a model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from math import pi
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

from dynax.model.checks import require_known
from dynax.model.field import FileNotes
from dynax.model.listing import Listing
from dynax.model.model import Model
from dynax.model.sources import remedy
from dynax.model.steps import Operand, Steps
from dynax.model.xpp.declarations import Declarations, Definition, assignments
from dynax.model.xpp.formulas import Compiler
from dynax.model.xpp.lines import Line, statements
from dynax.model.xpp.operations import Take, root_near

MOST_STATES, MOST_OPERATIONS = 1000, 20_000


@dataclass(frozen=True, eq=False)
class _Solution:
    """Of the algebraic equations. Its arguments are the guesses, then what else they read."""

    steps: Steps
    residuals: list[Operand]
    unknowns: list[str]
    read: list[str]

    def __repr__(self) -> str:
        return repr((self.residuals, self.unknowns, self.read))

    def __call__(self, *arguments: Any) -> Array:
        named = dict(zip(self.read, arguments[len(self.unknowns) :]))

        def residual(x: Array) -> Array:
            return jnp.array(
                self.steps.evaluated(self.residuals, named | dict(zip(self.unknowns, x)))
            )

        return root_near(residual, jnp.array(arguments[: len(self.unknowns)], float))


def _solved(compiler: Compiler) -> dict[str, Operand]:
    """By the name of the step that reads each unknown."""
    declared, steps = compiler.declared, compiler.steps
    unknowns = declared.of_kind("unknown")
    if len(unknowns) != len(declared.constraints):
        line = [*declared.constraints, *unknowns.values()][0].line
        raise line.error(
            "Each algebraic equation `0=` needs one `solve`, and each `solve` one such."
        )
    if not unknowns:
        return {}
    residuals, names = (
        [*map(compiler.formula, declared.constraints)],
        [f"<{key}>" for key in unknowns],
    )
    read = sorted(steps.names_in(residuals) - set(names))
    guesses = [compiler.at_start(each.line, compiler.formula(each)) for each in unknowns.values()]
    roots = steps.apply(
        _Solution(steps, residuals, names, read), *guesses, *(steps.name(k, True) for k in read)
    )
    return {name: steps.apply(Take(index), roots) for index, name in enumerate(names)}


def _angles(declared: Declarations, states: Mapping[str, Definition]) -> dict[str, float]:
    """The states that `@ fold` names, on a circle whose length is `tor_per`."""
    angles = {}
    for key, line in declared.folded.items():
        length = declared.number(line, "tor_per", declared.options.get("tor_per", repr(2 * pi)))
        if key not in states or not length > 0:
            fault = "is no state" if length > 0 else "has no positive tor_per"
            declared.warnings.append(line.note(f"{key[:40]!r} {fault}, and is not folded."))
        else:
            angles[states[key].name] = length
    return angles


def _choose_set(declared: Declarations, chosen: str) -> None:
    require_known([str(chosen).lower()], declared.sets, "set")
    line = declared.sets[chosen.lower()]
    for name, text in assignments(line.text):
        definition = declared.definitions.get(key := name.lower())
        if definition and definition.kind == "state":
            declared.initial[key] = declared.number(line, name, text), line
        elif definition and definition.kind == "parameter":
            declared.definitions[key] = definition._replace(value=declared.number(line, name, text))
        else:
            declared.set_options(line, f"{name}={text}")


def _left_out(declared: Declarations, ignored: frozenset[str]) -> tuple[str, ...]:
    if refused := [kind for kind in declared.left_out if kind not in ignored]:
        line = declared.left_out[refused[0]][0]
        words = {
            "events": "events (`global`)",
            "noise": "noise (`wiener`, `markov` or random numbers)",
        }
        raise line.error(f"The model has {words[refused[0]]}. {remedy(declared.left_out)}")
    return tuple(
        f"{kind}, on line {', '.join(dict.fromkeys(str(line.number) for line in lines))}"
        for kind, lines in declared.left_out.items()
    )


def _history(compiler: Compiler, states: Mapping[str, Definition]) -> list[Operand] | None:
    """As in XPPAUT, it is 0 unless x(0)= gives it."""
    given, steps = compiler.declared.history, compiler.steps
    if not compiler.lags:
        return None
    history = [compiler.formula(given[key]) if key in given else 0.0 for key in states]
    for key, operand in zip(states, history):
        if steps.moving_names(operand) - {"t"}:
            raise given[key].line.refusal("a history that depends on a state")
    return history


def _listing(path: Path, declared: Declarations, period: Any, ignored: frozenset[str]) -> Listing:
    states, compiler = declared.of_kind("state"), Compiler(declared)
    if not states:
        raise ValueError(f"{path} has no differential equation, such as x'=-x.")
    for key, (_, line) in declared.initial.items():
        if key not in states:
            raise line.error(f"{key[:40]!r} has an initial value but no differential equation.")
    for key in declared.of_kind("fixed", "derived"):
        compiler.quantity(key)
    rates = {each.name: compiler.formula(each) for each in states.values()}
    extras = {name: compiler.formula(each) for name, each in declared.auxiliary.items()}
    if len(states) > MOST_STATES or len(compiler.steps) > MOST_OPERATIONS:
        raise ValueError(
            f"{path} has more than {MOST_STATES:,} states or {MOST_OPERATIONS:,} operations."
        )
    if solved := _solved(compiler):
        if compiler.lags:
            raise declared.constraints[0].line.refusal("algebraic equations together with delays")
        rates, extras = (
            dict(zip(x, compiler.steps.substituted([*x.values()], solved))) for x in (rates, extras)
        )
    if isinstance(period, str):  # in the file's own language
        period = [compiler.formula(Definition("aux", "period", Line("period", 1, period), period))]
        if compiler.steps.moves(period[0]):
            raise ValueError("The period may depend only on parameters.")
    initial, history = [*map(compiler.initial, states)], _history(compiler, states)
    derived: Any = {
        each.name: compiler.known[key] for key, each in declared.of_kind("derived").items()
    }
    notes = FileNotes("", declared.options, _left_out(declared, ignored), tuple(extras))
    angles = tuple(_angles(declared, states).items())
    kind = period, declared.discrete, angles, history
    return Listing(
        compiler.steps, rates, initial, extras, compiler.lags, "t", notes, *kind, derived
    )


def read_ode(path: Path, chosen: str | None, period: Any, ignored: frozenset[str]) -> Model:
    declared = Declarations.read(statements(path), path.parent)
    if chosen is not None:
        _choose_set(declared, chosen)
    listing = _listing(path, declared, period, ignored)
    for warning in dict.fromkeys(declared.warnings):
        warnings.warn(warning, stacklevel=4)
    params = {each.name: each.value for each in declared.of_kind("parameter").values()}
    try:
        return listing.model(params, {name: (0, length) for name, length in listing.angles})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
