"""Where stability changes on a map, and through what kind of bifurcation."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dynax.bifurcations.hopf import find_hopf
from dynax.model.model import Model
from dynax.model.paths import PLACE, along_lines, on_line

if TYPE_CHECKING:
    import xarray

_SAMPLES = 100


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
        state = np.array([result[name].values[tuple(near)] for name in path.states])
        if not np.isfinite(state).all():
            return "failed"
        hopf = find_hopf(on_line(path, 2 * start - end, end - start), PLACE, state)
        leading = float(np.asarray(hopf.eigenvalues)[0].real) <= 1e-6 * float(hopf.frequency)
        return hopf.criticality if leading and 0.9 <= float(hopf[PLACE]) <= 2.1 else "failed"

    if model is None:
        return [Boundary(values_at(line), np.full(len(line), "unknown")) for line in lines]
    path = along_lines(model, names)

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
