"""All Hopf or Bautin points in a box of parameters, with no guess."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.bifurcations.bautin import find_bautin
from dynax.bifurcations.hopf import find_hopf
from dynax.bifurcations.simultaneous import find_simultaneous
from dynax.equilibria.single import within_domain
from dynax.equilibria.survey import has_region, rough_states
from dynax.equilibria.system import EquilibriumSystem
from dynax.model import checks
from dynax.model.arguments import require_concrete, scalar_parameters
from dynax.model.evaluation import at, rates_kernel
from dynax.model.faces import living
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.region import box
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import namespace
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.implicit import implicit_root
from dynax.numerics.sampling import latin_hypercube
from dynax.numerics.status import Code
from dynax.search.descent import Limits, descend
from dynax.search.tracking import nearby_root

# The free parameters and the equilibria that each kind needs.
_KINDS = {"hopf": (1, 1), "bautin": (2, 1), "simultaneous_hopf": (2, 2)}
_LANES = 128


class Found(list[Any]):
    """The distinct points in a box. Printed, an empty one says that none was found."""

    kind: str

    def __repr__(self) -> str:
        none = f"No {self.kind.replace('_', ' ')} point was found in the box."
        groups = [item if isinstance(item, tuple) else (item,) for item in self]
        return "\n".join(str(point) for group in groups for point in group) or none


def _values(ranges: Any, z: Any) -> Any:
    """From the unit cube to the box; evenly in the logarithm where a range spans decades."""
    xp, (low, high) = namespace(z), ranges.T
    wide = (low > 0) & (high > 30 * low)
    return xp.where(wide, low * (high / xp.where(wide, low, high)) ** z, low + (high - low) * z)


@dataclass(frozen=True)
class _Damping:
    """The squared damping ratio of the least damped oscillation, summed over equilibria."""

    names: tuple[str, ...]

    def __call__(self, data: tuple[Model, Array], z: Array, states: Array) -> tuple[Array, Array]:
        model = at(data[0], self.names, _values(data[1], z))

        def damping(state: Array) -> tuple[Array, Array]:
            system = EquilibriumSystem(model, living(lax.stop_gradient(model), state))
            fixed = lax.stop_gradient(system)
            root = within_domain(fixed.model, nearby_root(fixed, state))
            values = eigenvalues(model.jacobian(implicit_root(system, root=root)))
            ratios = values.real**2 / (values.real**2 + values.imag**2)
            return jnp.where(root.code == Code.OK, ratios.min(), jnp.nan), jnp.asarray(root.x)

        squares, states = jax.vmap(damping)(states)
        return squares.sum(), states


def _oscillates(model: Model, state: np.ndarray) -> bool:
    jacobian = rates_kernel(model).jacobian(state)
    return bool(np.isfinite(jacobian).all() and np.linalg.eigvals(jacobian).imag.any())


def _seeds(
    model: Model, names: tuple[str, ...], ranges: np.ndarray, starts: int, together: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    places = latin_hypercube(np.random.default_rng(0), (starts, len(names)))
    for z, every in zip(places, rough_states(model, names, _values(ranges, places))):
        here = at(model, names, _values(ranges, z))
        states = [u for u in every if _oscillates(here, u)]
        yield from ((z, np.array(group)) for group in combinations(states, together))


@for_flows()
def search_bifurcations(
    model: Model, kind: str, ranges: Mapping[str, Any], *, starts: int = 128
) -> Found:
    """The distinct points of one kind in a box of parameters and in the model's bounds.

    From every oscillating equilibrium at `starts` spread-out parameter values, a batch of descents
    removes the damping, and Newton's method polishes where they end.

    Parameters
    ----------
    kind
        "hopf", "bautin", or "simultaneous_hopf" for Hopf points at two equilibria at once.
    ranges
        (low, high) for one parameter with "hopf", and for two otherwise. With more than that the
        points form curves or surfaces, and a sample of them is returned.

    Returns
    -------
    list
        Of results, or of pairs of them for "simultaneous_hopf".

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> [round(float(h["a"]), 9) for h in dynax.search_bifurcations(model, "hopf", {"a": (1, 9)})]
    [3.0]
    """
    model = require_concrete(model, "search_bifurcations")
    checks.require_known([kind], _KINDS, "kind")
    checks.require_mapping(ranges, "ranges", "{'a': (1, 6)}")
    names, (needed, together) = scalar_parameters(model, ranges), _KINDS[kind]
    if len(names) < needed:
        raise ValueError(f"A {kind} point needs the ranges of {needed} parameter(s).")
    spans = np.array([checks.interval(ranges[name], f"The range of {name!r}") for name in names])
    if not has_region(model):
        raise ValueError("search_bifurcations needs a region to search. Give the model bounds.")
    model = pinned(model)
    seeds = list(_seeds(model, names, spans, checks.positive_integer(starts, "starts"), together))
    limits = Limits(np.zeros(len(names)), np.ones(len(names)), np.float64(1e-14), 60)
    known: dict[tuple[float, ...], Any] = {}
    for first in range(0, len(seeds), _LANES):
        batch = seeds[first : first + _LANES]
        zs, states = (np.resize(part, (_LANES, *part[0].shape)) for part in zip(*batch))
        best = descend(_Damping(names), (model, spans), (zs, states), limits)[0].best
        for index in np.flatnonzero(best.loss[: len(batch)] < 1e-4):
            here = at(model, names, _values(spans, best.z[index]))
            _record(known, here, names, spans, _polished(kind, here, names, best.carried[index]))
    found = Found(known[key] if together > 1 else known[key][0] for key in sorted(known))
    found.kind = kind
    return found


def _polished(kind: str, model: Model, names: Any, states: np.ndarray) -> tuple[Any, ...]:
    if kind == "simultaneous_hopf":
        return find_simultaneous(model, names[:2], sorted(states, key=tuple))
    if kind == "bautin":
        return (find_bautin(model, names[:2], states[0]),)
    return (find_hopf(model, names[0], states[0]),)


def _record(known: dict[Any, Any], model: Model, names: Any, spans: np.ndarray, group: Any) -> None:
    group = jax.device_get(group)
    values, states = np.array([group[0][name] for name in names]), [p.state for p in group]
    lower, upper = box(model)
    inside = ((spans[:, 0] <= values) & (values <= spans[:, 1])).all()
    if not (group[0].ok and inside and ((lower <= states) & (states <= upper)).all()):
        return
    key = np.concatenate([values, *sorted(states, key=tuple)])
    floor = 1e-9 * np.append(
        np.ptp(spans, axis=1), np.full(np.size(states), abs(np.array(states)).max())
    )
    if all((abs(key - other) > 1e-6 * abs(key) + floor).any() for other in known):
        known[tuple(key)] = group
