"""An analysis as JSON."""

from typing import Any

from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.report.analysis import Analysis
from endemia.report.findings import rhythm
from endemia.report.interpretation import reading_record
from endemia.results import fields_of, plain
from endemia.systems.equilibrium import Equilibrium


def analysis_record(analysis: Analysis) -> dict[str, Any]:
    model = analysis.model
    return {
        "model": fields_of(model, "title time_unit values groups"),
        "interpretation": reading_record(model),
        "r0": _r0_record(analysis.r0),
        "equilibria": [_equilibrium_record(point) for point in analysis.equilibria],
        "equilibria_complete": analysis.equilibria.complete,
        "conserved": list(analysis.equilibria.conserved),
        "outbreak": plain(analysis.outbreak),
        "attractor": (reached := analysis.equilibria.attractor)
        and fields_of(reached, "kind periods cycle_length lyapunov_exponent")
        | {"name": rhythm(reached, model.time_unit)},
        "stochastic": analysis.ensemble and analysis.ensemble.to_dict(),
        "thresholds": [part.brief_dict() for part in analysis.thresholds.values() if part],
        **fields_of(analysis.equilibria, "is_bistable oscillates"),
        "well_posed": fields_of(analysis.well_posed, "non_negative bounded"),
        "fit": analysis.fit and analysis.fit.to_dict(),
        **fields_of(analysis, "undecided_thresholds findings warnings"),
    }


def _r0_record(r0: ReproductionNumber) -> dict[str, Any]:
    evidence = (
        "infected new_infections disease_free cycle_length F V assumptions in_proportions vectors herd_immunities"
    )
    consequences = "growth_rate doubling_time herd_immunity effective_at_start elasticities type_numbers contributions"
    return {**fields_of(r0, "value status"), "formula": r0.formula_text, "reason": r0.reason or None} | fields_of(
        r0, f"{evidence} {consequences}"
    )


def _text(formula: Any) -> str:
    from endemia.ir.computer_algebra import sympy_text

    return sympy_text(formula)


def _equilibrium_record(point: Equilibrium) -> dict[str, Any]:
    return fields_of(point, "kind state stable type eigenvalues period damping cycle_length cycle invasion_numbers") | {
        "isolated": point.is_isolated,
        "hosts": plain(point.burden),
        "populations": plain(point.populations),
        "formulas": {name: _text(formula) for name, formula in point.formulas.items()},
        "mean_age_at_infection": plain(point.ages),
        "routh_hurwitz": point.routh_hurwitz
        and {
            **fields_of(point.routh_hurwitz, "trace determinant coefficients"),
            "conditions": plain(dict(point.routh_hurwitz.conditions)),
        },
    }
