"""Run a graph of scalars at native speed, with nothing compiled for the graph itself.

The graph becomes a tape of instructions. One small machine that runs any tape is compiled once in a
process, by llvmlite. It takes each instruction for a block of points before it turns to the next.
"""

import ctypes
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from dynax.formulas.graph import Node, needed
from dynax.formulas.machine_code import MachineCode, compiled
from dynax.formulas.operations import OPERATIONS

_BLOCK = 32  # points; enough to hide the cost of choosing the operation, and few enough for cache
_INSTRUCTION = 5  # integers: the operation, the register or output written, and three arguments

# The body of each instruction's loop over the block, where %i is the lane and %point the point.
_READ = "%p{0} = getelementptr double, ptr %row.{0}, i64 %i; %{0} = load double, ptr %p{0}; "
_WRITE = "; %pd = getelementptr double, ptr %row.d, i64 %i; store double %r, ptr %pd"
_BODIES = {
    "input": "%k = mul i64 %point, %width.in; %l = add i64 %k, %word.a; "
    "%p = getelementptr double, ptr %arg.in, i64 %l; %r = load double, ptr %p" + _WRITE,
    "number": "%p = getelementptr double, ptr %arg.numbers, i64 %word.a; "
    "%r = load double, ptr %p" + _WRITE,
    "output": _READ.format("a") + "%k = mul i64 %point, %width.out; %l = add i64 %k, %word.d; "
    "%p = getelementptr double, ptr %arg.out, i64 %l; store double %a, ptr %p",
} | {
    name: "".join(_READ.format(x) for x in "abc" if f"%{x}" in each.code) + each.code + _WRITE
    for name, each in OPERATIONS.items()
}
_CODES = {name: code for code, name in enumerate(_BODIES)}


def _loop(name: str, body: str) -> str:
    lines = (
        f"%i = phi i64 [0, %the.step], [%next, %do.{name}]; %point = add i64 %block.start, %i; "
        f"{body}; %next = add i64 %i, 1; %more = icmp slt i64 %next, %block.lanes; "
        f"br i1 %more, label %do.{name}, label %step.done"
    )
    # Names without a dot belong to this loop alone.
    return f"do.{name}:\n" + re.sub(r"%(\w+)(?![\w.])", rf"%\1_{name}", lines).replace("; ", "\n")


def _words(base: str, names: Sequence[str]) -> str:
    return "\n".join(
        f"%at.{name} = getelementptr i64, ptr {base}, i64 {k}\n%{name} = load i64, ptr %at.{name}"
        for k, name in enumerate(names)
    )


def _source() -> str:
    loops = "\n".join(_loop(name, body) for name, body in _BODIES.items())
    cases = " ".join(f"i64 {code}, label %do.{name}" for name, code in _CODES.items())
    called = {name: text.count("double") for name, text in re.findall(r"@(\w+)\((.*?)\)", loops)}
    declared = [f"declare double @{k}({', '.join(['double'] * n)})" for k, n in called.items()]
    rows = "\n".join(
        f"%offset.{x} = mul i64 %word.{x}, %row.length\n"
        f"%row.{x} = getelementptr double, ptr %all.rows, i64 %offset.{x}"
        for x in "dabc"
    )
    return "\n".join(declared) + (f"""
declare ptr @malloc(i64)
declare void @free(ptr)
define i64 @run(ptr %arg.tape, ptr %arg.numbers, ptr %arg.in, ptr %arg.out, i64 %arg.points) {{
the.entry:
{_words("%arg.tape", ["tape.length", "tape.bytes", "width.in", "width.out"])}
%few.points = icmp slt i64 %arg.points, {_BLOCK}
%row.length = select i1 %few.points, i64 %arg.points, i64 {_BLOCK}
%all.bytes = mul i64 %tape.bytes, %row.length
%all.rows = call ptr @malloc(i64 %all.bytes)
%no.memory = icmp eq ptr %all.rows, null
br i1 %no.memory, label %the.failure, label %the.block
the.block:
%block.start = phi i64 [0, %the.entry], [%block.next, %block.done]
%points.left = sub i64 %arg.points, %block.start
%block.short = icmp slt i64 %points.left, {_BLOCK}
%block.lanes = select i1 %block.short, i64 %points.left, i64 {_BLOCK}
br label %the.step
the.step:
%step.place = phi i64 [{_INSTRUCTION}, %the.block], [%step.next, %step.done]
%step.words = getelementptr i64, ptr %arg.tape, i64 %step.place
{_words("%step.words", ["word.code", "word.d", "word.a", "word.b", "word.c"])}
{rows}
switch i64 %word.code, label %step.done [{cases}]
{loops}
step.done:
%step.next = add i64 %step.place, {_INSTRUCTION}
%steps.left = icmp slt i64 %step.next, %tape.length
br i1 %steps.left, label %the.step, label %block.done
block.done:
%block.next = add i64 %block.start, {_BLOCK}
%blocks.left = icmp slt i64 %block.next, %arg.points
br i1 %blocks.left, label %the.block, label %the.end
the.end:
call void @free(ptr %all.rows)
ret i64 0
the.failure:
ret i64 1
}}""")  # fmt: skip


@cache
def _machine() -> tuple[Callable[..., int], MachineCode]:
    """The function, with what keeps its code alive."""
    code = compiled(_source(), ["run"])
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4, ctypes.c_int64)
    return signature(code.addresses["run"]), code


class Tape:
    """Outputs of a graph, from inputs that differ by point and inputs that all points share."""

    def __init__(
        self, own: Sequence[Node], shared: Sequence[Node], outputs: Sequence[Node]
    ) -> None:
        written, width = dict[Node, list[int]](), len(outputs)
        for place, node in enumerate(outputs):
            if node.number != 0:  # The zeros of a sparse Jacobian cost nothing.
                written.setdefault(node, []).append(place)
        nodes = needed(written)
        constants = [node for node in nodes if node.number is not None]
        sources = {node: (_CODES["input"], k) for k, node in enumerate(own)}
        sources |= {node: (_CODES["number"], k) for k, node in enumerate([*shared, *constants])}
        last_reader = {argument: node for node in nodes for argument in node.arguments}
        registers: dict[Node, int] = {}
        vacant, used, words = list[int](), 0, list[int]()
        for node in nodes:
            read = [registers[argument] for argument in node.arguments]
            vacant += {registers[x] for x in node.arguments if last_reader[x] is node}
            registers[node] = register = vacant.pop() if vacant else used
            used = max(used, register + 1)
            code, *arguments = (_CODES[node.operation], *read) if read else sources[node]
            words += (code, register, *arguments, 0, 0)[:_INSTRUCTION]
            for place in written.get(node, ()):
                words += (_CODES["output"], place, register, 0, 0)
        words = words or [-1] * _INSTRUCTION  # The machine takes at least one step.
        header = [len(words) + _INSTRUCTION, 8 * max(used, 1), len(own), width, 0]
        self._words = np.array(header + words, np.int64).tobytes()
        self._constants = np.array([node.number for node in constants], float).tobytes()
        self._size, self._shared, self._width = len(own), len(shared), width

    def bound(self, shared: np.ndarray) -> "BoundTape":
        assert shared.shape == (self._shared,)
        numbers = shared.astype(float).tobytes() + self._constants
        return BoundTape(partial(_machine()[0], self._words, numbers), self._size, self._width)


@dataclass(frozen=True)
class BoundTape:
    """A function of points, whose last axis holds their own inputs."""

    _run: Callable[..., int]
    _size: int
    _width: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if points.shape[-1] != self._size:
            raise ValueError(f"Expected {self._size} inputs for each point, not {points.shape}.")
        values, given = np.zeros((*points.shape[:-1], self._width)), np.asarray(points, float)
        if values.size and self._run(given.tobytes(), _address(values), given.size // self._size):
            raise MemoryError
        return values

    def on_bytes(self, rest: bytes) -> Callable[[bytes], np.ndarray]:
        """For an integrator, where each microsecond counts. A call overwrites the last result.

        `rest` holds the inputs that follow those of each call.
        """
        values, run, length = np.zeros(self._width), self._run, 8 * self._size - len(rest)
        address = _address(values)

        def evaluate(point: bytes) -> np.ndarray:
            if len(point) != length or run(point + rest, address, 1):
                raise MemoryError
            return values

        return evaluate


def _address(array: np.ndarray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
