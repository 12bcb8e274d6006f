"""The subcommands."""

import inspect
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import dynax
from dynax.cli import arguments, output
from dynax.cli.advice import with_flags
from dynax.cli.arguments import (
    Angles,
    AsJson,
    Bounds,
    Forcing,
    Guess,
    Ignore,
    MaxSteps,
    ModelName,
    OnlyForcing,
    Plot,
    Settings,
    Stiff,
)
from dynax.cli.explore import explore, model_code
from dynax.cli.scan import scan
from dynax.cli.search import located, nearest, sensitivity
from dynax.cli.show import show
from dynax.equilibria.point import assignments
from dynax.explorer.extra import require_bokeh
from dynax.files import replacing, require_writable
from dynax.model.checks import require_known

app = typer.Typer(
    help="Bifurcation analysis of flows, maps and delay equations.",
    add_completion=False,
    rich_markup_mode=None,
)


@app.command()
def models(
    name: Annotated[str | None, typer.Argument(metavar="[MODEL]")] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """List the ready models, or describe one."""
    names = dynax.catalog.__all__ if name is None else [name]
    loaded = {each: arguments.load_model(each, None, None) for each in names}
    values = arguments.numbers(settings, "--set")
    require_known(values, {key: None for m in loaded.values() for key in m.params}, "parameter")
    records: list[dict[str, Any]] = []
    for each, model in loaded.items():
        model = model.with_params(**{k: v for k, v in values.items() if k in model.params})
        text = inspect.getdoc(getattr(dynax.catalog, each)) if each in dynax.catalog.__all__ else ""
        description, _, source = (text or "").partition("\n\nSource: ")
        record = {"name": each, "description": description, "source": source}
        records.append(
            record | {k: getattr(model, k) for k in ("states", "params", "bounds", "initial")}
        )
    if as_json:
        output.print_json(records)
        return
    for entry in records:
        scalars = {k: v for k, v in entry["params"].items() if not np.ndim(v)}
        lines = [entry["description"], entry["source"], "states: " + ", ".join(entry["states"])]
        print(
            entry["name"], *filter(None, lines), "parameters: " + assignments(scalars), sep="\n  "
        )


@app.command()
def equilibria(
    name: ModelName,
    settings: Settings = None,
    bounds: Bounds = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Find and classify all equilibria in the bounds."""
    model = arguments.load_model(name, settings, bounds, ignore=ignore)
    found = dynax.equilibria(model, guesses=arguments.resting_places(model))
    if as_json:
        output.print_json(found)
    else:
        print("\n".join(map(str, found)) or "No equilibrium was found in the bounds.")


@app.command()
def hopf(
    name: ModelName,
    parameter: Annotated[str | None, typer.Argument(help="The parameter to vary.")] = None,
    vary: Annotated[
        str | None, typer.Option(metavar="NAME", help="The same, as an option.")
    ] = None,
    guess: Guess = None,
    settings: Settings = None,
    bounds: Bounds = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Find a Hopf point, and tell what is born there."""
    model = arguments.load_model(name, settings, bounds, ignore=ignore)
    if (parameter is None) == (vary is None):
        raise ValueError(f"Name one parameter to vary, out of: {', '.join(model.params)}.")
    point = located(dynax.find_hopf, model, parameter or vary or "", guess)
    output.require_ok(point, as_json)
    (output.print_json if as_json else print)(point)


@app.command()
def simulate(
    name: ModelName,
    time: Annotated[
        float | None, typer.Option(help="How long; 100, or an .ode file's total.")
    ] = None,
    points: Annotated[int, typer.Option(help="How many times to report.")] = 1001,
    initial: Guess = None,
    stiff: Stiff = False,
    max_steps: MaxSteps = None,
    out: Annotated[Path | None, typer.Option("-o", "--output", help="Write a .csv file.")] = None,
    plot: Plot = None,
    settings: Settings = None,
    bounds: Bounds = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Integrate an orbit. With no file to write, print it as CSV."""
    model = arguments.load_model(name, settings, bounds, period=forcing, ignore=ignore)
    require_writable(out, [".csv"])
    require_writable(plot, output.PICTURES)
    ts = arguments.times(model, time, points)
    start = arguments.state(initial, model, "--initial")
    options = arguments.given(stiff=stiff or None, max_steps=max_steps)
    orbit = dynax.simulate(model, start, ts, **options)
    output.require_ok(orbit, as_json)
    if out:
        with replacing(out) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            output.write_orbit(file, orbit)
    if plot:
        output.save_picture(plot, name, lambda ax: orbit.plot(ax=ax))
    if as_json:
        output.print_json(orbit)
    elif out or plot:
        print(orbit)
    else:
        output.write_orbit(sys.stdout, orbit)


@app.command()
def cycle(
    name: ModelName,
    guess: Guess = None,
    period: Annotated[
        float | None, typer.Option(help="Roughly, if the guess is on the cycle.")
    ] = None,
    stiff: Stiff = False,
    intervals: Annotated[int | None, typer.Option(help="The size of the mesh.")] = None,
    plot: Plot = None,
    settings: Settings = None,
    bounds: Bounds = None,
    angles: Angles = None,
    forcing: OnlyForcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Find a cycle, with its period and its multipliers."""
    model = arguments.load_model(name, settings, bounds, angles, forcing, ignore=ignore)
    period = int(period) if model.discrete and period and period.is_integer() else period
    require_writable(plot, output.PICTURES)
    start = arguments.state(guess, model, "--guess")
    found = dynax.find_cycle(model, start, period, intervals=intervals, stiff=stiff)
    output.require_ok(found, as_json)
    (output.print_json if as_json else print)(found)
    if plot:
        output.save_picture(plot, name, lambda ax: found.plot(ax=ax))


@app.command()
def portrait(
    name: ModelName,
    plot: Plot = Path("portrait.png"),
    states: Annotated[str | None, typer.Option(metavar="X,Y[,Z]", help="The axes.")] = None,
    cycles: Annotated[bool, typer.Option(help="Look for cycles.")] = True,
    settings: Settings = None,
    bounds: Bounds = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Draw a phase portrait; or a map's cobweb, or a forced model's stroboscopic section."""
    model = arguments.load_model(name, settings, bounds, period=forcing, ignore=ignore)
    assert plot is not None
    require_writable(plot, output.PICTURES)
    axes = model.states[:3] if states is None else states.split(",")
    is_forced = model.period is not None

    def draw(ax: Any) -> None:
        if model.discrete:
            dynax.plot_cobweb(model, ax=ax)
        elif is_forced:
            dynax.stroboscopic(model).plot(ax=ax)
        else:
            dynax.plot_portrait(model, axes, cycles=cycles, ax=ax)

    output.save_picture(plot, name, draw, "3d" if len(axes) == 3 and not is_forced else None)
    if as_json:
        resting = [] if is_forced else dynax.equilibria(model)
        output.print_json({"files": [str(plot)], "equilibria": resting})
    else:
        print("Wrote", plot)


for command in (show, explore, scan, sensitivity, nearest):
    app.command()(command)  # type: ignore[type-var]


@app.command()
def diagram(
    name: ModelName,
    vary: Annotated[list[str], typer.Option(metavar="NAME=LOW:HIGH", help="Once or twice.")],
    plot: Plot = None,
    portraits: Annotated[
        Path | None, typer.Option(help="Draw the regions of two parameters with their portraits.")
    ] = None,
    state: Annotated[
        str | None, typer.Option(help="The vertical axis: a state, or period.")
    ] = None,
    cycles: Annotated[bool, typer.Option(help="Follow cycles too.")] = True,
    log: Annotated[
        bool | None, typer.Option(help="A log scale; by default, for ranges of three decades.")
    ] = None,
    doublings: Annotated[int | None, typer.Option(help="How many period doublings deep.")] = None,
    max_seconds: Annotated[float | None, typer.Option(help="Stop after about this long.")] = None,
    max_step: Annotated[float | None, typer.Option(help="The longest step, up to 0.2.")] = None,
    max_steps: Annotated[
        int | None, typer.Option(help="The most samples to a branch's end.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("-o", "--output", help="Write a .nc file, or a page as .html.")
    ] = None,
    branches: Annotated[Path | None, typer.Option(help="Write the branches as .csv.")] = None,
    points: Annotated[Path | None, typer.Option(help="Write the points as .csv.")] = None,
    settings: Settings = None,
    bounds: Bounds = None,
    angles: Angles = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Compute a bifurcation diagram in one or two parameters."""
    model = arguments.load_model(name, settings, bounds, angles, forcing, ignore=ignore)
    ranges = arguments.ranges(vary)
    require_known([] if state is None else [state], [*model.states, "period"], "state")
    require_writable(plot, output.PICTURES)
    require_writable(portraits, output.PICTURES)
    if portraits and len(ranges) != 2:
        raise ValueError("--portraits goes only with two --vary.")
    tables = {"branches": branches, "points": points}
    require_writable(out, [".nc", ".html"])
    for path in tables.values():
        require_writable(path, [".csv"])
    if is_page := out is not None and out.suffix.lower() == ".html":
        require_bokeh()
    limits = arguments.given(doublings=doublings, max_step=max_step, max_steps=max_steps)
    result = dynax.diagram(model, ranges, cycles, log=log, max_seconds=max_seconds, **limits)
    if out and is_page:
        result.to_html(out, model, model_code(name, settings, bounds, angles, forcing, ignore))
    elif out:
        result.save(out)
    for part, path in tables.items():
        if path:
            result.to_csv(path, part)
    gaps = [replace(gap, advice=with_flags(gap.advice)) for gap in result.gaps]
    (output.print_json if as_json else print)(replace(result, gaps=gaps))
    if plot:
        output.save_picture(plot, name, lambda ax: result.plot(state, ax=ax))
    if portraits:
        output.save_figure(portraits, lambda sheet: dynax.plot_regions(result, model, figure=sheet))
