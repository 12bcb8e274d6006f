"""A diagram as NetCDF groups: the root, /model, /branches/K, /points/K, /regions/K, /gaps.

Names are JSON in attributes, so that any name can be stored. A complex array is two real ones.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import Mark
from dynax.connections.results import ConnectionMark, Heteroclinic, Homoclinic
from dynax.cycles.special import SPECIAL_CYCLES, CycleBranchPoint, CycleMark
from dynax.diagrams.gaps import Gap, GapKind
from dynax.diagrams.regions import Attractor, Region
from dynax.diagrams.results import BranchData, DiagramData, End
from dynax.kinds import Kind
from dynax.names import Named, labels_of
from dynax.numerics.status import Status
from dynax.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray

_OF_ORBITS = SPECIAL_CYCLES | {
    each.kind: each for each in (CycleBranchPoint, Homoclinic, Heteroclinic)
}
_REGION_LABELS = ("number", "stable_equilibria", "stable_cycles", "label")
# For fields that an earlier format lacks. Any other is NaN.
_UNKNOWN = {"focus": np.False_, "eigenvalues": np.zeros(0, complex)}


def _group(arrays: Mapping[str, Any], **labels: Any) -> "xarray.Dataset":
    import xarray

    real: dict[str, np.ndarray] = {}
    for name, value in arrays.items():
        value = np.asarray(value)
        real |= {name: value.real} | (
            {f"{name}_imag": value.imag} if np.iscomplexobj(value) else {}
        )
    variables = {k: ([f"{k}_{axis}" for axis in range(v.ndim)], v) for k, v in real.items()}
    return xarray.Dataset(variables, attrs={name: json.dumps(v) for name, v in labels.items()})


def _contents(group: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: v.values[()] for name, v in group.to_dataset(inherit=False).items()}
    for name in [name for name in arrays if f"{name}_imag" in arrays]:
        arrays[name] = np.stack([arrays[name], arrays.pop(f"{name}_imag")], -1).view(complex)[
            ..., 0
        ]
    return arrays, {name: json.loads(text) for name, text in group.attrs.items()}


def as_tree(diagram: DiagramData) -> "xarray.DataTree":
    import xarray

    def free_values(item: Any) -> np.ndarray:
        return np.stack([item.params[name] for name in diagram.ranges], axis=-1)

    groups = {
        "/model": _group(
            {f"parameter{k}": value for k, value in enumerate(diagram.params.values())},
            states=diagram.state_names,
            parameters=list(diagram.params),
            ranges=diagram.ranges,
            conserved=diagram.conserved,
            log=diagram.log,
            options=diagram.options,
            labels=labels_of([*diagram.state_names, *diagram.params]),
        )
    }
    if gaps := diagram.gaps:
        columns = {name: [getattr(gap, name) for gap in gaps] for name in ("minimum", "maximum")}
        labels = {name: [getattr(gap, name) for gap in gaps] for name in ("kind", "advice")}
        groups["/gaps"] = _group(columns | {"params": [*map(free_values, gaps)]}, **labels)
    for index, point in enumerate(diagram.points):
        fields = {f.name: f.metadata.get("static") for f in dataclasses.fields(point)}
        arrays = {
            k: getattr(point, k) for k, fixed in fields.items() if not fixed and k != "params"
        }
        arrays = {name: values for name, values in arrays.items() if values is not None}
        labels = {k: getattr(point, k) for k, fixed in fields.items() if fixed}
        groups[f"/points/{index}"] = _group(
            arrays | {"params": free_values(point)}, kind=point.kind, **labels
        )
    places = {id(point): index for index, point in enumerate(diagram.points)}
    for index, branch in enumerate(diagram.branches):
        arrays = {"states": branch.states, "params": free_values(branch), "stable": branch.stable}
        points = [places[id(point)] for point in branch.points]
        groups[f"/branches/{index}"] = _group(
            arrays | branch.values, kind=branch.kind, ends=branch.ends, points=points
        )
    for index, region in enumerate(diagram.regions):
        ends = np.reshape(
            [each[1:] for each in region.attractors], (-1, 3, len(diagram.state_names))
        )
        arrays = {
            "params": free_values(region),
            "attractors": ends,
            "outline": np.vstack(region.outline),
        }
        labels = {name: getattr(region, name) for name in _REGION_LABELS}
        labels |= {
            "kinds": [each.kind for each in region.attractors],
            "rings": [*map(len, region.outline)],
        }
        groups[f"/regions/{index}"] = _group(arrays, **labels)
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs = {
        "analysis": "diagram",
        "format_version": FORMAT_VERSION,
        "dynax_version": __version__,
    }
    return tree


def _point_class(kind: Kind, arrays: Mapping[str, Any], labels: Mapping[str, Any]) -> Any:
    if "mark" in labels:
        return ConnectionMark if "equilibrium" in arrays else CycleMark if "ts" in arrays else Mark
    return _OF_ORBITS[kind] if "ts" in arrays else SYSTEMS[kind].result


def from_tree(tree: "xarray.DataTree") -> DiagramData:
    def members(name: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        count = len(tree[name].children) if name in tree.children else 0
        return [_contents(tree[f"{name}/{index}"]) for index in range(count)]

    arrays, model = _contents(tree["model"])
    names, states = (
        tuple(Named.of(name, model.get("labels", {}).get(name, "")) for name in model[part])
        for part in ("parameters", "states")
    )
    params = {name: arrays[f"parameter{k}"] for k, name in enumerate(names)}
    ranges = {k: (v[0], v[1]) for k, v in model["ranges"].items()}
    points = []
    for arrays, labels in members("points"):
        result = _point_class(Kind(labels.pop("kind")), arrays, labels)
        fields = (f for f in dataclasses.fields(result) if f.default is not None)
        own_names = [f.name for f in fields if not f.metadata.get("static")]
        arrays = {name: _UNKNOWN.get(name, np.float64(np.nan)) for name in own_names} | arrays
        arrays |= {
            "params": params | dict(zip(ranges, arrays["params"])),
            "status": Status(arrays["status"]),
        }
        points.append(
            result(
                **arrays, **{k: tuple(v) if isinstance(v, list) else v for k, v in labels.items()}
            )
        )
    branches = []
    for arrays, labels in members("branches"):
        rows, free, stable = map(arrays.pop, ("states", "params", "stable"))
        along = {k: np.broadcast_to(v, (len(rows), *np.shape(v))) for k, v in params.items()}
        along |= dict(zip(ranges, free.T))
        (first, last), own = map(End, labels["ends"]), [points[index] for index in labels["points"]]
        branches.append(
            BranchData(
                Kind(labels["kind"]), states, rows, along, stable, (first, last), arrays, own
            )
        )
    gaps = _gaps(tree["gaps"], params, tuple(ranges)) if "gaps" in tree.children else []
    conserved, log = tuple(model["conserved"]), tuple(model.get("log", ()))
    regions = [_region(*member, params, tuple(ranges)) for member in members("regions")]
    more = gaps, log, regions, model.get("options", {})
    return DiagramData(states, ranges, branches, points, params, conserved, *more)


def _region(
    arrays: dict[str, Any], labels: dict[str, Any], params: dict[str, Any], free: tuple[str, ...]
) -> Region:
    return Region(
        params=params | dict(zip(free, arrays["params"])),
        free=free,
        attractors=[
            Attractor(kind, *ends) for kind, ends in zip(labels["kinds"], arrays["attractors"])
        ],
        outline=np.split(arrays["outline"], np.cumsum(labels["rings"])[:-1]),
        **{name: labels[name] for name in _REGION_LABELS},
    )


def _gaps(group: Any, params: dict[str, Any], free: tuple[str, ...]) -> list[Gap]:
    arrays, labels = _contents(group)
    rows = zip(
        labels["kind"], arrays["params"], labels["advice"], arrays["minimum"], arrays["maximum"]
    )
    return [
        Gap(GapKind(kind), params | dict(zip(free, values)), advice, free, low, high)
        for kind, values, advice, low, high in rows
    ]
