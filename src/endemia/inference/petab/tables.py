"""A PEtab problem's files.

They are opened here and only then given to the petab library, which would follow a URL in place of a file name.
"""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd

from endemia.errors import InputError
from endemia.extras import needed
from endemia.files import read_text

_NUMBERS = ("time", "measurement", "lowerBound", "upperBound", "nominalValue", "estimate")
_NEEDS = {
    "parameter": ("parameterId", "parameterScale", "lowerBound", "upperBound", "estimate"),
    "condition": ("conditionId",),
    "observable": ("observableId", "observableFormula", "noiseFormula"),
    "measurement": ("observableId", "simulationConditionId", "measurement", "time"),
}


def faulty(cause: str, mend: str = "Correct the table.") -> InputError:
    return InputError("E325", cause, mend)


def beyond(what: str, mend: str) -> InputError:
    return InputError("E326", f"Endemia cannot fit a PEtab problem with {what}", mend)


@dataclass(frozen=True)
class Tables:
    """Cells are text, or NaN if empty, except in the columns that must hold numbers."""

    sbml: Path
    parameters: pd.DataFrame
    conditions: pd.DataFrame
    observables: pd.DataFrame
    measurements: pd.DataFrame
    files: tuple[Path, ...]


def read_tables(path: Path) -> Tables:
    names = _index(path)
    files = {kind: [_beside(path, name) for name in given] for kind, given in names.items()}
    frames = {kind: pd.concat([_frame(file, kind) for file in files[kind]], ignore_index=True) for kind in _NEEDS}
    petab = needed("petab.v1", "sbml", "PEtab")
    for kind in _NEEDS:
        try:
            with warnings.catch_warnings(action="ignore"):
                frames[kind] = getattr(petab, f"get_{kind}_df")(frames[kind])
                if kind in ("parameter", "measurement"):  # its other checks would work formulas out, however large
                    getattr(petab, f"check_{kind}_df")(frames[kind])
        except (AssertionError, KeyError, ValueError, TypeError) as error:
            raise faulty(f"{files[kind][0]}: {' '.join(str(error).split()).rstrip('.')}") from None
        for name in frames[kind].index[frames[kind].index.duplicated()]:
            raise faulty(f"{files[kind][0]}: the {kind} '{name}' is there twice")
    everything = tuple(file for group in files.values() for file in group)
    parameters, conditions, observables, measurements = frames.values()
    return Tables(files["sbml"][0], parameters, conditions, observables, measurements, (path, *everything))


def _index(path: Path) -> dict[str, list[Any]]:
    yaml, text = needed("yaml", "sbml", "PEtab"), read_text(path)
    mend = "Give the problem's YAML file, which names its model and its tables."
    try:
        if len(text) > 100_000 or any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise faulty(f"{path} is too long, or uses YAML aliases", mend)
        index = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise faulty(
            f"{path} is not plain YAML: {getattr(error, 'problem', None) or 'it cannot be read'}", mend
        ) from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise faulty(f"{path} is not a PEtab problem: it has no format_version", mend)
    if str(index["format_version"]).partition(".")[0] != "1":
        raise beyond(f"format version {index['format_version']}", "Write it in version 1.")
    if index.get("extensions"):
        raise beyond("extensions", "Remove them, if the problem means the same without.")
    problems = index.get("problems")
    if not (isinstance(problems, list) and problems and isinstance(problems[0], dict)):
        raise faulty(f"{path} has no list of problems", mend)
    given = {"parameter": index.get("parameter_file")}
    given |= {kind: problems[0].get(f"{kind}_files") for kind in ("condition", "observable", "measurement", "sbml")}
    for kind in (kind for kind, names in given.items() if not names):
        raise faulty(f"{path} names no {kind} file", mend)
    names = {kind: value if isinstance(value, list) else [value] for kind, value in given.items()}
    if len(problems) > 1 or len(names["sbml"]) > 1:
        raise beyond("several models", "Fit them one at a time.")
    return names


def _beside(index: Path, name: object) -> Path:
    if not isinstance(name, str) or re.search(r"[:\0]", name) or PureWindowsPath(name).anchor:
        mend = "Put the file beside the YAML file, and give its name alone. Endemia downloads nothing."
        raise faulty(f"{index} names {name!r}, which is not a path relative to it", mend)
    return index.parent / name.replace("\\", "/")


def _frame(path: Path, kind: str) -> pd.DataFrame:
    try:
        cells = pd.read_csv(
            io.StringIO(read_text(path)),
            sep="\t",
            header=None,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise faulty(
            f"cannot read {path}: {str(error).strip().rpartition(': ')[2]}", "Save it with tabs between columns."
        ) from None
    cells = cells.fillna("").map(str.strip)
    header = cells.iloc[0].tolist()
    frame = cells.iloc[1:].set_axis(header, axis=1).loc[:, [bool(name) for name in header]]
    frame = frame.mask(frame.isin(["", "nan", "NaN", "NA"])).dropna(how="all").astype(object)
    for column in frame.columns[frame.columns.duplicated()]:
        raise faulty(f"{path} has two columns called '{column}'")
    for column in _NEEDS[kind]:
        if column not in frame:
            raise faulty(f"{path} has no column '{column}'", "Its first line must name the columns, with tabs between.")
        for row in frame.index[frame[column].isna() & ("Bound" not in column)]:
            raise faulty(f"{path} has no {column} on line {row + 1}")
    for column in frame.columns.intersection([*_NUMBERS] if kind in ("parameter", "measurement") else []):
        frame[column] = [
            _number(cell, f"the {column} on line {row + 1} of {path}")
            for row, cell in zip(frame.index, frame[column], strict=True)
        ]
    return frame


def _number(cell: str | float, place: str) -> float:
    try:
        return float(cell)
    except ValueError:
        raise faulty(f"{place}, '{cell}', is not a number", "Use a decimal point, and no other marks.") from None
