"""From a graph with its stages to a tape: the order of the work, and a slot for each value.

A node is computed straight after the last stage that it depends on. So what a loop does not change
stands before it, and what all points share is done once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dynax.formulas.graph import Node, needed
from dynax.lanes import machine
from dynax.lanes.emitter import Operand, Routine, vector_of, width
from dynax.lanes.flattening import Call, Enter, Stage
from dynax.lanes.functions import applied, as_doubles
from dynax.lanes.machine import WORDS, operation_name

_SHARED, _OWN = 0, 1  # the first two periods; each stage begins a further one
_LONGEST_PIECE = 400  # nodes in one fused function. LLVM's time grows faster than their number.


class Instruction(NamedTuple):
    name: str
    words: tuple[int, ...]


Copy = tuple[int, Node]  # to a slot, from a node


def _read_by(stage: Stage) -> list[Node]:
    if isinstance(stage, Call):
        return [node for node in stage.block if node is not None]
    return stage.first if isinstance(stage, Enter) else stage.following


def _made_by(stage: Stage) -> Iterable[Node]:
    return stage.carried if isinstance(stage, Enter) else stage.results


class Assembly:
    """Slots are named by their offset in the frame, in bytes.

    If it is `fused`, each stretch of plain arithmetic is compiled into one instruction, which keeps
    its values in registers. Otherwise nothing is compiled for this graph itself.
    """

    def __init__(
        self,
        shared: Sequence[Node],
        own: Sequence[Node],
        stages: Sequence[Stage],
        outputs: Sequence[Node],
        fused: bool,
    ) -> None:
        self._fused, self.size, self._stride = fused, 0, 8 * width()
        self.slots = {node: self._reserve() for node in [*shared, *own]}
        read = [*outputs, *(node for stage in stages for node in _read_by(stage))]
        periods = dict.fromkeys(shared, _SHARED) | dict.fromkeys(own, _OWN)
        periods |= {node: k for k, stage in enumerate(stages, _OWN + 1) for node in _made_by(stage)}
        work: dict[int, list[Node]] = defaultdict(list)
        self.constants: dict[int, float] = {}
        for node in needed(read, periods):
            periods[node] = max([periods[x] for x in node.arguments], default=_SHARED)
            if node.number is None:
                work[periods[node]].append(node)
            else:
                self.constants[self.slots.setdefault(node, self._reserve())] = node.number
        self._lasting = set(read) | {
            x
            for k, nodes in work.items()
            for node in nodes
            for x in node.arguments
            if periods[x] != k
        }
        self._vacant: list[int] = []
        self._writers: dict[str, machine.Writer] = {}
        self.once = self._interpreted(work[_SHARED], [])
        self.body: list[Instruction] = []
        self._loops: list[tuple[int, list[int]]] = []  # where each open one begins, and its slots
        for period, stage in enumerate(stages, _OWN):
            self._add(work[period], stage)
        self._compute(work[_OWN + len(stages)], [])
        self._code = machine.written(self._writers) if self._writers else None

    def _reserve(self, count: int = 1) -> int:
        self.size += count * self._stride
        return self.size - count * self._stride

    def _add(self, nodes: list[Node], stage: Stage) -> None:
        """The work of a period, and the stage that ends it."""
        if isinstance(stage, Call):
            start = self._reserve(len(stage.block))
            slots = [*range(start, self.size, self._stride)]
            self._compute(
                nodes, [(slot, x) for slot, x in zip(slots, stage.block) if x is not None]
            )
            self.slots |= {node: slots[place] for node, place in stage.results.items()}
            self.body.append(Instruction(stage.instruction, (start, *stage.sizes)))
        elif isinstance(stage, Enter):
            slots = [self._reserve() for _ in stage.carried]
            self._compute(nodes, [*zip(slots, stage.first)])
            self.slots |= zip(stage.carried, slots)
            self._loops.append((len(self.body), slots))
        else:
            top, slots = self._loops.pop()
            self._compute(nodes, [*zip(slots, stage.following)])
            self.slots |= zip(stage.results, slots)
            self.body.append(Instruction("repeat", (slots[-1], WORDS * (top - len(self.body)))))

    def _compute(self, nodes: list[Node], copies: list[Copy]) -> None:
        if not self._fused:
            self.body += self._interpreted(nodes, copies)
            return
        starts = range(0, max(len(nodes), 1), _LONGEST_PIECE)
        pieces = {node: k // _LONGEST_PIECE for k, node in enumerate(nodes)}
        self._lasting |= {
            x for node in nodes for x in node.arguments if pieces.get(x) != pieces[node]
        }
        self.slots |= {node: self._reserve() for node in nodes if node in self._lasting}
        for start in starts:
            name, last = f"fused.{len(self._writers)}", start == starts[-1]
            piece = nodes[start : start + _LONGEST_PIECE]
            self._writers[name] = partial(self._write, piece, copies if last else [])
            self.body.append(Instruction(name, ()))

    def _interpreted(self, nodes: list[Node], copies: list[Copy]) -> list[Instruction]:
        slots, vacant, instructions = self.slots, self._vacant, []
        passing = set(nodes) - self._lasting
        last_reader = {x: node for node in nodes for x in node.arguments if x in passing}
        for node in nodes:
            read = [slots[x] for x in node.arguments]
            vacant += {slots[x] for x in node.arguments if last_reader.get(x) is node}
            slots[node] = vacant.pop() if vacant and node in passing else self._reserve()
            name = operation_name(node.operation, len(read))
            instructions.append(Instruction(name, (slots[node], *read)))
        return instructions + [Instruction("copy", (slot, slots[x])) for slot, x in copies]

    def _write(self, nodes: list[Node], copies: list[Copy], code: Routine) -> None:
        values: dict[Node, Operand] = {}

        def value(node: Node) -> Operand:
            if node.number is None and node not in values:
                values[node] = code.frame.moved(self.slots[node], "i8").load(vector_of("double"))
            return values[node] if node.number is None else node.number

        def store(slot: int, node: Node) -> None:
            code.frame.moved(slot, "i8").store(as_doubles(code, value(node)))

        @cache
        def reciprocal(node: Node) -> Operand:
            return applied(code, "div", 1.0, value(node))

        # A division takes as long as ten products.
        divisors = Counter(node.arguments[1] for node in nodes if node.operation == "div")
        for node in nodes:
            if node.operation == "div" and divisors[bottom := node.arguments[1]] > 1:
                values[node] = applied(code, "mul", value(node.arguments[0]), reciprocal(bottom))
            else:
                values[node] = applied(code, node.operation, *map(value, node.arguments))
            if node in self.slots:
                store(self.slots[node], node)
        for copy in copies:
            store(*copy)

    def linked(self, *tapes: Sequence[Instruction]) -> list[np.ndarray]:
        """Each as words. They serve for as long as this assembly lives."""
        names = {each.name for tape in tapes for each in tape} - self._writers.keys()
        addresses = machine.addresses({*names, "run"}) | (
            self._code.addresses if self._code else {}
        )
        padding = (0,) * WORDS
        return [
            np.array(
                [*((addresses[x.name], *x.words, *padding)[:WORDS] for x in tape), padding],
                np.int64,
            )
            for tape in tapes
        ]
