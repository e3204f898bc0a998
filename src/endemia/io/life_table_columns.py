"""Which numbers of a life table are which: qx, mx, lx and ex, in columns or in rows, for one group or several."""

import re
from dataclasses import dataclass, replace

from endemia.errors import Flag, Hint, InputError, suggest
from endemia.io.tables.age_labels import sex_in
from endemia.io.tables.cells import folded, is_number
from endemia.io.tables.table import Table
from endemia.prose import some_of

_USABLE = ("qx", "lx", "mx")  # in order of preference: lx is rounded, and mx fixes survival only approximately
_SYMBOL = re.compile(r"(?<![a-z])n?_?([qmle])[_(]?x(,n)?\)?(?![a-z])", re.I)
_WORDS = {
    "qx": re.compile(r"probability of (dying|death)|death probability|probdeath", re.I),
    "mx": re.compile(r"(central )?death ?rate", re.I),
    "lx": re.compile(r"(number of )?survivors|number (of lives|surviving)", re.I),
    "ex": re.compile(r"life expectancy|expectation of life|lifexp", re.I),
}
_UNCERTAINTY = re.compile(r"margin of error|standard (error|deviation)|variance|confidence|\b(m\.e\.|s\.?e|ci)\b", re.I)
_VALUE = re.compile(r"(obs |fact ?)?(value|valeur|valor|wert)( ?numeric)?|numeric")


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
        measure, found = next(
            ((key, hit) for key, words in _WORDS.items() if (hit := words.search(name))), (None, None)
        )
    rest = name.replace(found[0], " ") if found and measure else name
    return measure, " ".join(re.findall(r"[^\W_]+", rest))


def every_series(table: Table, but: list[int]) -> list[Series]:
    others = [at for at in range(len(table.header)) if at not in but]
    top = table.rows[:50]
    numeric = [at for at in others if any(is_number(cells[at]) for cells in top)]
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
        raise InputError(
            "E013",
            Hint("cannot use ", Flag("measure"), f" {measure}"),
            "Choose qx, mx or lx; or 1qx or nqx, for one year or a whole band.",
        )
    found = series if column is None else _called(table, series, column)
    for wanted in [measure] if measure else _USABLE:
        if best := [one for one in found if one.measure == wanted]:
            break
    else:
        best = [one for one in found if one.measure is None and (column or not _is_other(one.name))]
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


def _is_other(name: str) -> bool:
    """Whether it names a column of a life table from which survival is not read."""
    return bool(re.search(r"(?<![A-Za-z])n?[dpaLT][_(]?x(?![A-Za-z])", name) or _UNCERTAINTY.search(name))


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
    hint = suggest(
        column,
        names,
        Hint(f"It has {some_of(names, 12)}. To choose rows, use ", Flag("where", "COLUMN=VALUE"), "."),
    )
    raise InputError("E301", f"{table.name} has no column '{column}'", hint)
