"""The `threshold` command."""

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions
from endemia.cli.output import PICTURE


def threshold(
    vary: options.Vary, source: ModelOptions, plot: options.Plot = None, as_json: options.Json = False
) -> None:
    """The value at which R0 = 1, and the value that eliminates the disease."""
    model = source.load((plot, PICTURE))
    result = endemia.threshold(model, options.ranges(vary))
    output.draw(result.plot, plot)
    output.deliver(result, as_json)
