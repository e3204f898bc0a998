"""The `policy` command."""

from typing import Annotated

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag
from endemia.cli.output import PICTURE, TABLE


def policy(
    name: options.ModelName,
    vary: Annotated[list[str], flag("NAME=LOW:HIGH", "The control; a name alone takes its bounds.")],
    outcome: Annotated[str, flag("NAME", "A state, a 'let' or a named flow, of which more is worse.")],
    points: Annotated[int, flag("N", "The number of values in the table.")] = 21,
    settings: options.Settings = None,
    infected: options.Infected = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """An outcome in the steady state against a control, and where the control does harm."""
    model = ModelOptions(name, settings, None, infected).load((out, TABLE), (plot, PICTURE))
    found = endemia.policy(model, options.ranges(vary), outcome, points)
    output.write_columns(out, found.columns())
    output.draw(found.plot, plot)
    output.deliver(found, as_json)
