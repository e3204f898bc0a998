"""What a command gives: results to standard output, files, and everything else to standard error."""

import errno
import io
import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError
from endemia.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from endemia.model.definition import Model
    from endemia.results import Array

TABLE, PICTURE, PAGE, MODEL = (".csv", ".txt"), (".png", ".svg", ".pdf"), (".html", ".htm"), (".epi",)


class _Printable(Protocol):
    @property
    def warnings(self) -> Iterable[Diagnostic]: ...
    def summary(self) -> str: ...
    def to_dict(self) -> dict[str, Any]: ...


def deliver(result: _Printable, as_json: bool, **further: _Printable | None) -> None:
    """A result's summary or JSON, then its warnings. Further results follow it, in the JSON under their keywords."""
    parts = {key: part for key, part in further.items() if part is not None}
    warnings = list(result.warnings)
    warnings += (warning for part in parts.values() for warning in part.warnings if warning not in warnings)
    if as_json:
        record = result.to_dict() | {key: part.to_dict() for key, part in parts.items()}
        print_json(record | warning_keys(warnings) if parts else record)
    else:
        print_summary("\n".join(part.summary() for part in (result, *parts.values())))
    warn(warnings)


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def print_record(warnings: Iterable[Diagnostic] = (), /, **record: object) -> None:
    print_json(record | warning_keys(warnings))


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


def note(text: str) -> None:
    sys.stdout.flush()
    print(text, file=sys.stderr)


def warn(warnings: Iterable[Diagnostic]) -> None:
    for warning in warnings:
        note(f"Warning: {warning}")


def check(outputs: Iterable[tuple[Path | None, Sequence[str]]], *inputs: "Path | str | Model | None") -> None:
    """Called before the work, so that neither it nor an input is lost.

    Each output comes with the endings that it may have, if they matter. As an input, a model stands for its tables.
    """
    for path, endings in outputs:
        if path is None:
            continue
        if path.exists() and any(file.exists() and path.samefile(file) for one in inputs for file in _files(one)):
            raise InputError("E003", f"writing {path} would replace an input", "Choose another name for the output.")
        if endings and path.suffix.lower() not in endings:
            hint = f"End its name in {' or '.join(endings)}."
            raise InputError("E012", f"cannot tell what kind of file {path} should be", hint)
        if not path.absolute().parent.is_dir():
            raise InputError("E003", f"cannot write {path}: there is no such folder", "Make the folder first.")


def _files(one: "Path | str | Model | None") -> Iterable[Path]:
    from endemia.language.writer import tables_of

    return [] if one is None else [Path(one)] if isinstance(one, str | Path) else tables_of(one)


def write_table(path: Path | None, text: str) -> None:
    if path:
        write_atomically(path, text if text.isascii() else "\ufeff" + text)  # Excel needs the mark to read UTF-8


def write_columns(path: Path | None, columns: "Mapping[str, Array | Sequence[Any]]", or_print: bool = False) -> None:
    """As CSV. With `or_print`, they go to standard output if there is no file."""
    from endemia.results import csv_text

    if path:
        write_table(path, csv_text(columns))
    elif or_print:
        print_file(csv_text(columns))


def draw(plot: Callable[..., object], path: Path | None, **drawing: bool) -> None:
    if path:
        from endemia.plots.canvas import figure, save

        plot((picture := figure(height=4.2)).add_subplot(), **drawing)
        save(picture, path)


def save_figure(make: Callable[[], "Figure"], path: Path | None) -> None:
    if path:
        from endemia.plots.canvas import save

        save(make(), path)


def wrote(*paths: Path | None) -> None:
    for path in filter(None, paths):
        note(f"Wrote {path}")


class _Redirected(io.FileIO):
    """A standard stream that leads to a file or a pipe. After a failure it discards the rest."""

    has_failed = False

    def write(self, data: Any, /) -> int:
        try:
            return len(data) if self.has_failed else super().write(data)
        except OSError as error:
            self.has_failed = True
            # A reader such as `head` has all that it wants. Windows reports that as an invalid argument.
            if error.errno == errno.EPIPE or (error.errno == errno.EINVAL and os.name == "nt"):
                return len(data)
            hint = "It is incomplete. Make room on the disk, or send it elsewhere."
            raise InputError("E003", f"cannot write the output: {error.strerror}", hint) from None


def checked_streams() -> None:
    """Output is then whole or an error. Unbuffered, Python's own streams drop what a full disk did not take."""
    for name in ("stdout", "stderr"):
        if not isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            continue
        stream.reconfigure(errors="backslashreplace")  # a console without UTF-8 must not stop the output
        if stream is getattr(sys, f"__{name}__") and not stream.isatty():
            buffer = io.BufferedWriter(_Redirected(stream.fileno(), "w", closefd=False))
            is_prompt = stream.line_buffering or stream.write_through
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=is_prompt))
