"""A fitted serosurvey."""

import importlib
import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography.survival import checked_ages
from endemia.diagnostics import Diagnostic
from endemia.inference.serology import wording
from endemia.inference.serology.catalytic import Catalytic
from endemia.inference.serology.community import Community
from endemia.inference.serology.estimates import Estimate, Goodness
from endemia.inference.serology.survey import Survey
from endemia.results import Array, Result, fields_of, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from endemia.inference.serology.calibration import Calibration
    from endemia.model.definition import Model

_HEADLINES = ("force_of_infection", "mean_age_at_infection", "r0", "critical_coverage")


@dataclass(frozen=True, repr=False, eq=False)
class Serology(Result):
    """Ages are in years and rates are per year. Intervals are 95%; what cannot be found is None."""

    survey: Survey
    model: Catalytic
    values: Array  # of the model's parameters
    fitted: Array  # each row's expected share of positive tests
    parameters: dict[str, Estimate]
    force_ages: tuple[float, ...]  # where `forces` are taken; for a piecewise shape, where each band starts
    forces: tuple[Estimate, ...]
    goodness: Goodness
    community: Community | None
    mixing: str
    mean_age: Estimate | None
    reproduction: Estimate | None
    r0_by_mixing: dict[str, float]
    warnings: tuple[Diagnostic, ...]

    def force(self, ages: ArrayLike) -> Array:
        return self.model.force(self.values, checked_ages(ages))

    def prevalence(self, ages: ArrayLike, observed: bool = False) -> Array:
        """The share with antibodies, maternal ones included; if `observed`, the share that this test finds."""
        without = self.model.negative if observed else self.model.susceptible
        return 1 - without(self.values, checked_ages(ages))

    @property
    def force_of_infection(self) -> float | list[float]:
        """A number for the constant shape, and otherwise one for each of `force_ages`."""
        return [force.value for force in self.forces] if len(self.forces) > 1 else self.forces[0].value

    @property
    def force_of_infection_interval(self) -> tuple[float, float] | list[tuple[float, float]]:
        return [force.interval for force in self.forces] if len(self.forces) > 1 else self.forces[0].interval

    @property
    def mean_age_at_infection(self) -> float | None:
        return self.mean_age.value if self.mean_age else None

    @property
    def mean_age_at_infection_interval(self) -> tuple[float, float] | None:
        return self.mean_age.interval if self.mean_age else None

    @property
    def r0(self) -> float | None:
        return self.reproduction.value if self.reproduction else None

    @property
    def r0_interval(self) -> tuple[float, float] | None:
        return self.reproduction.interval if self.reproduction else None

    @property
    def coverage(self) -> Estimate | None:
        if self.reproduction is None:
            return None
        value, low, high = (max(0, 1 - 1 / r0) for r0 in (self.reproduction.value, *self.reproduction.interval))
        return Estimate(value, (low, high))

    @property
    def critical_coverage(self) -> float | None:
        return self.coverage.value if self.coverage else None

    @property
    def critical_coverage_interval(self) -> tuple[float, float] | None:
        return self.coverage.interval if self.coverage else None

    @property
    def transmission(self) -> float | None:
        """With a contact matrix: the risk from one contact times the infectious time, in the matrix's unit of time."""
        return (
            self.community.transmission(self.values)
            if self.community and self.mixing == "contacts" and self.r0
            else None
        )

    @property
    def assumptions(self) -> list[str]:
        return wording.assumptions(self)

    @property
    def notes(self) -> list[str]:
        parts = (self.survey, *((self.community.mortality, self.community.contacts) if self.community else ()))
        return [note for part in parts if part for note in part.notes]

    def calibrate(self, model: "Model", *names: str) -> "Calibration":
        """The values of these parameters with which a model in continuous age or age bands explains the survey."""
        from endemia.inference.serology.calibration import calibrate

        return calibrate(self, model, names)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        importlib.import_module("endemia.report.serosurvey").write_report(self, path)  # from a higher layer

    def columns(self) -> dict[str, Array]:
        rows = self.survey
        return {
            "lower": rows.lower,
            "upper": rows.upper,
            "tested": rows.tested,
            "positive": rows.positive,
            "fitted": self.fitted,
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns())

    def to_dict(self) -> dict[str, Any]:
        return {
            "shape": self.model.shape.name,
            **fields_of(self, " ".join(f"{name} {name}_interval" for name in _HEADLINES)),
            "interval_method": "profile likelihood",
            "mixing": self.mixing if self.reproduction else None,
            **fields_of(self, "force_ages r0_by_mixing transmission"),
            "parameters": {
                name: {"estimate": one.value, **fields_of(one, "standard_error interval")}
                for name, one in self.parameters.items()
            },
            **fields_of(self.goodness, "log_likelihood aic deviance degrees_of_freedom"),
            "goodness_of_fit": fields_of(self.goodness, "pearson pearson_degrees_of_freedom p_value"),
            "rows": plain(self.columns()),
            **fields_of(self, "assumptions notes warnings"),
        }

    def summary(self) -> str:
        return wording.summary(self)

    def plot(self, ax: "Axes | None" = None, force: bool = False) -> "Axes":
        """The survey and its fit, or the force of infection."""
        from endemia.plots import age_and_space as plots

        oldest, kinks = self.survey.upper.max(), np.array(self.model.shape.kinks)
        ages = np.unique([*np.linspace(0, math.sqrt(oldest), 300) ** 2, *kinks, *np.nextafter(kinks, 0)])
        if force:
            limits = np.array([one.interval for one in self.forces])
            is_stepped = self.model.shape.name in ("constant", "piecewise")
            return plots.force_of_infection(ax, (ages, self.force(ages)), np.array(self.force_ages), limits, is_stepped)
        return plots.seroprevalence(ax, (ages, self.prevalence(ages, observed=True)), *_points(self.survey))


def _points(survey: Survey, most: int = 50) -> tuple[Array, Array]:
    """Ages, and shares with Wilson's intervals. Many small rows are pooled, so that they can be seen."""
    n, count = survey.tested, len(survey.tested)
    pools = np.arange(count) if count <= most else ((np.cumsum(n) - n / 2) / n.sum() * 30).astype(int)
    starts = np.unique(pools, return_index=True)[1]
    tested, positive, ages = (
        np.add.reduceat(values, starts) for values in (n, survey.positive, n * (survey.lower + survey.upper) / 2)
    )
    share, z = positive / tested, 1.959964
    middle = (positive + z**2 / 2) / (tested + z**2)
    half = z * np.sqrt(positive * (1 - share) + z**2 / 4) / (tested + z**2)
    bands = [survey.lower[starts], ages / tested, np.maximum.reduceat(survey.upper, starts)]
    return np.array(bands), np.array([middle - half, share, middle + half])
