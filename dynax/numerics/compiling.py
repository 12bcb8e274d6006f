"""`jax.jit` with a bound on the code that is kept, and quicker settings for small solves."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_Function = Callable[..., Any]
_Decorator = Callable[[_Function], _Function]
_Options = tuple[tuple[str, Any], ...]
_TOP_LEVEL = get_opaque_trace_state()
# Compiled code takes some hundred memory maps a function, and Linux ends a process at 65,530.
_KEPT_FUNCTIONS = 64


def is_outside_transformations() -> bool:
    return bool(get_opaque_trace_state() == _TOP_LEVEL)


def quick_jit(*static: int, optimise: bool = False) -> _Decorator:
    """Compile in about half the time, to code up to twice as slow unless `optimise` is set.

    Inside another transformation this is plain `jit`, so a user's own `jit` gets the fastest code.
    """
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # Later versions have dropped the quicker emitters.
        options["xla_cpu_use_fusion_emitters"] = False
        options |= {} if optimise else {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}
    return _jit(static, tuple(options.items()))


def wide_jit(*static: int) -> _Decorator:
    """For the long vector loops of scans: the fastest code, however long it takes to compile."""
    return _jit(static, (("xla_cpu_prefer_vector_width", 512),))


def plain_jit(*static: int) -> _Decorator:
    return _jit(static, ())


@lru_cache(maxsize=_KEPT_FUNCTIONS)
def _jitted(
    function: _Function, fixed: tuple[tuple[int, Any], ...], options: _Options, _: Hashable
) -> _Function:
    """One function for each structure of arguments. JAX frees its code when it is dropped."""

    def specialised(*arguments: Any) -> Any:
        every = list(arguments)
        for place, value in fixed:
            every.insert(place, value)
        return function(*every)

    specialised.__name__ = function.__name__
    on_cpu = options and jax.default_backend() == "cpu"
    return jax.jit(specialised, compiler_options=dict(options) if on_cpu else None)


def _jit(static: tuple[int, ...], options: _Options) -> _Decorator:
    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def call(*arguments: Any) -> Any:
            fixed = tuple((place, arguments[place]) for place in static)
            others = [each for place, each in enumerate(arguments) if place not in static]
            own = options if is_outside_transformations() else ()
            return _jitted(function, fixed, own, jax.tree.structure(others))(*others)

        return call

    return decorate
