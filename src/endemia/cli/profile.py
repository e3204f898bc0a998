"""The `profile` command."""

from typing import Annotated

from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag
from endemia.cli.output import PICTURE, TABLE


def profile(
    *,
    at: Annotated[str | None, flag("T", "The time; by default, the steady state.")] = None,
    source: ModelOptions,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Densities over continuous age or space, as CSV."""
    from endemia.analysis import simulation

    model = source.load((out, TABLE), (plot, PICTURE))
    found = simulation.profile(model, None if at is None else options.time_value(model, "--at", at))
    output.draw(found.plot, plot)
    output.write_columns(out, found.columns(), or_print=not as_json)
    if as_json:
        output.print_json(found.to_dict())
    output.warn(found.warnings)
