"""A PEtab problem's measurements and observables, as formulas for the two arguments of an observation family."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from endemia.inference.petab.tables import Tables, faulty
from endemia.io.sbml.documents import too_large
from endemia.io.sbml.mathml import TIME, applied
from endemia.ir.expression import Call, Expr, Name, Number, Operation, as_expr, names_in, rewrite, substitute, walk
from endemia.model.formula_parser import read_formula
from endemia.results import Array

_ALIASES = {"log": "ln", "pow": "power", "ceil": "ceiling"}
_MOST_PARTS, _MOST_NESTED = 20_000, 20
_BASES = {"log10": 10, "log2": 2}
_Overrides: TypeAlias = tuple[tuple[str, Expr | None], ...]  # None for a number, which may differ from row to row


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
        return list(
            dict.fromkeys(name.name for formula in (self.expected, self.dispersion) for name in names_in(formula))
        )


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
    if "!" in text or "||" in text:
        _require_plain_logic(text, place)
    return formula


def _require_plain_logic(text: str, place: str) -> None:
    """PEtab reads a || b && c as (a || b) && c, and !a < b as (!a) < b, which few writers would expect."""
    while found := re.search(r"\(([^()]*)\)", text) or re.fullmatch(r"([^()]+)", text):
        if re.search(r"\|\|[^,]*&&|!(?!=)[^,&|]*[-+*/<>=]", found[1]):
            raise faulty(f"{place} can be read in two ways", "Put brackets around the parts of !, && and ||.")
        text = "" if found[0] == found[1] else text.replace(found[0], "x", 1)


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
    groups: dict[tuple[str, str, _Overrides], list[tuple[int, list[float]]]] = {}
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
        key: _Overrides = tuple((name, value if isinstance(value, Name) else None) for name, value in given.items())
        numbers = [_constant(value) for value in given.values() if not isinstance(value, Name)]
        groups.setdefault((experiment, observable, key), []).append((at, numbers))
    renamed: dict[str, Expr] = {
        alias: Name(own) for alias, own in aliases.items() if alias not in tables.parameters.index
    }
    for (experiment, observable, key), members in groups.items():
        rows = np.array([at for at, _ in members])
        columns = np.array([numbers for _, numbers in members]).T
        numbers_by_name = dict(zip([name for name, value in key if value is None], columns, strict=True))
        term = _term(tables, symbols, experiment, observable, dict(key), rows, numbers_by_name)
        yield replace(
            term, expected=substitute(term.expected, renamed), dispersion=substitute(term.dispersion, renamed)
        )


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


def _term(
    tables: Tables,
    symbols: Collection[str],
    condition: str,
    observable: str,
    given: dict[str, Expr | None],
    rows: Array,
    numbers: dict[str, Array],
) -> Term:
    about = tables.observables.loc[observable]
    expected, dispersion = (
        _written_out(tables, symbols, observable, key) for key in ("observableFormula", "noiseFormula")
    )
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
        raise faulty(
            f"measurement {rows[measured.argmin()] + 1} is not positive, but '{observable}' takes its logarithm"
        )
    expected, dispersion = substitute(expected, meanings), substitute(dispersion, meanings)
    dispersion = dispersion * math.log(10) if scale == "log10" else dispersion
    return Term(
        condition, expected, dispersion, noise if scale == "lin" else f"log{noise}", rows, times, measured, numbers
    )
