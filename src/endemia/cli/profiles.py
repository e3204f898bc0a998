"""The commands about age and space: profile and policy."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import endemia
from endemia.cli import options, output
from endemia.cli.control import _ranges
from endemia.cli.options import Json, ModelName, Plot, Settings, Start
from endemia.errors import InputError

Out = Annotated[Path | None, Option(metavar="FILE.csv", help="Write the table here.")]


def profile(
    name: ModelName,
    at: Annotated[str | None, Option(metavar="T", help="The time; by default, the steady state.")] = None,
    settings: Settings = None,
    start: Start = None,
    infected: options.Infected = None,
    out: Out = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Densities over continuous age or space, as CSV."""
    from dataclasses import replace

    from endemia.continuum.equilibria import steady_profiles
    from endemia.continuum.run import simulate
    from endemia.tables.writing import csv_text

    model = options.loaded(name, settings, start, infected)
    _check_outputs(name, model, out, plot)
    if model.continuum is None or model.continuum.extent is None:
        hint = "Add a line such as 'age 0 to 100' or 'space x 0 to 400'. Groups are columns in 'simulate'."
        raise InputError("E241", "only a model in continuous age or space has a profile", hint)
    if at is None:
        points = steady_profiles(model)
        found = replace(points.last.profile, warnings=points.warnings)
    else:
        found = simulate(model, [options.time_value(model, "--at", at)]).profile()
    output.draw(found, plot)
    _write(out, found)
    if as_json:
        output.print_json(found.to_dict())
    elif not out:
        output.print_file(csv_text(found.columns()))
    output.warn(found.warnings)


def policy(
    name: ModelName,
    vary: Annotated[list[str], Option(metavar="NAME=LOW:HIGH", help="The control; a name alone takes its bounds.")],
    outcome: Annotated[str, Option(metavar="NAME", help="A state, a 'let' or a named flow, of which more is worse.")],
    points: Annotated[int, Option(metavar="N", help="The number of values in the table.")] = 21,
    settings: Settings = None,
    infected: options.Infected = None,
    out: Out = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """An outcome in the steady state against a control, and where the control does harm."""
    from endemia.bifurcation.policy import policy as steady_policy

    model = options.loaded(name, settings, None, infected)
    _check_outputs(name, model, out, plot)
    found = steady_policy(model, _ranges(vary), outcome, points)
    _write(out, found)
    output.deliver(found, as_json, plot)


def _check_outputs(name: str, model: "endemia.Model", out: Path | None, plot: Path | None) -> None:
    options.refuse_to_overwrite([out, plot], options.inputs_of(name, model))
    if out:
        options.require_writable(out, ".csv")
    if plot:
        options.require_writable(plot, ".png", ".svg", ".pdf")


def _write(out: Path | None, result: Any) -> None:
    from endemia.files import write_atomically
    from endemia.tables.writing import csv_text

    if out:
        text = csv_text(result.columns())
        write_atomically(out, text if text.isascii() else "\ufeff" + text)


COMMANDS: tuple[Callable[..., None], ...] = (profile, policy)
