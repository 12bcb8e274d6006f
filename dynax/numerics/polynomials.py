"""Characteristic polynomials and their roots for a small matrix, written to be unrolled.

Coefficients run from the leading 1 down to the constant.
"""

from functools import reduce
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _expand_by_minors(matrix: Array, signed: bool) -> list[Array]:
    """det(z + matrix), or the permanent, by growing the minors of the first rows."""
    # A minor maps powers of z to coefficients, with None for a factor of 1.
    minors: dict[tuple[int, ...], dict[int, Any]] = {(): {0: None}}
    for row in range(len(matrix)):
        entries, smaller, minors = list(matrix[row]), minors, {}
        for columns in combinations(range(len(matrix)), row + 1):
            total = minors[columns] = {}
            for slot, column in enumerate(columns):
                parent, entry = smaller[columns[:slot] + columns[slot + 1 :]], entries[column]
                terms = [(k, entry if c is None else entry * c) for k, c in parent.items()]
                terms += [(k + 1, c) for k, c in parent.items() if column == row]
                for power, term in terms:
                    term = -term if signed and (row + slot) % 2 else term
                    total[power] = total[power] + term if power in total else term
    (whole,) = minors.values()
    return [jnp.ones_like(whole[0]), *(whole[k] for k in reversed(range(len(matrix))))]


def characteristic_polynomial(matrix: Array) -> tuple[list[Array], list[Array]]:
    """Coefficients of det(z - matrix), and bounds on their rounding errors.

    Expansion by minors has no division, so neither depends on the units of the states.
    """
    rounding = 2 * len(matrix) * jnp.finfo(matrix.dtype).eps
    sizes = _expand_by_minors(abs(matrix), False)
    return _expand_by_minors(-matrix, True), [rounding * size for size in sizes]


def horner(coefficients: list[Array], z: Array) -> Array:
    return reduce(lambda total, coefficient: total * z + coefficient, coefficients)


def squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _quadratic_roots(b: Array, c: Array) -> list[Array]:
    middle = -b / 2
    discriminant = middle**2 - c
    spread = jnp.sqrt(abs(discriminant))
    real = discriminant > 0
    outer = middle + jnp.where(middle < 0, -spread, spread)
    imaginary = jnp.where(real, 0, spread)
    return [
        lax.complex(jnp.where(real, outer, middle), imaginary),
        lax.complex(jnp.where(real, c / outer, middle), -imaginary),
    ]


def _rough_root(value: Array, degree: int) -> Array:
    """It only sets a start, so single precision serves, once a square root has tamed its range."""
    return jnp.exp(jnp.log(jnp.sqrt(abs(value)).astype(jnp.float32)) * (2 / degree)).astype(
        value.dtype
    )


def _cubic_roots(b: Array, c: Array, d: Array) -> list[Array]:
    """One real root by Halley's method from beyond it, then the quadratic that is left."""
    inflection = -b / 3
    height = ((inflection + b) * inflection + c) * inflection + d
    slope = c + b * inflection
    reach = jnp.maximum(_rough_root(height, 3), jnp.sqrt(jnp.maximum(-slope, 0)))
    root = inflection - jnp.where(height < 0, -1.33, 1.33) * reach
    for _ in range(5):
        value = ((root + b) * root + c) * root + d
        first = (3 * root + 2 * b) * root + c
        root -= value * first / (first**2 - value * (3 * root + b))
    # Deflation is stable from the constant term for the largest root, else from the leading one.
    largest = abs(root) ** 3 > abs(d)
    constant = jnp.where(largest, -d / root, (root + b) * root + c)
    linear = jnp.where(largest, (constant - c) / root, root + b)
    return [lax.complex(root, jnp.zeros_like(root)), *_quadratic_roots(linear, constant)]


def _divide(top: Array | float, bottom: Array) -> Array:
    return top * bottom.conj() * (1 / squared_modulus(bottom))


def _aberth_roots(coefficients: list[Array]) -> Array:
    degree = len(coefficients) - 1
    derivative = [c * (degree - k) for k, c in enumerate(coefficients[:-1])]
    # Means of the largest k moduli, so that starts spread over the time scales of a stiff model.
    means = [_rough_root(c, k) for k, c in enumerate(coefficients) if k]
    radii = jnp.stack([reduce(jnp.maximum, means[k:]) for k in range(degree)])
    angles = 2 * np.pi * np.arange(degree) / degree + 0.4
    start = (radii + 1e-6 * radii[0]) * np.exp(1j * angles)
    tolerance = jnp.finfo(radii.dtype).eps ** 0.8

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, _, count = carry
        repulsion = sum(_divide(1.0, roots - jnp.roll(roots, k, 0)) for k in range(1, degree))
        value = horner(coefficients, roots)
        step = _divide(value, horner(derivative, roots) - value * repulsion)
        moving = jnp.any(squared_modulus(step) > tolerance * squared_modulus(roots))
        return roots - step, moving, count + 1

    first = (start, jnp.array(True), jnp.array(0))
    roots = lax.while_loop(lambda carry: carry[1] & (carry[2] < 40), iterate, first)[0]
    # Averaging each root with its mirror image makes real roots real and pairs exact.
    mirror = roots.conj()
    for shift in range(1, degree):
        other = jnp.roll(roots, shift, 0).conj()
        closer = squared_modulus(roots - other) < squared_modulus(roots - mirror)
        mirror = jnp.where(closer, other, mirror)
    return (roots + mirror) / 2


def polynomial_roots(coefficients: list[Array]) -> Array:
    """Approximate roots of real monic polynomials of degree 2 or more; check them before use."""
    if len(coefficients) == 3:
        return jnp.stack(_quadratic_roots(*coefficients[1:]))
    if len(coefficients) == 4:
        return jnp.stack(_cubic_roots(*coefficients[1:]))
    return _aberth_roots(coefficients)


def roots_are_accurate(
    coefficients: list[Array], errors: list[Array], roots: Array, centre: Array | float
) -> Array:
    """Whether each root's Weierstrass correction, rounding included, is tiny beside the largest.

    Discs of `degree` times that radius hold all roots of the exact polynomial. The eigenvalues are
    the roots plus `centre`.
    """
    degree = len(roots)
    largest = reduce(jnp.maximum, squared_modulus(roots + centre))
    allowed = (jnp.finfo(largest.dtype).eps ** 0.7) ** 2 * largest
    accurate = jnp.isfinite(largest)
    for index, root in enumerate(roots):
        gaps = [squared_modulus(root - roots[k]) for k in range(degree) if k != index]
        value = horner(coefficients, root)
        size = abs(root.real) + abs(root.imag)
        residual = abs(value.real) + abs(value.imag) + horner(errors, size)
        accurate &= residual**2 < allowed * reduce(jnp.multiply, gaps)
    return accurate
