"""XPPAUT's formulas as one list of operations, with its functions and sums written out.

Its precedence is unusual: comparisons bind as tightly as powers, `&` like `*` and `|` like `+`, and
all associate to the left. So 2*x>3 is 2*(x>3), and 2^3^2 is 64.
"""

import math
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dynax.model.checks import unknown_name
from dynax.model.equations import FUNCTIONS
from dynax.model.xpp.declarations import NAME, NUMBER, Declarations, Definition
from dynax.model.xpp.lines import Line

MOST_TOKENS, DEEPEST = 300_000, 60

_TOKEN = re.compile(rf"{NUMBER}|i'|{NAME}|\*\*|[<>=!]=|.")
_SUM, _PRODUCT, _POWER = 1, 2, 3
_BINARY = {"+": _SUM, "-": _SUM, "|": _SUM, "*": _PRODUCT, "/": _PRODUCT, "&": _PRODUCT}
_BINARY |= dict.fromkeys(["^", "**", "<", ">", "<=", ">=", "==", "!="], _POWER)
_SHARED = (
    "sin cos tan asin acos atan atan2 sinh cosh tanh exp ln log log10 sqrt abs sign max min erf"
)
_CALLABLE: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: FUNCTIONS[name] for name in _SHARED.split()},
    "heav": (lambda x: jnp.where(x < 0, 0.0, 1.0), 1),
    "flr": (jnp.floor, 1),
    "ceil": (jnp.ceil, 1),
    "mod": (lambda a, b: jnp.fmod(a, b) + jnp.where(jnp.fmod(a, b) < 0, b, 0), 2),
    "erfc": (jax.scipy.special.erfc, 1),
    "lgamma": (jax.scipy.special.gammaln, 1),
}
OPERATIONS: dict[str, Any] = {
    **{name: function for name, (function, _) in _CALLABLE.items()},
    **{"+": jnp.add, "-": jnp.subtract, "*": jnp.multiply, "/": jnp.divide, "^": jnp.power},
    **{"<": jnp.less, ">": jnp.greater, "<=": jnp.less_equal, ">=": jnp.greater_equal},
    **{"==": jnp.equal, "!=": jnp.not_equal, "&": jnp.logical_and, "|": jnp.logical_or},
    **{
        "not": jnp.logical_not,
        "negative": jnp.negative,
        "if": lambda c, a, b: jnp.where(c != 0, a, b),
    },
}
_FOLDED = {"+": operator.add, "-": operator.sub, "*": operator.mul, "negative": operator.neg}
_REFUSED = {
    **{name: f"random numbers (`{name}`)" for name in ("ran", "normal", "poisson")},
    **{name: f"`{name}`" for name in ("besselj", "bessely", "besseli", "hom_bcs", "ishift", "set")},
}

# A constant, or the index of a step. A step is a name, or an operation and its arguments.
Operand = float | int
Step = str | tuple[Any, ...]


class Delayed(NamedTuple):
    line: Line
    of: Operand
    tau: Operand


class Compiler:
    """Collects the steps of all formulas of a file, each distinct step once."""

    def __init__(self, declared: Declarations) -> None:
        self.declared, self.steps = declared, list[Step]()
        self.tokens_left, self.depth = MOST_TOKENS, 0
        self._places: dict[str, int] = {}
        self._known: dict[str, Operand] = {}
        self._open: set[str] = set()
        self.delays: dict[str, Delayed] = {}  # by the name of the step that reads each

    def step(self, step: Any) -> Operand:
        if (
            isinstance(step, tuple)
            and step[0] in _FOLDED
            and all(isinstance(a, float) for a in step[1:])
        ):
            return _FOLDED[step[0]](*step[1:])  # type: ignore[operator]
        # By its text, since the constant 1.0 equals the index 1.
        if self._places.setdefault(repr(step), len(self.steps)) == len(self.steps):
            self.steps.append(step)
        return self._places[repr(step)]

    def delayed(self, line: Line, of: Operand, tau: Operand) -> Operand:
        self.delays.setdefault(name := f"<delay {of!r} {tau!r}>", Delayed(line, of, tau))
        return self.step(name)

    def formula(
        self, definition: Definition, arguments: dict[str, Operand] | None = None
    ) -> Operand:
        parser = _Parser(self, definition, arguments or {})
        result = parser.expression()
        parser.expect("")
        return result

    def quantity(self, key: str) -> Operand:
        definition = self.declared.definitions[key]
        if definition.kind == "number":
            return definition.value
        if definition.kind in ("state", "parameter"):
            return self.step(definition.name)
        if key not in self._known:
            with self.inside(definition):
                self._known[key] = self.formula(definition)
        return self._known[key]

    @contextmanager
    def inside(self, definition: Definition) -> Iterator[None]:
        if definition.name in self._open:
            raise definition.line.error(f"{definition.name!r} is defined in terms of itself.")
        self._open.add(definition.name)
        yield
        self._open.remove(definition.name)


class _Parser:
    def __init__(self, compiler: Compiler, source: Definition, local: dict[str, Operand]) -> None:
        self.compiler, self.source, self.line, self.local = compiler, source, source.line, local
        self.tokens = [*_TOKEN.findall("".join(source.formula.lower().split()).rstrip(";")), ""]
        self.place = 0

    def take(self) -> str:
        self.compiler.tokens_left -= 1
        if self.compiler.tokens_left < 0:
            raise self.line.error(f"Written out, the formulas exceed {MOST_TOKENS:,} symbols.")
        token = self.tokens[self.place]
        self.place += bool(token)
        return token

    def expect(self, *wanted: str) -> None:
        for token in wanted:
            if (found := self.take()) != token:
                shown = [
                    repr(each[:40]) if each else "the end of the line" for each in (token, found)
                ]
                raise self.line.error("Expected {}, but found {}.".format(*shown))

    def expression(self, level: int = _SUM) -> Operand:
        self.compiler.depth += 1
        if self.compiler.depth > DEEPEST:
            raise self.line.error(f"The formula is nested more than {DEEPEST} deep.")
        value = self._operand()
        while _BINARY.get(self.tokens[self.place], 0) >= level:
            symbol = self.take().replace("**", "^")
            value = self.compiler.step((symbol, value, self.expression(_BINARY[symbol] + 1)))
        self.compiler.depth -= 1
        return value

    def _bracketed(self) -> list[Operand]:
        self.expect("(")
        values = [self.expression()]
        while self.tokens[self.place] == ",":
            self.take()
            values.append(self.expression())
        self.expect(")")
        return values

    def _arguments(self, name: str, count: int) -> list[Operand]:
        if len(values := self._bracketed()) != count:
            raise self.line.error(f"{name} takes {count} argument(s), not {len(values)}.")
        return values

    def _operand(self) -> Operand:
        if self.tokens[self.place] == "(":
            return self._arguments("A bracket", 1)[0]
        token = self.take()
        if token in ("-", "+", "not"):
            value = self.expression(_POWER)
            return (
                value
                if token == "+"
                else self.compiler.step((token.replace("-", "negative"), value))
            )
        if re.fullmatch(NUMBER, token):
            return float(token)
        if token in self.local:
            return self.local[token]
        if not re.fullmatch(NAME, token):
            hint = " In an array, write [j], [j+1], [j-1] or [j*2]." * (token == "[")
            raise self.line.error(f"Expected a number or a name, not {token or 'nothing'!r}.{hint}")
        return self._call(token) if self.tokens[self.place] == "(" else self._name(token)

    def _name(self, key: str) -> Operand:
        definitions = self.compiler.declared.definitions
        if key not in definitions and key in ("t", "pi"):
            return math.pi if key == "pi" else self.compiler.step("t")
        if key not in definitions or definitions[key].kind == "function":
            known = [each.name for each in definitions.values() if each.kind != "function"]
            raise self.line.error(unknown_name(key[:40], known, "name"))
        used = definitions[key]
        if used.kind == self.source.kind == "fixed" and used.line.number > self.line.number:
            stale = f"{used.name} is defined later. XPPAUT would use a stale value of it."
            self.compiler.declared.warnings.append(self.line.note(stale))
        return self.compiler.quantity(key)

    def _call(self, key: str) -> Operand:
        functions = self.compiler.declared.definitions
        if key in functions and (function := functions[key]).kind == "function":
            values = self._arguments(function.name, len(function.arguments))
            with self.compiler.inside(function):
                return self.compiler.formula(function, dict(zip(function.arguments, values)))
        if key in _CALLABLE:
            return self.compiler.step((key, *self._arguments(key, _CALLABLE[key][1])))
        if key == "if":
            parts = self._arguments(key, 1)
            for word in ("then", "else"):
                self.expect(word)
                parts += self._arguments(word, 1)
            return self.compiler.step(("if", *parts))
        if key == "sum":
            return self._sum()
        if key == "delay":
            return self.compiler.delayed(self.line, *self._arguments(key, 2))
        if key in ("shift", "del_shft"):
            value = self._shift()
            if key == "del_shft":
                self.expect(",")
                value = self.compiler.delayed(self.line, value, self.expression())
            self.expect(")")
            return value
        if key in _REFUSED:
            raise self.line.refusal(_REFUSED[key])
        known = [*_CALLABLE, *self.compiler.declared.of_kind("function")]
        raise self.line.error(unknown_name(key[:40], known, "function"))

    def _whole(self, value: Operand, feature: str) -> int:
        if not isinstance(value, float) or not math.isfinite(value):
            raise self.line.refusal(
                f"`{feature}` with an index that varies: declare it as a `number`"
            )
        return int(value)

    def _sum(self) -> Operand:
        first, last = (self._whole(end, "sum") for end in self._arguments("sum", 2))
        self.expect("of")
        start, outer, terms = self.place, self.local, []
        for index in range(first, max(first, last) + 1):
            self.place, self.local = start, outer | {"i'": float(index)}
            terms += self._arguments("of", 1)
        self.local, total = outer, terms[0] if first <= last else 0.0
        for term in terms[1:]:
            total = self.compiler.step(("+", total, term))
        return total

    def _shift(self) -> Operand:
        """The quantity declared so many places after the one named."""
        self.expect("(")
        key, definitions = self.take(), self.compiler.declared.definitions
        self.expect(",")
        offset = self._whole(self.expression(), "shift")
        alike = (
            list(self.compiler.declared.of_kind(definitions[key].kind))
            if key in definitions
            else []
        )
        self.compiler.tokens_left -= len(definitions) // 100
        if not alike or not 0 <= alike.index(key) + offset < len(alike):
            raise self.line.error(
                f"shift({key[:40]}, {offset}) names no quantity of the same kind."
            )
        return self._name(alike[alike.index(key) + offset])
