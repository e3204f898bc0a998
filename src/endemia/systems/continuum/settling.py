"""The endemic state in the long run, again and again as some values change. It serves ordinary models too."""

from endemia.analysis import long_run
from endemia.analysis.equilibria import Equilibrium
from endemia.analysis.last_event import after_last_event
from endemia.diagnostics import Diagnostic
from endemia.errors import ComputationError, InputError
from endemia.model.definition import Model
from endemia.prose import listed, number
from endemia.structure.cautions import cautions
from endemia.structure.forcing import is_forced
from endemia.systems.continuum import long_run as on_a_continuum
from endemia.systems.continuum.branch import followed
from endemia.systems.continuum.equilibria import SteadyProfile, described, steady_profiles


class Settling:
    """With a continuum, each state is reached from the last, which is much quicker than searching afresh."""

    def __init__(self, model: Model) -> None:
        self.model, self.warnings = model, dict[Diagnostic, None]()
        self._last: SteadyProfile | None = None

    def __call__(self, values: dict[str, float]) -> "SteadyProfile | Equilibrium":
        model = self.model.with_values(**values)
        hint = "Switch off any seasonal forcing or pulses, and give it births."
        if is_forced(model.at_a_point) and (model.continuum or is_forced(after_last_event(model).model)):
            raise InputError("E247", "this model has no steady state", hint)
        if self._last is not None and (state := followed(on_a_continuum.after_last_event(model), self._last.steady())):
            self._last = described(state)
            return self._last
        found = on_a_continuum.endemic(model, with_period=False) if model.continuum else long_run.endemic(model)
        where = listed(f"{name} = {number(value)}" for name, value in values.items())
        if found.undecided:
            message = f"the long run at {where} is undecided, because {found.undecided}"
            raise ComputationError("E247", message, "Narrow the range. 'simulate' shows what happens there.")
        if found.point is None:
            raise InputError("E247", f"this model has no steady state at {where}", hint)
        point: SteadyProfile | Equilibrium = found.point
        said = [*cautions(model)] if model.continuum is None else on_a_continuum.search_warnings(point.model)
        said += [one.reworded(f"At some values, {one[0].lower()}{one[1:]}") for one in found.warnings]
        self.warnings |= dict.fromkeys(said)
        if isinstance(point, SteadyProfile):
            # With several endemic states, Newton's method could slip from one to another.
            self._last = point if len(steady_profiles(point.model).endemic) == 1 else None
        return point
