"""A first-order bound on the rounding error of a real JAX function."""

import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from dynax.formulas.walker import (
    REARRANGING,
    Tagged,
    bind,
    interpret,
    partially_bound,
    tagged_positions,
)

# A few samples of rounding noise, or a first-order estimate, are trusted only to this factor.
ROUNDING_MARGIN = 30


def epsilon() -> float:
    """The spacing of JAX's default floats at 1."""
    return 2.0**-52 if jax.config.jax_enable_x64 else 2.0**-23  # type: ignore[attr-defined]


def has_double() -> bool:
    """Whether there is float64 to fall back on, even while some work is done in float32."""
    return os.environ.get("JAX_ENABLE_X64", "1").lower() not in (
        "0",
        "false",
        "f",
        "no",
        "n",
        "off",
    )


@lru_cache(maxsize=64)
def scattered_signs(*shape: int) -> np.ndarray:
    """Fixed numbers of size near 1 and irregular sign, which stand in for rounding errors."""
    random = np.random.default_rng(1)
    signs = random.choice([-1, 1], shape) * random.uniform(0.5, 1.5, shape)
    signs.flags.writeable = False
    return signs


def rounding_error(function: Callable[[Array], Array], x: Array) -> Array:
    """How far rounding, that of x included, can move each entry of function(x)."""
    (output,), _ = interpret(function, [x], [Tagged((x, abs(x)))], _rule)
    return epsilon() * output.data[1] if isinstance(output, Tagged) else jnp.zeros_like(output)


def _propagated(equation: JaxprEqn, inputs: list[Any], values: list[Any]) -> list[list[Array]]:
    """For each uncertain input, what its error does to each output."""
    name, positions = equation.primitive.name, tagged_positions(inputs)
    errors = {index: inputs[index].data[1] for index in positions}
    if name in ("add", "add_any", "sub", "neg", "abs"):
        return [[error] for error in errors.values()]
    if name == "mul":
        return [[error * abs(values[1 - index])] for index, error in errors.items()]
    if name == "dot_general":
        values = [abs(value).astype(value.dtype) for value in values]
    effects = []
    for group in [positions] if name in REARRANGING else [[index] for index in positions]:
        # JAX's rule for a linear solve fails unless the right-hand side has a tangent too.
        real = (
            [k for k, value in enumerate(values) if jnp.result_type(value).kind in "fc"]
            if name == "custom_linear_solve"
            else group
        )
        points = tuple(jnp.asarray(values[k]) for k in real)
        tangents = tuple(
            errors[k].astype(x.dtype) if k in group else jnp.zeros_like(x)
            for k, x in zip(real, points)
        )
        effects.append(jax.jvp(partially_bound(equation, values, real), points, tangents)[1])
    return effects


def _rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Carry (value, error in units of epsilon) through one operation."""
    name = equation.primitive.name
    values = [value.data[0] if isinstance(value, Tagged) else value for value in inputs]
    outputs = bind(equation, *values)
    inexact = [jnp.issubdtype(jnp.result_type(output), jnp.inexact) for output in outputs]
    if not any(inexact):
        return outputs
    effects = _propagated(equation, inputs, values)

    def error(index: int) -> Array:
        if name in REARRANGING:
            return abs(effects[0][index])
        total = sum(abs(effect[index]) for effect in effects)
        if name in ("pow", "sqrt", "cbrt", "custom_jvp_call"):
            # An exact zero times the infinite slope of a root adds no error.
            total = jnp.where(jnp.isnan(total), 0, total)
        return total + abs(outputs[index])

    return [Tagged((out, error(i))) if inexact[i] else out for i, out in enumerate(outputs)]
