"""The commands about age and space: profile and policy."""

from pathlib import Path
from typing import Annotated

from typer import Option

import endemia
from endemia.cli import options, output
from endemia.cli.destinations import PICTURE, TABLE, check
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

    from endemia.results import csv_text
    from endemia.systems.continuum.equilibria import steady_profiles
    from endemia.systems.continuum.run import simulate

    model = options.loaded(name, settings, start, infected)
    check([(out, TABLE), (plot, PICTURE)], name, model)
    if model.continuum is None or model.continuum.extent is None:
        hint = "Add a line such as 'age 0 to 100' or 'space x 0 to 400'. Groups are columns in 'simulate'."
        raise InputError("E241", "only a model in continuous age or space has a profile", hint)
    if at is None:
        points = steady_profiles(model)
        found = replace(points.last.profile, warnings=points.warnings)
    else:
        found = simulate(model, [options.time_value(model, "--at", at)]).profile()
    output.draw(found, plot)
    output.write_table(out, csv_text(found.columns()))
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
    from endemia.results import csv_text

    model = options.loaded(name, settings, None, infected)
    check([(out, TABLE), (plot, PICTURE)], name, model)
    found = endemia.policy(model, options.ranges(vary), outcome, points)
    output.write_table(out, csv_text(found.columns()))
    output.deliver(found, as_json, plot)


COMMANDS = (profile, policy)
