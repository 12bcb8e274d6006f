"""The subcommand `explore`."""

from typing import Annotated

import typer

import dynax
from dynax.cli import arguments
from dynax.cli.arguments import Angles, Bounds, Forcing, Ignore, ModelName, Settings
from dynax.explorer.script import call


def model_code(
    name: str,
    settings: list[str] | None,
    bounds: list[str] | None,
    angles: str | None,
    period: str | None,
    ignore: list[str] | None,
) -> str:
    """Python that sets `model` as these arguments of the command do."""
    path, _, variable = name.rpartition(":")
    if file := arguments.model_file(name):
        ignored = arguments.ignored_parts(ignore) or None
        options = arguments.given(set=file[1], period=period, ignore=ignored)
        lines = [f"model = {call('dynax.load', file[0], **options)}"]
    elif path:
        lines = [
            "import runpy",
            f"model = {call('runpy.run_path', path)}[{variable!r}]",
            "model = model if isinstance(model, dynax.Model) else model()",
        ]
    else:
        lines = [f"model = dynax.catalog.{name}()"]
    if angles is not None:
        lines.append(f"model = {call('model.with_angles', arguments.names(angles))}")
    if values := arguments.numbers(settings, "--set"):
        lines.append(f"model = {call('model.with_params', **values)}")
    if spans := arguments.ranges(bounds, "--bounds"):
        lines.append(f"model = {call('model.with_bounds', **spans)}")
    return "\n".join(lines)


def explore(
    name: ModelName,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="The first diagram.")
    ] = None,
    port: Annotated[int, typer.Option(help="By default a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
    settings: Settings = None,
    bounds: Bounds = None,
    angles: Angles = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
) -> None:
    """Open a page on which a click on the diagram shows the dynamics."""
    model = arguments.load_model(name, settings, bounds, angles, forcing, ignore)
    source = model_code(name, settings, bounds, angles, forcing, ignore)
    dynax.explore(model, arguments.ranges(vary), port=port, browser=browser, source=source)
