"""Tables and sentences by stratum: states, contributions to R0, attack rates and declared values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.model.definition import Model
from endemia.model.strata import by_base, split_name
from endemia.model.strata_summary import outlined, tabulated
from endemia.prose import listed, number, percent

_MOST_ROWS = 20


def table_lines(corner: str, rows: Mapping[str, Mapping[str, str]]) -> list[str]:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    cells = [
        [corner, *columns],
        *([label, *(row.get(column, "") for column in columns)] for label, row in rows.items()),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["    " + "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def state_lines(model: Model, state: Mapping[str, float]) -> Iterator[str]:
    for groups, rows in tabulated(model, state).items():
        if groups and len(rows) <= _MOST_ROWS:
            yield from table_lines(
                groups, {label: {k: number(v) for k, v in row.items()} for label, row in rows.items()}
            )


def contribution_rows(r0: ReproductionNumber, most: int | None = None) -> dict[str, dict[str, dict[str, str]]]:
    """Of a group with more than `most` members, only those with the largest shares."""
    tables = {}
    for group, members in r0.contributions.items():
        largest = sorted(members, key=lambda label: -members[label].share)[
            : 5 if len(members) > (most or 1e9) else None
        ]
        tables[group if len(largest) == len(members) else f"{group} (top 5)"] = {
            label: {
                "share of R0": "tied" if math.isnan(part.share) else percent(round(part.share, 4)),
                "share of cases": "tied" if math.isnan(part.cases) else percent(round(part.cases, 4)),
                "infected by one case": "" if part.secondary_cases is None else number(part.secondary_cases),
            }
            for label, part in members.items()
            if label in largest
        }
    return tables


def contribution_lines(r0: ReproductionNumber) -> Iterator[str]:
    for group, rows in contribution_rows(r0, _MOST_ROWS).items():
        yield from table_lines(group, rows)


def attack_rate_text(rates: Mapping[str, float]) -> str:
    if not rates:
        return ""
    is_one_state = len(by_base(rates)) == 1
    shown = {", ".join(split_name(name)[1]) if is_one_state else name: percent(rate) for name, rate in rates.items()}
    if len(shown) > _MOST_ROWS:
        return f" By group, it runs from {percent(min(rates.values()))} to {percent(max(rates.values()))}."
    return f" By group: {listed(f'{rate} of {label}' for label, rate in shown.items())}."


def _all_but_last_label(name: str) -> Sequence[str]:
    return split_name(name)[1][:-1]


def listed_singly(model: Model, names: Sequence[str]) -> list[str]:
    """Those that `declared` leaves out. A density has a formula, and no value to put in a list."""
    values = model.values
    return [name for name in names if not (model.stratification and "[" in name and name in values)]


def declared(model: Model, every: Sequence[str]) -> list[tuple[str, str, str]]:
    """For each name that has strata: the name, its values or their range, and its meaning."""
    values, singly, found = model.values, set(listed_singly(model, every)), []
    for names in by_base(name for name in every if name not in singly).values():
        numbers = [values[name] for name in names]
        rows = [", ".join(number(values[name], 5) for name in row) for _, row in groupby(names, _all_but_last_label)]
        text = rows[0] if len(rows) == 1 else ", ".join(f"[{row}]" for row in rows)
        if len(set(numbers)) == 1:
            text = f"all {number(numbers[0], 5)}"
        elif len(numbers) > _MOST_ROWS:
            text = f"{len(numbers):,} values from {number(min(numbers))} to {number(max(numbers))}"
        found.append((outlined(model, names[:1])[0], text, model.declared[names[0]].note))
    return found
