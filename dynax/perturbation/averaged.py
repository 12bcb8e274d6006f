"""Averaging theory to any order, for x' = F(t, x, ε) of period T with F(t, x, 0) = 0.

The averaged function f_k(y) is the coefficient of ε^k in x(T) - y for the orbit from x(0) = y. Each
coefficient of the orbit is the integral of one that depends on lower ones only, so all come from
exact series in ε and one quadrature rule.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from dynax.equilibria.point import assignments, eigenvalue_list
from dynax.equilibria.single import Equilibrium, find_equilibrium
from dynax.equilibria.system import EquilibriumSystem
from dynax.model import checks
from dynax.model.model import Model
from dynax.model.states import read_state
from dynax.numerics.compiling import quick_jit
from dynax.numerics.newton import Root, newton
from dynax.numerics.sampling import latin_hypercube
from dynax.numerics.status import Code
from dynax.numerics.taylor import taylor

_NODES, _WEIGHTS = legendre.leggauss(16)
# From the values at the nodes to the integrals up to each node.
_RUNNING = legendre.legval(
    _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1)), lbnd=-1)
).T
_PANELS = (4, 8, 16, 64, 256)
_SAMPLES = 64


@dataclass(frozen=True)
class _Series:
    field: Callable[[Array, Array, Array], Any]
    period: float
    order: int
    panels: int

    def rates(self, t: Array, joined: Array) -> Array:
        """The field, with ε as the last entry of its state."""
        return jnp.ravel(jnp.asarray(self.field(t, joined[:-1], joined[-1]), joined.dtype))

    def terms(self, y: Array) -> tuple[Array, Array]:
        """f_1 ... f_order, and the integrals of the absolute values behind them."""
        half = self.period / self.panels / 2
        times = (half * (2 * np.arange(self.panels)[:, None] + 1 + _NODES)).ravel()
        start, orbit, totals, sizes = jnp.append(y, 0), list[Array](), [], []

        def integrand(t: Any, known: list[Array]) -> Array:
            curve = [jnp.append(x, k == 0) for k, x in enumerate([*known, jnp.zeros(len(y))])]
            return taylor(lambda joined: self.rates(t, joined), [start, *curve])[-1]

        for _ in range(self.order):
            values = half * jax.vmap(integrand)(times, orbit).reshape(self.panels, -1, len(y))
            pieces = _WEIGHTS @ values
            running = (jnp.cumsum(pieces, axis=0) - pieces)[:, None] + _RUNNING @ values
            orbit.append(running.reshape(-1, len(y)))
            totals.append(pieces.sum(axis=0))
            sizes.append((_WEIGHTS @ abs(values)).sum(axis=0))
        return jnp.stack(totals), jnp.stack(sizes)

    def __call__(self, y: Array, _: Any) -> Array:
        return self.terms(y)[0][-1]


@quick_jit(0, optimise=True)
def _sampled(series: _Series, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(series.terms, points)


@quick_jit(0)
def _probed(series: _Series, times: Array, points: Array) -> Array:
    return jax.vmap(series.rates)(times, points)


@quick_jit(optimise=True)
def _roots_from(model: Model, points: Array) -> Root:
    system = EquilibriumSystem(model, np.zeros(len(model.states), bool))
    return jax.lax.map(lambda y: newton(system, y, max_steps=40), points)


@dataclass(frozen=True, eq=False, repr=False)
class Averaged:
    """The averaged functions of a field. Called at a state, it gives f1 … fk as rows.

    Attributes
    ----------
    order
        That of the first function that is not identically zero; None if all are.
    model
        That function as the model y' = f(y).
    zeros
        Its simple zeros in the bounds, as equilibria of that model. Each stands for a periodic
        orbit, which for small ε > 0 is stable if the zero is.
    error
        Of the quadrature, relative to the integrands.

    Examples
    --------
    >>> def van_der_pol(t, r, eps):
    ...     return eps * r * jnp.sin(t) ** 2 * (1 - (r * jnp.cos(t)) ** 2)
    >>> averaged = dynax.averaging(van_der_pol, {"r": (0.5, 4)}, order=1)
    >>> averaged.order, bool(averaged.zeros[0].stable)
    (1, True)
    """

    order: int | None
    model: Model | None
    zeros: list[Equilibrium]
    error: float
    _series: _Series
    _names: tuple[str, ...]

    def __call__(self, state: Any) -> Array:
        return _sampled(self._series, read_state(self._names, state, "state")[None])[0][0]

    def __repr__(self) -> str:
        if self.order is None:
            return f"The averaged functions up to f{self._series.order} vanish. Raise the order."
        lines = [
            f"{'stable' if zero.stable else 'unstable' if zero.hyperbolic else 'undecided'} orbit "
            f"at {assignments(dict(zip(self._names, zero.state)))}, "
            f"eigenvalues {eigenvalue_list(zero.eigenvalues)}"
            for zero in self.zeros
        ]
        title = f"The first averaged function that does not vanish is f{self.order}"
        return "\n  ".join([title, *(lines or ["it has no simple zero in the bounds"])])


def averaging(
    field: Callable[[Array, Array, Array], Any],
    bounds: Mapping[str, Any],
    period: float = 2 * np.pi,
    order: int = 3,
) -> Averaged:
    """The averaged functions f1 … f_order of x' = field(t, x, eps), and the orbits they predict.

    Parameters
    ----------
    field
        A JAX function of that `period` in t, which vanishes at eps = 0; or a `standard_form`.
    bounds
        (low, high) for each entry of x, by name and in order: where to look for zeros.

    Examples
    --------
    >>> def van_der_pol(t, r, eps):
    ...     return eps * r * jnp.sin(t) ** 2 * (1 - (r * jnp.cos(t)) ** 2)
    >>> round(float(dynax.averaging(van_der_pol, {"r": (0.5, 4)}, order=1).zeros[0]["r"]), 9)
    2.0
    """
    if not callable(field) or isinstance(field, Model):
        raise TypeError("field must be a function (t, x, eps). For a model, see standard_form.")
    checks.require_mapping(bounds, "bounds", "{'r': (0.1, 5)}")
    order = checks.positive_integer(order, "order")
    if order > getattr(field, "order", order):
        raise ValueError(f"This standard form is exact only to order {field.order}.")  # type: ignore[attr-defined]
    low, high = np.array([checks.interval(v, f"The bounds of {k!r}") for k, v in bounds.items()]).T
    spread = latin_hypercube(np.random.default_rng(0), (_SAMPLES, len(low)))
    points = low + (high - low) * spread
    series = _Series(field, float(checks.positive_number(period, "period")), order, _PANELS[0])
    _require_standard_form(series, points)
    series, values, sizes, error = _resolved(series, points)
    # An order whose integrand is mere rounding noise is measured against its neighbours.
    noise = (1e-11 + 10 * error) * sizes + 1e-14 * sizes.max(axis=0)
    present = np.flatnonzero((abs(values) > noise).any(axis=(0, 2)))
    if not len(present):
        return Averaged(None, None, [], error, series, tuple(bounds))
    first = int(present[0]) + 1
    model = Model(replace(series, order=first), tuple(bounds), bounds=bounds)
    zeros = _simple_zeros(model, points, low, high, noise[first - 1])
    return Averaged(first, model, zeros, error, series, tuple(bounds))


def _require_standard_form(series: _Series, points: np.ndarray) -> None:
    times = series.period * np.random.default_rng(1).random(len(points))

    def rates(shift: float, eps: float) -> np.ndarray:
        joined = np.column_stack([points, np.full(len(points), eps)])
        return np.asarray(_probed(series, times + shift * series.period, joined))

    if (found := rates(0, 0).shape[1]) != points.shape[1]:
        raise ValueError(f"The field returned {found} rates for {points.shape[1]} bounded states.")
    size = np.nanmax(abs(rates(0, 1e-2)), axis=0, initial=0)
    if (abs(rates(1, 1e-2) - rates(0, 1e-2)) > 1e-10 * size).any():
        raise ValueError(f"The field is not periodic in t with the period {series.period:g}.")
    if not (abs(rates(0, 0)) <= 1e-11 * size).all():
        raise ValueError(
            "The field does not vanish at eps = 0, or is not finite in the bounds, so it is not in "
            "standard form. For a model, see standard_form."
        )


def _resolved(series: _Series, points: np.ndarray) -> tuple[_Series, Any, Any, float]:
    """The coarsest rule that the next finer one confirms, with its values, sizes and error."""
    values = np.asarray(_sampled(series, points)[0])
    for panels in _PANELS[1:]:
        finer, sizes = map(np.asarray, _sampled(replace(series, panels=panels), points))
        sizes = sizes.max(axis=0)
        error = float((abs(finer - values) / (sizes + 1e-3 * sizes.max(axis=0) + 1e-300)).max())
        if not np.isfinite(error):
            raise ValueError("The field's derivatives in eps are not finite within the bounds.")
        if error < 1e-12:
            break
        series, values = replace(series, panels=panels), finer
    if error > 1e-6:
        raise ValueError("The field is too rough in t for its averages to converge. Smooth it.")
    return series, values, sizes, error


def _simple_zeros(
    model: Model, points: np.ndarray, low: np.ndarray, high: np.ndarray, noise: np.ndarray
) -> list[Equilibrium]:
    """One quadrature costs hundreds of evaluations, so this is far leaner than `equilibria`."""
    width, (roots, _, codes, _) = high - low, jax.device_get(_roots_from(model, points))
    found = (codes == Code.OK) & ((low <= roots) & (roots <= high)).all(axis=1)
    zeros: list[Equilibrium] = []
    for start in sorted(roots[found], key=tuple):
        if all((abs(start - zero.state) > 1e-6 * width).any() for zero in zeros):
            slopes = np.asarray(model.jacobian(start)) * width / (noise[:, None] + 1e-300)
            simple = np.isfinite(slopes).all() and np.linalg.svd(slopes)[1][-1] > 1e4
            zero = jax.device_get(find_equilibrium(model, start)) if simple else None
            zeros += [zero] if zero is not None and zero.ok else []
    return zeros
