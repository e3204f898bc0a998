"""The `bifurcate` command."""

from typing import Annotated

from typer import Option

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag, switch
from endemia.cli.output import PICTURE
from endemia.errors import InputError


def bifurcate(
    *,
    vary: options.Vary,
    source: ModelOptions,
    plot: options.Plot = None,
    against_r0: Annotated[bool, switch("--against-r0", "Draw it against R0, not the parameter.")] = False,
    show: Annotated[str | None, flag("A,B", "The states whose sum is drawn.")] = None,
    cycles: Annotated[bool, Option(help="Follow limit cycles, and make the orbit diagram.")] = True,
    as_json: options.Json = False,
) -> None:
    """Every branch of steady states over a range; over two ranges, the map of regimes."""
    model, ranges = source.load((plot, PICTURE)), options.ranges(vary)
    if len(ranges) > 1 and (against_r0 or show):
        raise InputError("E013", "--against-r0 and --show are for one --vary", "Leave them out for a map of regimes.")
    shown = model.elements(*options.names([show or ""]))
    result = endemia.bifurcate(model, ranges, show=shown, cycles=cycles)
    output.draw(result.plot, plot, **{"against_r0": True} if against_r0 else {})
    output.deliver(result, as_json)
