"""What is done to the model, and when. A condition of format 1 is an experiment with one period."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from endemia.inference.petab.tables import Tables, beyond, faulty
from endemia.inference.petab.terms import cell_of, formula_of, value_of
from endemia.io.sbml.contents import Contents
from endemia.io.sbml.mathml import TIME
from endemia.ir.expression import Expr, Name, Number, names_in, substitute

Changes: TypeAlias = dict[str, Expr]  # by the model's id
AS_IT_IS = "default"  # the experiment of the measurements that name none


@dataclass(frozen=True)
class Experiment:
    name: str
    before: Changes | None  # of its pre-equilibration
    periods: tuple[tuple[float, Changes], ...]  # each with its start, in order

    @property
    def targets(self) -> set[str]:
        return {*(self.before or {}), *(target for _, changes in self.periods for target in changes)}


def aliases_of(tables: Tables, contents: Contents) -> dict[str, str]:
    """The model's id for each id of the mapping table."""
    found = {}
    for alias, row in tables.mapping.iterrows():
        given = cell_of(row, "modelEntityId")
        if given and given != alias:
            found[str(alias)] = own = contents.locals.get(given, given)
            if own not in contents.symbols:
                raise faulty(f"the mapping table maps '{alias}' to '{given}', which is not in the model")
            if alias in contents.symbols:
                raise faulty(f"the mapping table maps '{alias}' to '{given}', but the model has its own '{alias}'")
    for own, count in Counter(found.values()).items():
        if count > 1:
            raise faulty(f"the mapping table has several ids for '{own}'", "Keep one of them.")
    return found


def experiments_of(
    tables: Tables, symbols: Collection[str], aliases: Mapping[str, str]
) -> tuple[dict[str, Experiment], list[str]]:
    """All that the tables define, and the name of each measurement's. `symbols` are the ids that a value may use."""
    return _from_conditions(tables, symbols) if tables.version == 1 else _from_experiments(tables, symbols, aliases)


def _from_conditions(tables: Tables, symbols: Collection[str]) -> tuple[dict[str, Experiment], list[str]]:
    changes = {
        str(name): {
            str(column): value_of(cell, symbols, f"the condition '{name}'")
            for column, cell in row.dropna().items()
            if column != "conditionName"
        }
        for name, row in tables.conditions.iterrows()
    }
    rows = tables.measurements.to_dict("records")
    pairs = [(cell_of(row, "preequilibrationConditionId"), cell_of(row, "simulationConditionId")) for row in rows]
    for at, pair in enumerate(pairs, 1):
        for name in (name for name in pair if name and name not in changes):
            raise faulty(f"measurement {at} refers to '{name}', which is not in the table of conditionIds")
    uses = Counter(condition for _, condition in set(pairs))
    names = {(first, then): f"{then} after {first}" if first and uses[then] > 1 else then for first, then in pairs}
    found = {name: Experiment(name, None, ((0.0, own),)) for name, own in changes.items()}
    found |= {
        name: Experiment(name, changes.get(first), ((0.0, changes[then]),)) for (first, then), name in names.items()
    }
    return found, [names[pair] for pair in pairs]


def _from_experiments(
    tables: Tables, symbols: Collection[str], aliases: Mapping[str, str]
) -> tuple[dict[str, Experiment], list[str]]:
    conditions, found = _long_conditions(tables, symbols, aliases), {}
    for name, rows in tables.experiments.groupby("experimentId", sort=False):
        periods: dict[float, Changes] = {}
        for row in rows.sort_values("time", kind="stable").to_dict("records"):
            condition, changes = cell_of(row, "conditionId"), periods.setdefault(row["time"], {})
            if row["time"] == math.inf:
                raise faulty(f"a period of the experiment '{name}' starts at inf", "Pre-equilibration is at -inf.")
            if condition and condition not in conditions:
                raise faulty(f"the experiment '{name}' refers to '{condition}', which is not in the condition table")
            for target in sorted(changes.keys() & conditions.get(condition, {}).keys()):
                raise faulty(f"the experiment '{name}' sets '{target}' twice at time {row['time']:g}")
            changes |= conditions.get(condition, {})
        for target, value in next(iter(periods.values())).items():
            for used in (used.name for used in names_in(value) if used != TIME):
                if used not in tables.parameters.index:
                    what = f"the first period of '{name}' sets '{target}' from '{used}'"
                    raise faulty(f"{what}, which is not in the parameter table", "Use that table's ids and numbers.")
        before = periods.pop(-math.inf, None)
        found[str(name)] = Experiment(str(name), before, tuple(periods.items()) or ((0.0, {}),))
    names = [cell_of(row, "experimentId") for row in tables.measurements.to_dict("records")]
    for at, own in enumerate(names, 1):
        if own and own not in found:
            raise faulty(f"measurement {at} refers to '{own}', which is not in the experiment table")
    plain = AS_IT_IS
    while plain in found:
        plain += "_"
    return found | {plain: Experiment(plain, None, ((0.0, {}),))}, [own or plain for own in names]


def _long_conditions(tables: Tables, symbols: Collection[str], aliases: Mapping[str, str]) -> dict[str, Changes]:
    meanings: dict[str, Expr] = {"time": TIME, "true": Number(1), "false": Number(0)}
    meanings |= {alias: Name(own) for alias, own in aliases.items() if alias not in tables.parameters.index}
    known, found = {*symbols, *meanings, *tables.conditions["targetId"]}, dict[str, Changes]()
    for row in tables.conditions.to_dict("records"):
        name, given = row["conditionId"], row["targetId"]
        target, changes = aliases.get(given, given), found.setdefault(name, {})
        if given in tables.parameters.index:
            raise faulty(f"'{given}' is in both the parameter table and the condition table", "Keep it in one.")
        if target in changes:
            raise faulty(f"the condition '{name}' sets '{given}' twice")
        value = formula_of(str(row["targetValue"]), f"the value of {given} in the condition '{name}'")
        for used in (used.name for used in names_in(value) if used.name not in known):
            if used in ("inf", *tables.observables.index):
                raise beyond(f"'{used}' in the condition '{name}'", "Use finite numbers, and the model's ids.")
            raise faulty(f"the condition '{name}' uses '{used}', which is in neither the model nor the parameter table")
        changes[target] = substitute(value, meanings)
    return found
