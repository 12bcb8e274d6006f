"""Write LLVM's text with Python's operators. llvmlite's own builder takes many times as long."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Union

from dynax.formulas.machine_code import processor

Operand = Union["Value", float]
INDEX, FLAG, POINTER = "i64", "i1", "ptr"
_COMPARISONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_WHOLE = {"lt": "slt", "le": "sle", "gt": "sgt", "ge": "sge", "div": "sdiv"}


@cache
def width() -> int:
    """Points at once: two of the processor's vectors, so that one works while the other waits."""
    host = processor()
    features = host.features.split(",") if host else []
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def vector_of(element: str) -> str:
    return f"<{width()} x {element}>"


def _operator(name: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    def apply(self: "Value", other: Operand) -> "Value":
        a, b = self, self.like(other)
        return self.code.binary(name, *((b, a) if reflected else (a, b)))

    return apply


class Value:
    """A vector of doubles, integers or flags, or one of those, or a pointer."""

    __slots__ = ("code", "text", "type")

    def __init__(self, code: "Routine", type: str, text: str) -> None:
        self.code, self.type, self.text = code, type, text

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def like(self, other: Operand) -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.type)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Value":
        return self.code.emit(self.type, f"fneg {self}")

    def __invert__(self) -> "Value":
        return self ^ 1

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: Operand) -> "Value":
        arguments = [self, *map(self.like, others)]
        function = f"{self.type} @llvm.{name}.v{width()}f64"
        self.code.declarations.add(f"declare {function}({', '.join(a.type for a in arguments)})")
        return self.code.emit(self.type, f"call {function}({', '.join(map(str, arguments))})")

    def fma(self, factor: Operand, term: Operand) -> "Value":
        """self·factor + term, rounded once."""
        return self.intrinsic("fma", factor, term)

    def cast(self, how: str, type: str) -> "Value":
        return self.code.emit(type, f"{how} {self} to {type}")

    def where(self, if_true: Operand, if_false: Operand) -> "Value":
        known = [x.type for x in (if_true, if_false) if isinstance(x, Value)]
        a, b = (self.code.value(x, *known[:1]) for x in (if_true, if_false))
        return self.code.emit(a.type, f"select {self}, {a}, {b}")

    def at_least(self, other: Operand) -> "Value":
        """A NaN stays."""
        return (self < other).where(other, self)

    def at_most(self, other: Operand) -> "Value":
        return (self > other).where(other, self)

    def any(self) -> "Value":
        return self.cast("bitcast", f"i{width()}").differs(0)

    def spread(self) -> "Value":
        """One index in all lanes, as doubles."""
        real, one = vector_of("double"), self.cast("sitofp", "double")
        first = self.code.emit(real, f"insertelement {real} poison, {one}, i64 0")
        order = f"{vector_of('i32')} zeroinitializer"
        return self.code.emit(real, f"shufflevector {first}, {real} poison, {order}")

    def moved(self, steps: Operand, type: str) -> "Value":
        """This pointer, so many items of a type further on."""
        steps = self.code.value(steps, INDEX)
        return self.code.emit(POINTER, f"getelementptr {type}, {self}, {steps}")

    def load(self, type: str) -> "Value":
        return self.code.emit(type, f"load {type}, {self}, align 1")

    def store(self, value: "Value") -> None:
        self.code.lines.append(f"store {value}, {self}, align 1")


class Variable:
    def __init__(self, start: Value) -> None:
        code, self._type = start.code, start.type
        self._place = Value(code, POINTER, code.fresh())
        code.variables.append(f"{self._place.text} = alloca {start.type}")
        self.set(start)

    def get(self) -> Value:
        return self._place.load(self._type)

    def set(self, value: Operand) -> None:
        self._place.store(self._place.code.value(value, self._type))


class Routine:
    """One instruction of the vector machine: a function that returns where the next one is.

    Its arguments are the frame of vectors, its own words on the tape, and the context of the call.
    """

    def __init__(self, name: str) -> None:
        self.name, self._numbers, self.arithmetic = name, count(), ""
        self.lines: list[str] = []
        self.variables: list[str] = []
        self.declarations: set[str] = set()
        self.frame, self.words, self.context = (
            Value(self, POINTER, f"%{each}") for each in ("frame", "words", "context")
        )

    def fresh(self) -> str:
        return f"%v{next(self._numbers)}"

    def emit(self, type: str, instruction: str) -> Value:
        self.lines.append(f"{(name := self.fresh())} = {instruction}")
        return Value(self, type, name)

    def constant(self, number: float, type: str) -> Value:
        element = type.rpartition(" ")[2].rstrip(">")
        text = "0x" + struct.pack(">d", number).hex() if element == "double" else str(int(number))
        return Value(self, type, text if element == type else f"splat ({element} {text})")

    def value(self, operand: Operand, type: str = "") -> Value:
        if isinstance(operand, Value):
            return operand
        return self.constant(operand, type or vector_of("double"))

    def binary(self, name: str, a: Value, b: Value) -> Value:
        real = "double" in a.type
        if name in _COMPARISONS:
            test = f"fcmp {_COMPARISONS[name]}" if real else f"icmp {_WHOLE.get(name, name)}"
            return self.emit(vector_of(FLAG) if "<" in a.type else FLAG, f"{test} {a}, {b.text}")
        operation = f"f{name} {self.arithmetic}" if real else _WHOLE.get(name, name)
        return self.emit(a.type, f"{operation} {a}, {b.text}")

    @contextmanager
    def contracting(self) -> Iterator[None]:
        """Within, a product and a sum may be rounded as one."""
        self.arithmetic = "contract"
        yield
        self.arithmetic = ""

    def word(self, place: int) -> Value:
        return self.words.moved(place, INDEX).load(INDEX)

    def slot(self, place: int) -> Value:
        """The vector whose offset in the frame is this word."""
        return self.frame.moved(self.word(place), "i8")

    def _label(self, name: str) -> None:
        self.lines += [f"br label {name}", f"{name[1:]}:"]

    def _branch(self, flag: Value, otherwise: str) -> None:
        self.lines += [
            f"br {flag}, label {(then := self.fresh())}, label {otherwise}",
            f"{then[1:]}:",
        ]

    @contextmanager
    def when(self, flag: Value) -> Iterator[None]:
        self._branch(flag, end := self.fresh())
        yield
        self._label(end)

    @contextmanager
    def loop(self) -> Iterator[Callable[[Value], None]]:
        """It gives a function that leaves the loop unless a flag is set."""
        top, end = self.fresh(), self.fresh()
        self._label(top)
        yield lambda flag: self._branch(flag, end)
        self.lines += [f"br label {top}", f"{end[1:]}:"]

    @contextmanager
    def count(self, start: Operand, stop: Operand) -> Iterator[Value]:
        counter = Variable(self.value(start, INDEX))
        with self.loop() as go_on_if:
            go_on_if((index := counter.get()) < stop)
            yield index
            counter.set(index + 1)

    def text(self, following: Value) -> str:
        head = f"define ptr @{self.name}(ptr %frame, ptr %words, ptr %context) nounwind {{"
        return "\n".join([head, *self.variables, *self.lines, f"ret {following}", "}"])
