"""The `profile` command."""

from dataclasses import replace
from typing import Annotated

from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag
from endemia.cli.output import PICTURE, TABLE, check
from endemia.errors import InputError


def profile(
    *,
    at: Annotated[str | None, flag("T", "The time; by default, the steady state.")] = None,
    source: ModelOptions,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Densities over continuous age or space, as CSV."""
    from endemia.results import csv_text
    from endemia.systems.continuum.equilibria import steady_profiles
    from endemia.systems.continuum.run import simulate

    model = source.load()
    check([(out, TABLE), (plot, PICTURE)], source.name, model)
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
