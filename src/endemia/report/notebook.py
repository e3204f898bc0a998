"""A model as a notebook shows it, and its flow diagram, whose boxes and arrows `plots.flow_diagram` lays out."""

import numpy as np

from endemia import presentation
from endemia.ir.expression import Call, Expr, sum_of, walk
from endemia.ir.graph import in_order
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.strata import by_base, split_name
from endemia.model.strata_summary import outlined
from endemia.model.system import system_of
from endemia.numerics.digraphs import strong_components
from endemia.plots.flow_diagram import Arrow, flow_diagram
from endemia.report.equations import Equations, excerpt
from endemia.report.templating import Picture, template
from endemia.report.typesetting import symbol, typeset
from endemia.results import NOT_MATHEMATICS
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation

_MOST, _LONGEST_TEXT = 24, 20_000
_MOST_IN_A_CELL = 16  # boxes: beyond this the arrows cannot be told apart at a cell's width
_LONGEST_LABEL = 13  # parts of a formula; a longer rate is shown by its number
_MOST_BOXES = 40


@presentation.page.register
def model_html(model: Model) -> str:
    """Its flow diagram, equations and values. It needs no script, style sheet or network."""
    shown = excerpt(model, _MOST)
    picture = flow_picture(model) if len(by_base(model.state_names)) <= _MOST_IN_A_CELL else None
    # The diagram gives a long rate as its flow's number, which means nothing without the list.
    is_numbered = picture is not None and "square brackets" in picture.caption
    flows, text = model.flows * is_numbered, "" if shown.is_whole else to_text(model)
    if (rest := len(text) - _LONGEST_TEXT) > 0:
        text = f"{text[:_LONGEST_TEXT]}\n... and {rest:,} more characters"
    page, rate = template("notebook.html"), Equations(model).rate
    return page.render(
        model=model, classes=NOT_MATHEMATICS, shown=shown, picture=picture, flows=flows, rate=rate, text=text
    )


def flow_picture(model: Model) -> Picture | None:
    equations = Equations(model)
    if model.stratification and (equations.lists_flows or any("[" in name for name in model.state_names)):
        return _outline(model, equations)
    if len(model.states) > _MOST_BOXES:
        return None
    system, structure = system_of(model.at_a_point), infection(model.at_a_point)
    groups = [tuple(np.flatnonzero(one.members).tolist()) for one in interpretation(model).populations]
    by_ends: dict[tuple[int | None, int | None], list[int]] = {}
    for flow, ends in enumerate(system.ends):
        by_ends.setdefault(ends, []).append(flow)
    arrows = [
        Arrow(*ends, _label(equations, flows), bool(structure.new_infections[flows].any()))
        for ends, flows in by_ends.items()
    ]
    for move in model.moves:
        source, target = (model.state_names.index(end) if end else None for end in (move.source, move.target))
        if (source, target) not in by_ends:
            arrows.append(Arrow(source, target, "event"))
    group_of = {at: group for group in groups for at in group}
    for flow, (_, target) in enumerate(system.ends):
        if target is None or not structure.infected[target]:
            continue
        needs = set(in_order([system.rates[flow]]))
        for driver in np.flatnonzero(structure.infected).tolist():
            if system.states[driver] in needs and target not in group_of[driver]:
                arrows.append(Arrow(driver, target, "", is_influence=True))
    labels = [f"${symbol(name).latex}$" for name in model.state_names]
    drawing = flow_diagram(labels, structure.infected.tolist(), groups, list(dict.fromkeys(arrows)))
    caption = (
        "Compartments and the total rates of the flows between them. Infected states and new infections are orange."
    )
    if any(arrow.is_influence for arrow in arrows):
        caption += " Along a dotted line nobody moves: one state causes infection in the other."
    if any("[" in arrow.label for arrow in arrows):
        caption += " Numbers in square brackets refer to the table of flows."
    return Picture(drawing, caption + equations.undrawn)


def _label(equations: Equations, positions: list[int]) -> str:
    """Of the flows that share an arrow. Positions past the model's flows are those of its moves at an age."""
    model = equations.model
    flows = {at: model.flows[at] for at in positions if at < len(model.flows)}
    ages = [event.trigger for event in model.events if event.kind == "at age" and isinstance(event.trigger, Expr)]
    passed = dict.fromkeys(typeset(ages[at - len(model.flows)]).latex for at in positions if at not in flows)
    parts = [f"at age ${', '.join(passed)}$"] if passed else []
    rate = sum_of(map(equations.total_rate, flows.values()))
    size = sum(3 if isinstance(part, Call) else 1 for part in walk(rate))
    if size > _LONGEST_LABEL or any(flow.shape is not None for flow in flows.values()):
        parts.insert(0, " + ".join(f"[{at + 1}]" for at in flows))
    elif flows:
        shown = equations.rate(*flows.values()) if len(flows) == 1 else typeset(rate)
        parts.insert(0, "${}$".format(shown.latex.replace(r"\frac", r"\dfrac")))
    return ";\n".join(parts)


def _outline(model: Model, equations: Equations) -> Picture | None:
    names, structure = by_base(model.state_names), infection(model.at_a_point)
    if len(names) > _MOST_BOXES:
        return None
    position: dict[str | None, int] = {name: at for at, name in enumerate(names)}
    owners = [position[split_name(name)[0]] for name in model.state_names]
    kinds: dict[tuple[int | None, int | None], bool] = {}
    for ends, is_new in zip(system_of(model.at_a_point).ends, structure.new_infections, strict=True):
        source, target = (None if end is None else owners[end] for end in ends)
        if source != target:
            kinds[source, target] = kinds.get((source, target), False) or bool(is_new)
    edges = np.zeros((len(position),) * 2, dtype=bool)
    for ends in (ends for ends in kinds if None not in ends):
        edges[ends] = True
    labels = [f"${symbol(name).latex}$" for name in outlined(model, model.state_names)]
    infected = [at in np.array(owners)[structure.infected] for at in range(len(position))]
    arrows = [Arrow(*ends, "", is_new) for ends, is_new in kinds.items()]
    caption = (
        "Compartments, each standing for all its groups. Infected states and new infections are orange. Ageing and "
        "movement between groups are not drawn."
    )
    drawing = flow_diagram(labels, infected, strong_components(edges | edges.T), arrows)
    return Picture(drawing, caption + equations.undrawn)
