"""The fit to a PEtab problem in words, and as JSON."""

from typing import Any

from endemia import presentation
from endemia.inference.petab.problem import PetabFit
from endemia.prose import number, wrapped
from endemia.report.fit import derived_record
from endemia.results import fields_of, plain


@presentation.summary.register
def petab_summary(fit: PetabFit) -> str:
    count = len(fit.problem.tables.measurements)
    how = "Most probable values, with the table's priors," if fit.has_priors else "Maximum likelihood"
    how = how if fit.intervals else "Nominal parameters"
    heading = f"{how} on {count} values: log-likelihood {fit.log_likelihood:.2f}, "
    heading += f"AIC {fit.aic:.2f}" if fit.intervals else f"chi-squared {number(fit.chi2, 6)}"
    rows = {name: str(part) for name, part in fit.parameters.items()}
    for name, part in fit.r0.items():
        if part:
            rows[f"R0 in {name}"] = number(part.estimate) if part.interval_method == "none" else str(part)
    width = max(map(len, rows), default=0)
    lines = [heading, *(f"  {name:<{width}} = {text}" for name, text in rows.items())]
    if fit.intervals and (ends := fit.intervals.optimum.searches).starts > 1:
        lines.append(wrapped(f"{ends.agreeing} of {ends.starts} starts reached the best fit.", "  "))
    return "\n".join(lines)


@presentation.record.register
def petab_record(fit: PetabFit) -> dict[str, Any]:
    table, keys = fit.to_pandas(), ["simulationConditionId"]
    if fit.problem.tables.version > 1:
        keys += ["experimentId"]
        table = table.assign(**dict.fromkeys(keys, fit.problem.measured_in))
    elif "preequilibrationConditionId" in table and table["preequilibrationConditionId"].notna().any():
        keys += ["preequilibrationConditionId"]
    table = table[["observableId", *keys, "time", "measurement", "simulation"]]
    return {
        "parameters": plain(fit.parameters),
        "r0": derived_record(next(iter(fit.r0.values())) if len(fit.r0) == 1 else None),
        "conditions": {name: {"r0": derived_record(part)} for name, part in fit.r0.items()},
        "simulation": plain(table.to_dict("records")),
        "search": fit.intervals and fit.intervals.optimum.searches.record(),
        **fields_of(fit, "log_likelihood chi2 aic warnings"),
    }
