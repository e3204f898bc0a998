"""People who leave a model and come back after a delay.

Papers often leave out the compartment that they wait in. Without it, the equations have a line of false equilibria.
"""

from dataclasses import replace

from endemia.ir.expression import Number, as_expr, calls_in
from endemia.model.definition import Model
from endemia.model.sojourn_times import lag_between
from endemia.model.statements import Definition
from endemia.model.system import system_of
from endemia.structure.dynamics import dynamics_of
from endemia.structure.histories import entered_before


def with_transit(model: Model) -> Model:
    if not calls_in(model.formulas, "delay"):
        return model
    system = system_of(model)
    exits = [at for at, flow in enumerate(model.flows) if flow.target is None]
    entries = [at for at, flow in enumerate(model.flows) if flow.source is None]
    for out, back in ((out, back) for out in exits for back in entries):
        if lag_between(system, [out], back) is not None:
            name = "in_transit"
            while name in system.scope or name in model.flow_names:
                name += "_"
            flows = list(model.flows)
            flows[out], flows[back] = replace(flows[out], target=name), replace(flows[back], source=name)
            waiting = Definition(name, Number(0), note="waiting out the delay")
            wider = replace(model, states=(*model.states, waiting), flows=tuple(flows))
            (sojourn,) = (sojourn for sojourn in system_of(wider).sojourn_times if sojourn.flow == back)
            held = entered_before(dynamics_of(wider), sojourn, dynamics_of(wider).setting()).sum()
            return with_transit(replace(wider, states=(*model.states, replace(waiting, formula=as_expr(held)))))
    return model
