"""The `explore` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from endemia.cli import options, output
from endemia.cli.options import ModelOptions, TableOptions, flag


def explore(
    source: ModelOptions,
    *,
    until: Annotated[str | None, flag("T", "Where the time course ends at first.")] = None,
    port: Annotated[int | None, flag("N", "The port on this machine; a free one by default.")] = None,
    browser: Annotated[bool, Option(help="Open the page in the default browser.")] = True,
    as_json: options.Json = False,
    data: Annotated[Path | None, flag("FILE", "A CSV or Excel file to draw beside the model.")] = None,
    observe: options.Observe = None,
    table: TableOptions,
) -> None:
    """A page with a slider for each parameter. It follows the model's file as it is saved."""
    import webbrowser

    from endemia.report.explorer.serving import Explorer, file_named
    from endemia.report.explorer.subject import Source

    reading = {"observe": options.pairs("--observe", "COLUMN=EXPR", observe), **table.arguments()}
    explorer = Explorer(Source(source.load, file_named(source.name), until, data, reading), port)
    if as_json:
        output.print_record(url=explorer.url)
    else:
        print(explorer.url)
    output.note("Open this address in a browser. Ctrl-C stops the explorer.")
    if browser:
        webbrowser.open(explorer.url)
    explorer.wait()
