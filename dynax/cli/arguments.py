"""Turn the text of command-line options into models, states and grids."""

import re
import runpy
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import psutil
import typer

from dynax import catalog
from dynax.model.checks import require_distinct, unknown_name
from dynax.model.model import Model, file_of
from dynax.model.readers import MODEL_SUFFIXES, read_model
from dynax.model.region import is_bounded
from dynax.orbits.tracks import finite_orbit

ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A name from `dynax models`, an SBML or .ode file, or file.py:name."
    ),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter.")
]
Bounds = Annotated[
    list[str] | None, typer.Option("--bounds", metavar="STATE=LOW:HIGH", help="Bound a state.")
]
Guess = Annotated[
    str | None, typer.Option(metavar="STATE", help="A state to start from: 1,2 or x=1,y=2.")
]
Stiff = Annotated[bool, typer.Option("--stiff", help="Use the implicit solver from the start.")]
Angles = Annotated[
    str | None, typer.Option(metavar="STATE,...", help="States that live on a circle of length 2π.")
]
_FORCING = {"metavar": "FORMULA", "help": "The period of a file that reads t, such as 2*pi/w."}
Forcing = Annotated[str | None, typer.Option("--forcing-period", "--period", **_FORCING)]  # type: ignore[call-overload]
OnlyForcing = Annotated[str | None, typer.Option("--forcing-period", **_FORCING)]  # type: ignore[call-overload]
Ignore = Annotated[
    list[str] | None, typer.Option(metavar="events,noise", help="Drop these parts of a file.")
]
MaxSteps = Annotated[int | None, typer.Option(help="The most steps of the integrator.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, typer.Option(help="Write a picture: .png, .pdf or .svg.")]


def model_file(name: str) -> tuple[str, str | None] | None:
    """The .ode or SBML file that MODEL names, and any of its sets."""
    path, _, chosen = name.rpartition(":")
    if name.lower().endswith(MODEL_SUFFIXES):
        return name, None
    return (path, chosen) if path.lower().endswith(MODEL_SUFFIXES) else None


def ignored_parts(ignore: list[str] | None) -> list[str]:
    return [each for text in ignore or [] for each in names(text)]


def load_model(
    name: str,
    settings: list[str] | None,
    bounds: list[str] | None,
    angles: str | None = None,
    period: str | None = None,
    ignore: list[str] | None = None,
) -> Model:
    path, _, variable = name.rpartition(":")
    ignored = ignored_parts(ignore)
    if file := model_file(name):
        model = read_model(Path(file[0]), file[1], period, ignored)
    elif period is not None or ignored:
        raise ValueError("--forcing-period and --ignore go only with an .ode file or SBML.")
    elif path:
        model = _from_file(Path(path), variable)
    elif name.endswith(".py"):
        raise ValueError(f"Say which model in the file to use: {name}:name.")
    elif name in catalog.__all__:
        model = getattr(catalog, name)()
    else:
        raise ValueError(unknown_name(name, catalog.__all__, "model"))
    spans = ranges(bounds, "--bounds")
    model = model if angles is None else model.with_angles(names(angles))
    return model.with_params(**numbers(settings, "--set")).with_bounds(**spans)


def ranges(items: list[str] | None, option: str = "--vary") -> dict[str, tuple[float, float]]:
    return {name: span(text, option) for name, text in pairs(items, option).items()}


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def resting_places(model: Model) -> list[np.ndarray]:
    """With no bounds to search, where the orbit from the initial state settles is a start too."""
    unbounded = model.initial is not None and model.time is None and not is_bounded(model)
    return [finite_orbit(model, model.initial)[-1]] if unbounded else []


def times(model: Model, duration: float | None, count: int) -> np.ndarray:
    """By default, the span that an .ode file's options name."""
    options = {} if (file := file_of(model)) is None else file.notes.options
    start = _number(options.get("t0", "0"), "The file's t0")
    duration = (
        _number(options.get("total", "100"), "The file's total") if duration is None else duration
    )
    if not duration > 0 or count < 2:
        raise ValueError("--time must be positive, and --points at least 2.")
    ts = evenly_spaced(start, start + duration, count, "--time and --points", 1 + len(model.states))
    return np.unique(ts.round()) if model.discrete else ts


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _from_file(path: Path, variable: str) -> Model:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    sys.path.insert(0, str(path.parent))  # for the modules beside it, as when Python runs it
    try:
        namespace = runpy.run_path(str(path))
        found = namespace.get(variable)
        if callable(found) and not isinstance(found, Model):
            found = found()
    except Exception as error:
        raise ValueError(f"In {path}: {type(error).__name__}: {error}") from error
    if variable not in namespace:
        models = [key for key, value in namespace.items() if isinstance(value, Model)]
        raise ValueError(f"In {path}: " + unknown_name(variable, models, "model"))
    if not isinstance(found, Model):
        raise TypeError(f"{path}:{variable} is neither a dynax.Model nor a function returning one.")
    return found


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    parts = [item.rpartition("=") for item in items or []]
    for _, sign, text in parts:
        if not sign:
            raise ValueError(f"{option} takes NAME=..., not {text!r}.")
    require_distinct([name.strip() for name, _, _ in parts], f"values of {option}")
    return {name.strip(): text for name, _, text in parts}


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{option}: {text!r} is not a number.") from None


def numbers(items: list[str] | None, option: str) -> dict[str, float]:
    # A name may hold a comma, and a number does not.
    split = [part for item in items or [] for part in re.findall(r"[^=]*=[^,]*,?|[^=]+", item)]
    split = [part.removesuffix(",") for part in split]
    return {name: _number(text, option) for name, text in pairs(split, option).items()}


def span(text: str, option: str) -> tuple[float, float]:
    ends = text.split(":")
    if len(ends) != 2:
        raise ValueError(f"{option} takes NAME=LOW:HIGH, but the range is {text!r}.")
    return _number(ends[0], option), _number(ends[1], option)


def state(text: str | None, model: Model, option: str) -> Any:
    """A state as a list, or by name with the model's initial values for the rest."""
    if text is None:
        return None
    if "=" not in text:
        return [_number(part, option) for part in text.split(",")]
    defaults = {} if model.initial is None else dict(zip(model.states, model.initial))
    return defaults | numbers([text], option)


def evenly_spaced(low: float, high: float, count: int, option: str, width: int = 1) -> np.ndarray:
    if not np.isfinite([low, high]).all():
        raise ValueError(f"{option}: the range must be finite.")
    if count < 1:
        raise ValueError(f"{option}: {count} values make an empty grid. Ask for at least one.")
    if 64 * count * width > psutil.virtual_memory().available:
        raise ValueError(f"{option}: {count:,} values are too large a grid for memory.")
    return np.linspace(low, high, count)


def grid(items: list[str]) -> dict[str, np.ndarray]:
    axes = {}
    for name, text in pairs(items, "--vary").items():
        ends, _, count = text.rpartition(":")
        if ends.count(":") != 1 or not count.strip().isdecimal():
            raise ValueError(
                f"--vary takes NAME=LOW:HIGH:COUNT, as in {name}=0:1:100, not {text!r}."
            )
        axes[name] = evenly_spaced(*span(ends, "--vary"), int(count), f"--vary {name}")
    return axes
