"""Checks on the files that a command will write, made before the work so that neither it nor an input is lost."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from endemia.errors import InputError

if TYPE_CHECKING:
    from endemia.model.definition import Model

TABLE, PICTURE, PAGE, MODEL = (".csv", ".txt"), (".png", ".svg", ".pdf"), (".html", ".htm"), (".epi",)


def check(outputs: Iterable[tuple[Path | None, Sequence[str]]], *inputs: "Path | str | Model | None") -> None:
    """Each output comes with the endings that it may have, if they matter. A model stands for its tables."""
    for path, endings in outputs:
        if path is None:
            continue
        if path.exists() and any(file.exists() and path.samefile(file) for file in _files(inputs)):
            raise InputError("E003", f"writing {path} would replace an input", "Choose another name for the output.")
        if endings and path.suffix.lower() not in endings:
            hint = f"End its name in {' or '.join(endings)}."
            raise InputError("E012", f"cannot tell what kind of file {path} should be", hint)
        if not path.absolute().parent.is_dir():
            raise InputError("E003", f"cannot write {path}: there is no such folder", "Make the folder first.")


def _files(inputs: "Iterable[Path | str | Model | None]") -> list[Path]:
    from endemia.language.writer import tables_of

    named = ([Path(one)] if isinstance(one, str | Path) else tables_of(one) for one in inputs if one is not None)
    return [file for files in named for file in files]
