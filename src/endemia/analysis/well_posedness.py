"""Whether states stay non-negative and bounded. Conserved totals prove it; otherwise the rates are sampled."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from endemia import presentation
from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import without_factor
from endemia.ir.interpreter import ABSORBING
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.strata_summary import shortened
from endemia.model.system import System, system_of
from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array
from endemia.structure.conservation import conservation_laws
from endemia.structure.flow_graph import inert, populations
from endemia.structure.forcing import last_covered
from endemia.systems.kinds import dynamical_system

_SAMPLES = 200


@dataclass(frozen=True)
class WellPosedness:
    """Whether the states stay non-negative and bounded."""

    topic: ClassVar[presentation.Topic] = presentation.Topic.ANALYSIS
    non_negative: bool
    bounded: bool | None  # None where it could not be shown
    evidence: Literal["conserved", "sampled", "not sought"]  # for a bound; none is sought where events add people
    unbounded: tuple[tuple[str, ...], ...]  # the populations that may still grow when they are very large
    warnings: tuple[Diagnostic, ...]

    @property
    def findings(self) -> tuple[str, ...]:
        return tuple(presentation.findings(self))


def well_posedness(model: Model) -> WellPosedness:
    system = system_of(model).uncoupled
    states, times = _samples(system)
    drains = tuple(
        Diagnostic(Code.CAN_GO_NEGATIVE, message)
        for at in _suspects(system, states, times)
        for message in _drains(system, at, states, times)
    )
    actions = (event.action for event in model.events)
    if any(one.source is None if isinstance(one, Flow) else one.name in model.state_names for one in actions):
        return WellPosedness(not drains, None, "not sought", (), drains)
    totals = conservation_laws(system, frozen=False).totals
    held = totals[(totals >= 0).all(axis=1)].any(axis=0)
    loose = [list(group) for group in populations(model) if not (held | inert(model))[list(group)].all()]
    unbounded = tuple(
        tuple(shortened(model, (model.state_names[at] for at in group)))
        for group in loose
        if not _falls_when_large(system, group, states, times)
    )
    bounded = None if unbounded or drains else True
    return WellPosedness(not drains, bounded, "sampled" if loose else "conserved", unbounded, drains)


def _samples(system: System) -> tuple[Array, Array]:
    """States in which no population is larger than at the start, from well mixed to nearly all in one state."""
    random = np.random.default_rng(0)
    states = np.zeros((_SAMPLES, len(system.states)))
    for group in map(list, populations(system.model)):
        shares = random.random((_SAMPLES, len(group))) ** random.uniform(1, 12, (_SAMPLES, 1))
        states[:, group] = shares / shares.sum(axis=1, keepdims=True) * np.abs(system.start_state[group]).sum()
    return states, np.minimum(system.start_time + 10 ** random.uniform(-2, 3, _SAMPLES), last_covered(system.model))


def _suspects(system: System, states: Array, times: Array) -> list[int]:
    """Of many states, only those with a flow that can run backwards, or an exit that is not so much for each head."""
    if not system.is_large or dynamical_system(system.model).has_steps:
        return list(range(len(system.states)))
    backwards = np.asarray((system.at(system.rates, states, times, ABSORBING) < 0).any(axis=0))
    found = set()
    for rate, (source, target), is_backwards in zip(system.rates, system.ends, backwards, strict=True):
        if source is not None and without_factor(rate, system.states[source]) is None:
            found.add(source)
        if target is not None and is_backwards:
            found.add(target)
    return sorted(found)


def _drains(system: System, at: int, states: Array, times: Array) -> list[str]:
    if system.start_state[at] < 0:
        return []
    if dynamical_system(system.model).has_steps:
        following = states[:, at] + system.at([system.derivatives[at]], states, times, ABSORBING)[:, 0]
        is_negative = (following < -ROUNDING * system.size).any()
        return [f"'next {system.model.state_names[at]}' is negative for some states."] * bool(is_negative)
    emptied = states * (np.arange(states.shape[1]) != at)
    rates = np.nan_to_num(system.at(system.rates, emptied, times, ABSORBING), posinf=0, neginf=0)
    changes = rates * system.stoichiometry[at]
    falling = changes.sum(axis=1) < -ROUNDING * np.abs(changes).sum(axis=1)
    if not falling.any():
        return []
    flow, name = system.model.flows[int(changes[falling].min(axis=0).argmin())], system.model.state_names[at]
    return [f"{name} can go negative: the flow '{flow.label}' still takes from it when it is empty."]


def _falls_when_large(system: System, group: list[int], states: Array, times: Array) -> bool:
    counted = [at for at in group if not inert(system.model)[at]]
    large = states.copy()
    large[:, group] = np.maximum(states[:, group], 1e-9 * system.size) * 1e18
    with np.errstate(invalid="ignore", over="ignore"):
        changes = system.at(system.rates, large, times, ABSORBING) * system.stoichiometry[counted].sum(axis=0)
        changes = np.where(system.stoichiometry[counted].sum(axis=0) == 0, 0, changes)
        return bool((changes.sum(axis=1) <= ROUNDING * np.abs(changes).sum(axis=1)).all())
