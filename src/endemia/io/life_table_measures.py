"""A life table's measures qx, mx, lx and ex: which numbers are which, and the hazards that they give, checked."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from endemia.demography.survival import Tabulated
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import Flag, Hint, InputError, suggest
from endemia.io.tables.age_labels import sex_in
from endemia.io.tables.age_tables import bounds_in, is_width
from endemia.io.tables.cells import folded, is_number
from endemia.io.tables.table import Table
from endemia.prose import number, percent, some_of
from endemia.results import Array

_USABLE = ("qx", "lx", "mx")  # in order of preference: lx is rounded, and mx fixes survival only approximately
_SYMBOL = re.compile(r"(?<![a-z])n?_?([qmle])[_(]?x(,n)?\)?(?![a-z])", re.I)
_WORDS = {
    "qx": re.compile(r"probability of (dying|death)|death probability|probdeath", re.I),
    "mx": re.compile(r"(central )?death ?rate", re.I),
    "lx": re.compile(r"(number of )?survivors|number (of lives|surviving)", re.I),
    "ex": re.compile(r"life expectancy|expectation of life|lifexp", re.I),
}
_UNCERTAINTY = re.compile(r"margin of error|standard (error|deviation)|variance|confidence|\b(m\.e\.|s\.?e|ci)\b", re.I)
_OTHER = re.compile(r"(?<![A-Za-z])n?[dpaLT][_(]?x(?![A-Za-z])")  # columns from which survival is not read
_VALUE = re.compile(r"(obs |fact ?)?(value|valeur|valor|wert)( ?numeric)?|numeric")
# The root of (1 - exp(-h)) / h = 1/2: in a band that nobody outlives, people live half of it on average.
_LAST_BAND = 1.5936242600400399
_MOST_ASSUMED = 0.5  # years of life expectancy that may rest on an assumed tail without a warning
_HIGHEST_RATE = 10  # a year; anything more is per thousand
_LONGEST_LIFE = 120  # years, on average
_MEANINGS = {"qx": "the chance of dying within each band", "mx": "deaths a person a year", "lx": "survivors"}
_SCALED = re.compile(r"[%‰]|per ?cent|thousand|\b1[,. ]?00", re.I)
_ONE_YEAR = re.compile(
    r"(within|in|during|over) (one|1|a|the( next| following| coming)?) year|(?<![\d.,])1 ?q[ (]?x|x ?\+ ?1\b"
    r"|next birthday|\b(one|1|single)[ -]year (death |mortality )?(prob|q|risk|chance)"
)
_ANNUAL = re.compile(r"annual|yearly|\b(per|a|one|1)[ -]year")
_HUMAN = (15, 90)  # years of life expectancy at birth
# Deaths a person a year by age, set well below those of the longest-lived nations.
_LEAST_HAZARD = {82.5: 0.02, 87.5: 0.042, 92.5: 0.085, 97.5: 0.15, 102.5: 0.2}


@dataclass(frozen=True)
class Series:
    measure: str | None  # None if its name does not say
    group: str  # such as a sex
    at: int
    rows: tuple[int, ...]
    name: str


def measure_in(name: str) -> tuple[str | None, str]:
    """The measure that a name holds, and the rest of the name."""
    if _UNCERTAINTY.search(name):
        return None, " ".join(re.findall(r"[^\W_]+", name))
    if found := _SYMBOL.search(name):
        # Lx is the years lived in a band, and M(x) an actuary's commutation column.
        is_other = found[0].endswith(("Lx", "L(x)", "M(x)"))
        measure = None if is_other else found[1].lower() + "x"
    else:
        hits = ((key, hit) for key, words in _WORDS.items() if (hit := words.search(name)))
        measure, found = next(hits, (None, None))
    rest = name.replace(found[0], " ") if found and measure else name
    return measure, " ".join(re.findall(r"[^\W_]+", rest))


def every_series(table: Table, but: list[int]) -> list[Series]:
    others = [at for at in range(len(table.header)) if at not in but]
    numeric = [at for at in others if any(is_number(cells[at]) for cells in table.rows[:50])]
    numeric = [at for at in numeric if not re.fullmatch(r"years?|period|n|(.* )?age", folded(table.header[at]))]
    values = _values(table, numeric)
    for at in (at for at in range(len(table.header)) if at not in numeric):
        named = {cell: measure_in(cell)[0] for cell in dict.fromkeys(table.column(at))}
        if any(named.values()):
            found = []
            for measure in filter(None, dict.fromkeys(named.values())):
                rows = tuple(row for row, cells in enumerate(table.rows) if named[cells[at]] == measure)
                found += [Series(measure, table.header[c], c, rows, f"{table.header[c]} {measure}") for c in values]
            return found
    rows = tuple(range(len(table.rows)))
    found = [Series(*_named(table, at), at, rows, table.header[at]) for at in values]
    titled = {said for title in table.titles if (said := measure_in(title)[0])}
    if len(titled) == 1 and not any(one.measure for one in found):
        (only,) = titled
        table.note(f"By its title, the table holds {only}.")
        return [replace(one, measure=only) for one in found]
    return found


def chosen(table: Table, series: list[Series], column: str | None, measure: str | None) -> Series:
    if measure not in (None, *_USABLE):
        hint = "Choose qx, mx or lx; or 1qx or nqx, for one year or a whole band."
        raise InputError("E013", Hint("cannot use ", Flag("measure"), f" {measure}"), hint)
    found = series if column is None else _called(table, series, column)
    for wanted in [measure] if measure else _USABLE:
        if best := [one for one in found if one.measure == wanted]:
            break
    else:
        unknown = [one for one in found if one.measure is None]
        best = [one for one in unknown if column or not (_OTHER.search(one.name) or _UNCERTAINTY.search(one.name))]
    if not best:
        message = f"{table.name} has no {measure or 'qx, mx or lx'}" + f" in '{column}'" * bool(column)
        hint = "A life table needs the chance of dying (qx), the death rate (mx) or the survivors (lx) at each age."
        raise InputError("E301", message, hint)
    if len(best) > 1:
        names = [one.group or one.name for one in best]
        hint = Hint("Choose one, as in: ", Flag("column", names[-1]))
        if len(set(names)) < len(names):
            hint = Hint("Give each of those columns its own name, and choose one with ", Flag("column"), ".")
        raise InputError("E310", f"{table.name} has several series: {some_of(names)}", hint)
    if best[0].measure is None and re.fullmatch(r"n?[dpaT][_(]?x\)?", best[0].name):
        hint = "Choose the chance of dying (qx), the death rate (mx) or the survivors (lx)."
        raise InputError("E311", f"'{best[0].name}' in {table.name} does not give survival", hint)
    return best[0]


def companion(series: list[Series], main: Series, measure: str) -> Series | None:
    """Another measure of the same people."""
    found = [one for one in series if one.measure == measure]
    named = [one.measure for one in series if one.measure]
    # Where no measure comes twice, the rest of a name only describes it, as in 'Number surviving to age x'.
    if len(set(named)) < len(named) or not main.measure or any(sex_in(one.group)[0] for one in (main, *found)):
        found = [one for one in found if folded(one.group) == folded(main.group)]
    return found[0] if len(found) == 1 else None


def deaths_beside(series: list[Series]) -> Series | None:
    """The dx of a table that has only one."""
    found = [one for one in series if re.search(r"(?<![A-Za-z])n?d[_(]?x(?![A-Za-z])", one.name)]
    return found[0] if len(found) == 1 and sum(one.measure == "qx" for one in series) == 1 else None


def _values(table: Table, numeric: list[int]) -> list[int]:
    """A long table has codes and counts of decimals beside its values, which it may give as text too."""
    if any(_named(table, at)[0] for at in numeric):
        return numeric
    varying = [at for at in numeric if len(set(table.column(at))) > 1] or numeric
    named = [at for at in varying if _VALUE.fullmatch(folded(table.header[at]))]
    return [at for at in named if table.header[at] == table.header[named[0]]] or varying


def _named(table: Table, at: int) -> tuple[str | None, str]:
    found = measure_in(table.header[at])
    return found if found[0] else (measure_in(table.heading(at))[0], found[1])


def _called(table: Table, series: list[Series], column: str) -> list[Series]:
    def singular(text: str) -> str:
        return folded(text).removesuffix("s")

    measure, group = measure_in(column)
    for found in (
        [one for one in series if one.name == column],
        [one for one in series if measure and one.measure == measure and singular(group) in ("", singular(one.group))],
        [one for one in series if singular(column) in (singular(one.name), singular(one.group))],
    ):
        if found:
            return found
    names = [one.group or one.name for one in series]
    hint = Hint(f"It has {some_of(names, 12)}. To choose rows, use ", Flag("where", "COLUMN=VALUE"), ".")
    raise InputError("E301", f"{table.name} has no column '{column}'", suggest(column, names, hint))


@dataclass(frozen=True)
class Column:
    table: Table
    age_at: int
    at: int
    measure: str
    ages: Array  # where each band starts
    values: Array
    end: float | None  # of the last band; None if its label is a plain age

    def refuse(self, faults: Array, fault: str, hint: str) -> None:
        self.table.refuse(faults, self.at, fault, hint, "E311")


def hazards(column: Column, others: Mapping[str, Mapping[float, float]]) -> Tabulated:
    """`others` holds the table's other measures by age. Its mx or ex tells how long the oldest live."""
    ages, widths, rates = column.ages, np.diff(column.ages), _rates(column)
    notes, warnings, end, is_assumed = [], [], math.inf, False
    is_open = column.end == math.inf or (column.end is None and widths[-1] > 1)
    last_width = column.end - ages[-1] if column.end and not is_open else widths[-1]
    mx, ex = (others.get(name, {}).get(ages[-1], math.nan) for name in ("mx", "ex"))
    given = 1 / ex if ex > 0 else mx if 0 < mx <= _HIGHEST_RATE else None  # the death rate of the open band
    if np.isinf(rates[:-1]).any() or (np.isinf(rates[-1]) and not is_open and given is None):
        last = int(np.argmax(np.isinf(rates)))
        width = np.append(widths, last_width)[last]
        ages, rates, end = ages[: last + 1], np.append(rates[:last], _LAST_BAND / width), float(ages[last] + width)
        notes.append(f"Nobody lives beyond {end:g}.")
    elif np.isfinite(rates[-1]) and not (column.measure == "qx" and column.end == math.inf):
        is_assumed = not is_open
        rates[-1] /= last_width if column.measure == "qx" else 1
    elif given is not None:
        rates[-1] = given
    else:
        # Late in life the hazard grows by a steady factor from band to band.
        rise = rates[-2] / rates[-3] if len(rates) > 2 and rates[-3] > 0 and widths[-1] > 1 else 1
        rates[-1], is_assumed = rates[-2] * min(max(rise, 1), 2), True
    if not rates[-1] > 1e-9:
        hint = "Carry the table on to an age at which people die, or end it with lx = 0 or qx = 1."
        raise InputError("E311", f"in {column.table.name}, those who reach {ages[-1]:g} would live for ever", hint)
    if ages[0] > 0:
        message = f"The table starts at age {ages[0]:g}, so nobody is taken to die younger: the life expectancy is the "
        message += f"mean age at death of those who reach {ages[0]:g}. Add a row for age 0 to count earlier deaths."
        warnings.append(Diagnostic(Code.LIFE_TABLE_STARTS_LATE, message))
        ages, rates = np.append(0, ages), np.append(0, rates)
    found = Tabulated(tuple(ages.tolist()), tuple(rates.tolist()), end)
    _require_plausible(column, found)
    if math.isinf(end):
        source = "assumed from the last rows" if is_assumed else "as the table gives it"
        notes.append(f"From age {ages[-1]:g} the death rate stays at {number(rates[-1], 3)} a year, {source}.")
        alive = float(found.survival(ages[-1]))
        if (years := alive / rates[-1]) > _MOST_ASSUMED and (is_assumed or alive > 0.7):
            message = f"The table ends at age {ages[-1]:g} with {percent(alive)} still alive, so {number(years, 3)} "
            message += "years of the life expectancy rest on a constant death rate after that."
            warnings.append(Diagnostic(Code.LIFE_TABLE_ENDS_EARLY, message))
    return replace(found, notes=tuple(notes), warnings=tuple(warnings))


def _require_plausible(column: Column, found: Tabulated) -> None:
    """A wrong column, scale or last row shows in the life expectancy."""
    years, last, name = found.life_expectancy, float(column.ages[-1]), column.table.header[column.at]
    if years > _LONGEST_LIFE:
        alive = percent(float(found.survival(last)))
        hint = f"At {last:g}, {alive} are still alive. Carry the table on to old age, and check that "
    elif last >= 40 and years < last / 10 and found.survival(0.9 * last) < 1e-12 and column.measure != "lx":
        hint = f"Nobody would reach its last age, {last:g}. Check that "
    else:
        return
    reading = f"read as {column.measure}, '{name}' in {column.table.name}"
    hint += f"the column holds {_MEANINGS[column.measure]}."
    if years > _LONGEST_LIFE and column.measure == "qx" and np.diff(column.ages).max() > 1:
        hint = Hint(hint, " If each is for one year, add: ", Flag("measure", "1qx"))
    raise InputError("E311", f"{reading} gives a life expectancy of {number(years, 3)} years", hint)


def _rates(column: Column) -> Array:
    """Infinite where all die. The last is NaN from lx, and from qx is not yet divided by its band's width."""
    values, widths = column.values, np.diff(column.ages)
    advice = "If the column is per 100 or per 1,000, say so in its heading. If it is another measure, name it, as in: "
    scaled = Hint(advice, Flag("measure", "mx" if column.measure == "qx" else "qx"))
    if column.measure == "lx":
        rises = np.append(values[0] == 0, np.diff(values) > 0)
        column.refuse(rises, "cannot be a number of survivors", "Survivors start above 0 and never rise with age.")
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.append(np.log(values[:-1] / values[1:]) / widths, math.nan)
    if column.measure == "mx":
        column.refuse(values > _HIGHEST_RATE, "is too large for a yearly death rate", scaled)
        # Young ages alone can be per 1,000 and yet be low enough to pass.
        if _SCALED.search(name := column.table.heading(column.at)) and column.table.scale(column.at) >= 1:
            hint = "Divide the column to give deaths a person a year, and call it mx."
            raise InputError("E311", f"by its name, '{name}' is not a death rate for one person", hint)
        return values.copy()
    column.refuse(values > 1, "is too large for a probability", scaled)
    # A missing row would spread its neighbour's qx over both bands. In a real table, bands never narrow with age.
    for row in np.flatnonzero(np.diff(widths) < -1e-6)[:1] if column.end is None else ():
        hint = "Add the missing ages. If the bands really are uneven, write them out, as in 5-14."
        raise column.table.refusal(row + 1, column.age_at, f"comes straight after {column.ages[row]:g}", hint, "E310")
    with np.errstate(divide="ignore"):
        return np.asarray(-np.log1p(-values) / np.append(widths, 1))


def is_spaced(column: Column) -> bool:
    """Whether it holds qx at ages that are mostly more than a year apart."""
    return column.measure == "qx" and bool(np.median(np.diff(column.ages)) > 1)


def sign_of_one_year(column: Column, others: Mapping[str, Mapping[float, float]]) -> str | None:
    """What shows that each qx is for one year, if anything does. Numbers outweigh words."""
    table, widths = column.table, np.diff(column.ages)
    lx, mx, dx, ex = (
        np.array([others.get(name, {}).get(age, math.nan) for age in column.ages]) for name in ("lx", "mx", "dx", "ex")
    )
    with np.errstate(all="ignore"):
        own = -np.log1p(-column.values[:-1])
        for name, hazard in (  # the cumulative hazard of each band, by each of the other measures
            ("lx", -np.diff(np.log(lx))),
            ("mx", mx[:-1] * widths),
            ("dx", -np.diff(np.log(dx / column.values))),
            ("ex", np.log((ex[1:] + widths / 2) / (ex[:-1] - widths / 2))),
        ):
            # 0 if the two agree, and 1 if the band has as many times the hazard as it has years.
            powers = (np.log(hazard / own) / np.log(widths))[(widths > 1) & (own > 1e-3)]
            if len(powers := powers[np.isfinite(powers)]) > 1 and -0.4 < (power := np.median(powers)) < 1.6:
                return f"the table's {name}" if power > 0.6 else None
    for at, name in enumerate(table.header):
        if (name == "n" or is_width(name)) and {cells[at].removesuffix(".0") for cells in table.rows[:-1]} == {"1"}:
            return f"the column '{name}'"
    heading = folded(table.heading(column.at))
    naming = [folded(text) for text in (*table.rows[0], *table.titles) if measure_in(text)[0] == "qx"]
    return "its heading" if _ANNUAL.search(heading) or any(map(_ONE_YEAR.search, [heading, *naming])) else None


def from_one_year(column: Column) -> Column:
    """As death rates: for each band if the ages are bands, and otherwise interpolated to every age."""
    table, ages = column.table, column.ages
    column.refuse(column.values > 1, "is too large for a probability", "If it is per 1,000, say so in its heading.")
    count = len(ages) - int(column.values[-1] == 1 and len(ages) > 2)  # a last 1 only closes the table
    column.refuse(column.values[:count] == 1, "leaves nobody for the later ages", "End the table at this row.")
    ages, rates = ages[:count], -np.log1p(-column.values[:count])
    bounds = bounds_in(table, column.age_at)
    if any(1 < high - low < math.inf for low, high in bounds):
        return replace(column, measure="mx", ages=ages, values=rates, end=math.inf)
    every = np.union1d(ages, np.arange(ages[0], ages[-1]))
    first = int(ages[0] == 0)  # infancy says little of the years after it
    filled = np.exp(np.interp(every, ages[first:], np.log(np.maximum(rates[first:], 1e-12))))
    filled[0] = rates[0]
    return replace(column, measure="mx", ages=every, values=filled, end=None)


def implausibilities(column: Column, found: Tabulated, may_be_one_year: bool) -> list[Diagnostic]:
    """Of a mortality that no human population has."""
    years, middles = found.life_expectancy, (column.ages[:-1] + column.ages[1:]) / 2
    old = middles[middles >= min(_LEAST_HAZARD)]
    low = old[found.hazard(old) < np.interp(old, list(_LEAST_HAZARD), list(_LEAST_HAZARD.values()))]
    if column.ages[0] < 50 and (years > _HUMAN[1] or (years < _HUMAN[0] and column.ages[-1] >= 60)):
        finding = f"a life expectancy of {number(years, 3)} years, where nations have {_HUMAN[0]} to {_HUMAN[1]}"
    elif may_be_one_year and len(low) and (len(low) > 1 or low[-1] == old[-1]):
        rate = number(float(found.hazard(low[-1])), 2)
        finding = f"a death rate of only {rate} a year at age {math.floor(low[-1])}, lower than any nation's"
    else:
        return []
    remedy = "Check its measure and its scale, and that the ages are in years."
    if may_be_one_year and years > _HUMAN[0]:
        remedy = "Each qx was taken to be for all the years up to the next age. If it is for one year, add "
        remedy += "--measure 1qx (--life-measure for a serosurvey)."
    return [Diagnostic(Code.LIFE_TABLE_IMPLAUSIBLE, f"'{column.table.header[column.at]}' gives {finding}.", remedy)]
