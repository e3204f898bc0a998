"""A model as SBML Level 3 Version 2.

The text is put together here and then checked by libSBML, whose own writer would round numbers to 15 digits.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from xml.sax.saxutils import escape, quoteattr

from endemia.io.sbml.contents import Annotation
from endemia.io.sbml.documents import not_in_sbml, read_document
from endemia.io.sbml.mathml import ONE, ZERO, MathWriter, times, without
from endemia.io.tables.settings import OF_A_FILE
from endemia.ir.expression import Expr, Name, Number, calls_in, formula_text, names_in, substitute, sum_of
from endemia.language.writer import data_text, observation_text, prior_text
from endemia.model.declarations import LISTS
from endemia.model.definition import Model
from endemia.model.initial_conditions import reset_parameters, time_value
from endemia.model.lowering import dependency_order, needs_of, reachable
from endemia.model.reactions import as_reaction, by_reaction
from endemia.model.sojourn_times import transfers_of
from endemia.model.statements import Definition, Event, Flow
from endemia.model.system import system_of
from endemia.structure.dynamics import dynamics_of
from endemia.structure.histories import entered_before
from endemia.units import DAYS_IN

_NEEDS_HISTORIES = "In SBML every state has a history that ends at its starting value; give 'history' lines that do."
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def to_sbml(model: Model) -> str:
    """The model as SBML. What SBML cannot hold is an error; the file that the `data` line names is left out."""
    _require_exportable(model)
    text = _Export(model).text()
    read_document(text)
    return text


def _require_exportable(model: Model) -> None:
    if model.continuum is not None:
        raise not_in_sbml("continuous age, diffusion or a clock", "Use age bands or patches, or share the .epi file.")
    if model.is_discrete:
        raise not_in_sbml("'next' lines: it has no discrete time")
    for series in model.series:
        mend = "Write it as a formula of t, or share the .epi file with its table."
        raise not_in_sbml(f"the series '{series.column}' of {series.file}", mend)
    system, given = system_of(model), {history.name: history.formula for history in model.histories}
    if model.histories or calls_in(model.formulas, "delay"):
        for name in model.state_names:
            is_usable = name in given and not (system.sojourn_times and system.lower(given[name]).varies)
            if not is_usable or system.value_of(given[name]) != system.start_values[name]:
                raise not_in_sbml(f"delay() or a stay with this history of {name}", _NEEDS_HISTORIES)
        dynamics = dynamics_of(model)
        for sojourn in system.sojourn_times:
            if entered_before(dynamics, sojourn, dynamics.setting())[1:].any():
                what = f"a history that leaves people part way through the stay in {model.state_names[sojourn.state]}"
                raise not_in_sbml(what, "Remove the history, or share the .epi file.")


def _element(tag: str, body: str = "", **attributes: object) -> str:
    texts = {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in attributes.items()}
    written = "".join(f" {key}={quoteattr(text)}" for key, text in texts.items() if text)
    return f"<{tag}{written}>{body}</{tag}>" if body else f"<{tag}{written}/>"


def _list_of(kind: str, parts: Iterable[str]) -> str:
    return _element(f"listOf{kind}", body) if (body := "".join(parts)) else ""


def _notes(text: str) -> str:
    return text and _element("notes", _element("p", escape(text), xmlns="http://www.w3.org/1999/xhtml"))


def _indented(markup: str) -> str:
    """A line for each element, except within a formula or a note."""
    lines, depth = [], 0
    for piece in re.findall(r"<math\b.*?</math>|<notes>.*?</notes>|<[^>]*>", markup):
        depth -= piece.startswith("</")
        lines.append("  " * depth + piece + "\n")
        depth += not (piece.startswith(("</", "<math", "<notes")) or piece.endswith("/>"))
    return "".join(lines)


class _Ids:
    """A name that is a valid id keeps its spelling. Others are respelt: β[a,b] becomes beta_a_b."""

    def __init__(self, names: Iterable[str]) -> None:
        names = list(names)
        self._taken = {"t", *(name for name in names if name == _respelt(name))}
        self.of = {name: name if name == _respelt(name) else self.fresh(name) for name in names}

    def fresh(self, name: str) -> str:
        own, count = _respelt(name), 1
        while own in self._taken:
            own = f"{_respelt(name)}_{(count := count + 1)}"
        self._taken.add(own)
        return own

    def renamed(self, formula: Expr) -> Expr:
        return substitute(formula, {name: Name(own) for name, own in self.of.items() if name != own})


def _respelt(name: str) -> str:
    def letter(sign: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(sign, ""))
        if greek:
            word = greek[2].replace("LAMDA", "LAMBDA")
            return word.lower() if greek[1] == "SMALL" else word.title()
        return "" if unicodedata.combining(sign) else sign

    plain = "".join(map(letter, unicodedata.normalize("NFKD", name.removesuffix("]"))))
    own = re.sub(r"\W+", "_", plain, flags=re.ASCII)
    return own if re.match(r"[A-Za-z_]", own) else f"_{own}"


class _Export:
    def __init__(self, model: Model) -> None:
        self._system, self._model = system_of(model), _in_stages(model)
        model = self._model
        self._ids = _Ids([*(part.name for part in (*model.parameters, *model.states, *model.lets)), *model.flow_names])
        self._start = model.start if isinstance(model.start, Expr) else ZERO
        self._math = MathWriter(self._system, self._ids.of, self._start).math
        self._annotation = Annotation(list(self._statements()), lets=[self._ids.of[let.name] for let in model.lets])
        kinds = "UnitDefinitions Compartments Species Parameters InitialAssignments Rules Reactions Events"
        self._lists: dict[str, list[str]] = {kind: [] for kind in kinds.split()}
        self._home = self._ids.fresh("population")
        self._extra_compartments: list[Definition] = []
        self._volumes = {part.name: self._compartment(part) for part in model.volumes}

    def _compartment(self, volume: Definition) -> str:
        """The parameter that is written as the compartment of a concentration."""
        if isinstance(volume.formula, Name) and volume.formula.name in self._model.parameter_names:
            return volume.formula.name
        own = f"volume#{formula_text(volume.formula)}"
        if dynamics_of(self._model).lower(volume.formula).varies:
            raise not_in_sbml(f"the volume of {volume.name}, which changes", "Write the states as amounts.")
        if own not in self._ids.of:
            self._ids.of[own] = self._ids.fresh("volume")
            self._extra_compartments.append(Definition(own, volume.formula))
        return own

    def text(self) -> str:
        model = self._model
        self._add("Compartments", "compartment", id=self._home, spatialDimensions=3, size=1, constant=True)
        self._add_values()
        for members in by_reaction(model.flows):
            self._add_reaction([model.flows[at] for at in members])
        for at, event in enumerate(model.events):
            self._add_event(event, len(model.events) - at)
        if unit := model.time_unit:
            seconds = _element("unit", kind="second", exponent=1, scale=0, multiplier=int(DAYS_IN[unit] * 86400))
            self._add("UnitDefinitions", "unitDefinition", _element("listOfUnits", seconds), id=unit)
        lists = "".join(_list_of(kind, parts) for kind, parts in self._lists.items())
        body = _notes(model.description) + self._annotation.markup() + lists
        whole = _element("model", body, name=model.title, timeUnits=unit or "")
        whole = _element("sbml", whole, xmlns="http://www.sbml.org/sbml/level3/version2/core", level=3, version=2)
        return '<?xml version="1.0" encoding="UTF-8"?>\n' + _indented(_NOT_IN_XML.sub(" ", whole))

    def _add(self, kind: str, tag: str, body: str = "", **attributes: object) -> None:
        self._lists[kind].append(_element(tag, body, **attributes))

    def _add_values(self) -> None:
        model, reset = self._model, set(reset_parameters(self._model))
        following, lets = set[str](), {part.name for part in model.lets}
        for part in dependency_order(model.parameters):
            if part.name not in reset and (reset | following) & {name.name for name in names_in(part.formula)}:
                following.add(part.name)
        # An initial assignment holds before the start too, and so is the history.
        pasts = {part.name: part.formula for part in model.histories}
        is_changing = any(self._system.lower(past).varies for past in pasts.values())
        links = needs_of([*model.states, *model.lets]) if pasts and not self._system.sojourn_times else None
        for state in model.states:
            used = (name.name for name in names_in(state.formula))
            is_timed = is_changing or (links is not None and "t" in reachable(used, links))
            part = replace(state, formula=pasts[state.name]) if is_timed else state
            volume = self._volumes.get(part.name)
            about = {"compartment": self._ids.of[volume] if volume else self._home, "hasOnlySubstanceUnits": not volume}
            key = "initialConcentration" if volume else "initialAmount"
            self._add_value("Species", "species", key, part, False, constant=False, **about, boundaryCondition=False)
        for part in (*model.parameters, *model.lets, *self._extra_compartments):
            is_rule = part.name in following or part.name in lets
            is_constant = not (is_rule or part.name in reset)
            if part.name not in self._volumes.values():
                self._add_value("Parameters", "parameter", "value", part, is_rule, constant=is_constant)
            elif is_constant:
                self._add_value("Compartments", "compartment", "size", part, False, spatialDimensions=3, constant=True)
            else:
                raise not_in_sbml(f"the volume {part.name}, which changes", "Write the states as amounts.")
        for part in model.parameters:
            if part.bounds:
                low, high = (formula_text(self._ids.renamed(bound)) for bound in part.bounds)
                self._annotation.bounds[self._ids.of[part.name]] = f"[{low}, {high}]"

    def _add_formula(self, own: str, formula: Expr, is_rule: bool) -> None:
        if is_rule:
            self._add("Rules", "assignmentRule", self._math(formula), variable=own)
        else:
            self._add("InitialAssignments", "initialAssignment", self._math(formula), symbol=own)

    def _add_value(self, kind: str, tag: str, key: str, part: Definition, is_rule: bool, **about: object) -> None:
        own = self._ids.of[part.name]
        if isinstance(part.formula, Number) and not is_rule:
            about[key] = formula_text(part.formula)
        else:
            self._add_formula(own, part.formula, is_rule)
        self._add(kind, tag, _notes(part.note), id=own, name="" if own == part.name else part.name, **about)

    def _id_of(self, flow: Flow) -> str:
        name = flow.name and self._ids.of[flow.name]
        is_first = name and name not in self._annotation.flow_names
        own = str(name) if is_first else self._ids.fresh(name or f"{flow.source or 'in'}_to_{flow.target or 'out'}")
        if name:
            self._annotation.flow_names[own] = name
        return own

    def _reference(self, state: str, count: Expr) -> str:
        species = self._ids.of[state]
        if isinstance(count, Number):
            return _element("speciesReference", species=species, stoichiometry=formula_text(count), constant=True)
        own, varies = self._ids.fresh(f"{species}_count"), dynamics_of(self._model).lower(count).varies
        self._annotation.counts.append(own)
        self._add_formula(own, count, varies)
        return _element("speciesReference", id=own, species=species, constant=not varies)

    def _add_reaction(self, flows: list[Flow]) -> None:
        reactants, products, flow = as_reaction(flows)
        ids, body, ends = self._ids.of, _notes(flow.note), [state for state, _ in (*reactants, *products)]
        volume, *other_volumes = {self._volumes.get(state) for state in ends}
        if other_volumes:
            raise not_in_sbml(f"'{flow.label}', which joins different volumes", "Write the states as amounts.")
        body += _list_of("Reactants", (self._reference(*end) for end in reactants))
        body += _list_of("Products", (self._reference(*end) for end in products))
        used = dict.fromkeys(name.name for name in names_in(flow.total_rate))
        others = [name for name in used if name in self._model.state_names and name not in ends]
        body += _list_of("Modifiers", (_element("modifierSpeciesReference", species=ids[name]) for name in others))
        body += _element("kineticLaw", self._math(times(Name(volume), flow.total_rate) if volume else flow.total_rate))
        self._add("Reactions", "reaction", body, id=self._id_of(flow), reversible=False)

    def _add_event(self, event: Event, priority: int) -> None:
        action, ids = event.action, self._ids
        if isinstance(action, Flow):
            own, amount = self._id_of(action), action.total_rate
            values = {action.source: Name(action.source) - amount} if action.source else {}
            values |= {action.target: Name(action.target) + amount} if action.target else {}
        else:
            own, values = ids.fresh(f"set_{action.name}"), {action.name: action.formula}
        trigger, is_past = self._moment(event.trigger), event.kind == "when"
        if event.kind == "at":
            trigger, is_past = Name("t") >= trigger, time_value(self._system, event.trigger) < self._system.start_time
        elif event.kind == "every":
            ids.of[due := f"{own}#due"] = ids.fresh(f"{own}_due")
            first = Definition(due, self._first(event))
            self._add_value("Parameters", "parameter", "value", first, False, constant=False)
            values[due], trigger = Name(due) + trigger, Name("t") >= Name(due)
        sets = (_element("eventAssignment", self._math(value), variable=ids.of[name]) for name, value in values.items())
        body = _notes(event.note)
        body += _element("trigger", self._math(trigger, True), initialValue=is_past, persistent=True)
        body += _element("priority", self._math(Number(priority))) + _list_of("EventAssignments", sets)
        self._add("Events", "event", body, id=own, useValuesFromTriggerTime=False)

    def _moment(self, time: Expr | datetime.date) -> Expr:
        return time if isinstance(time, Expr) else Number(time_value(self._system, time))

    def _first(self, event: Event) -> Expr:
        """When an `every` first acts at or after the start."""
        period = self._moment(event.trigger)
        if event.first is None:
            return period if self._start == ZERO else self._start + period
        early = self._system.start_time - time_value(self._system, event.first)
        skipped = -(-early // self._system.value_of(period))
        return self._moment(event.first) + skipped * period if skipped > 0 else self._moment(event.first)

    def _statements(self) -> Iterator[str]:
        model, ids = self._model, self._ids
        for word in ("start", "population", "period"):
            if (value := getattr(model, word)) is not None:
                yield f"{word} {formula_text(ids.renamed(value)) if isinstance(value, Expr) else value.isoformat()}"
        for key in LISTS:
            if names := getattr(model, key):
                yield f"{key.replace('_', ' ')} {', '.join(ids.of[name] for name in names)}"
        reading = tuple(setting for setting in model.reading if setting[0] not in OF_A_FILE)
        if text := data_text(replace(model, data=None, where=(), reading=reading)):
            yield f"data {text}"
        for part in model.observations:
            # On the left, any name but a parameter's is a column's.
            measured = substitute(part.measured, {name: Name(ids.of[name]) for name in model.parameter_names})
            renamed = replace(part, measured=measured, args=tuple(map(ids.renamed, part.args)))
            yield f"observe {observation_text(renamed)}"
        for prior in model.priors:
            args = tuple(map(ids.renamed, prior.args))
            yield f"prior {prior_text(replace(prior, name=ids.of[prior.name], args=args))}"


def _in_stages(model: Model) -> Model:
    """Each Erlang sojourn as a chain of states (the linear chain trick). Its name becomes a `let` for their sum."""
    system, transfers = system_of(model), transfers_of(model)
    between = [flow for flow in model.flows if flow in transfers]
    model = replace(model, flows=tuple(flow for flow in model.flows if flow not in transfers)) if between else model
    counts = {}
    for sojourn in [flow for flow in model.flows if flow.is_sojourn]:
        if sojourn.shape is None:
            mend = "An Erlang stay can be exported, and comes near it: after erlang(20, LENGTH)"
            raise not_in_sbml(f"the fixed stay of '{sojourn.label}'", mend)
        counts[sojourn.source] = round(system.value_of(sojourn.shape))
        model = _with_stages(model, str(sojourn.source), counts[sojourn.source])
    keeping = [  # those who age or move keep their stage
        replace(flow, source=source, target=target, rate=_per_head(flow), per_capita=True)
        for flow in between
        for source, target in zip(*(_stages(str(end), counts[end]) for end in (flow.source, flow.target)), strict=True)
    ]
    return replace(model, flows=(*model.flows, *keeping)) if keeping else model


def _stages(state: str, count: int) -> list[str]:
    return [f"{state}#{at + 1}" for at in range(count)]


def _per_head(flow: Flow) -> Expr:
    if flow.reaction:
        what = f"a reaction that takes from the Erlang stay in {flow.source}"
        raise not_in_sbml(what, "Write the stay as a chain of states.")
    if (each := without(flow.total_rate, Name(str(flow.source)))) is None:
        raise not_in_sbml(f"'{flow.label}' as an exit from an Erlang stay", "Write its rate with 'per capita'.")
    return each


def _with_stages(model: Model, state: str, count: int) -> Model:
    if any(move.source == state for move in model.moves):
        raise not_in_sbml(f"an event that takes people out of the Erlang stay in {state}")
    stages = _stages(state, count)
    split = {state: stages}

    def entering(flow: Flow) -> Flow:
        return replace(flow, target=stages[0]) if flow.target == state else flow

    def first_stage(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(stages[0] if name == state else name for name in names)

    flows = []
    for flow in map(entering, model.flows):
        if flow.source != state:
            flows.append(flow)
        elif flow.is_sojourn:
            speed = Number(count) / flow.rate if count > 1 else ONE / flow.rate
            flows += [Flow(a, b, speed, True) for a, b in pairwise(stages)]
            flows.append(replace(flow, source=stages[-1], rate=speed, per_capita=True, is_sojourn=False, shape=None))
        else:
            flows += [replace(flow, source=stage, rate=_per_head(flow), per_capita=True) for stage in stages]
    states, later = [], [Definition(stage, ZERO) for stage in stages[1:]]
    for part in model.states:
        states += [replace(part, name=stages[0]), *later] if part.name == state else [part]
    return replace(
        model,
        states=tuple(states),
        lets=(*model.lets, Definition(state, sum_of(map(Name, stages)))),
        flows=tuple(flows),
        events=tuple(replace(e, action=entering(e.action)) if isinstance(e.action, Flow) else e for e in model.events),
        infected=tuple(own for name in model.infected for own in split.get(name, [name])),
        estimate=first_stage(model.estimate),
        hosts=first_stage(model.hosts),
        vectors=first_stage(model.vectors),
        volumes=tuple(replace(part, name=own) for part in model.volumes for own in split.get(part.name, [part.name])),
        priors=tuple(replace(prior, name=stages[0]) if prior.name == state else prior for prior in model.priors),
    )
