"""What to know about a model with a continuum before believing its numbers."""

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import TIME
from endemia.model.definition import Model
from endemia.prose import number, percent
from endemia.structure.cautions import cautions
from endemia.structure.interpretation import interpretation
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.jumps import inputs_of


def continuum_cautions(model: Model) -> tuple[Diagnostic, ...]:
    equations = equations_of(model)
    mortality, tables = equations.mortality, equations.continuum.contacts
    found = [*cautions(model.at_a_point), *(warning for table in tables for warning in table.warnings)]
    if mortality is not None:
        found += mortality.warnings
        first, last = mortality.survival(np.array([equations.low, min(equations.high, 1e9)]) / equations.year)
        if last > 0.05 * first:
            found.append(
                Diagnostic(
                    Code.AGES_END_EARLY,
                    f"Ages end at {number(equations.high)}, where the {percent(last / first)} who are still "
                    "alive all die. To follow them further, raise that end, or make it inf.",
                )
            )
    return tuple(found)


def steady_cautions(model: Model) -> tuple[Diagnostic, ...]:
    return (*continuum_cautions(model), *interpretation(model).warnings, *start_cautions(model))


def start_cautions(model: Model) -> tuple[Diagnostic, ...]:
    """What R0 and the steady states leave out."""
    found, system = [], equations_of(model).system
    given = {system.scope[let.name] for let in system.model.lets[len(model.lets) :]}
    if any(TIME in inputs_of(rate, given) for rate in system.rates):
        found.append(
            Diagnostic(
                Code.RATES_FROZEN, "Rates that change with time are frozen at the start for R0 and the steady states."
            )
        )
    if any(event.kind != "at age" for event in model.events):
        found.append(
            Diagnostic(
                Code.EVENTS_LEFT_OUT, "Moves 'at' a time, or 'every' period, are left out of R0 and the steady states."
            )
        )
    return tuple(found)
