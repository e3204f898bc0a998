"""Starting and stopping the explorer."""

import contextlib
import os
import sys
import time
import webbrowser
from numbers import Integral
from pathlib import Path
from typing import Any

from endemia.errors import InputError
from endemia.extras import needed
from endemia.io.model_files import load
from endemia.io.tables import grids
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.report.explorer.subject import Source


class Explorer:
    """A page that is served at `url` until `stop`, or the end of a `with` block."""

    def __init__(self, source: Source, port: int | None = None) -> None:
        needed("bokeh", "explore", "The explorer")
        from endemia.report.explorer.page import Server

        if port is not None and not (isinstance(port, Integral) and 0 <= port <= 65535):
            raise InputError("E024", f"there is no port {port}", "Give a number up to 65535, or leave it out.")
        source.read()  # so that bad input is refused here, and not in a browser
        self._server = Server(source, port or 0)
        self.url = self._server.url

    def wait(self) -> None:
        """Until Ctrl-C."""
        with self, contextlib.suppress(KeyboardInterrupt):
            while self._server.is_running:
                time.sleep(0.2)  # on Windows, Ctrl-C does not end a wait for a thread

    def stop(self) -> None:
        """Stop the server and its worker processes."""
        self._server.stop()

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<Explorer at {self.url}{'' if self._server.is_running else ', stopped'}>"


def file_named(name: str | os.PathLike[str]) -> Path | None:
    """None for a built-in model."""
    return Path(name).absolute() if os.path.isfile(name) else None  # noqa: PTH113 (see `load`)


def explore(
    model: Model | str | os.PathLike[str],
    data: "grids.Source | None" = None,
    *,
    until: Formula | None = None,
    port: int | None = None,
    browser: bool = True,
    wait: bool | None = None,
    **reading: Any,
) -> Explorer:
    """Serve a page with a slider for each value, on this machine only. It needs the extra `explore`.

    R0, the run and the equilibria follow the sliders. What takes seconds, such as the bifurcation diagram or a run in
    continuous age, comes from another process once they rest.

    Args:
        model: A model of any kind, or the name of a file or a built-in model. The page follows a file as it is saved.
        data: A table to draw beside the model: the name of a CSV or Excel file, or a DataFrame. By default, the model's
            own.
        until: Where the time course ends at first: a time, a date or a formula. By default it is long enough to show
            what the model does, or the last row of the data.
        port: The port on 127.0.0.1; by default a free one.
        browser: Whether to open the page in the default browser.
        wait: Whether to serve until Ctrl-C. By default it waits in a script, and not in a notebook or at the prompt.
        **reading: `observe`, and the arguments with which `fit` reads a table, such as `where` and `time`.

    Returns:
        Explorer: With the page's `url`. `stop()`, or the end of a `with` block, stops the server.

    Example:
        >>> with endemia.explore("sir", browser=False, wait=False) as explorer:  # doctest: +SKIP
        ...     print(explorer.url)
    """
    file = None if isinstance(model, Model) else file_named(model)
    source = Source(lambda: model if isinstance(model, Model) else load(file or model), file, until, data, reading)
    explorer = Explorer(source, port)
    if browser:
        webbrowser.open(explorer.url)
    if not hasattr(sys, "ps1") if wait is None else wait:
        print(f"Exploring at {explorer.url} until Ctrl-C.", file=sys.stderr)
        explorer.wait()
    return explorer
