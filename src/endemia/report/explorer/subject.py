"""What is explored: a model as it was last read, and what stays the same while the sliders move."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from endemia.analysis.equilibria import Equilibria, equilibria
from endemia.analysis.horizon import telling_duration
from endemia.analysis.outbreak import outbreak
from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.tracing import shown_states
from endemia.errors import EndemiaError, InputError
from endemia.ir.expression import names_in
from endemia.language.writer import tables_of
from endemia.model.coverage import last_covered
from endemia.model.definition import Formula, Model
from endemia.model.groups import by_base
from endemia.model.system import system_of
from endemia.report.explorer.overlay import Overlay, read_overlay
from endemia.structure.forcing import averaged, is_forced
from endemia.structure.infection import infection
from endemia.systems.integration.times import even_times, time_on_the_clock
from endemia.systems.periodic.poincare_map import PoincareMap

MOST_FOR_EQUILIBRIA, MOST_FOR_DIAGRAM = 100, 40  # states
MOST_LINES = 7  # in one chart: there are no more colours
_FALLBACK_DURATION, _PERIODS = 100.0, 10


@dataclass(frozen=True)
class Source:
    load: Callable[[], Model]
    file: Path | None = None
    until: Formula | None = None
    data: Any = None
    reading: Mapping[str, Any] = field(default_factory=dict)  # arguments of `read_overlay`

    def read(self) -> "Subject":
        model = self.load()
        if model.continuum is not None:
            hint = "Use 'endemia simulate' with --plot, or write the model with age bands or patches."
            raise InputError("E023", "a model with continuous age or diffusion cannot be explored", hint)
        model, overlay = read_overlay(model, self.data, **self.reading)
        if self.until is not None:
            until = time_on_the_clock(model, self.until, "--until")
            even_times(model, until)  # refuses an end that is not after the start
        else:
            until = float(overlay.data.times[-1]) if overlay else _telling_end(model)
        tables = [self.data if _is_a_name(self.data) else None, *tables_of(model)]
        return Subject(model, overlay, until, tuple(Path(file) for file in (self.file, *tables) if file))


def _is_a_name(data: object) -> bool:
    return data is None or isinstance(data, str | Path)


def _telling_end(model: Model) -> float:
    start = system_of(model).start_time
    try:
        is_small = len(model.states) <= MOST_FOR_EQUILIBRIA
        epidemic = outbreak(model)
        points = equilibria(model) if is_small and epidemic is None else Equilibria(model, (), False, ())
        duration = telling_duration(model, points, epidemic)
        if not is_small and is_forced(model):
            duration = max(duration, _PERIODS * PoincareMap(model).period)
    except EndemiaError:  # each chart will say what is wrong, and a slider may mend it
        duration = _FALLBACK_DURATION
    step = 10.0 ** (math.floor(math.log10(duration)) - 1)
    end = start + float(f"{math.ceil(duration / step) * step:.2g}")
    return min(end, last_covered(model))


@dataclass(frozen=True, eq=False)
class Subject:
    model: Model
    overlay: Overlay | None
    until: float
    files: tuple[Path, ...]  # a change in any of them calls for a new reading

    @cached_property
    def sums(self) -> dict[str, list[int]]:
        """What can be drawn, as positions among the states: each state, and each sum over groups."""
        position = {name: at for at, name in enumerate(self.model.state_names)}
        totals = {
            f"sum({base})": [position[name] for name in names]
            for base, names in by_base(self.model.state_names).items()
            if len(names) > 1
        }
        return totals | {name: [at] for name, at in position.items()}

    @cached_property
    def infected(self) -> set[str]:
        chosen = infection(averaged(self.model)).infected
        return {name for name, places in self.sums.items() if chosen[places].all()}

    @cached_property
    def drawn(self) -> list[str]:
        """At first: every state if they can be told apart, or else the sums over groups."""
        names = list(self.model.state_names)
        sides = [[name for name in names if (name in self.infected) == side] for side in (True, False)]
        if max(map(len, sides)) > MOST_LINES:
            names = [f"sum({base})" if some[1:] else some[0] for base, some in by_base(names).items()]
            sides = [[name for name in names if (name in self.infected) == side] for side in (True, False)]
        return [name for name in names if name in sides[0][:MOST_LINES] + sides[1][:MOST_LINES]]

    @cached_property
    def plane(self) -> tuple[str, str]:
        """The susceptible across, and the infectious up."""
        structure = infection(averaged(self.model))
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
        """The parameter that matters most to R0. Among equals, one that raises it and sets no starting value."""
        sizes = {used.name for state in self.model.states for used in names_in(state.formula)}
        weights: dict[str, float] = {}
        if len(self.model.states) <= MOST_FOR_DIAGRAM and len(self.model.parameters) <= MOST_FOR_DIAGRAM:
            with contextlib.suppress(EndemiaError):
                weights = r0(self.model).elasticities
        return max(
            sorted(self.model.parameter_names, key=lambda name: "[" in name) or self.model.state_names,
            key=lambda name: (round(abs(weights.get(name, 0)), 2), weights.get(name, 0) > 0, name not in sizes),
        )
