"""XPPAUT's formulas as one list of operations, with its functions and sums written out.

Its precedence is unusual: comparisons bind as tightly as powers, `&` like `*` and `|` like `+`, and
all associate to the left. So 2*x>3 is 2*(x>3), and 2^3^2 is 64.
"""

import math
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from dynax.model.checks import unknown_name
from dynax.model.listing import Lag
from dynax.model.steps import Derived, Operand, Steps
from dynax.model.xpp.arrays import MOST_ENTRIES, Entries, special, table
from dynax.model.xpp.declarations import NAME, NUMBER, Declarations, Definition
from dynax.model.xpp.lines import Line
from dynax.model.xpp.operations import Call, Take

MOST_TOKENS, DEEPEST = 300_000, 60
_TOKEN = re.compile(rf"{NUMBER}|i'|{NAME}|\*\*|[<>=!]=|.")
_WORD = re.compile(r"\w[\w.]{0,60}")
_SUM, _PRODUCT, _POWER = 1, 2, 3
_BINARY = {"+": _SUM, "-": _SUM, "|": _SUM, "*": _PRODUCT, "/": _PRODUCT, "&": _PRODUCT}
_BINARY |= dict.fromkeys(["^", "**", "<", ">", "<=", ">=", "==", "!="], _POWER)
_OF_ONE = (
    "sin cos tan asin acos atan sinh cosh tanh exp ln log log10 sqrt abs sign erf erfc ceil lgamma"
)
_CALLABLE: dict[str, tuple[Hashable, int]] = {
    **{name: (name, 1) for name in _OF_ONE.split()},
    **{name: (name, 2) for name in ("atan2", "max", "min")},
    **{name: (Call(name), 2) for name in ("mod", "besselj", "bessely", "besseli")},
    **{"heav": (Call("heav"), 1), "flr": ("floor", 1)},
}
_MEANS = {"ran": (0.5, 1), "normal": (1.0, 2), "poisson": (1.0, 1)}  # as shares of a first argument
_NOT_QUANTITIES = ("function", "table", "special")
_REFUSED = ("hom_bcs", "ishift", "set")


class Compiler:
    """Collects the steps of all formulas of a file."""

    def __init__(self, declared: Declarations) -> None:
        self.declared, self.steps, self.lags = declared, Steps(), dict[str, Lag]()
        self.tokens_left, self.entries_left, self.depth = MOST_TOKENS, MOST_ENTRIES, 0
        self.known: dict[str, Operand] = {}
        self._arrays: dict[str, Entries] = {}
        self._open: set[str] = set()
        self._alike: dict[str, list[str]] = {}  # the keys of each kind, in order
        for key, definition in declared.definitions.items():
            self._alike.setdefault(definition.kind, []).append(key)
        self._places = {key: k for keys in self._alike.values() for k, key in enumerate(keys)}

    def tokens(self, formula: str) -> Iterator[str]:
        """A declared name comes first, even if it begins like a number."""
        text, place = "".join(formula.lower().split()).rstrip(";"), 0
        while place < len(text):
            word = _WORD.match(text, place)
            match = word if word and word[0] in self._places else _TOKEN.match(text, place)
            assert match is not None
            yield match[0]
            place = match.end()

    def delayed(self, line: Line, of: Operand, tau: Operand) -> Operand:
        if self.declared.discrete:
            raise line.refusal("`delay` in a map: add a state for each earlier value")
        if self.steps.moves(tau):
            raise line.refusal("a delay that depends on the state or on time")
        self.tokens_left -= len(self.steps.needed([of]))
        if self.steps.names_in([of]) & self.lags.keys():
            raise line.refusal("a delay of a delayed value: add the two delays")
        self.lags[name := f"<delay {of!r} {tau!r}>"] = Lag(of, tau)
        return self.steps.name(name, True)

    def formula(
        self, definition: Definition, arguments: dict[str, Operand] | None = None
    ) -> Operand:
        parser = _Parser(self, definition, arguments or {})
        result = parser.expression()
        parser.expect("")
        return result

    def initial(self, key: str) -> Operand:
        given, _ = self.declared.initial.get(key, (0.0, None))
        if not isinstance(given, Definition):
            return given
        with self.inside(given):
            return self.at_start(given.line, self.formula(given))

    def at_start(self, line: Line, operand: Operand) -> Operand:
        if not self.steps.moves(operand):
            return operand
        self.tokens_left -= len(self.steps.needed([operand]))
        names = self.steps.moving_names(operand)
        if any(name.startswith("<") for name in names):
            raise line.refusal("a delayed or an algebraic quantity in a value for the start")
        starts = {k: 0.0 if k == "t" else self.initial(k.lower()) for k in names}
        return self.steps.substituted([operand], starts)[0]

    def quantity(self, key: str) -> Operand:
        definition = self.declared.definitions[key]
        if definition.kind == "number":
            return definition.value
        if definition.kind in ("state", "parameter"):
            return self.steps.name(definition.name, definition.kind == "state")
        if definition.kind == "unknown":
            return self.steps.name(f"<{key}>", True)
        if key not in self.known:
            with self.inside(definition):
                value = self.formula(definition)
                if definition.kind == "derived":
                    value = self.steps.apply(
                        Derived(definition.name), self.at_start(definition.line, value)
                    )
            self.known[key] = value
        return self.known[key]

    def shifted(self, source: Definition, key: str, offset: int) -> Operand:
        """The quantity declared so many places after the one named."""
        self.tokens_left -= 1
        kind = self.declared.definitions[key].kind if key in self._places else "function"
        if kind in _NOT_QUANTITIES or not 0 <= self._places[key] + offset < len(self._alike[kind]):
            raise source.line.error(
                f"shift({key[:40]}, {offset}) names no quantity of the same kind."
            )
        return self.quantity(self._alike[kind][self._places[key] + offset])

    def array(self, source: Definition, key: str) -> Entries:
        definition = self.declared.definitions.get(key)
        if definition is None or definition.kind not in ("table", "special"):
            raise source.line.error(unknown_name(key[:40], self._alike.get("table", ()), "table"))
        if key not in self._arrays:
            with self.inside(definition):
                self._arrays[key] = (table if definition.kind == "table" else special)(
                    self, definition
                )
        return self._arrays[key]

    @contextmanager
    def inside(self, definition: Definition) -> Iterator[None]:
        if definition.name in self._open:
            raise definition.line.error(f"{definition.name!r} is defined in terms of itself.")
        if len(self._open) > DEEPEST:
            raise definition.line.error(f"The definitions are nested more than {DEEPEST} deep.")
        self._open.add(definition.name)
        yield
        self._open.remove(definition.name)


class _Parser:
    def __init__(self, compiler: Compiler, source: Definition, local: dict[str, Operand]) -> None:
        self.compiler, self.source, self.line, self.local = compiler, source, source.line, local
        self.tokens, self.place, self.steps = (
            [*compiler.tokens(source.formula), ""],
            0,
            compiler.steps,
        )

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
            value = self.steps.apply(symbol, value, self.expression(_BINARY[symbol] + 1))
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
                value if token == "+" else self.steps.apply(token.replace("-", "negative"), value)
            )
        if re.fullmatch(NUMBER, token):
            return float(token)
        if token in self.local:
            return self.local[token]
        if not re.fullmatch(NAME, token) and token not in self.compiler.declared.definitions:
            hint = " In an array, write [j], [j+1], [j-1] or [j*2]." * (token == "[")
            raise self.line.error(f"Expected a number or a name, not {token or 'nothing'!r}.{hint}")
        return self._call(token) if self.tokens[self.place] == "(" else self._name(token)

    def _name(self, key: str) -> Operand:
        definitions = self.compiler.declared.definitions
        if key not in definitions and key in ("t", "pi"):
            return math.pi if key == "pi" else self.steps.name("t", True)
        if key not in definitions or definitions[key].kind in _NOT_QUANTITIES:
            known = [each.name for each in definitions.values() if each.kind not in _NOT_QUANTITIES]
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
        if key in functions and functions[key].kind in ("table", "special"):
            return self._entry(self.compiler.array(self.source, key), *self._arguments(key, 1))
        if key in _MEANS:
            self.compiler.declared.left_out.setdefault("noise", []).append(self.line)
            return self.steps.apply("*", _MEANS[key][0], self._arguments(key, _MEANS[key][1])[0])
        if key in _CALLABLE:
            return self.steps.apply(_CALLABLE[key][0], *self._arguments(key, _CALLABLE[key][1]))
        if key == "if":
            parts = self._arguments(key, 1)
            for word in ("then", "else"):
                self.expect(word)
                parts += self._arguments(word, 1)
            return self.steps.apply("if", *parts)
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
            raise self.line.refusal(f"`{key}`")
        known = [*_CALLABLE, *self.compiler.declared.of_kind("function")]
        raise self.line.error(unknown_name(key[:40], known, "function"))

    def _entry(self, array: Entries, place: Operand) -> Operand:
        if array.lookup is not None:
            return self.steps.apply(array.lookup, array.values, place)
        if not 0 <= (index := self._whole(place, "special")) < array.size:
            raise self.line.error(f"The array has {array.size} entries, and so none at {index}.")
        return self.steps.apply(Take(index), array.values)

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
        self.local = outer
        return self.steps.total(terms) if first <= last else 0.0

    def _shift(self) -> Operand:
        self.expect("(")
        key = self.take()
        self.expect(",")
        return self.compiler.shifted(self.source, key, self._whole(self.expression(), "shift"))
