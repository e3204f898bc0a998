"""A PEtab problem's tables, and its measurements as formulas for the two arguments of an observation family.

Files are opened here and only then given to the petab library, which would follow a URL in place of a file name.
"""

import io
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path, PureWindowsPath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from endemia.errors import InputError
from endemia.extras import needed
from endemia.io.encodings import read_text
from endemia.io.sbml.documents import too_large
from endemia.io.sbml.mathml import TIME, applied
from endemia.ir.expression import Call, Expr, Name, Number, Operation, as_expr, names_in, rewrite, substitute, walk
from endemia.model.formula_parser import read_formula
from endemia.results import Array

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
_ALIASES = {"log": "ln", "pow": "power", "ceil": "ceiling"}
_MOST_PARTS, _MOST_NESTED = 20_000, 20
_BASES = {"log10": 10, "log2": 2}
# An experiment, an observable and its placeholders' values: None for a number, which may differ from row to row.
_Group: TypeAlias = tuple[str, str, tuple[tuple[str, Expr | None], ...]]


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


@dataclass(frozen=True, eq=False)
class Term:
    """Measurements of one kind under one condition."""

    condition: str
    expected: Expr
    dispersion: Expr  # the standard deviation or Laplace's scale, of the value or its natural logarithm
    family: str
    rows: Array  # in the measurement table
    times: Array
    measured: Array
    numbers: dict[str, Array]  # what each row gives the formulas' placeholders

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name.name for name in (*names_in(self.expected), *names_in(self.dispersion))))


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
        cause = getattr(error, "problem", None) or "it cannot be read"
        raise faulty(f"{path} is not plain YAML: {cause}", mend) from None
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
    text = io.StringIO(read_text(path))
    try:
        cells = pd.read_csv(text, sep="\t", header=None, dtype=str, keep_default_na=False, skip_blank_lines=False)
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        cause = str(error).strip().rpartition(": ")[2]
        raise faulty(f"cannot read {path}: {cause}", "Save it with tabs between columns.") from None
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
        cells_by_line = zip(frame.index + 1, frame[column], strict=True)
        frame[column] = [_number(cell, f"the {column} on line {line} of {path}") for line, cell in cells_by_line]
    return frame


def _number(cell: str | float, place: str) -> float:
    try:
        if not isinstance(cell, str) or not math.isnan(float(cell)):
            return float(cell)
    except ValueError:
        pass
    raise faulty(f"{place}, '{cell}', is not a number", "Use a decimal point, and no other marks.")


def value_of(cell: str, known: Collection[str], place: str) -> Expr:
    """A cell that holds a number or a parameter's id."""
    if cell in known:
        return Name(cell)
    try:
        if math.isfinite(float(cell)):
            return as_expr(float(cell))
    except ValueError:
        pass
    raise faulty(f"'{cell}', in {place}, is neither a finite number nor a parameter")


def formula_of(text: str, place: str) -> Expr:
    def rule(part: Expr) -> Expr | None:
        if isinstance(part, Call) and part.head != "delay":
            args = [rewrite(arg, rule) for arg in part.args]
            if part.head in _BASES or (part.head == "log" and len(args) == 2):
                return applied("log", [Number(_BASES[part.head]), *args] if part.head in _BASES else args[::-1], place)
            if part.head == "sign" and len(args) == 1:
                return (args[0] > 0) - (args[0] < 0)
            return applied(_ALIASES.get(part.head, part.head), args, place)
        if not isinstance(part, Number | Name | Operation):
            raise faulty(f"cannot read {place}: {text}")
        return None

    plain = re.sub(r"!(?!=)", " not ", text.replace("&&", " and ").replace("||", " or "))
    formula = _modest(rewrite(read_formula(plain, place), rule), place)
    # PEtab reads a || b && c as (a || b) && c, and !a < b as (!a) < b, which few writers would expect.
    rest = text if "!" in text or "||" in text else ""
    while found := re.search(r"\(([^()]*)\)", rest) or re.fullmatch(r"([^()]+)", rest):
        if re.search(r"\|\|[^,]*&&|!(?!=)[^,&|]*[-+*/<>=]", found[1]):
            raise faulty(f"{place} can be read in two ways", "Put brackets around the parts of !, && and ||.")
        rest = "" if found[0] == found[1] else rest.replace(found[0], "x", 1)
    return formula


def _modest(formula: Expr, place: str) -> Expr:
    if next(islice(walk(formula), _MOST_PARTS, None), None) is not None:
        raise too_large(f"written out, {place} has more than {_MOST_PARTS:,} parts")
    return formula


def cell_of(row: Any, column: str, default: str = "") -> str:
    return default if pd.isna(row.get(column)) else str(row[column])


def measured_terms(
    tables: Tables, symbols: Collection[str], aliases: Mapping[str, str], starts: Sequence[tuple[str, float]]
) -> Iterator[Term]:
    """`symbols` are the ids that a formula may use. `starts` has each measurement's experiment and its start."""
    groups: dict[_Group, list[tuple[int, list[float]]]] = {}
    for at, (row, (experiment, start)) in enumerate(zip(tables.measurements.to_dict("records"), starts, strict=True)):
        observable, place = row["observableId"], f"measurement {at + 1}"
        if row["time"] < start or not math.isfinite(row["measurement"]):
            raise faulty(f"{place} is before time {start:g}, or is not finite")
        if observable not in tables.observables.index:
            raise faulty(f"{place} refers to '{observable}', which is not in the table of observableIds")
        given: dict[str, Expr] = {}
        for kind in ("observable", "noise"):
            values = _parts(cell_of(row, f"{kind}Parameters"))
            names = [f"{kind}Parameter{k + 1}_{observable}" for k in range(len(values))]
            if tables.version > 1:
                names = _parts(cell_of(tables.observables.loc[observable], f"{kind}Placeholders"))
            if len(names) != len(values):
                counts = f"{len(values)} {kind}Parameters, but '{observable}' has {len(names)} {kind}Placeholders"
                raise faulty(f"{place} has {counts}")
            given |= {name: value_of(value, symbols, place) for name, value in zip(names, values, strict=True)}
        overrides = tuple((name, value if isinstance(value, Name) else None) for name, value in given.items())
        numbers = [_constant(value) for value in given.values() if not isinstance(value, Name)]
        groups.setdefault((experiment, observable, overrides), []).append((at, numbers))
    renamed: dict[str, Expr] = {new: Name(own) for new, own in aliases.items() if new not in tables.parameters.index}
    for key, members in groups.items():
        term = _term(tables, symbols, key, members)
        expected, dispersion = substitute(term.expected, renamed), substitute(term.dispersion, renamed)
        yield replace(term, expected=expected, dispersion=dispersion)


def _parts(cell: str) -> list[str]:
    return [part.strip() for part in cell.split(";") if part.strip()]


def _written_out(tables: Tables, symbols: Collection[str], observable: str, key: str, path: Sequence[str] = ()) -> Expr:
    """With the formula of each observable that it names."""
    if observable in path or len(path) > _MOST_NESTED:
        raise faulty(f"the observable '{observable}' is defined by itself, or through too many others")
    place = f"the {key} of {observable}"
    formula = formula_of(str(tables.observables.loc[observable, key]), place)
    others = {name.name for name in names_in(formula) if name.name in tables.observables.index} - set(symbols)
    onward = [*path, observable] if key == "observableFormula" else path
    parts = {name: _written_out(tables, symbols, name, "observableFormula", onward) for name in sorted(others)}
    return _modest(substitute(formula, parts), place)


def _constant(value: Expr) -> float:
    return value.value if isinstance(value, Number) else -_constant(value.children[0])


def _term(tables: Tables, symbols: Collection[str], key: _Group, members: list[tuple[int, list[float]]]) -> Term:
    condition, observable, overrides = key
    about, given, rows = tables.observables.loc[observable], dict(overrides), np.array([at for at, _ in members])
    columns = np.array([numbers for _, numbers in members]).T
    numbers = dict(zip([name for name, value in overrides if value is None], columns, strict=True))
    expected = _written_out(tables, symbols, observable, "observableFormula")
    dispersion = _written_out(tables, symbols, observable, "noiseFormula")
    used = {name.name for formula in (expected, dispersion) for name in names_in(formula)}
    meanings: dict[str, Expr] = {"time": TIME, "t": TIME, "pi": Number(math.pi), "true": Number(1), "false": Number(0)}
    meanings = {name: value for name, value in meanings.items() if name not in symbols}
    for name in sorted(used - {*symbols, *meanings, *given}):
        raise faulty(f"the observable '{observable}' uses '{name}', which has no value in measurement {rows[0] + 1}")
    for name in sorted(given.keys() - used) if tables.version == 1 else ():
        raise faulty(f"measurement {rows[0] + 1} gives a value for {name}, which no formula uses")
    meanings |= {name: value for name, value in given.items() if value is not None}
    scale, noise = cell_of(about, "observableTransformation", "lin"), cell_of(about, "noiseDistribution", "normal")
    if tables.version > 1 and "-" in noise:
        scale, _, noise = noise.partition("-")
    if scale not in ("lin", "log", "log10") or noise not in ("normal", "laplace"):
        choices = "and lin, log or log10" if tables.version == 1 else "or log-normal or log-laplace"
        raise faulty(f"'{observable}' has {noise} noise on the scale {scale}", f"Choose normal or laplace, {choices}.")
    times, measured = (tables.measurements[column].to_numpy(float)[rows] for column in ("time", "measurement"))
    if scale != "lin" and (measured <= 0).any():
        at = rows[measured.argmin()] + 1
        raise faulty(f"measurement {at} is not positive, but '{observable}' takes its logarithm")
    expected, dispersion = substitute(expected, meanings), substitute(dispersion, meanings)
    dispersion = dispersion * math.log(10) if scale == "log10" else dispersion
    family = noise if scale == "lin" else f"log{noise}"
    return Term(condition, expected, dispersion, family, rows, times, measured, numbers)
