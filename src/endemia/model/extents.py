"""The numbers in the statements of a continuum, at the model's own values."""

import math
from typing import TYPE_CHECKING

from endemia.errors import InputError, suggest
from endemia.ir.expression import Expr, Name
from endemia.model.definition import Model
from endemia.model.system import per_model, system_of
from endemia.prose import listed
from endemia.units import DAYS_IN

if TYPE_CHECKING:
    from endemia.demography.survival import Mortality


def constant_value(model: Model, formula: Expr) -> float:
    """NaN if it changes during a run, or from place to place."""
    system, formula = system_of(model.at_a_point), model.formula(formula)
    return math.nan if system.lower(formula).varies else system.value_of(formula)


def year_of(model: Model) -> float:
    """A year in the model's unit. Life tables, laws of mortality, contact bands and surveys are all in years."""
    return float(DAYS_IN["years"] / DAYS_IN[model.time_unit or "years"])


@per_model
def mortality_of(model: Model) -> "Mortality | None":
    deaths = model.continuum.deaths if model.continuum else None
    if deaths is None or deaths.table is not None:
        return deaths.table if deaths else None
    from endemia.demography.mortality_laws import LAWS, law_called

    law, args = law_called(deaths.source.head), deaths.source.args
    if law is None:
        names = ["life_table", *(name.replace("-", "_") for name in LAWS)]
        hint = suggest(deaths.source.head, names, f"Choose {listed(names, 'or')}.")
        raise InputError("E312", f"there is no law of mortality called '{deaths.source.head}'", hint, deaths.span)
    if len(args) != len(law.parameters()):
        hint = f"Write: mortality {deaths.source.head}({', '.join(law.parameters())})"
        raise InputError("E312", f"{law.title} mortality takes {listed(law.parameters())}", hint, deaths.span)
    try:
        return law(*(constant_value(model, arg) for arg in args))
    except InputError as error:
        raise InputError(error.code, error.message, error.hint, deaths.span) from None


@per_model
def limits(model: Model) -> tuple[float, float]:
    """Of the age or the place. Ages end early if the mortality leaves nobody alive."""
    extent = model.continuum.extent if model.continuum else None
    if extent is None:
        return 0.0, 1.0
    high = math.inf if extent.high == Name("inf") else constant_value(model, extent.high)
    mortality = mortality_of(model)
    return constant_value(model, extent.low), min(high, mortality.oldest * year_of(model) if mortality else high)


def diffusion_of(model: Model) -> dict[str, float]:
    parts = sorted(model.continuum.diffusion if model.continuum else (), key=lambda part: "[" in part.name)
    formulas = {state: formula for part in parts for state, formula in model.each(part.name, part.formula).items()}
    return {state: constant_value(model, formula) for state, formula in formulas.items()}
