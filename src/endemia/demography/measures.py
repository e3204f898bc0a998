"""Which numbers of a life table are which: qx, mx, lx and ex, in columns or in rows, for one group or several."""

import re
from dataclasses import dataclass

from endemia.demography import sheets
from endemia.errors import InputError, suggest
from endemia.tables.table import Table, folded

USABLE = ("qx", "lx", "mx")  # in order of preference: lx is rounded, and mx fixes survival only approximately
_SYMBOL = re.compile(r"(?<![a-z])n?_?([qmle])[_(]?x(,n)?\)?(?![a-z])", re.I)
_WORDS = {
    "qx": re.compile(r"probability of (dying|death)|death probability", re.I),
    "mx": re.compile(r"(central )?death rate", re.I),
    "lx": re.compile(r"(number of )?survivors|number (of lives|surviving)", re.I),
    "ex": re.compile(r"life expectancy|expectation of life", re.I),
}


@dataclass(frozen=True)
class Series:
    measure: str | None  # None if its name does not say
    group: str  # such as a sex
    at: int
    rows: tuple[int, ...]
    name: str


def measure_in(name: str) -> tuple[str | None, str]:
    """The measure that a name holds, and the rest of the name."""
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
    numeric = [at for at in others if any(sheets.is_number(cells[at]) for cells in top)]
    numeric = [at for at in numeric if not re.fullmatch(r"years?|period|n|(.* )?age", folded(table.header[at]))]
    for at in (at for at in range(len(table.header)) if at not in numeric):
        named = {cell: measure_in(cell)[0] for cell in dict.fromkeys(cells[at] for cells in table.rows)}
        if any(named.values()):
            found = []
            for measure in filter(None, dict.fromkeys(named.values())):
                rows = tuple(row for row, cells in enumerate(table.rows) if named[cells[at]] == measure)
                found += [Series(measure, table.header[c], c, rows, f"{table.header[c]} {measure}") for c in numeric]
            return found
    rows = tuple(range(len(table.rows)))
    return [Series(*measure_in(table.header[at]), at, rows, table.header[at]) for at in numeric]


def chosen(table: Table, series: list[Series], column: str | None, measure: str | None) -> Series:
    if measure not in (None, *USABLE):
        raise InputError("E013", f"cannot use --measure {measure}", "Choose qx, mx or lx.")
    found = series if column is None else _called(table, series, column)
    for wanted in [measure] if measure else USABLE:
        if best := [one for one in found if one.measure == wanted]:
            break
    else:
        best = [one for one in found if one.measure is None]
    if not best:
        message = f"{table.name} has no {measure or 'qx, mx or lx'}" + f" in '{column}'" * bool(column)
        hint = "A life table needs the chance of dying (qx), the death rate (mx) or the survivors (lx) at each age."
        raise InputError("E301", message, hint)
    if len(best) > 1:
        names = [one.group or one.name for one in best]
        hint = f'Choose one, as in: --column "{names[-1]}"'
        if len(set(names)) < len(names):
            hint = "Give each of those columns its own name, and choose one with --column."
        raise InputError("E310", f"{table.name} has several series: {sheets.some_of(names)}", hint)
    return best[0]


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
    hint = suggest(column, names, f"It has {sheets.some_of(names, 12)}. To choose rows, use --where COLUMN=VALUE.")
    raise InputError("E301", f"{table.name} has no column '{column}'", hint)


def companion(series: list[Series], main: Series, measure: str) -> Series | None:
    """Another measure of the same people."""
    found = [one for one in series if one.measure == measure and folded(one.group) == folded(main.group)]
    return found[0] if len(found) == 1 else None
