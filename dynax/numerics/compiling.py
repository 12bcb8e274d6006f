"""`jax.jit` for small solves, which take a thousand times longer to compile than to run."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_TOP_LEVEL = get_opaque_trace_state()


@cache
def _options(optimise: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # Later versions have dropped the quicker emitters.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def quick_jit(
    *static: int, optimise: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile in about half the time, to code up to twice as slow unless `optimise` is set.

    Inside another transformation this is plain `jit`, so a user's own `jit` gets the fastest code.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static)

        @cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=_options(optimise))

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return (outermost() if get_opaque_trace_state() == _TOP_LEVEL else nested)(*arguments)

        return call

    return decorate
