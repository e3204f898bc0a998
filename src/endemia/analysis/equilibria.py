"""Every feasible equilibrium, with its stability."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.ages import AgeAtInfection, ages_at_infection
from endemia.analysis.disease_free import disease_free
from endemia.analysis.field import Field
from endemia.analysis.locating import locate
from endemia.analysis.reproduction import frozen_warning
from endemia.analysis.stability import RouthHurwitz, Spectrum, Stability, routh_hurwitz, spectrum, stability
from endemia.model.cautions import cautions
from endemia.model.conservation import Conservation, conservation
from endemia.model.definition import Model
from endemia.model.infection import infection
from endemia.model.system import per_model, system_of
from endemia.prose import number
from endemia.results import Array, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LONGEST_FORMULA = 26


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A tally that keeps growing is NaN in `state`. Eigenvalues leave out conserved totals and tallies."""

    model: Model = field(repr=False)
    kind: Literal["disease-free", "endemic"]
    state: dict[str, float]
    stable: bool | None
    type: str
    eigenvalues: Spectrum
    period: float | None
    damping: float | None
    is_isolated: bool = True
    routh_hurwitz: RouthHurwitz | None = field(default=None, repr=False)
    ages: tuple[AgeAtInfection, ...] = ()

    @cached_property
    def formulas(self) -> dict[str, Any]:
        """SymPy expressions in the parameters, for the states that have a short one."""
        from endemia.analysis.closed_forms import Locale, solved_state
        from endemia.model.tidying import length

        system, state = system_of(self.model), np.nan_to_num(list(self.state.values()))
        free = disease_free(self.model)
        if (
            free.state is not None
            and np.allclose(state[free.moving], free.state[free.moving], 1e-9, 0)
            and self.kind != "endemic"
        ):
            solved = solved_state(Locale(system, state, free.empty), free.kept, free.returning)
        else:
            solved = solved_state(Locale(system, state, state == 0), conservation(system))
        return {
            part.name: formula
            for part, formula in solved.items()
            if length(formula) <= _LONGEST_FORMULA and not math.isnan(self.state[part.name])
        }

    @property
    def state_text(self) -> str:
        return ", ".join(
            f"{name} grows" if math.isnan(x) else f"{name} = {number(x)}" for name, x in self.state.items()
        )


@dataclass(frozen=True, repr=False, eq=False)
class Equilibria(Result):
    """A sequence, disease-free first. `complete` says whether it is proven to be all, or only searched for."""

    model: Model
    found: tuple[Equilibrium, ...]
    complete: bool
    conserved: tuple[str, ...]
    warnings: tuple[str, ...] = field(default=())

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, at: int) -> Equilibrium:
        return self.found[at]

    @property
    def endemic(self) -> list[Equilibrium]:
        return [point for point in self if point.kind == "endemic"]

    @property
    def assurance(self) -> str:
        return "proven complete" if self.complete else "found by search; there may be others"

    def summary(self) -> str:
        return "\n".join([f"Equilibria ({self.assurance})", *(f"  {p.kind}, {p.type}: {p.state_text}" for p in self)])

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        about = pd.DataFrame(
            [(p.kind, p.stable, p.type, p.period) for p in self], columns=["kind", "stable", "type", "period"]
        )
        return pd.concat([about, pd.DataFrame([point.state for point in self])], axis=1)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.summaries import eigenvalue_plane

        return eigenvalue_plane(ax, {f"{at}: {point.kind}": point.eigenvalues for at, point in enumerate(self, 1)})


@per_model
def equilibria(model: Model) -> Equilibria:
    """The states, with none negative and the starting totals, at which nothing changes."""
    system = system_of(model)
    vector_field, kept = Field(system), conservation(system)
    points, complete = locate(vector_field, kept)
    found = tuple(_described(vector_field, kept, state, is_isolated) for state, is_isolated in points)
    conserved = tuple(_total_text(model, weights) for weights in kept.totals)
    return Equilibria(model, found, complete, conserved, (*cautions(model), *frozen_warning(model)))


def _described(vector_field: Field, kept: Conservation, state: Array, is_isolated: bool) -> Equilibrium:
    model = vector_field.system.model
    matrix = kept.reduced(vector_field.jacobian(state))
    is_smooth = bool(np.isfinite(matrix).all()) and (state.any() or np.isfinite(vector_field.flows(state)[1]).all())
    eigenvalues = spectrum(matrix) if is_smooth else np.empty(0, dtype=complex)
    verdict = stability(eigenvalues) if is_smooth else Stability(None, "singular point", None, None)
    kind: Literal["disease-free", "endemic"] = "endemic" if state[infection(model).infected].any() else "disease-free"
    growing = kept.tallies & ~np.array([vector_field.is_at_rest(state, one) for one in np.eye(len(state), dtype=bool)])
    continuum = "line of equilibria" if (eigenvalues == 0).sum() <= 1 else "surface of equilibria"
    return Equilibrium(
        model,
        kind,
        dict(zip(model.state_names, np.where(growing, np.nan, state).tolist(), strict=True)),
        verdict.stable,
        verdict.type if is_isolated else continuum,
        eigenvalues,
        verdict.period,
        verdict.damping,
        is_isolated,
        routh_hurwitz(matrix) if is_smooth else None,
        ages_at_infection(vector_field, state) if kind == "endemic" else (),
    )


def _total_text(model: Model, weights: Array) -> str:
    terms = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):.10g} * '}{name}"
        for name, weight in zip(model.state_names, weights, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
