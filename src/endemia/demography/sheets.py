"""Tables with a row for each age or group: the sheet, the header, the column of ages and the rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from endemia.demography.labels import is_age
from endemia.errors import InputError
from endemia.prose import listed
from endemia.tables.grids import Grid, Source, grids
from endemia.tables.numbers import MARKS, is_missing, number_in
from endemia.tables.reading import table_under
from endemia.tables.table import Choices, Table, folded

_MOST_TITLES = 60  # rows
_AGE = re.compile(r"\b[aâ]ges?\b|^age|^x$|^alter|^edad|^idade")
_TOTAL = re.compile(r"(grand )?totals?|sum|all( ages| groups)?|overall")
AGE_HINT = (
    "Write an age in years, or a band such as 5-9, [5,10), <1 or 70+. If a spreadsheet has turned a band into a "
    "date, format the column as text and type it again."
)


def is_number(cell: str) -> bool:
    return any(number_in(cell, mark) is not None for mark in MARKS)


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(folded(cell).rstrip(":")))


def names_age(name: str) -> bool:
    return bool(_AGE.search(folded(name)))


def title_of(name: str) -> str:
    """A file's name without its folders."""
    file, bracket, sheet = name.partition("[") if name.endswith("]") else (name, "", "")
    return Path(file).name + bracket + sheet


def some_of(words: Iterable[str], most: int = 6) -> str:
    quoted = [repr(str(word)) for word in dict.fromkeys(words)]
    return listed(quoted) if len(quoted) <= most else f"{', '.join(quoted[: most - 1])} ... {quoted[-1]}"


def only_sheet(sheets: Sequence[Grid], holds_data: Callable[[Grid], bool]) -> Grid:
    found = [grid for grid in sheets if holds_data(grid)] or [grid for grid in sheets if grid.rows][:1] or sheets[:1]
    if len(found) > 1:
        titles = [grid.name.rpartition("[")[2][:-1] for grid in found]
        hint = f'Choose one, as in: --sheet "{titles[0]}"'
        raise InputError("E300", f"the data could be on any of the sheets {some_of(titles)}", hint)
    return found[0]


def find_table(source: Source, is_known: Callable[[str], bool], named: Iterable[str | None], choices: Choices) -> Table:
    """The header is the row with the most names that are known, or that the user has given."""
    given = {folded(name) for name in named if name}

    def header(grid: Grid) -> tuple[int, int]:
        scores = [
            (sum(folded(cell) in given or names_age(cell) or is_known(cell) for cell in cells), sum(map(bool, cells)))
            if sum(map(bool, cells)) > 1
            else (0, 0)
            for cells in grid.rows[:_MOST_TITLES]
        ]
        return (scores.index(max(scores)), max(scores)[0]) if scores else (0, 0)

    def score(grid: Grid) -> int:
        top, names = header(grid)
        return names * (sum(any(map(is_number, cells)) for cells in grid.rows[top + 1 : top + 6]) > 1)

    # A sheet of notes may have a small table too, but with far fewer of the names.
    scores = {grid: score(grid) for grid in grids(source, choices.sheet)}
    grid = only_sheet(list(scores), lambda grid: 2 * scores[grid] >= max(scores.values()) > 0)
    top = header(grid)[0]
    table = table_under(_with_headings(grid, top), top, choices)
    return replace(table, name=title_of(table.name))


def _with_headings(grid: Grid, top: int) -> Grid:
    """Names that repeat, or are blank, take the heading that spans them in the row above: Males qx, Females qx."""
    if not top or sum(map(bool, grid.rows[top - 1])) < 2:
        return grid
    header, heading, names = grid.rows[top], "", []
    counts = Counter(header)
    for name, above in zip(header, (*grid.rows[top - 1], *[""] * len(header)), strict=False):
        heading = above or heading
        names.append(above if not name else f"{heading} {name}".strip() if counts[name] > 1 else name)
    old, new = header, tuple(names)
    return replace(grid, rows=tuple(new if cells == old else cells for cells in grid.rows))


def age_column(table: Table) -> int | None:
    """The first that is called an age and holds ages, or failing that the first that holds bands."""
    called = [at for at, name in enumerate(table.header) if names_age(name)]
    top = table.rows[:200]
    holding = [at for at in range(len(table.header)) if 2 * sum(is_age(cells[at]) for cells in top) >= len(top)]
    banded = [at for at in holding if any(is_age(cells[at]) and not is_number(cells[at]) for cells in top)]
    return next(iter([at for at in called if at in holding] or banded or called), None)


def with_rows(table: Table, rows: Iterable[int]) -> Table:
    kept = list(rows)
    return replace(table, rows=tuple(table.rows[row] for row in kept), lines=tuple(table.lines[row] for row in kept))


def without_margins(table: Table, at: int, is_label: Callable[[str], bool] = is_age) -> Table:
    """Without units, totals and footnotes. A mistyped label is refused, so that no data vanish."""
    fits = {cell: is_label(cell) for cell in {cells[at] for cells in table.rows}}
    kept = [row for row, cells in enumerate(table.rows) if fits[cells[at]]]
    # A last row of totals may add up the ages too. A category called Total would be on other rows as well.
    for column, cell in enumerate(table.rows[kept[-1]] if len(kept) > 2 else ()):
        if is_total(cell) and sum(cells[column] == cell for cells in table.rows) == 1:
            kept = kept[:-1]
            break
    for row, cells in enumerate(table.rows):
        if fits[cells[at]] or any(map(is_total, cells[: at + 1])):
            continue
        is_inside = bool(kept) and kept[0] < row < kept[-1] and sum(map(bool, cells)) > 1
        if is_inside or any(map(is_number, cells)):
            raise table.refusal(row, at, "is not an age" if not is_missing(cells[at]) else "is missing", AGE_HINT)
    if not kept:
        raise InputError("E300", f"{table.name} has no rows with an age in '{table.header[at]}'", AGE_HINT)
    if dropped := sorted(set(table.lines) - {table.lines[row] for row in kept}):
        shown = listed(map(str, dropped[:8])) + ", and more" * (len(dropped) > 8)
        table.note(f"Left out, as totals or remarks: line{'s' * (len(dropped) > 1)} {shown}.")
    table = with_rows(table, kept)
    return replace(table, every_row=table.rows)


def choice_of_rows(table: Table, alike: Sequence[int], but: Sequence[int]) -> str | None:
    """The --where flags that would tell apart rows of the same age, if any would."""
    rows = [table.rows[row] for row in alike]
    differing = [
        at
        for at in range(len(table.header))
        if at not in but and len({cells[at] for cells in rows}) > 1 and not is_missing(rows[-1][at])
    ]
    # A column that names a series has few values, each on many rows.
    naming = [at for at in differing if len({cells[at] for cells in table.rows}) <= len(rows)]
    flags = [f'--where "{table.header[at]}={rows[-1][at]}"' for at in naming]
    return f"{' '.join(flags)} (there are {some_of(cells[naming[0]] for cells in rows)})" if naming else None


def refuse_repeats(table: Table, at: int, keys: Sequence[object], values: Sequence[int]) -> None:
    counts = Counter(keys)
    if alike := next(([row for row, key in enumerate(keys) if key == k] for k in counts if counts[k] > 1), None):
        flags = choice_of_rows(table, alike, [at, *values])
        hint = f"Choose one series, as in: {flags}" if flags else "Keep one row for each, or choose rows with --where."
        raise table.refusal(alike[1], at, f"is in the table {len(alike)} times", hint, "E310")
