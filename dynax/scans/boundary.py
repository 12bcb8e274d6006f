"""Where stability changes on a map, and through what kind of bifurcation."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from dynax.bifurcations.hopf import HopfSystem
from dynax.bifurcations.locate import off_kinks, point_at, search
from dynax.model.faces import living
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.paths import PLACE, along_lines, on_line
from dynax.normal_forms.lyapunov import resonant_coefficients
from dynax.numerics.newton import newton
from dynax.numerics.status import Code

if TYPE_CHECKING:
    import xarray

_SAMPLES, _QUICK_STEPS = 50, 8
_CLEAR = 1e-3  # Above this share of |c1|, the sign of Re c1 needs no bound on its error.


class Boundary(NamedTuple):
    """A line of parameter values (point × parameter), and each point's criticality.

    That is "failed" where no Hopf point lies, as when a real eigenvalue crosses.
    """

    values: np.ndarray
    criticality: np.ndarray


def _zero_lines(growth: np.ndarray) -> list[np.ndarray]:
    """Where the growth rate changes sign, in fractional grid indices."""
    if growth.ndim == 1:
        (before,) = np.nonzero((growth[:-1] < 0) != (growth[1:] < 0))
        places = before + growth[before] / (growth[before] - growth[before + 1])
        return [np.array([[place]]) for place in places if np.isfinite(place)]
    from contourpy import contour_generator

    return list(contour_generator(z=np.ma.masked_invalid(growth.T), corner_mask=False).lines(0.0))  # type: ignore[arg-type]


@np.errstate(all="ignore")
def _criticality(line: Model, state: np.ndarray) -> str:
    """Of the Hopf point between the places 1 and 2, if it is what makes the state unstable."""
    system, guess = HopfSystem(line, living(line, state), (PLACE,)), np.append(state, 1.0)
    root = system.screen(newton(system, *system.begin(guess, 0), max_steps=_QUICK_STEPS))
    if root.code != Code.OK or not 0.9 <= root.x[-2] <= 2.1:
        root = search(system, guess)
    x, frame = root[:2]
    if off_kinks(system, root).code != Code.OK or not 0.9 <= x[-2] <= 2.1:
        return "failed"
    if not system.exponents(x).real.max() <= 1e-6 * x[-1]:
        return "failed"
    (c1,) = resonant_coefficients(system.pencil(x), system.mode(x, frame), 1)
    if abs(c1.real) > _CLEAR * abs(c1):
        return "subcritical" if c1.real > 0 else "supercritical"
    return point_at(system, root).criticality


def stability_boundaries(result: "xarray.Dataset", model: Model | None) -> list[Boundary]:
    """The boundaries on a stability map with sorted axes, classified if there is a model."""
    names = tuple(map(str, result["growth_rate"].dims))
    axes = [result[name].values for name in names]
    growth = result["growth_rate"].values
    lines = _zero_lines(growth)
    stride = max(1, sum(map(len, lines)) // _SAMPLES)

    def values_at(places: np.ndarray) -> np.ndarray:
        columns = [np.interp(places[..., k], np.arange(len(a)), a) for k, a in enumerate(axes)]
        return np.stack(columns, axis=-1)

    def criticality(path: Model, place: np.ndarray) -> str:
        # A contour's vertex lies on the edge between two grid points.
        axis = int(np.argmax(abs(place - place.round())))
        near = place.round().astype(int)
        far = near.copy()
        far[axis] += 1 if place[axis] >= near[axis] and near[axis] + 1 < len(axes[axis]) else -1
        start, end = values_at(near), values_at(far)
        state = np.array([values[tuple(near)] for values in states])
        if not np.isfinite(state).all():
            return "failed"
        return _criticality(pinned(on_line(path, 2 * start - end, end - start), state), state)

    if model is None or model.discrete or model.period is not None:
        return [Boundary(values_at(line), np.full(len(line), "unknown")) for line in lines]
    path = jax.device_get(along_lines(model, names))
    states = [result[name].values for name in model.states]

    def classified(line: np.ndarray) -> Boundary:
        """At every stride-th vertex, and by bisection between two that differ."""
        marks = sorted({*range(0, len(line), stride), len(line) - 1})
        kinds = {index: criticality(path, line[index]) for index in marks}
        gaps = list(zip(marks, marks[1:]))
        while gaps:
            low, high = gaps.pop()
            if kinds[low] != kinds[high] and (middle := (low + high) // 2) > low:
                kinds[middle] = criticality(path, line[middle])
                gaps += [(low, middle), (middle, high)]
        known = sorted(kinds)
        latest = np.searchsorted(known, np.arange(len(line)), side="right") - 1
        return Boundary(values_at(line), np.array([kinds[index] for index in known])[latest])

    return [*map(classified, lines)]
