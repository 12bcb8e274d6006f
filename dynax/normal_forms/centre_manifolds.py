"""The centre manifold of an equilibrium, the flow on it, and what that says of stability."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from dynax.equilibria.point import assignments, eigenvalue_list, number
from dynax.model.arguments import require_concrete
from dynax.model.checks import positive_integer, positive_number
from dynax.model.evaluation import rates_kernel
from dynax.model.kinks import lies_on_kink
from dynax.model.model import Model
from dynax.model.verbs import for_flows
from dynax.normal_forms.homological import invariant_graph
from dynax.normal_forms.lyapunov import lyapunov_coefficients
from dynax.normal_forms.polynomial import Polynomial
from dynax.normal_forms.subspace import CentreSpace
from dynax.numerics.rounding import scattered_signs


@dataclass(frozen=True, eq=False, repr=False)
class CentreManifold:
    """A centre manifold as a graph over its eigenspace.

    Attributes
    ----------
    graph, field
        Polynomials in the coordinates: the states on the manifold, and the reduced rates.
    basis
        The tangent vector of each coordinate, as rows.
    other_eigenvalues
        Those off the imaginary axis.
    stability, verdict
        "stable", "unstable" or "undecided", for the equilibrium in the whole space; and why.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "-x*y", "y": "x**2 - y"})
    >>> reduced = dynax.centre_manifold(model, [0, 0], 3)
    >>> round(float(reduced.field.coefficient("x'", x=3)), 9), reduced.stability
    (-1.0, 'stable')
    """

    state: np.ndarray
    basis: np.ndarray
    graph: Polynomial
    field: Polynomial
    other_eigenvalues: np.ndarray
    stability: str
    verdict: str

    @property
    def model(self) -> Model:
        """The reduced field as a model, whose one parameter is the array `coefficients`."""
        return self.field.as_model()

    def _rotation(self) -> tuple[float, np.ndarray]:
        """ω, and a basis in which the linear part is x' = -ωy, y' = ωx; ours if it is one."""
        linear = self.field.derivatives(1)
        if len(linear) != 2 or not np.linalg.det(linear) > 1e-12 * (linear**2).sum():
            raise ValueError("This needs a planar centre manifold with imaginary eigenvalues.")
        omega = np.sqrt(np.linalg.det(linear)) * np.sign(linear[1, 0])
        return omega, np.column_stack([[1, 0], linear[:, 0] / omega])

    @property
    def cubic_coefficient(self) -> float:
        """The a of r' = a·r³, by the 1/16 formula (Guckenheimer and Holmes, 3.4.11)."""
        omega, basis = self._rotation()
        back, derivatives = np.linalg.inv(basis), self.field.derivatives
        if max(map(sum, self.field.powers)) < 3:
            raise ValueError("This needs the terms of degree 3. Raise the order.")
        f, g = np.einsum("ia,abc,bj,ck->ijk", back, derivatives(2), basis, basis)
        third = np.einsum("ia,abcd,bi,cj,dj", back, derivatives(3), basis, basis, basis)
        second = f[0, 1] * f.trace() - g[0, 1] * g.trace() - f[0, 0] * g[0, 0] + f[1, 1] * g[1, 1]
        return float(third + second / omega) / 16

    @property
    def G4(self) -> float:
        """Bautin's quantity: V = x² + y² + ... has V' = G4·(x² + y²)² + ..., so G4 = 2a."""
        return 2 * self.cubic_coefficient

    @property
    def l1(self) -> float:
        """4a / (ω·(|b1|² + |b2|²)), which does not depend on the basis vectors b1 and b2."""
        omega, basis = self._rotation()
        return 4 * self.cubic_coefficient / float(abs(omega) * ((basis.T @ self.basis) ** 2).sum())

    def __repr__(self) -> str:
        where = assignments(dict(zip(self.graph.names, self.state)))
        lines = [*str(self.graph).splitlines(), *str(self.field).splitlines()]
        if len(self.other_eigenvalues):
            lines.append("other eigenvalues: " + eigenvalue_list(self.other_eigenvalues))
        return "\n  ".join(
            [f"Centre manifold at {where}", *lines, f"{self.stability}: {self.verdict}"]
        )


@np.errstate(all="ignore")
def reduction(
    model: Model, state: Any, basis: Any, dual: Any, order: int, variables: tuple[str, ...]
) -> tuple[Polynomial, Polynomial, list[Polynomial]]:
    """The graph, the reduced field, and that field as rounding errors could have made it.

    Coefficients that those errors explain are set to zero.
    """

    def table(nudge: float) -> tuple[Any, np.ndarray]:
        def moved(array: Any) -> Any:
            return array * (1 + nudge * scattered_signs(np.size(array)).reshape(np.shape(array)))

        here, point = jax.tree.map(moved, jax.device_get((model, state)))
        form = invariant_graph(rates_kernel(here), point, moved(basis), dual, order)
        rates = [[form.flow[j, m] for m in form.manifold] for j in range(len(dual))]
        return tuple(form.manifold), np.vstack([np.transpose(list(form.manifold.values())), rates])

    (powers, values), *others = map(table, (0, 2e-14, -5e-14))
    if not np.isfinite(values).all() or lies_on_kink(model, state, max(order, 3)):
        raise ValueError(f"The model is not {order} times differentiable at this state.")
    errors, degrees = abs(np.array([v for _, v in others]) - values).max(axis=0), np.sum(powers, 1)
    for degree in range(1, order + 1):
        for rows in (slice(len(state)), slice(len(state), None)):
            # Interpolation spreads a degree's rounding errors over all its terms.
            errors[rows, degrees == degree] += 1e-15 * abs(values[rows, degrees == degree]).max()
    values = np.where(abs(values) > 100 * errors, values, 0)
    constant = (0,) * len(variables)
    graph = Polynomial(
        model.states, variables, (constant, *powers), np.column_stack([state, values[: len(state)]])
    )
    field = Polynomial(tuple(f"{w}'" for w in variables), variables, powers, values[len(state) :])
    return graph, field, [replace(field, coefficients=v[len(state) :]) for _, v in others]


@for_flows()
def centre_manifold(
    model: Model, state: Any, order: int = 3, *, basis: Any = None, tolerance: float = 1e-7
) -> CentreManifold:
    """Reduce a model to the centre manifold of a non-hyperbolic equilibrium.

    Parameters
    ----------
    state
        The equilibrium. A result of a `find_*` function also sets its free parameters.
    order
        The highest degree of the polynomials.
    basis
        Vectors that span the centre eigenspace; the coordinates are then w1, w2, ... By default a
        Hopf point gets a real Jordan basis, and any other point uses some of the states.
    tolerance
        A real part below this share of the largest eigenvalue counts as zero.

    Examples
    --------
    >>> dynax.centre_manifold(dynax.catalog.allee_memory(), [0, 0, 0], 2).field
    n' = 4*n^2
    """
    require_concrete(model, "centre_manifold")
    order = positive_integer(order, "order")
    space = CentreSpace.of(model, state, float(positive_number(tolerance, "tolerance")))
    count = len(space.critical)
    variables = tuple(f"w{k + 1}" for k in range(count))
    if basis is not None or (count == 2 and len(space.frequencies)):
        columns = space.jordan_basis() if basis is None else space.checked(basis)
        dual = space.dual(columns)
    else:
        chosen = space.telling_states()
        dual = np.eye(len(space.state))[chosen]
        columns = space.span @ np.linalg.inv(dual @ space.span)
        variables = tuple("d" * bool(space.state[k]) + model.states[k] for k in chosen)
    graph, field, nudged = reduction(space.model, space.state, columns, dual, order, variables)
    linear = np.sum(field.powers, axis=1) == 1
    field.coefficients[linear & (abs(field.coefficients) < tolerance * space.rate)] = 0
    verdict = _verdict(space, field, nudged, order)
    return CentreManifold(space.state, columns.T, graph, field, space.others, *verdict)


def _verdict(
    space: CentreSpace, field: Polynomial, nudged: list[Polynomial], order: int
) -> tuple[str, str]:
    if (space.others.real > 0).any():
        return "unstable", "an eigenvalue has a positive real part"
    count, name = len(field.variables), field.variables[0]
    if count == 1 and field.coefficients.any():
        degree = int(np.argmax(field.coefficients[0] != 0))
        value, degree = field.coefficients[0, degree], degree + 1
        term = f"the leading term is {number(value, 6)}*{name}^{degree}"
        if degree % 2:
            return "stable" if value < 0 else "unstable", term
        return "unstable", f"{term}, so it attracts only from {name} {'>' if value < 0 else '<'} 0"
    if count == 2 and len(space.frequencies) and order >= 3:
        values, *others = (
            np.asarray(lyapunov_coefficients(each.as_model(), [0, 0], (order - 1) // 2))
            for each in (field, *nudged)
        )
        for k in np.flatnonzero(abs(values) > 100 * abs(others - values).max(axis=0))[:1]:
            sign, stability = ("negative", "stable") if values[k] < 0 else ("positive", "unstable")
            return stability, f"l{k + 1} is {sign}"
    left, singular, right = np.linalg.svd(field.derivatives(1))
    if (singular < 1e-6 * space.rate).sum() == 1 and order >= 2:
        terms = np.einsum("i,ijk,j,k->ijk", left[:, -1], field.derivatives(2), right[-1], right[-1])
        if abs(terms.sum()) > 1e-6 * abs(field.derivatives(2)).max():
            return "unstable", "the flow along the null direction has a quadratic term"
    return "undecided", f"the terms up to degree {order} do not settle it by a simple rule"
