"""What is explored: a model as it was last read, and what stays the same while the sliders move."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import r0
from endemia.analysis.simulation import overview_length
from endemia.bifurcation.diagram import shown_states
from endemia.errors import EndemiaError, InputError
from endemia.inference.families import centre
from endemia.inference.timeseries.data import Data, read_data
from endemia.inference.timeseries.fitting import observations_for, table_for
from endemia.inference.timeseries.likelihood import TimeSeriesLikelihood
from endemia.io.tables import grids
from endemia.io.tables.reading import GivenWhere, where_of
from endemia.io.tables.settings import OF_A_TABLE, Given, settings_of
from endemia.ir.expression import names_in
from endemia.language.writer import tables_of
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.statements import Observation
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.model.validation import with_columns_quoted
from endemia.results import Array
from endemia.structure.forcing import last_covered
from endemia.structure.infection import infection
from endemia.systems.equilibrium import Equilibria
from endemia.systems.integration.times import even_times, grid_times, time_on_the_clock
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.protocol import DynamicalSystem

MOST_FOR_EQUILIBRIA, MOST_FOR_DIAGRAM = 100, 40  # states
MOST_LINES = 7  # in one chart: there are no more colours
_FALLBACK_DURATION, _PERIODS = 100.0, 10
_POINTS = 300  # of the curve beside the data


@dataclass(frozen=True)
class Pairing:
    name: str
    row_times: Array
    measured: Array
    times: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class Overlay:
    observations: tuple[Observation, ...]
    data: Data

    def beside(self, model: Model) -> list[Pairing]:
        """Through a fit's own machinery, so that intervals, totals and reporting mean what they do there."""
        objective, rows = TimeSeriesLikelihood(model, (), self.observations, self.data), self.data.times
        is_by_row = objective.predictor.uses_intervals or any(one.totalled is not None for one in objective.series)
        times = None
        if not (is_by_row or self.data.columns or len(rows) >= _POINTS):
            start = system_of(model).start_time
            times = grid_times(model, rows[-1], _POINTS, start if rows[0] - start < rows[-1] - rows[0] else rows[0])
        prediction = objective.prediction(1, False, times)
        prediction.run(1)
        if error := next(filter(None, prediction.batch.errors.values()), None):
            raise error
        objective.increases(prediction.found)
        pairs = prediction.found[0, 0].T.reshape(len(objective.series), 2, -1)
        return [
            Pairing(one.name, rows, one.values, rows if times is None else times, centre(one.distribution, *pair))
            for one, pair in zip(objective.series, pairs, strict=True)
        ]


def read_overlay(
    model: Model,
    data: "grids.Source | None",
    *,
    observe: Mapping[str, Formula] | None = None,
    where: GivenWhere | None = None,
    **settings: Given,
) -> tuple[Model, Overlay | None]:
    """`settings` are `fit`'s arguments for reading a table. A model with no start may be given one."""
    if unknown := settings.keys() - set(OF_A_TABLE):
        raise TypeError(f"explore() got an unexpected keyword argument '{min(unknown)}'")
    flags = settings_of(settings)
    observations = tuple(with_columns_quoted(model, part) for part in observations_for(model, observe))
    if data is None and not (model.data and observations):
        if observe or where or settings.get("time"):
            raise InputError("E304", "there are no data to draw", "Name a CSV or Excel file with --data.")
        return model, None
    if not observations:
        hint = "Use --observe COLUMN=EXPR, or add a line such as: observe cases ~ normal(I)"
        raise InputError("E304", "nothing says what the data measure", hint)
    source, where, flags = table_for(model, data, where_of(where), flags)
    model, rows = read_data(model, source, observations, where, flags)
    return model, Overlay(observations, rows)


@dataclass(frozen=True)
class Source:
    load: Callable[[], Model]
    file: Path | None = None
    until: Formula | None = None
    data: Any = None
    reading: Mapping[str, Any] = field(default_factory=dict)  # arguments of `read_overlay`

    def read(self) -> "Subject":
        model, overlay = read_overlay(self.load(), self.data, **self.reading)
        if self.until is not None:
            until = time_on_the_clock(model, self.until, "--until")
            even_times(model, until)  # refuses an end that is not after the start
        else:
            until = float(overlay.data.times[-1]) if overlay else _default_end(model)
        tables = [self.data if isinstance(self.data, str | Path) else None, *tables_of(model)]
        return Subject(model, overlay, until, tuple(Path(file) for file in (self.file, *tables) if file))


def _default_end(model: Model) -> float:
    """Rounded. Unlike `horizon`, it does without the equilibria of a large model."""
    system, start = dynamical_system(model), system_of(model.at_a_point).start_time
    try:
        if (own := system.horizon()) is not None:
            return min(own, last_covered(model.at_a_point))
        is_small, epidemic = len(model.states) <= MOST_FOR_EQUILIBRIA, system.outbreak()
        points = equilibria(model) if is_small and epidemic is None else Equilibria(model, (), False, ())
        duration = overview_length(model, points, epidemic)
        if not is_small and system.is_periodic:
            duration = max(duration, _PERIODS * PoincareMap(model).period)
    except EndemiaError:  # each chart will say what is wrong, and a slider may mend it
        duration = _FALLBACK_DURATION
    step = 10.0 ** (math.floor(math.log10(duration)) - 1)
    end = start + float(f"{math.ceil(duration / step) * step:.2g}")
    return min(end, last_covered(model.at_a_point))


@dataclass(frozen=True, eq=False)
class Subject:
    model: Model
    overlay: Overlay | None
    until: float
    files: tuple[Path, ...]  # a change in any of them calls for a new reading

    @property
    def system(self) -> DynamicalSystem:
        return dynamical_system(self.model)

    @cached_property
    def sums(self) -> dict[str, list[int]]:
        """What can be drawn, as positions among the states: each state, and each sum over strata."""
        position = {name: at for at, name in enumerate(self.model.state_names)}
        totals = {
            f"sum({base})": [position[name] for name in names]
            for base, names in by_base(self.model.state_names).items()
            if len(names) > 1
        }
        return totals | {name: [at] for name, at in position.items()}

    @cached_property
    def infected(self) -> set[str]:
        chosen = infection(self.system.skeleton).infected
        return {name for name, places in self.sums.items() if chosen[places].all()}

    @cached_property
    def drawn(self) -> list[str]:
        """At first: every state if they can be told apart, or else the sums over strata."""
        names = list(self.model.state_names)
        sides = [[name for name in names if (name in self.infected) == side] for side in (True, False)]
        if max(map(len, sides)) > MOST_LINES:
            names = [f"sum({base})" if some[1:] else some[0] for base, some in by_base(names).items()]
            sides = [[name for name in names if (name in self.infected) == side] for side in (True, False)]
        return [name for name in names if name in sides[0][:MOST_LINES] + sides[1][:MOST_LINES]]

    @cached_property
    def plane(self) -> tuple[str, str]:
        """The susceptible across, and the infectious up."""
        structure = infection(self.system.skeleton)
        up = max(self.drawn, key=lambda name: structure.infectious[self.sums[name]].any())
        return max(self.drawn, key=lambda name: (name != up, structure.susceptible[self.sums[name]].any())), up

    @cached_property
    def shown(self) -> tuple[str, ...]:
        """The states whose sum the bifurcation diagram has on its upright axis."""
        with contextlib.suppress(EndemiaError):
            return shown_states(self.model)
        return self.model.state_names[:1]

    @cached_property
    def first_varied(self) -> str:
        """The parameter that matters most to R0. Among equals, one that raises it and sets no initial condition.

        On a mesh, where elasticities take seconds, one with declared bounds comes first. Empty if nothing can vary.
        """
        model, weights = self.model, dict[str, float]()
        sizes = {used.name for state in model.states for used in names_in(state.formula)}
        if not self.system.has_kernels:
            weights = {part.name: 1 for part in model.parameters if part.bounds}
        elif max(len(model.states), len(model.parameters)) <= MOST_FOR_DIAGRAM:
            with contextlib.suppress(EndemiaError):
                weights = r0(model).elasticities
        return max(
            sorted(model.parameter_names, key=lambda name: "[" in name) or model.values,
            key=lambda name: (round(abs(weights.get(name, 0)), 2), weights.get(name, 0) > 0, name not in sizes),
            default="",
        )
