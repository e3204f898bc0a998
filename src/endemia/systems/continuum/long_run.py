"""The long run of a model with a continuum: the steady state with most infection, after the last event."""

from dataclasses import replace

from endemia.analysis.last_event import require_limits, undecided
from endemia.analysis.long_run import LongRun
from endemia.diagnostics import Code, Diagnostic
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.structure.forcing import is_forced
from endemia.structure.populations import populations
from endemia.structure.restarting import (
    changes_after_start,
    last_change,
    last_timed_event,
    starting_at,
    with_series_held,
)
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.equilibria import steady_profiles
from endemia.systems.continuum.run import simulate


@per_model
def after_last_event(model: Model) -> Model:
    """It raises if that is undecided."""
    if is_forced(model.at_a_point):
        raise undecided(
            f"seasons or repeated moves make a cycle, which is not sought {equations_of(model).continuum.description}"
        )
    if not changes_after_start(model):
        return model
    whole = with_series_held(model)
    require_limits(limit := last_change(whole, {})[1])
    if not any(event.kind == "at" for event in model.events):
        return starting_at(whole, limit, {})
    # A population with no births keeps the size at which the moves leave it.
    equations = equations_of(whole)
    before, after = simulate(whole, [equations.system.start_time, last_timed_event(whole)], 1e-3).states.T
    if equations.continuum.extent is None:
        return starting_at(whole, limit, dict(zip(model.state_names, after.clip(min=0).tolist(), strict=True)))
    later, states = starting_at(whole, limit, {}), list(model.states)
    is_open = {
        name for move in model.moves if None in (move.source, move.target) for name in (move.source, move.target)
    }
    for group in map(list, populations(model.at_a_point)):
        if before[group].any() and any(model.state_names[at] in is_open for at in group):
            for at in group:
                states[at] = replace(
                    states[at], formula=states[at].formula * float(after[group].sum() / before[group].sum())
                )
    return replace(later, states=tuple(states))


def search_warnings(later: Model) -> list[Diagnostic]:
    """Those of the steady states after the last event. That they take the rates as at its start is then no doubt."""
    return [one for one in steady_profiles(later).warnings if getattr(one, "code", None) is not Code.RATES_FROZEN]


def endemic(model: Model, with_period: bool = True) -> LongRun:
    """The period and the stability take most of the time, so they can be left out."""

    def find(model: Model) -> LongRun:
        points = steady_profiles(after_last_event(model))
        if points.undecided and not points.endemic:
            raise undecided(points.undecided)
        if not points.found:
            raise undecided("no steady state was found")
        point = points.last
        found = LongRun.at(point, "endemic", point.period if with_period else None)
        found = found.doubting(Code.BISTABLE, len(points.endemic) > 1)
        return found.doubting(Code.LONG_RUN_UNSTABLE, with_period and point.stable is False)

    return LongRun.attempted(model, "endemic", find, after_last_event)
