"""The states that a file's formulas cannot take below zero, by the signs of their terms."""

from collections.abc import Mapping
from typing import Any

from dynax.model.steps import Derived, Operand, Steps

# A sign tells whether a value may be positive, and whether it may be negative.
Sign = tuple[bool, bool]
_ANY, _ZERO, _UP = (True, True), (False, False), (True, False)
_NEVER_NEGATIVE = {"exp", "cosh", "<", ">", "<=", ">=", "==", "!=", "&", "|", "xor", "not"}
_ODD = {"tanh", "sinh", "atan", "asinh", "sign", "floor", "ceil"}


def _sign(value: Any) -> Sign:
    return value if isinstance(value, tuple) else (not value <= 0, not value >= 0)


def _of_step(operation: Any, *arguments: Any) -> Sign:
    signs = [*map(_sign, arguments)] or [_ANY]
    (up, down), (last_up, last_down) = signs[0], signs[-1]
    if isinstance(operation, Derived) or operation in _ODD:
        return up, down
    match operation:
        case "+":
            return up or last_up, down or last_down
        case "-":
            return up or last_down, down or last_up
        case "negative":
            return down, up
        case "/" if signs[-1] == _ZERO:
            return _ANY
        case "*" | "/":
            return (up and last_up) or (down and last_down), (up and last_down) or (
                down and last_up
            )
        case "^" if signs[0] == _ZERO and signs[-1] == _UP:
            # A power that is a parameter keeps its sign, and one that moves may reach 0.
            return _ZERO
        case "^":
            return (
                _UP
                if not down or isinstance(arguments[1], float) and arguments[1] % 2 == 0
                else _ANY
            )
        case "abs" | "sqrt":
            return up or down, False
        case "if":
            return signs[1][0] or last_up, signs[1][1] or last_down
        case "max":
            return up or last_up, down and last_down
        case "min":
            return up and last_up, down or last_down
    return _UP if operation in _NEVER_NEGATIVE else _ANY


def never_negative(
    steps: Steps, rates: Mapping[str, Operand], values: Mapping[str, float]
) -> set[str]:
    """`values` holds the parameters, whose signs are taken to last, and the initial state."""
    kept = {name for name in rates if values[name] >= 0}

    def may_fall(state: str) -> bool:
        def of_name(name: str) -> Sign:
            if name in rates:
                return _ZERO if name == state else _UP if name in kept else _ANY
            # One that is zero now may be raised.
            return _ANY if name not in values else _UP if values[name] >= 0 else (False, True)

        return _sign(steps.folded([rates[state]], of_name, _of_step)[0])[1]

    users = {name: list[str]() for name in rates}
    for state, rate in rates.items():
        for name in steps.names_in([rate]) & rates.keys():
            users[name].append(state)
    waiting = set(kept)
    while waiting:
        if (state := waiting.pop()) in kept and may_fall(state):
            kept.remove(state)
            waiting.update(users[state])
    return kept
