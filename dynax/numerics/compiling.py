"""`jax.jit` for small solves, which take a thousand times longer to compile than to run."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_TOP_LEVEL = get_opaque_trace_state()


def _options(optimise: bool) -> dict[str, Any]:
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # Later versions have dropped the quicker emitters.
        options["xla_cpu_use_fusion_emitters"] = False
        options |= {} if optimise else {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}
    return options


def quick_jit(*static: int, optimise: bool = False) -> _Decorator:
    """Compile in about half the time, to code up to twice as slow unless `optimise` is set.

    Inside another transformation this is plain `jit`, so a user's own `jit` gets the fastest code.
    """
    return _jit(static, lambda: _options(optimise))


def wide_jit(*static: int) -> _Decorator:
    """For the long vector loops of scans: the fastest code, however long it takes to compile."""
    return _jit(static, lambda: {"xla_cpu_prefer_vector_width": 512})


def _jit(static: tuple[int, ...], options: Callable[[], dict[str, Any]]) -> _Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static)

        @cache
        def outermost() -> Callable[..., Any]:
            own = options() if jax.default_backend() == "cpu" else {}
            return jax.jit(function, static_argnums=static, compiler_options=own)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return (outermost() if get_opaque_trace_state() == _TOP_LEVEL else nested)(*arguments)

        return call

    return decorate
