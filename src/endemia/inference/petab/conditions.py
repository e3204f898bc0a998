"""A PEtab problem's conditions and experiments, and the model under each.

A condition of format 1 is an experiment with one period. The first period's changes are made before the model is
converted, so that every initial assignment follows them. Later periods are events. A pre-equilibration is a model of
its own, whose results are parameters of the one that follows.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from endemia.diagnostics import Code, Diagnostic
from endemia.inference.petab.tables import Tables, beyond, cell_of, faulty, formula_of, value_of
from endemia.io.sbml.contents import Contents, Event, Symbol
from endemia.io.sbml.importing import Sbml
from endemia.io.sbml.mathml import TIME
from endemia.io.sbml.roles import RESERVED
from endemia.ir.expression import Expr, Name, Number, apply, as_expr, names_in, substitute
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.prose import listed

Changes: TypeAlias = dict[str, Expr]  # by the model's id
_UNNAMED = "default"  # the experiment of the measurements that name none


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


def from_conditions(tables: Tables, symbols: Collection[str]) -> tuple[dict[str, Experiment], list[str]]:
    """All that the tables define, and the name of each measurement's. `symbols` are the ids that a value may use."""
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


def from_experiments(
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
    plain = _UNNAMED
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


@dataclass(frozen=True)
class Condition:
    name: str
    model: Model
    quantities: dict[str, Expr]  # what is needed from a run, in the model's own names
    parameters: tuple[str, ...]  # those of the parameter table on which the run depends
    origin: float  # the time on the model's clock at which the tables' is zero
    before: "Condition | None" = None  # its quantities are by the parameters of `model` that take them over
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class Setting:
    """What all experiments share. `values` are the parameter table's, and `aliases` the mapping table's."""

    sbml: Sbml
    values: Mapping[str, float]
    aliases: Mapping[str, str]
    version: int

    def condition(self, experiment: Experiment, observed: Collection[str]) -> Condition:
        """`observed` are the ids that its measurements use."""
        (_, first), *later = experiment.periods
        own, warnings = self._with_table(experiment), list[Diagnostic]()
        contents, before, carried = _changed(own, first), None, set[str]()
        if experiment.before is not None:
            handover = _Handover(self, experiment, own)
            contents, before, carried, warnings = handover.contents, handover.before, handover.live, handover.warnings
        events = [_imposed(time, changes) for time, changes in later if changes]
        contents = replace(contents, events=[*events, *contents.events])
        used = [name.name for event in events for value in event.assignments.values() for name in names_in(value)]
        targets = [target for event in events for target in event.assignments]
        for name in (*observed, *used, *targets):
            if name not in (*contents.symbols, *self.values) and name in experiment.targets:
                raise faulty(f"'{name}' is not in the model, and has no value at the start of '{experiment.name}'")
        for target in targets:
            _require_settable(contents, target)
        wanted = {name: Name(name) for name in sorted(observed) if name in contents.symbols}
        found = self.converted(experiment.name, contents, wanted, carried)
        if self.version > 1:
            changed = [*targets, *(first if before else ())]
            warnings += _left_behind(self.sbml, own, experiment, changed, "keeps its first value, as format 2 says")
        return replace(found, before=before, warnings=tuple(warnings))

    def _with_table(self, experiment: Experiment) -> Contents:
        contents, values = self.sbml.contents, self.values
        given: Changes = {own: Name(alias) for alias, own in self.aliases.items() if alias in values}
        for target in sorted(experiment.targets & {*values, *given}):
            raise faulty(f"'{target}' is in both the parameter table and the condition table", "Keep it in one.")
        periods = [given, experiment.before or {}, *(changes for _, changes in experiment.periods)]
        needed = {used.name for changes in periods for value in changes.values() for used in names_in(value)}
        given |= {own: as_expr(value) for own, value in values.items() if own in contents.symbols or own in needed}
        return _changed(replace(contents, initial_time=experiment.periods[0][0]), given)

    def converted(
        self, name: str, contents: Contents, wanted: Mapping[str, Expr], carried: Collection[str] = ()
    ) -> Condition:
        """The table's values of the ids in `carried` have been overtaken by a pre-equilibration."""
        original = self.sbml.contents.symbols
        kept = {used.name for formula in wanted.values() for used in names_in(formula)}
        kept |= {own for own, symbol in contents.symbols.items() if symbol is not original.get(own)}
        sbml = replace(self.sbml, contents=contents, kept=kept)
        roles = sbml.roles()
        model = sbml.model(roles)
        quantities = {
            own: roles.now(formula)
            for own, formula in wanted.items()
            if own not in self.values or roles.inputs([formula])
        }
        formulas = [*model.formulas, *(part.formula for part in (*model.parameters, *model.states))]
        formulas += [*quantities.values(), *(event.first for event in model.events if isinstance(event.first, Expr))]
        used = {used.name for formula in formulas for used in names_in(formula)} | set(model.state_names)
        parameters = tuple(own for own in self.values if own in used and own not in carried)
        return Condition(name, model, quantities, parameters, system_of(model).start_time - contents.initial_time)


def _changed(contents: Contents, changes: Changes) -> Contents:
    symbols = dict(contents.symbols)
    for own, value in changes.items():
        _require_settable(contents, own)
        symbols[own] = replace(symbols.get(own, Symbol("parameter", None)), start=value)
    return replace(contents, symbols=symbols)


def _imposed(time: float, changes: Changes) -> Event:
    how = {"may_fire_at_start": True, "is_persistent": True, "uses_trigger_values": True, "is_imposed": True}
    trigger = apply(">=", TIME, time)
    return Event(f"period at {time:g}", trigger, changes, delay=None, priority=None, note="", was_true=None, **how)


def _require_settable(contents: Contents, name: str) -> None:
    if name in RESERVED or (name in contents.symbols and contents.symbols[name].rule is not None):
        raise faulty(f"a table gives a value to '{name}', which is a reserved word or has an assignment rule")


def _left_behind(
    sbml: Sbml, contents: Contents, experiment: Experiment, changed: Collection[str], outcome: str
) -> Iterator[Diagnostic]:
    """Constants whose initial assignments use a constant that is changed later, as beta = R0 * gamma does."""
    roles, targets = replace(sbml, contents=contents).roles(), experiment.targets
    constants = {name for name in contents.symbols if not roles.inputs([Name(name)])}
    rules = [part for one in contents.symbols.values() for part in (one.rule, one.derivative) if part is not None]
    used = contents.reached([*(reaction.rate for reaction in contents.reactions), *rules])
    for name, symbol in contents.symbols.items():
        if name in constants - targets and name in used and symbol.kind != "species" and symbol.rule is None:
            starts = contents.reached([] if symbol.start is None else [symbol.start], at_start=True)
            if causes := [own for own in starts if own in changed and own in constants]:
                message = (
                    f"In '{experiment.name}', {listed(causes)} is changed after {name} has been worked out from it by "
                    f"an initial assignment; {name} {outcome}. To have it follow in any program, give it an assignment "
                    "rule; to hold it, set it in the conditions."
                )
                yield Diagnostic(Code.CONDITION_IN_DOUBT, message)


class _Handover:
    """`before` is the pre-equilibration, and `contents` the model that goes on from it."""

    def __init__(self, setting: Setting, experiment: Experiment, own: Contents) -> None:
        assert experiment.before is not None
        if own.delayed():
            raise beyond(f"delay and pre-equilibration together, in '{experiment.name}'", "Give starting values.")
        self._setting, self._experiment, self._own = setting, experiment, own
        self.warnings: list[Diagnostic] = []
        self._earlier = earlier = _changed(own, experiment.before)
        held = self._held_still(earlier)
        roles = replace(setting.sbml, contents=held).roles()
        self.live = {
            name for name, symbol in held.symbols.items() if symbol.rule is None and roles.inputs([Name(name)])
        }
        self._taken = {*earlier.symbols, *setting.values, *(r.id for r in own.reactions), *experiment.targets}
        self._wanted: dict[str, Expr] = {}
        self._names: dict[str | int, str] = {}
        changes = self._starts()
        events = [
            event if self._is_timed(event) else replace(event, was_true=self._carried(at, "triggered", event.trigger))
            for at, event in enumerate(own.events)
        ]
        self.before = setting.converted(experiment.name, held, self._wanted)
        # Until it has been run, the values that it starts from stand in.
        system = system_of(self.before.model)
        changes |= {name: as_expr(system.value_of(formula)) for name, formula in self.before.quantities.items()}
        self.contents = replace(_changed(own if setting.version == 1 else earlier, changes), events=events)

    def _is_timed(self, event: Event) -> bool:
        return TIME.name in self._own.reached([event.trigger])

    def _held_still(self, contents: Contents) -> Contents:
        """At the time when the next period starts, and without the events that wait for a time."""
        now = {TIME.name: as_expr(contents.initial_time)}

        def held(formula: Expr | None) -> Expr | None:
            return None if formula is None else substitute(formula, now)

        symbols = {
            name: symbol
            if symbol.rule is symbol.derivative
            else replace(symbol, rule=held(symbol.rule), derivative=held(symbol.derivative))
            for name, symbol in contents.symbols.items()
        }
        reactions = [
            replace(
                reaction,
                rate=substitute(reaction.rate, now),
                changes=[(species, sign, substitute(count, now)) for species, sign, count in reaction.changes],
            )
            for reaction in contents.reactions
        ]
        events = [
            replace(event, assignments={name: substitute(value, now) for name, value in event.assignments.items()})
            for event in contents.events
            if not self._is_timed(event)
        ]
        rates = [reaction.rate for reaction in contents.reactions]
        rates += [symbol.derivative for symbol in contents.symbols.values() if symbol.derivative is not None]
        if events != contents.events or TIME.name in contents.reached(rates):
            message = (
                f"The model depends on the time, which is held at {contents.initial_time:g} while it comes to the "
                "steady state that an experiment starts from; events that wait for a time act only afterwards. "
                "Another program may let the time run."
            )
            self.warnings.append(Diagnostic(Code.TIME_HELD, message))
        return replace(contents, symbols=symbols, reactions=reactions, events=events)

    def _carried(self, key: str | int, stem: str, formula: Expr) -> Name:
        if key not in self._names:
            name = f"{stem}_steady"
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._names[key], self._wanted[name] = name, formula
        return Name(self._names[key])

    def _at_the_end(self, formula: Expr) -> Expr:
        """Its value when the pre-equilibration ends."""
        names = [name.name for name in names_in(formula) if name.name in self._earlier.symbols]
        moved = [name for name in names if name in self.live or name not in self._setting.values]
        return substitute(formula, {name: self._carried(name, name, Name(name)) for name in moved})

    def _starts(self) -> Changes:
        setting, experiment, earlier = self._setting, self._experiment, self._earlier
        first, is_first_format = experiment.periods[0][1], setting.version == 1
        amounts = self.live | {name for name, symbol in earlier.symbols.items() if symbol.kind == "species"}
        starts = dict(first) if is_first_format else {name: self._at_the_end(value) for name, value in first.items()}
        for name, symbol in earlier.symbols.items():
            if symbol.rule is not None or symbol.start is None:
                continue
            # Format 2 works out initial assignments once. In format 1, one of constants follows each condition.
            inputs = earlier.reached([symbol.start], at_start=True).keys() & earlier.symbols.keys()
            is_derived = inputs & amounts if is_first_format else inputs - (setting.values.keys() - self.live)
            if name not in first and (name in amounts or is_derived):
                starts[name] = self._carried(name, name, Name(name))
            if symbol.volume in first and not (is_first_format and name in first):  # the amount is what stays
                starts[name] = starts[name] * self._at_the_end(Name(symbol.volume)) / Name(symbol.volume)
        if is_first_format:
            before = experiment.before or {}
            changed = [name for name in {*first, *before} if first.get(name) != before.get(name)]
            self.warnings += _left_behind(setting.sbml, self._own, experiment, changed, "is worked out again")
            if reset := [name for name in before if name not in starts]:
                message = (
                    f"The condition '{experiment.name}' gives no value to {listed(reset)}, so the model's own is used, "
                    "and not that of the pre-equilibration. Fill in the cell to settle it."
                )
                self.warnings.append(Diagnostic(Code.CONDITION_IN_DOUBT, message))
        return starts
