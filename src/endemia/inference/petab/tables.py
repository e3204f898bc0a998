"""A PEtab problem's files.

They are opened here and only then given to the petab library, which would follow a URL in place of a file name.
"""

import io
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd

from endemia.errors import InputError
from endemia.extras import needed
from endemia.io.encodings import read_text

_NUMBERS = ("time", "measurement", "lowerBound", "upperBound", "nominalValue", "estimate")
# By format: the columns that each table must have. In format 2, a table with no key has no index.
_NEEDS = {
    1: {
        "parameter": ("parameterId", "parameterScale", "lowerBound", "upperBound", "estimate"),
        "condition": ("conditionId",),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": ("observableId", "simulationConditionId", "measurement", "time"),
    },
    2: {
        "parameter": ("parameterId", "estimate"),
        "condition": ("conditionId", "targetId", "targetValue"),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": ("observableId", "measurement", "time"),
        "experiment": ("experimentId", "time", "conditionId"),
        "mapping": ("petabEntityId", "modelEntityId"),
    },
}
_MAY_BE_EMPTY = {("parameter", "lowerBound"), ("parameter", "upperBound"), ("experiment", "conditionId")}
_MAY_BE_EMPTY |= {("mapping", "modelEntityId")}
# Other columns are passed over, so a slip in the spelling of one of these would change the problem without a word.
_OPTIONAL = (
    *("lowerBound", "upperBound", "nominalValue", "objectivePriorType", "objectivePriorParameters"),
    *("priorDistribution", "priorParameters", "observableTransformation", "noiseDistribution"),
    *("preequilibrationConditionId", "experimentId"),
)
_KEYS = {"parameter": "parameterId", "observable": "observableId", "mapping": "petabEntityId"}
# Columns of the other format, which it would be wrong to pass over, and what takes their place.
_FOREIGN = {
    1: {"priorDistribution": "objectivePriorType"},
    2: {
        "observableTransformation": "noiseDistribution",
        "objectivePriorType": "priorDistribution",
        "simulationConditionId": "experimentId",
        "preequilibrationConditionId": "experimentId",
    },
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
    version: int
    experiments: pd.DataFrame  # this and the next are empty in format 1
    mapping: pd.DataFrame


def read_tables(path: Path) -> Tables:
    version, names = _index(path)
    files = {kind: [_beside(path, name) for name in given] for kind, given in names.items()}
    frames = {kind: pd.DataFrame(columns=list(columns)) for kind, columns in _NEEDS[2].items()}
    for kind in (kind for kind in _NEEDS[version] if files[kind]):
        frame = pd.concat([_frame(file, kind, version) for file in files[kind]], ignore_index=True)
        if version == 1:
            frame = _checked_by_petab(frame, kind, files[kind][0])
        elif kind in _KEYS:
            frame = frame.set_index(_KEYS[kind])
        for name in frame.index[frame.index.duplicated()]:
            raise faulty(f"{files[kind][0]}: the {kind} '{name}' is there twice")
        frames[kind] = frame
    everything = tuple(file for group in files.values() for file in group)
    parameters, conditions, observables, measurements, experiments, mapping = frames.values()
    tables = parameters, conditions, observables, measurements
    return Tables(files["sbml"][0], *tables, (path, *everything), version, experiments, mapping)


def _checked_by_petab(frame: pd.DataFrame, kind: str, path: Path) -> pd.DataFrame:
    petab = needed("petab.v1", "sbml", "PEtab")
    try:
        with warnings.catch_warnings(action="ignore"):
            indexed: pd.DataFrame = getattr(petab, f"get_{kind}_df")(frame)
            if kind in ("parameter", "measurement"):  # its other checks would work formulas out, however large
                getattr(petab, f"check_{kind}_df")(indexed)
    except (AssertionError, KeyError, ValueError, TypeError) as error:
        raise faulty(f"{path}: {' '.join(str(error).split()).rstrip('.')}") from None
    return indexed


def _index(path: Path) -> tuple[int, dict[str, list[Any]]]:
    """The format's version, and the names of each kind of file."""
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
    version = str(index["format_version"]).partition(".")[0]
    if version not in ("1", "2"):
        raise beyond(f"format version {index['format_version']}", "Write it in version 1 or 2.")
    extensions = index.get("extensions") or {}
    for name, about in extensions.items() if isinstance(extensions, dict) else [(extensions, None)]:
        if not isinstance(about, dict) or about.get("required") is not False:
            raise beyond(f"extensions ({name})", "Remove them, if the problem means the same without.")
    given = _files_in_format_1(index, path, mend) if version == "1" else _files_in_format_2(index, path, mend)
    optional = () if version == "1" else ("condition", "experiment", "mapping")
    for kind in (kind for kind, names in given.items() if not names and kind not in optional):
        raise faulty(f"{path} names no {kind} file", mend)
    names = {kind: value if isinstance(value, list) else [value] if value else [] for kind, value in given.items()}
    if len(names["sbml"]) > 1:
        raise beyond("several models", "Fit them one at a time.")
    return int(version), names


def _files_in_format_1(index: dict[Any, Any], path: Path, mend: str) -> dict[str, Any]:
    problems = index.get("problems")
    if not (isinstance(problems, list) and problems and isinstance(problems[0], dict)):
        raise faulty(f"{path} has no list of problems", mend)
    if len(problems) > 1:
        raise beyond("several models", "Fit them one at a time.")
    given = {kind: problems[0].get(f"{kind}_files") for kind in ("condition", "observable", "measurement", "sbml")}
    return {"parameter": index.get("parameter_file"), **given}


def _files_in_format_2(index: dict[Any, Any], path: Path, mend: str) -> dict[str, Any]:
    if "problems" in index:
        hint = "Give format_version: 1, or list the files at the top level, as version 2 does."
        raise faulty(f"{path} says that it is in version 2, but has a list of problems", hint)
    known = ("format_version", "id", "extensions", "model_files", "visualization_files")
    for key in (key for key in index if key not in (*known, *(f"{kind}_files" for kind in _NEEDS[2]))):
        raise faulty(f"{path} has the key '{key}', which the format does not", "Correct its spelling, or remove it.")
    models = index.get("model_files") or {}
    if not (isinstance(models, dict) and all(isinstance(model, dict) for model in models.values())):
        raise faulty(f"{path} must give each of its model_files an id, a location and a language", mend)
    for language in (model.get("language") for model in models.values() if model.get("language") != "sbml"):
        raise beyond(f"a model in the language {language}", "Export it as SBML, and write language: sbml")
    given = {kind: index.get(f"{kind}_files") for kind in _NEEDS[2]}
    return {**given, "sbml": [model.get("location") for model in models.values()]}


def _beside(index: Path, name: object) -> Path:
    if not isinstance(name, str) or re.search(r"[:\0]", name) or PureWindowsPath(name).anchor:
        mend = "Put the file beside the YAML file, and give its name alone. Endemia downloads nothing."
        raise faulty(f"{index} names {name!r}, which is not a path relative to it", mend)
    return index.parent / name.replace("\\", "/")


def _frame(path: Path, kind: str, version: int) -> pd.DataFrame:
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
    for own in (own for own in _OPTIONAL if own not in frame and kind != "condition"):
        for column in (column for column in header if re.sub(r"[\W_]", "", column).lower() == own.lower()):
            raise faulty(f"{path} has the column '{column}'", f"Spell it {own}.")
    for column, own in _FOREIGN[version].items():
        if column in frame and kind != "condition" and not frame[column].dropna().isin(["lin"]).all():
            raise faulty(f"{path} has the column '{column}', which version {version} does not", f"Use '{own}'.")
    if version > 1 and kind == "parameter" and "estimate" in frame:
        truths = {"true": "1", "1": "1", "false": "0", "0": "0"}
        for row in frame.index[~frame["estimate"].astype(str).str.lower().isin(truths)]:
            raise faulty(f"the estimate on line {row + 1} of {path} is neither true nor false")
        frame["estimate"] = frame["estimate"].str.lower().map(truths)
    for column in _NEEDS[version][kind]:
        if column not in frame:
            raise faulty(f"{path} has no column '{column}'", "Its first line must name the columns, with tabs between.")
        for row in frame.index[frame[column].isna() & ((kind, column) not in _MAY_BE_EMPTY)]:
            raise faulty(f"{path} has no {column} on line {row + 1}")
    for column in frame.columns.intersection([*_NUMBERS] if kind in ("parameter", "measurement", "experiment") else []):
        frame[column] = [
            _number(cell, f"the {column} on line {row + 1} of {path}")
            for row, cell in zip(frame.index, frame[column], strict=True)
        ]
    return frame


def _number(cell: str | float, place: str) -> float:
    try:
        if not isinstance(cell, str) or not math.isnan(float(cell)):
            return float(cell)
    except ValueError:
        pass
    raise faulty(f"{place}, '{cell}', is not a number", "Use a decimal point, and no other marks.")
