"""The subcommands `sensitivity` and `nearest`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

import dynax
from dynax.cli import arguments, output
from dynax.cli.arguments import AsJson, Bounds, Forcing, Guess, Ignore, ModelName, Plot, Settings
from dynax.files import require_writable
from dynax.model.model import Model


class Kind(StrEnum):
    HOPF = "hopf"
    FOLD = "fold"
    BRANCH_POINT = "branch_point"
    CYCLE_FOLD = "cycle_fold"
    PERIOD_DOUBLING = "period_doubling"
    TORUS = "torus"


def located(find: Any, model: Model, parameter: str, guess: str | None) -> Any:
    point = find(model, parameter, arguments.state(guess, model, "--guess"))
    for state in [] if point.ok or guess else arguments.resting_places(model):
        point = find(model, parameter, state)
    return point


def sensitivity(
    name: ModelName,
    parameter: Annotated[str, typer.Argument(help="The parameter of the bifurcation.")],
    kind: Annotated[Kind, typer.Option(help="Which bifurcation.")] = Kind.HOPF,
    of: Annotated[str | None, typer.Option(help="Another quantity, such as l1 or period.")] = None,
    guess: Guess = None,
    plot: Plot = None,
    settings: Settings = None,
    bounds: Bounds = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Rank the parameters by how much they move a bifurcation."""
    model = arguments.load_model(name, settings, bounds, period=forcing, ignore=ignore)
    require_writable(plot, output.PICTURES)
    point = located(getattr(dynax, f"find_{kind}"), model, parameter, guess)
    output.require_ok(point, as_json)
    result = dynax.sensitivity(model, point, of)
    (output.print_json if as_json else print)(result)
    if plot:
        output.save_picture(plot, name, lambda ax: result.plot(ax=ax))


def nearest(
    name: ModelName,
    parameters: Annotated[
        list[str] | None, typer.Argument(help="Those that may change; by default all but zeros.")
    ] = None,
    weight: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="In place of 1 / its value.")
    ] = None,
    reach: Annotated[float, typer.Option(help="The greatest distance to search.")] = 10.0,
    guess: Guess = None,
    settings: Settings = None,
    bounds: Bounds = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Find the bifurcation closest to a stable equilibrium."""
    model, weights = (
        arguments.load_model(name, settings, bounds, ignore=ignore),
        arguments.numbers(weight, "--weight"),
    )
    names = [each for text in parameters or [] for each in arguments.names(text)]
    names = names or [k for k, value in model.params.items() if value.any() or k in weights]
    start = arguments.state(guess, model, "--guess")
    point = dynax.nearest_bifurcation(model, names, start, weights=weights, reach=reach)
    output.require_ok(point, as_json)
    (output.print_json if as_json else print)(point)
