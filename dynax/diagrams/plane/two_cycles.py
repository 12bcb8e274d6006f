"""The wedge beside a Bautin point in which two cycles coexist."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynax.diagrams.results import BranchData, DiagramData


def two_cycle_regions(diagram: DiagramData) -> Iterator[np.ndarray]:
    """Outlines between each curve of cycle folds and its Hopf curve, as rows of parameters."""
    low, high = np.array(list(diagram.ranges.values())).T

    def placed(item: Any) -> np.ndarray:
        return (np.stack([item[name] for name in diagram.ranges], axis=-1) - low) / (high - low)

    for folds in diagram.branches:
        if folds.kind != "cycle_fold" or folds.ends[0] != "bautin":
            continue
        bautin = folds.points[0]
        for hopfs in diagram.branches:
            if hopfs.kind == "hopf" and any(point is bautin for point in hopfs.points):
                line = placed(hopfs)
                side = _side_with_two_cycles(hopfs, line - placed(bautin), float(bautin.l2))
                if len(side):
                    yield low + (high - low) * _closed(placed(folds), line[side])


def _side_with_two_cycles(hopfs: BranchData, offsets: np.ndarray, l2: float) -> np.ndarray:
    """The samples from the Bautin point onwards along which l1 and l2 have opposite signs."""
    nearest = int(np.argmin(np.linalg.norm(offsets, axis=1)))
    opposite = hopfs.values["l1"] * l2 < 0
    sides = np.arange(nearest + 2, len(hopfs)), np.arange(nearest - 2, -1, -1)
    return max((side[np.cumprod(opposite[side], dtype=bool)] for side in sides), key=len)


def _closed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two lines from one point in the unit square, joined along its rim or else where one ends."""
    ends = np.array([first[-1], second[-1]])
    on_rim = np.minimum(ends, 1 - ends) < 1e-9
    if on_rim.any(axis=1).all():
        corner = [ends.T[on_rim.T]] if (on_rim.sum(axis=0) == 1).all() else []
        return np.vstack([first, *corner, second[::-1]])
    first, second = (
        line[: np.argmin(np.linalg.norm(line - end, axis=1)) + 1]
        for line, end in ((first, ends[1]), (second, ends[0]))
    )
    return np.vstack([first, second[::-1]])
