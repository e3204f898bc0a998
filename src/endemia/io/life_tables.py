"""Reading life tables as publishers lay them out; and mortality from a law instead."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from endemia.demography.stable_population import Demography, Fertility, demography_of
from endemia.demography.survival import Tabulated, as_mortality, named_law
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import Flag, Hint, InputError, clash
from endemia.io.life_table_measures import (
    Column,
    Series,
    chosen,
    companion,
    deaths_beside,
    every_series,
    from_one_year,
    hazards,
    implausibilities,
    is_spaced,
    measure_in,
    sign_of_one_year,
)
from endemia.io.populations import read_fertility
from endemia.io.tables.age_tables import (
    age_column,
    bounds_in,
    edge_columns,
    edges_in,
    find_table,
    in_order_of_age,
    is_width,
    rows_by_age,
    with_ages_down,
)
from endemia.io.tables.cells import scale_in
from endemia.io.tables.grids import Source
from endemia.io.tables.reading import GivenWhere, where_of
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.prose import number, percent, some_of

_MOST_YEARS_APART, _MOST_SURVIVAL_APART = 0.3, 0.005  # before the table is said to disagree with itself
_MOST_APART_BY_RATES = 0.05  # of births: mx fixes survival only roughly in a wide band


def life_table(
    source: Source,
    column: str | None = None,
    where: GivenWhere | None = None,
    sheet: str | None = None,
    *,
    measure: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    growth: float | None = None,
    fertility: "Source | Mapping[str, float] | None" = None,
    female_share: float | None = None,
    edges: Iterable[float] | None = None,
) -> Demography:
    """Survival, life expectancy and the stable population, from a life table as its publisher laid it out.

    Args:
        source: Text or a workbook, complete or abridged, with qx, lx or mx by age.
        column: A column, or a heading over several, such as a sex.
        where: The rows to keep, as in {"year": 2019}.
        sheet: The sheet of a workbook.
        measure: What to read. 1qx says that each qx is for one year, and nqx that it is for its whole band.
        decimal, encoding: The decimal mark, and the code page of a file that is not in Unicode.
        growth: The stable population's growth a year: 0.02 for 2%. It is 0 by default.
        fertility: Births a woman a year by age, as in {"20-29": 0.1}. They set the growth, by the Euler-Lotka equation.
        female_share: The share of those births that are girls; 0.488 by default.
        edges: The edges of the age bands in the result's tables.

    Returns:
        Demography: With `life_expectancy`, `survival(ages)` and `shares(edges)`. Its `notes` say how the table was
        read.

    Example:
        >>> women = endemia.life_table("life.csv", "female", growth=0.01)  # doctest: +SKIP
    """
    table = read_life_table(source, column, where, sheet, measure=measure, decimal=decimal, encoding=encoding)
    return demography_of(table, growth, _fertility(fertility, growth, female_share), female_share, edges)


def mortality(
    law: Any,
    *,
    growth: float | None = None,
    fertility: "Source | Mapping[str, float] | None" = None,
    female_share: float | None = None,
    edges: Iterable[float] | None = None,
    **values: float,
) -> Demography:
    """Survival, life expectancy and the stable population, from a law of mortality.

    Args:
        law: A frozen SciPy distribution of lifetimes in years, a lifespan that is the same for all, or one of type1
            (lifespan), type2 (lifespan), gompertz-makeham (a, b, c), siler (a1, b1, a2, a3, b3) and weibull (shape,
            scale).
        growth: The stable population's growth a year: 0.02 for 2%. It is 0 by default.
        fertility: Births a woman a year by age, as in {"20-29": 0.1}. They set the growth, by the Euler-Lotka equation.
        female_share: The share of those births that are girls; 0.488 by default.
        edges: The edges of the age bands in the result's tables.
        **values: The parameters of a named law, with times in years and rates per year.

    Returns:
        Demography: As from `life_table`.

    Example:
        >>> round(endemia.mortality("type2", lifespan=70).median_lifetime, 1)
        48.5
    """
    if values and not isinstance(law, str):
        raise InputError("E312", f"only a named law takes '{next(iter(values))}'", "Set it in the distribution.")
    found = named_law(law, **values) if isinstance(law, str) else as_mortality(law)
    return demography_of(found, growth, _fertility(fertility, growth, female_share), female_share, edges)


def _fertility(
    source: "Source | Mapping[str, float] | None", growth: float | None, female_share: float | None
) -> Fertility | None:
    if source is None and female_share is not None:
        raise InputError("E013", "--female-share is for a fertility schedule", "Add --fertility, or leave it out.")
    if source is not None and growth is not None:
        raise clash("a growth rate", "a fertility schedule", "Give one: fertility sets the growth rate.")
    return None if source is None else read_fertility(source)


def read_life_table(
    source: Source,
    column: str | None = None,
    where: GivenWhere | None = None,
    sheet: str | None = None,
    *,
    measure: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tabulated:
    """Only the mortality. The arguments are those of `life_table`."""
    where = where_of(where)
    table = find_table(source, _names_measure, [column], where, Choices(sheet, decimal, encoding=encoding))
    table = with_ages_down(table, "value", [column])
    if (at := age_column(table, [at for at, name in enumerate(table.header) if _names_measure(name)])) is None:
        hint = f"Call that column 'age'. Its columns are {some_of(table.header, 12)}."
        raise InputError("E301", f"{table.name} has no column of ages", hint)
    named = [one for one, name in enumerate(table.header) if _names_measure(name) or name == column or is_width(name)]
    pair = edge_columns(table, at, named)
    at = pair[0] if pair else at
    table = rows_by_age(table, at, pair, where)
    series = every_series(table, [at, *(pair or ()), *map(table.position, where)])
    span, measure = (measure, "qx") if measure in ("1qx", "nqx") else (None, measure)
    main = chosen(table, series, column, measure)
    values = [one.at for one in series]
    read = _column(table, at, main, values, measure)
    others = {}
    for name in ("mx", "lx", "ex", *["dx"] * is_spaced(read)):
        if other := deaths_beside(series) if name == "dx" else companion(series, main, name):
            part = in_order_of_age(table.with_rows(other.rows), at, values)
            numbers = replace(part, notes=[], warnings=[]).as_written(other.at) * _scale(part, other, name)
            others[name] = {low: one for (low, _), one in zip(bounds_in(part, at), numbers.tolist(), strict=True)}
    sign = sign_of_one_year(read, others) if span is None and is_spaced(read) else None
    survivors = companion(series, main, "lx") if sign and measure is None else None
    if sign:
        how = "Survival is read from lx instead" if survivors else "The years between are filled in from those given"
        message = f"By {sign}, '{main.name}' is the chance of dying in one year, though the ages are further apart."
        table.warn(Code.ONE_YEAR_QX, f"{message} {how}. If each is for its whole band, add --measure nqx.")
    if survivors:
        main, read = survivors, _column(table, at, survivors, values, None)
    name = ", ".join([table.name, main.name, *(f"{key} {value}" for key, value in where.items())])
    kind = "complete" if np.diff(read.ages).max() <= 1 else "abridged"
    notes = [f"Read {read.measure} from {name}: {kind}, ages {read.ages[0]:g} to {read.ages[-1]:g}."]
    if not survivors and (sign or (span == "1qx" and np.diff(read.ages).max() > 1)):
        read = from_one_year(read)
        notes.append("Each qx is for one year. Between single ages, the death rate changes by a steady factor a year.")
    elif span is None and is_spaced(read) and read.end is None and not others:
        notes.append("Each qx is taken for all the years up to the next age. If it is for one year, add --measure 1qx.")
    found = hazards(read, others)
    published = others.get("ex", {}).get(0, math.nan)
    found = replace(found, name=name, published=published if math.isfinite(published) else None)
    doubts = implausibilities(read, found, span is None and is_spaced(read))
    conflict = _disagreement(read, found, others.get("lx", {}), others.get("mx", {}))
    conflicts = [Diagnostic(Code.LIFE_TABLE_INCONSISTENT, conflict)] if conflict else []
    warnings = (*table.warnings, *found.warnings, *conflicts, *doubts)
    return replace(found, notes=(*notes, *table.notes, *found.notes), warnings=warnings)


def _names_measure(name: str) -> bool:
    return bool(measure_in(name)[0])


def _scale(table: Table, series: Series, measure: str) -> float:
    """Of a rate or a probability, by its heading or by the words that name its measure."""
    if measure not in ("qx", "mx"):
        return 1
    naming = [text for text in (*table.rows[0], *table.titles) if measure_in(text)[0] == measure]
    is_named = _names_measure(table.heading(series.at))
    return min(1, table.scale(series.at), *([] if is_named else map(scale_in, naming[:1])))


def _column(table: Table, at: int, series: Series, values: list[int], measure: str | None) -> Column:
    table = in_order_of_age(table.with_rows(series.rows), at, values)
    numbers = table.as_written(series.at)
    # One sex's column may stop before the other's.
    count = int(np.flatnonzero(np.isfinite(numbers)).max(initial=-1)) + 1
    if count < 2:
        message = f"{table.name} has '{series.name}' for fewer than two ages"
        raise InputError("E311", message, "Give a row for each age.")
    table, numbers = table.with_rows(range(count)), numbers[:count]
    table.refuse(~(numbers >= 0), series.at, "is missing or negative", "Give a number for every age.", "E311")
    edges = edges_in(table, at)
    if (measure := measure or series.measure) is None:
        # Survivors start from a round number and never rise. Nothing tells qx from mx.
        if not (numbers[0] >= 1 and math.log10(numbers[0]).is_integer() and (np.diff(numbers) <= 0).all()):
            advice = "Say whether it is qx (the chance of dying), mx (the death rate) or lx (survivors), as in: "
            message = f"cannot tell what '{series.name}' in {table.name} measures"
            raise InputError("E310", message, Hint(advice, Flag("measure", "qx")))
        measure = "lx"
        table.note(f"'{series.name}' is taken to count survivors, as it falls from {number(numbers[0])}.")
    if (scale := _scale(table, series, measure)) != 1:
        numbers = numbers * scale
        table.note(f"'{series.name}' is per {1 / scale:,.0f}, and is divided by that.")
    last = bounds_in(table, at)[-1]
    return Column(table, at, series.at, measure, np.array(edges[:-1]), numbers, None if last[0] == last[1] else last[1])


def _disagreement(read: Column, found: Tabulated, lx: dict[float, float], mx: dict[float, float]) -> str | None:
    """Between what was read and the table's other measures."""
    hint = "Check that no row is missing or mistyped, and that each qx is for its whole band."
    if found.published is not None and abs(found.life_expectancy - found.published) > _MOST_YEARS_APART:
        theirs, ours = number(found.published), number(found.life_expectancy)
        return f"The table gives a life expectancy of {theirs} years, but its rates give {ours}. {hint}"
    if lx.get(0, 0) > 0:
        gap = np.nanmax(np.abs(found.survival(list(lx)) - np.array(list(lx.values())) / lx[0]))
        if gap > _MOST_SURVIVAL_APART:
            return f"The table's survivors differ from what its rates give, by up to {percent(gap)} of births. {hint}"
    rates = np.array([mx.get(age, math.nan) for age in read.ages[:-1]])
    gaps = np.abs(np.exp(-np.cumsum(rates * np.diff(read.ages))) - found.survival(read.ages[1:]))
    if read.measure == "qx" and (gaps > _MOST_APART_BY_RATES).any():
        message = f"Survival by the table's qx and by its mx differs by up to {percent(np.nanmax(gaps))} of births."
        return f"{message} The qx is used; --measure mx reads the other."
    return None
