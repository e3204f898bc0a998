"""The rows of a PEtab problem's tables, as formulas for what is expected and for its spread."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from endemia.exchange.functions import applied, call
from endemia.exchange.mathml import TIME
from endemia.exchange.refusals import too_large
from endemia.inference.petab.tables import Tables, beyond, faulty
from endemia.model.expression import Call, Expr, Name, Number, Operation, as_expr, names_in, rewrite, substitute, walk
from endemia.model.reading import read_formula
from endemia.results import Array

_ALIASES = {"log": "ln", "pow": "power", "ceil": "ceiling"}
_MOST_PARTS = 20_000
_BASES = {"log10": 10, "log2": 2}
_DIVISORS = {"log": 1.0, "log10": math.log(10)}
_Overrides: TypeAlias = tuple[tuple[str, Expr | None], ...]  # None for a number, which may differ from row to row


@dataclass(frozen=True, eq=False)
class Term:
    """Measurements of one kind under one condition, or with no condition a prior."""

    condition: str | None
    expected: Expr
    spread: Expr
    scale: str  # lin, log or log10: where the noise is added
    is_laplace: bool
    rows: Array  # in the measurement table
    times: Array
    measured: Array
    numbers: dict[str, Array]  # what each row gives the formulas' placeholders

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name.name for formula in (self.expected, self.spread) for name in names_in(formula)))

    def scaled(self, values: Array) -> Array:
        return values if self.scale == "lin" else np.log(values) / _DIVISORS[self.scale]

    def stretch(self, values: Array) -> Array:
        """The slope of `scaled`."""
        return np.ones_like(values) if self.scale == "lin" else 1 / (values * _DIVISORS[self.scale])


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


def _formula(text: str, place: str) -> Expr:
    def rule(part: Expr) -> Expr | None:
        if isinstance(part, Call) and part.head != "delay":
            args = [rewrite(arg, rule) for arg in part.args]
            if part.head in _BASES or (part.head == "log" and len(args) == 2):
                return applied("log", [Number(_BASES[part.head]), *args] if part.head in _BASES else args[::-1], place)
            return applied(_ALIASES.get(part.head, part.head), args, place)
        if not isinstance(part, Number | Name | Operation):
            raise faulty(f"cannot read {place}: {text}")
        return None

    plain = re.sub(r"!(?!=)", " not ", text.replace("&&", " and ").replace("||", " or "))
    formula = rewrite(read_formula(plain, place), rule)
    if next(islice(walk(formula), _MOST_PARTS, None), None) is not None:
        raise too_large(f"written out, {place} has more than {_MOST_PARTS:,} parts")
    return formula


def _cell(row: Any, column: str, default: str = "") -> str:
    return default if pd.isna(row.get(column)) else str(row[column])


def measured_terms(tables: Tables, symbols: Collection[str]) -> Iterator[Term]:
    """`symbols` are the ids of the model and of the parameter table."""
    groups: dict[tuple[str, str, _Overrides], list[tuple[int, list[float]]]] = {}
    for at, row in enumerate(tables.measurements.to_dict("records")):
        observable, condition, place = row["observableId"], row["simulationConditionId"], f"measurement {at + 1}"
        if _cell(row, "preequilibrationConditionId") or row["time"] == math.inf:
            what = "pre-equilibration" if row["time"] < math.inf else "a measurement at steady state"
            raise beyond(f"{what} ({place})", "Give starting values in the condition table, and finite times.")
        if row["time"] < 0 or not math.isfinite(row["measurement"]):
            raise faulty(f"{place} is before time 0, or is not finite")
        for name, table in ((observable, tables.observables), (condition, tables.conditions)):
            if name not in table.index:
                raise faulty(f"{place} refers to '{name}', which is not in the table of {table.index.name}s")
        given = {
            f"{kind}Parameter{k}_{observable}": value_of(part.strip(), symbols, place)
            for kind in ("observable", "noise")
            for k, part in enumerate(filter(None, _cell(row, f"{kind}Parameters").split(";")), 1)
        }
        key: _Overrides = tuple((name, value if isinstance(value, Name) else None) for name, value in given.items())
        numbers = [_constant(value) for value in given.values() if not isinstance(value, Name)]
        groups.setdefault((condition, observable, key), []).append((at, numbers))
    for (condition, observable, key), members in groups.items():
        rows = np.array([at for at, _ in members])
        columns = np.array([numbers for _, numbers in members]).T
        numbers_by_name = dict(zip([name for name, value in key if value is None], columns, strict=True))
        yield _term(tables, symbols, condition, observable, dict(key), rows, numbers_by_name)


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
    expected, spread = (
        _formula(str(about[key]), f"the {key} of {observable}") for key in ("observableFormula", "noiseFormula")
    )
    if observable not in symbols:
        spread = substitute(spread, {observable: expected})
    used = {name.name for formula in (expected, spread) for name in names_in(formula)}
    meanings: dict[str, Expr] = {"time": TIME, "t": TIME, "pi": Number(math.pi), "true": Number(1), "false": Number(0)}
    meanings = {name: value for name, value in meanings.items() if name not in symbols}
    for name in sorted(used - {*symbols, *meanings, *given}):
        raise faulty(f"the observable '{observable}' uses '{name}', which has no value in measurement {rows[0] + 1}")
    for name in sorted(given.keys() - used):
        raise faulty(f"measurement {rows[0] + 1} gives a value for {name}, which no formula uses")
    meanings |= {name: value for name, value in given.items() if value is not None}
    scale, noise = _cell(about, "observableTransformation", "lin"), _cell(about, "noiseDistribution", "normal")
    if scale not in ("lin", *_DIVISORS) or noise not in ("normal", "laplace"):
        raise faulty(
            f"'{observable}' has {noise} noise on the scale {scale}", "Choose normal or laplace, and lin, log or log10."
        )
    times, measured = (tables.measurements[column].to_numpy(float)[rows] for column in ("time", "measurement"))
    if scale != "lin" and (measured <= 0).any():
        raise faulty(
            f"measurement {rows[measured.argmin()] + 1} is not positive, but '{observable}' takes its logarithm"
        )
    expected, spread = substitute(expected, meanings), substitute(spread, meanings)
    return Term(condition, expected, spread, scale, noise == "laplace", rows, times, measured, numbers)


def prior_of(name: str, row: Any) -> Term | tuple[float, float] | None:
    """A prior is one more measurement, of the parameter itself; or if it is uniform, a pair of bounds."""
    kind, cell = _cell(row, "objectivePriorType", "parameterScaleUniform"), _cell(row, "objectivePriorParameters")
    if not cell and "niform" in kind:
        return None
    try:
        first, second = map(float, cell.split(";"))
    except ValueError:
        raise faulty(f"the prior of '{name}' needs two numbers, with a semicolon between") from None
    scale = row["parameterScale"] if kind.startswith("parameterScale") else "log" if kind == "logNormal" else "lin"
    if "niform" in kind and not kind.startswith("log"):
        low, high = (end if scale == "lin" else math.exp(min(end * _DIVISORS[scale], 700)) for end in (first, second))
        return low, high
    if kind not in ("normal", "laplace", "logNormal", "parameterScaleNormal", "parameterScaleLaplace"):
        raise beyond(f"the {kind} prior of '{name}'", "Give the prior on the parameter's own scale.")
    if not second > 0:
        raise faulty(f"the prior of '{name}' must have a positive spread")
    # The density of a lognormal value, and not of its logarithm, is a normal curve about its mode.
    centre = first - second**2 * (kind == "logNormal")
    formula = Name(name) if scale == "lin" else call("log", Name(name)) / _DIVISORS[scale]
    return Term(
        None, formula, Number(second), "lin", "aplace" in kind, np.zeros(0, int), np.zeros(1), np.array([centre]), {}
    )
