"""The results of a serosurvey: its fit, and a model's calibration to it."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from endemia import presentation
from endemia.demography.survival import checked_ages
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.files import write_atomically
from endemia.inference.estimates import Estimate
from endemia.inference.maximum_likelihood import quantile
from endemia.inference.serology.calibration import calibrated_names, match_force, match_r0
from endemia.inference.serology.catalytic import Catalytic
from endemia.inference.serology.community import MEANINGS, Community
from endemia.inference.serology.likelihood import Goodness
from endemia.inference.serology.survey import Survey
from endemia.model.definition import Model
from endemia.prose import number
from endemia.results import Array, Result
from endemia.systems.kinds import dynamical_system

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Serology(Result):
    """A fitted serosurvey. Ages are in years, rates are per year and intervals are 95%. What is not found is None."""

    topic = presentation.Topic.SEROLOGY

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
        """The fitted force of infection a year.

        Parameters
        ----------
        ages : array_like
            In years.
        """
        return self.model.force(self.values, checked_ages(ages))

    def prevalence(self, ages: ArrayLike, observed: bool = False) -> Array:
        """The fitted seroprevalence, maternal antibodies included.

        Parameters
        ----------
        ages : array_like
            In years.
        observed : bool
            Whether to give the share that this test finds, with its sensitivity and specificity.
        """
        without = self.model.negative if observed else self.model.susceptible
        return 1 - without(self.values, checked_ages(ages))

    @property
    def force_of_infection(self) -> float | list[float]:
        """A number for the constant shape, and otherwise one for each of `force_ages`."""
        return [force.value for force in self.forces] if len(self.forces) > 1 else self.forces[0].value

    @property
    def force_of_infection_interval(self) -> tuple[float, float] | list[tuple[float, float]]:
        intervals = [(force.low, force.high) for force in self.forces]
        return intervals if len(intervals) > 1 else intervals[0]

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
        if (r0 := self.reproduction) is None:
            return None
        value, low, high = (max(0, 1 - 1 / one) for one in (r0.value, r0.low, r0.high))
        return replace(r0, estimate=value, interval=(low, high))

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
        return list(presentation.record(self)["assumptions"])

    @property
    def notes(self) -> list[str]:
        parts = (self.survey, *((self.community.mortality, self.community.contacts) if self.community else ()))
        return [note for part in parts if part for note in part.notes]

    def calibrate(self, model: Model, *names: str) -> "Calibration":
        """Choose a model's transmission so that it explains the survey.

        Parameters
        ----------
        model : Model
            In continuous age or in age bands, with any vaccination that came after the survey switched off.
        *names : str
            The parameters to calibrate, such as "beta". Their values are the first guess.

        Returns
        -------
        Calibration
            The `model` at the estimates, the `parameters` and `r0`.

        Notes
        -----
        With births, the model's steady force of infection is fitted to the survey's counts by maximum likelihood.
        Without, one parameter is scaled to give the survey's R0.
        """
        chosen = calibrated_names(model, names)
        return _by_force(self, model, chosen) if dynamical_system(model).can_persist else _by_r0(self, model, chosen)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page.

        Parameters
        ----------
        path : path
            The file to write.
        """
        write_atomically(Path(path), presentation.page(self))

    def columns(self) -> dict[str, Array]:
        """The rows as read, with their fitted shares."""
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
        """What `endemia serology --json` prints."""
        return presentation.record(self)

    def plot(self, ax: "Axes | None" = None, force: bool = False) -> "Axes":
        """Draw the survey and its fit.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, those of a new figure.
        force : bool
            Whether to draw the force of infection by age instead.
        """
        from endemia.plots import age_and_space as plots

        oldest, kinks = self.survey.upper.max(), np.array(self.model.shape.kinks)
        ages = np.unique([*np.linspace(0, math.sqrt(oldest), 300) ** 2, *kinks, *np.nextafter(kinks, 0)])
        if force:
            limits = np.array([one.interval for one in self.forces])
            is_stepped = self.model.shape.name in ("constant", "piecewise")
            return plots.force_of_infection(ax, (ages, self.force(ages)), np.array(self.force_ages), limits, is_stepped)
        return plots.seroprevalence(ax, (ages, self.prevalence(ages, observed=True)), *_points(self.survey))


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """A model calibrated to a serosurvey. Intervals are 95%, and cover only the survey's sampling error."""

    topic = presentation.Topic.SEROLOGY

    model: Model  # with the estimates
    parameters: dict[str, Estimate]
    r0: Estimate
    matches_force: bool  # or else only R0, and then the next two are None
    deviance: float | None
    degrees_of_freedom: int | None
    fit: Serology  # with the model's force of infection, where that is what was matched
    warnings: tuple[Diagnostic, ...]

    @property
    def matched(self) -> str:
        return str(presentation.record(self)["matched"])

    @property
    def interval_method(self) -> str:
        return str(presentation.record(self)["interval_method"])

    def to_dict(self) -> dict[str, Any]:
        """The `calibration` that `endemia serology --json` prints."""
        return presentation.record(self)

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {name: (one.value, one.low, one.high) for name, one in self.parameters.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "low", "high"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        return self.fit.plot(ax)


def _by_r0(fit: Serology, model: Model, names: list[str]) -> Calibration:
    if fit.reproduction is None or len(names) > 1:
        hint = "Name one parameter, and give the survey --lifespan or --life-table; or give the model births."
        raise InputError("E248", "a model without births can only be given the survey's R0", hint)
    message = f"That R0 assumes that {MEANINGS[fit.mixing]}, which may not be how the model mixes."
    found, warnings = match_r0(model, names[0], fit.reproduction), (Diagnostic(Code.MIXING_ASSUMED, message),)
    calibrated = model.with_values(**{names[0]: found.value})
    return Calibration(calibrated, {names[0]: found}, fit.reproduction, False, None, None, fit, warnings)


def _by_force(fit: Serology, model: Model, names: list[str]) -> Calibration:
    _, maternal, reversion = fit.model.split(fit.values)
    antibodies = replace(fit.model, maternal=maternal, seroreversion=reversion)
    found = match_force(model, names, antibodies, fit.survey, fit.r0)
    goodness, warnings = found.goodness, list(found.warnings)
    # By Pearson's test, or because the survey's own shape does far better.
    lost, more = max(goodness.deviance - fit.goodness.deviance, 0), max(len(fit.values) - len(names), 1)
    if (goodness.p_value is not None and goodness.p_value < 0.01) or special.chdtrc(more, lost) < 0.001:
        message = (
            f"The model does not fit the survey: its deviance is {number(goodness.deviance)}, against "
            f"{number(fit.goodness.deviance)} for the {fit.model.shape.name} shape. The intervals are then too "
            "narrow. Look at its mixing, and switch off any vaccination that came after the survey."
        )
        warnings.append(Diagnostic(Code.CALIBRATION_REJECTED, message))
    return Calibration(
        model=model.with_values(**{name: one.value for name, one in found.parameters.items()}),
        parameters=found.parameters,
        r0=found.r0,
        matches_force=True,
        deviance=goodness.deviance,
        degrees_of_freedom=goodness.degrees_of_freedom,
        fit=replace(fit, model=found.catalytic, values=found.forces, fitted=1 - found.negative),
        warnings=tuple(warnings),
    )


def _points(survey: Survey, most: int = 50) -> tuple[Array, Array]:
    """Ages, and shares with Wilson's intervals. Many small rows are pooled, so that they can be seen."""
    n, count = survey.tested, len(survey.tested)
    pools = np.arange(count) if count <= most else ((np.cumsum(n) - n / 2) / n.sum() * 30).astype(int)
    starts = np.unique(pools, return_index=True)[1]
    tested, positive, ages = (
        np.add.reduceat(values, starts) for values in (n, survey.positive, n * (survey.lower + survey.upper) / 2)
    )
    share, z = positive / tested, quantile(0.975)
    middle = (positive + z**2 / 2) / (tested + z**2)
    half = z * np.sqrt(positive * (1 - share) + z**2 / 4) / (tested + z**2)
    bands = [survey.lower[starts], ages / tested, np.maximum.reduceat(survey.upper, starts)]
    return np.array(bands), np.array([middle - half, share, middle + half])
