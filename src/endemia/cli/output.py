"""Results to standard output, and everything else to standard error."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def print_summary(text: str) -> None:
    """With its headings in bold, on a terminal."""
    if not sys.stdout.isatty():
        print(text)
        return
    from rich.console import Console
    from rich.text import Text

    console = Console(soft_wrap=True)
    for line in text.split("\n"):
        console.print(Text(line, style="" if line.startswith(" ") else "bold"))


def print_file(text: str) -> None:
    """What is meant to be redirected to a file is UTF-8, whatever the console's code page."""
    if sys.stdout.isatty():
        sys.stdout.write(text)
    else:
        sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()


def write_table(path: Path | None, text: str) -> None:
    from endemia.files import write_atomically

    if path:
        write_atomically(path, text if text.isascii() else "\ufeff" + text)  # Excel needs the mark to read UTF-8


def note(text: str) -> None:
    sys.stdout.flush()
    print(text, file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        note(f"Warning: {warning}")


def draw(result: Any, plot: Path | None, **drawing: bool) -> None:
    if plot:
        from endemia.plots.canvas import figure, save

        result.plot((picture := figure(height=4.2)).add_subplot(), **drawing)
        save(picture, plot)


def deliver(result: Any, as_json: bool, plot: Path | None, **drawing: bool) -> None:
    """A result's picture if one is wanted, then its summary or JSON, then its warnings."""
    draw(result, plot, **drawing)
    if as_json:
        print_json(result.to_dict())
    else:
        print_summary(result.summary())
    warn(result.warnings)
