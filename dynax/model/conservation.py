"""Linear conservation laws of a field, found from its structure.

The field is sampled with every function but arithmetic replaced by an arbitrary one, and at random
parameters. A sum of rates that still vanishes is zero everywhere: no threshold, saturation or
special parameter value can fake it.
"""

import zlib
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from dynax.model.field import Field
from dynax.numerics.compiling import quick_jit
from dynax.numerics.interpret import Tagged, bind, run
from dynax.numerics.linear import solve
from dynax.numerics.rounding import rounding_error

_ARBITRARY = frozenset(
    "abs acos acosh asin asinh atan atan2 atanh cbrt ceil clamp cos cosh erf erfc exp exp2 expm1 "  # noqa: SIM905
    "floor lgamma log log1p logistic max min pow rem round rsqrt sign sin sinh sqrt tan tanh "
    "eq ge gt le lt ne".split()
)
_SAMPLES = 256


def _rule(everything: bool, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "custom_jvp_call":
        return run(equation.params["call_jaxpr"], inputs, partial(_rule, everything), everything)
    values = [value.data if isinstance(value, Tagged) else value for value in inputs]
    if name not in _ARBITRARY or not jnp.issubdtype(jnp.result_type(values[0]), jnp.floating):
        return [*map(Tagged, bind(equation, *values))]
    phase = zlib.crc32(name.encode()) % 1000 + sum((17.3 + k) * v for k, v in enumerate(values))
    wave, output = jnp.sin(phase), equation.outvars[0].aval
    return [Tagged(wave > 0 if output.dtype == bool else (1 + wave / 3).astype(output.dtype))]  # type: ignore[attr-defined]


def _scrambled(field: Field, everything: bool, state: Any, values: tuple[Any, ...]) -> Array:
    closed = jax.make_jaxpr(field.as_written)(state, values)
    (rates,) = run(closed, [Tagged(state), *values], partial(_rule, everything), everything)
    return rates.data if isinstance(rates, Tagged) else rates


@quick_jit(0)
def _sampled(field: Field, states: Array, values: tuple[Any, ...]) -> Array:
    return jax.vmap(partial(_scrambled, field, True), (0, None))(states, values)


@quick_jit(0)
def _sampled_errors(field: Field, states: Array, values: tuple[Any, ...]) -> Array:
    return jax.vmap(partial(rounding_error, lambda u: _scrambled(field, True, u, values)))(states)


@dataclass(frozen=True, eq=False)
class Laws:
    """u[dependent] - weights·u[independent] is conserved."""

    field: Field
    dependent: np.ndarray
    independent: np.ndarray
    fixed_weights: np.ndarray
    parametric: bool

    def weights(self, values: tuple[Any, ...]) -> Any:
        if not self.parametric:
            return self.fixed_weights
        shape = 4 * len(self.independent), len(self.field.states)
        states = np.random.default_rng(0).uniform(0.5, 1.5, shape)
        rates = jax.vmap(partial(_scrambled, self.field, False), (0, None))(states, values)
        known = rates[:, self.independent]
        return solve(known.T @ known, known.T @ rates[:, self.dependent]).T

    def totals(self, state: Array, values: tuple[Any, ...]) -> Array:
        return state[self.dependent] - self.weights(values) @ state[self.independent]

    def texts(self) -> tuple[str, ...]:
        texts = []
        for own, weights in zip(self.dependent, self.fixed_weights):
            terms = sorted([(own, 1.0), *((k, -w) for k, w in zip(self.independent, weights) if w)])
            names = [self.field.states[k] for k, _ in terms]
            parts = [f"{w:+.6g}*{name}" for name, (_, w) in zip(names, terms)]
            parts = [f"{part[0]} {part[1:].removeprefix('1*')}" for part in parts]
            plain = " ".join(parts).removeprefix("+ ")
            texts.append(f"a weighted sum of {', '.join(names)}" if self.parametric else plain)
        return tuple(texts)


def laws_of(field: Field, values: tuple[Any, ...]) -> Laws | None:
    return _detected(field, tuple(map(np.shape, values)))


@lru_cache(maxsize=512)
def _detected(field: Field, shapes: tuple[tuple[int, ...], ...]) -> Laws | None:
    size, random = len(field.states), np.random.default_rng(0)
    if size == 1:
        return None
    states = random.uniform(0.5, 1.5, (_SAMPLES + 3 * size, size))
    states[:size] *= 1 - np.eye(size)

    values, others = (tuple(random.uniform(0.5, 1.5, shape) for shape in shapes) for _ in "12")

    def sample(kernel: Any, states: np.ndarray, values: tuple[Any, ...]) -> np.ndarray:
        with jax.core.eval_context(), jax.enable_x64(True):
            return np.asarray(kernel(field, states, values))

    try:
        first = sample(_sampled, states, values)
    except (jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError):
        return None  # The function closes over a traced value.
    null, units = _null_space(first[size:])
    if not 0 < len(null) < size:
        return None
    invariant = np.diagonal(first) == 0
    dependent = min(
        (_pivots(null, np.argsort(invariant + random.random(size))) for _ in range(40)),
        key=lambda chosen: (invariant[chosen].sum(), (_weights(null, units, chosen) > 0).sum()),
    )
    other = _null_space(sample(_sampled, states, others)[size:])
    if len(other[0]) != len(null):
        return None
    weights = _weights(null, units, dependent)
    parametric = not np.allclose(weights, _weights(*other, dependent), rtol=1e-9, atol=0)
    independent = np.setdiff1d(range(size), dependent)
    # Beside a huge constant, a small leak shows only where the states are far from 1.
    wide = 10.0 ** random.uniform(-12, 8, states.shape)
    rates, errors = (sample(kernel, wide, values) for kernel in (_sampled, _sampled_errors))
    slack = 1e3 * errors + 1e-10 * abs(rates)
    leaks = abs(rates[:, dependent] - rates[:, independent] @ weights.T)
    if (leaks > slack[:, dependent] + slack[:, independent] @ abs(weights.T)).any():
        return None
    return Laws(field, dependent, independent, weights, parametric)


def _null_space(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that annihilate the samples once each rate is in its own unit, and those units."""
    if not np.isfinite(rates).all():
        return rates[:0], rates[0]
    rates = rates / (abs(rates).max(axis=1, keepdims=True) + 1e-300)
    units = np.where(rates.any(axis=0), abs(rates).mean(axis=0), 1)
    _, singular, rows = np.linalg.svd(rates / units, full_matrices=False)
    return rows[singular <= 1e-13 * singular[0]], units


def _pivots(null: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The first states in this order that the laws can be solved for."""
    left, chosen = null.copy(), list[int]()
    for state in order:
        if len(chosen) < len(null) and (length := np.linalg.norm(left[:, state])) > 1e-4:
            chosen.append(state)
            left -= np.outer(left[:, state], left[:, state] @ left) / length**2
    return np.sort(chosen)


def _weights(null: np.ndarray, units: np.ndarray, dependent: np.ndarray) -> np.ndarray:
    solved = np.linalg.solve(null[:, dependent], null)
    weights = -np.where(abs(solved) > 1e-11, solved, 0) * units[dependent, None] / units
    simple = np.round(5040 * weights) / 5040
    weights = np.where(abs(weights - simple) <= 1e-11 * abs(weights), simple, weights)
    return np.delete(weights, dependent, axis=1)
