"""One orbit, and what it settles on."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dynax.cycles.find import find_cycle
from dynax.equilibria.point import number
from dynax.equilibria.single import Equilibrium, classified
from dynax.equilibria.survey import layout, root_near
from dynax.model.level_set import freedom, pinned_at
from dynax.model.model import Model
from dynax.model.scales import natural_scale
from dynax.orbits.tracks import timed_orbit

_NEAR, _FAR = 1e-3, 1e12  # of a state's scale


class Settling(NamedTuple):
    ts: np.ndarray
    states: np.ndarray
    words: str
    result: Any = None  # an equilibrium or a cycle

    @property
    def cycle(self) -> Any:
        return self.result if self.result is not None and self.result.kind == "cycle" else None


def _name(point: Equilibrium) -> str:
    if not point.hyperbolic:
        return "a degenerate point"
    if point.classification == "saddle":
        return "a saddle"
    return f"{'a stable' if point.stable else 'an unstable'} {point.classification}"


@np.errstate(all="ignore")
def settling(model: Model, start: np.ndarray, steps: int) -> Settling:
    (ts, states), scale = timed_orbit(model, start, steps=steps), layout(model)[0]
    if (abs(end := states[-1]) > _FAR * scale).any():
        return Settling(ts, states, "The orbit runs to infinity.")
    if model.period is None:
        model = pinned_at(model, start).with_initial(sizes := natural_scale(model, end, scale))
        root = root_near(model, end)
        if root is not None and (abs(root - end) < _NEAR * np.maximum(sizes, scale)).all():
            point = classified(model, root)
            return Settling(ts, states, f"The orbit comes to rest at {_name(point)}.", point)
    if len(states) <= steps // 4:
        return Settling(ts, states, "The orbit stops, but at no isolated equilibrium.")
    if freedom(model) > 1 or model.discrete or model.angles or model.period is not None:
        cycle = jax.device_get(find_cycle(model, end, rtol=1e-3))
        if cycle.ok and cycle.stable:
            words = f"The orbit settles on a stable cycle of period {number(cycle.period, 6)}."
            return Settling(ts, states, words, cycle)
    return Settling(ts, states, "So far, the orbit neither rests nor repeats.")
