"""The calls of memory(...) and delay(...) in equations that are text."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from dynax.model.delays import Delay
from dynax.model.memory import Memory

_CALL = re.compile(r"(?<![\w.])(memory|delay)\s*\(")
_MOST_CALLS = 200
_USAGE = {
    "memory": "Write memory(expression, rate), with a whole order as a third part.",
    "delay": "Write delay(expression, tau).",
}


class Extracted(NamedTuple):
    texts: dict[str, Any]
    memories: dict[str, Memory]
    delays: dict[str, Delay]


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Those of the call whose bracket opens before `start`, and where it closes; if it does."""
    parts, depth = [""], 0
    for end in range(start, len(text)):
        depth += (text[end] == "(") - (text[end] == ")")
        if depth < 0:
            return [*map(str.strip, parts)], end
        parts[-1:] = [parts[-1], ""] if (text[end], depth) == (",", 0) else [parts[-1] + text[end]]
    return [], start


def extracted(equations: Mapping[str, Any]) -> Extracted:
    """With a name in place of each call."""
    memories, delays = dict[Memory, str](), dict[Delay, str]()

    def named(word: str, parts: list[str]) -> str:
        if word == "delay" and len(parts) == 2:
            return delays.setdefault(Delay(*parts), f"delay{len(delays) + 1}")
        if word == "delay" or len(parts) not in (2, 3) or not all(map(str.isdecimal, parts[2:])):
            raise ValueError(_USAGE[word])
        memory = Memory(parts[0], parts[1], *map(int, parts[2:]))
        return memories.setdefault(memory, f"memory{len(memories) + 1}")

    def without(text: str) -> str:
        if len(_CALL.findall(text)) > _MOST_CALLS:
            raise ValueError(f"An equation may have at most {_MOST_CALLS} memories and delays.")
        while calls := list(_CALL.finditer(text)):
            parts, end = _arguments(text, calls[-1].end())
            text = text[: calls[-1].start()] + named(calls[-1][1], parts) + text[end + 1 :]
        return text

    texts = {k: without(text) if isinstance(text, str) else text for k, text in equations.items()}
    return Extracted(
        texts, {name: k for k, name in memories.items()}, {name: k for k, name in delays.items()}
    )
