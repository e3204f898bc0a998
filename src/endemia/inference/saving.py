"""A fitted model as a file that every command can take."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from endemia.errors import InputError
from endemia.files import write_atomically
from endemia.io.tables.settings import OF_A_FILE, OF_A_SERIES
from endemia.language.scanning import model_settings
from endemia.language.writer import to_text
from endemia.model.formula_parser import as_bound
from endemia.model.statements import Parameter
from endemia.model.system import system_of

if TYPE_CHECKING:
    from endemia.inference.timeseries.result import Fit


def save(fit: "Fit", path: Path, at_end: bool) -> None:
    """Without its data file, so that `analyse` takes the estimates as they are. It keeps how the table was read."""
    if path.suffix.lower() != ".epi":
        raise InputError("E012", f"a model cannot be saved as {path}", "End its name in .epi.")
    model, limits = fit.end if at_end else fit.model, fit.intervals.optimum.space.limits
    bounds = dict(zip(fit.parameters, limits.tolist(), strict=True))

    def noted(part: Any) -> Any:
        if part.name not in fit.parameters or (at_end and part.name in model.state_names):
            return part
        if isinstance(part, Parameter) and bounds[part.name] != list(system_of(model).bounds(part.name)):
            part = replace(part, bounds=(as_bound(bounds[part.name][0]), as_bound(bounds[part.name][1])))
        own = re.sub(r"(; )?fitted: .*", "", part.note)
        return replace(part, note="; ".join(filter(None, [own, f"fitted: {fit.parameters[part.name]}"])))

    is_own = fit.observations == fit.intervals.optimum.objective.model.observations
    lines, flags = model.observations if is_own else fit.observations, dict(fit.data.settings)
    # Flags about the layout were for that file alone, but those about the counts are part of what was fitted.
    reading = dict(model.reading)
    reading |= {name: value for name, value in flags.items() if name in (*OF_A_SERIES, *reading)}
    origin = f"Fitted to {fit.measured_count} values from {Path(fit.data.name).name}."
    origin += " It starts where those data end." * at_end + " Commands take the estimates as exact."
    saved = replace(
        model,
        description=f"{re.sub(r' ?Fitted to [0-9]+ values from .*', '', model.description)} {origin}".strip(),
        parameters=tuple(map(noted, model.parameters)),
        states=tuple(map(noted, model.states)),
        observations=tuple(
            replace(line, reading=tuple(pair for pair in line.reading if pair[0] not in flags)) for line in lines
        ),
        estimate=() if at_end else tuple(fit.parameters),
        data=None,
        where=(),
        reading=model_settings({name: value for name, value in reading.items() if name not in OF_A_FILE}),
    )
    write_atomically(path, to_text(saved, path.absolute().parent))
