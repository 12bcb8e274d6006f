"""The parts into which lines cut the unit square."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from shapely import Polygon

_ERROR = 1e-5  # of a line. A narrower part may lie only between two drawings of tangent curves.
_REACH = 0.02  # A line that ends this near another is joined to it.
_GRID = 2.0**-36


def _joints(end: np.ndarray, others: Sequence[np.ndarray]) -> list[np.ndarray]:
    """From the end of a line to the nearest line or rim, and to all that it nearly touches."""
    import shapely

    obstacles = [*map(shapely.LineString, others), shapely.box(0, 0, 1, 1).boundary]
    joints = shapely.get_coordinates(shapely.shortest_line(shapely.Point(end), obstacles))
    gaps = np.linalg.norm(joints[1::2] - end, axis=1)
    return [*joints.reshape(-1, 2, 2)[gaps <= np.clip(gaps.min(), 2 * _ERROR, _REACH)]]


def parts(lines: Sequence[np.ndarray]) -> list["Polygon"]:
    """The largest first."""
    import shapely

    distinct: list[np.ndarray] = []
    for line in (line for line in lines if np.ptp(line, axis=0).max() > _ERROR):
        points = shapely.points(line[:: max(1, len(line) // 50)])
        near = (shapely.distance(points, shapely.LineString(other)) < _ERROR for other in distinct)
        distinct += [] if any(each.all() for each in near) else [line]  # such as a mirror image
    square, joined = shapely.box(0, 0, 1, 1), list[shapely.LineString]()
    for index, line in enumerate(distinct):
        others = distinct[:index] + distinct[index + 1 :]
        closed = np.linalg.norm(line[0] - line[-1]) < _REACH < np.ptp(line, axis=0).max() / 4
        if closed and (np.minimum(line[0], 1 - line[0]) > _GRID).all():
            line = np.vstack([line, line[0]])
        joined += map(
            shapely.LineString, [line, *_joints(line[0], others), *_joints(line[-1], others)]
        )
    # On a grid, lines that touch share a corner however they are rounded.
    edges = shapely.get_parts(shapely.union_all([square.boundary, *joined], grid_size=_GRID))
    found = [
        part
        for part in shapely.get_parts(shapely.polygonize(edges))
        if square.contains(part.point_on_surface()) and not part.buffer(-_ERROR).is_empty
    ]
    # With holes that wind the other way, a part is filled rightly.
    return sorted(shapely.orient_polygons(found), key=lambda part: -part.area)


def middle(part: "Polygon") -> np.ndarray:
    """The point that is farthest from its edges."""
    import shapely

    radius = shapely.maximum_inscribed_circle(part, part.area / part.length / 20)
    return shapely.get_coordinates(radius)[0]


def far_points(part: "Polygon", known: np.ndarray, count: int) -> list[np.ndarray]:
    """Points that keep clear of its edges, each as far as can be from those before it."""
    import shapely

    core = part.buffer(-min(0.01, part.area / part.length / 2)).simplify(1e-4)
    candidates, chosen = shapely.get_coordinates(core.segmentize(0.05)), [known]
    candidates = candidates[shapely.contains_xy(part, *candidates.T)]
    for _ in range(count * bool(len(candidates))):
        gaps = np.linalg.norm(candidates[:, None] - chosen, axis=-1).min(axis=1)
        chosen.append(candidates[gaps.argmax()])
    return chosen[1:]
