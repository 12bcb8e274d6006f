"""Pictures of the results of scans."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dynax.model.checks import require_known
from dynax.model.model import Model
from dynax.names import in_picture
from dynax.numerics.status import Code
from dynax.plots.style import GREY, HOPF_LINES, add_legend, axes_or_new, runs
from dynax.scans.boundary import stability_boundaries
from dynax.scans.keys import shown_names, state_names

if TYPE_CHECKING:
    import xarray

_COLOURS = {
    "stable": "#CDE6F5",
    "unstable": "#FBE3B5",
    "negative population": "#E4E4E4",
    "no answer": "#B8B8B8",
    "undecided": "#B8B8B8",
    "quasi-periodic": "#F4F0E4",
}
# Paul Tol's muted scheme, which colour-blind readers can tell apart.
_OTHERS = [
    "#88CCEE",
    "#DDCC77",
    "#CC6677",
    "#117733",
    "#332288",
    "#AA4499",
    "#44AA99",
    "#999933",
    "#882255",
]
_LINES = HOPF_LINES | {
    "failed": {"color": GREY, "linestyle": ":", "label": "other loss of stability"},
    "unknown": {"color": GREY, "linestyle": "-", "label": "loss of stability"},
}
_MOST_PIXELS, _LONGEST_NAMED = 1200, 6


def require_drawable(shape: Sequence[int], most: int = 2) -> None:
    if not 1 <= sum(length > 1 for length in shape) <= most:
        counts = "one or two parameters" if most == 2 else "one parameter"
        raise ValueError(f"This picture needs {counts} with at least two values.")


def plot_map(
    result: "xarray.Dataset",
    model: Model | None = None,
    *,
    variable: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw the result of a scan over one or two parameters.

    Parameters
    ----------
    model
        The model that was scanned. With it, the boundary on a stability map is solved for, and
        marked as a super- or subcritical Hopf bifurcation.
    variable
        A variable to show in place of the scan's usual picture.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> grid = {"a": jnp.linspace(2, 6, 40), "b": jnp.linspace(0.1, 0.6, 40)}
    >>> dynax.plot_map(dynax.stability_map(model, grid)).get_xlabel()
    'a'
    """
    if "status" not in getattr(result, "data_vars", ()):
        raise TypeError("plot_map takes the result of a scan.")
    analysis = result.attrs.get("analysis")
    require_drawable(result["status"].shape, 1 if analysis == "local_maxima" else 2)
    result = result.squeeze([name for name in result["status"].dims if result.sizes[name] == 1])
    names = [str(name) for name in result["status"].dims]
    thinned = {n: slice(None, None, -(-result.sizes[n] // _MOST_PIXELS)) for n in names}
    # A store may be far larger than memory.
    result = (result.isel(thinned) if result["status"].size > 10**7 else result).sortby(names)
    shown = result.thin({n: -(-result.sizes[n] // _MOST_PIXELS) for n in names})
    drawable = [str(name) for name, values in result.data_vars.items() if values.ndim == len(names)]
    require_known([] if variable is None else [variable], drawable, "variable")
    ax, patches = axes_or_new(ax), []
    if variable is None and (regions := region_labels(shown)):
        patches = _regions(ax, shown, regions)
    elif variable is None and analysis == "local_maxima":
        ax.plot(
            result[names[0]], result["maxima"], ".", color="black", markersize=1, rasterized=True
        )
        shown_as = "values" if result.attrs.get("dynamics") == "map" else "local maxima"
        ax.set_ylabel(f"{shown_as} of {_shown(result, result.attrs['state'])}")
    else:
        patches = _quantity(ax, shown, variable or drawable[0])
    if variable is None and analysis == "stability_map":
        _stability_lines(ax, result, model)
    ax.set_xlabel(_shown(result, names[0]))
    add_legend(ax, patches)
    return ax


def _shown(result: "xarray.Dataset", name: object) -> str:
    return in_picture(shown_names(result).get(str(name), str(name)))


def region_labels(result: "xarray.Dataset") -> dict[str, np.ndarray]:
    """Where each kind of behaviour is found, by its name; empty for a map of numbers."""
    ok, analysis = result["ok"].values, result.attrs.get("analysis")
    if analysis == "stability_map":
        stable, negative = result["stable"].values, result["status"].values == Code.NEGATIVE_STATE
        return {
            "stable": stable,
            "unstable": ok & ~stable,
            "negative population": negative,
            "no answer": ~ok & ~negative,
        }
    if analysis == "regime_map":
        total, stable = result["equilibria"].values, result["stable_equilibria"].values
        pairs = np.unique(np.stack([total[ok], stable[ok]], axis=1), axis=0)
        return {
            f"{n} equilibri{'um' if n == 1 else 'a'}, {k} stable": (total == n) & (stable == k)
            for n, k in pairs
        } | {"no answer": ~ok}
    return _masks(_attractor_labels(result)) if analysis == "attractor_map" else {}


def _masks(labels: np.ndarray) -> dict[str, np.ndarray]:
    return {str(label): labels == label for label in np.unique(labels)}


def _attractor_labels(result: "xarray.Dataset") -> np.ndarray:
    labels, states = result["attractor"].values.astype(object), state_names(result)
    bounded = np.isfinite(result[f"{states[0]}_max"].values)
    if result.attrs.get("dynamics") in ("map", "forced"):
        periods = np.nan_to_num(result["period"].values).astype(int)
        counted = np.char.add("period ", periods.astype(str)).astype(object)
        counted[periods > _LONGEST_NAMED] = "periods above " + str(_LONGEST_NAMED)
        labels = np.where(labels == "cycle", counted, labels)
    for name in states:
        labels = np.where(
            bounded & ~result[f"{name}_survives"].values, labels + f", no {name}", labels
        )
    if set(result["status"].dims) <= set(states):
        # On a map of basins, attractors of one class are told apart by where they lie.
        places = np.stack(
            [result[f"{name}_{end}"].values for name in states for end in ("min", "max")], -1
        )
        spread, pending = (
            np.nanmax(abs(places[bounded]), axis=0, initial=0) + 1e-300,
            bounded.copy(),
        )
        for _ in _OTHERS:
            if pending.any():
                first = places[pending][0]
                same = (
                    pending
                    & (labels == labels[pending][0])
                    & (abs(places - first) <= 0.05 * spread).all(axis=-1)
                )
                labels[same] += (
                    f", {states[0]} ≤ {first[1]:.3g}"
                    if first[0] < first[1]
                    else f", {states[0]} = {first[0]:.3g}"
                )
                pending &= ~same
    return labels.astype(str)


def _edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([2 * centres[:1] - middles[0], middles, 2 * centres[-1:] - middles[-1]])


def _regions(ax: Any, result: "xarray.Dataset", regions: Mapping[str, np.ndarray]) -> list[Any]:
    """Colour the grid by label, and return the legend's patches."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    present = [label for label, where in regions.items() if where.any()]
    colours = [_COLOURS.get(label, _OTHERS[k % len(_OTHERS)]) for k, label in enumerate(present)]
    names, codes = result["status"].dims, np.argmax([regions[label] for label in present], axis=0)
    style = {
        "cmap": ListedColormap(colours),
        "vmin": -0.5,
        "vmax": len(present) - 0.5,
        "rasterized": True,
    }
    if len(names) == 2:
        ax.pcolorfast(*(_edges(result[name].values) for name in names), codes.T, **style)
        ax.set_ylabel(_shown(result, names[1]))
    else:
        ax.pcolormesh(
            result[names[0]],
            [0.25, 0.75],
            [codes, codes],
            transform=ax.get_xaxis_transform(),
            **style,
        )
        for name in {"growth_rate", "exponent", "equilibria"} & set(map(str, result.data_vars)):
            ax.plot(result[names[0]], result[name], color="black")
            ax.dataLim.intervaly = float(result[name].min()), float(result[name].max())
            ax.use_sticky_edges = False
            ax.margins(x=0)
            ax.set_ylabel(name.replace("_", " "))
    return [Patch(color=colour, label=in_picture(label)) for label, colour in zip(present, colours)]


def _quantity(ax: Any, result: "xarray.Dataset", variable: str) -> list[Any]:
    values = result[variable]
    if values.dtype.kind in "OUTb":
        return _regions(ax, result, _masks(np.array(values.values.tolist(), str)))
    if values.ndim == 1:
        ax.plot(result[values.dims[0]], values, color="black")
    else:
        image = ax.pcolorfast(
            *(_edges(result[name].values) for name in values.dims), values.values.T
        )
        ax.figure.colorbar(image, ax=ax, label=_shown(result, variable))
    ax.set_ylabel(_shown(result, variable if values.ndim == 1 else values.dims[1]))
    return []


def _stability_lines(ax: Any, result: "xarray.Dataset", model: Model | None) -> None:
    if model is not None:
        model = model.with_params(**_fixed_parameters(result, model))
    for values, criticality in stability_boundaries(result, model):
        for kind, stretch in runs(criticality):
            if values.shape[1] == 1:
                ax.axvline(values[0, 0], **_LINES[kind])
            else:
                ax.plot(*values[stretch].T, linewidth=2, **_LINES[kind])


def _fixed_parameters(result: "xarray.Dataset", model: Model) -> dict[str, Any]:
    """The values that this map was computed for, which a slice of a larger one has as scalars."""
    fixed: dict[str, Any] = {}
    for name, value in model.params.items():
        if name in result.coords and not result[name].ndim:
            fixed[name] = float(result[name])
        elif f"parameter_{name}" in result.attrs:
            fixed[name] = np.reshape(result.attrs[f"parameter_{name}"], np.shape(value))
    return fixed
