"""The numbers that follow from a sketch's true meaning, by NumPy and SciPy, and Endemia's reading set against them."""

from dataclasses import dataclass

import numpy as np
import pytest
from generating import BIRTH, CONTACT, jacobian
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import endemia

# The dead, say, may be counted with their population or apart.
ANY_ROLE = "dead", "auxiliary"
# The warnings that would lead a user to each declaration.
WARNINGS = {
    "infected": {"W140", "W141", "W142", "W143", "W145"},
    "new infections": {"W150", "W151"},
    "cases": {"W152"},
    "roles": {"W160"},
}


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def dilution(plan, state, changes):
    """For each state, the growth rate of its population, if that is followed in shares."""
    rates = np.zeros_like(changes)
    for members in (plan.among(group.states) for group in plan.populations if group.grows):
        rates[members] = changes[members].sum() / state[members].sum()
    return rates


def settled(plan, start, held, until):
    """Where a run ends, with the `held` states kept as they are and growing populations kept at their size."""
    twin = plan.twin()
    free = ~held & ~plan.among(n for group in plan.populations if group.role in ("tally", "dead") for n in group.states)
    grows = any(group.grows for group in plan.populations)

    def whole(part):
        state = start.astype(part.dtype)
        state[free] = part
        return state

    def drift(part):
        changes = twin(state := whole(part))
        return (changes - dilution(plan, state, changes) * state if grows else changes)[free]

    part = start[free]
    if part.size and drift(part).any():
        # A predator can sink very low, and must not pass zero.
        late, floor = np.linspace(until / 2, until, 200), np.where(part, 1e-40, 1e-12) * part.sum()
        part = solve_ivp(lambda _, y: drift(y), (0, until), part, "LSODA", late, rtol=1e-6, atol=floor).y.mean(axis=1)
        # Long implicit steps skip the last of the oscillations, and keep every total.
        for _ in range(20):
            part = part + np.linalg.solve(np.eye(part.size) / until - jacobian(drift, part), drift(part))
        assert np.abs(drift(part)).max() < 1e-12 * part.sum(), "the plain calculation did not settle"
        assert np.linalg.eigvals(jacobian(drift, part)).real.max() < 1e-9, "the plain calculation is unstable"
    return whole(part)


def disease_free(plan, until):
    state, infected = np.array(list(plan.start.values()), dtype=float), plan.among(plan.infected)
    for group in plan.populations:
        state[plan.among([group.susceptible])] += state[plan.among(group.states) & infected].sum()
    return settled(plan, state * ~infected, infected, until)


@dataclass
class Truth:
    r0: float
    growth_rate: float
    herd_immunity: float | None
    herd_immunities: dict  # by each population's first state


def truth(plan, until=2000):
    """`until` is long enough for the population to come near its disease-free state."""
    free, infected = disease_free(plan, until), plan.among(plan.infected)
    block = np.ix_(infected, infected)
    whole = (jacobian(plan.twin(), free) - np.diag(dilution(plan, free, plan.twin()(free))))[block]
    contact, births = (
        jacobian(plan.twin([flow for flow in plan.flows if flow.infection == kind]), free)[block]
        for kind in (CONTACT, BIRTH)
    )
    time_spent = np.linalg.inv(contact + births - whole)

    def threshold(groups):
        protected = plan.among(name for group in groups for name in group.states)[infected]

        def excess(share):
            return radius(((1 - share * protected)[:, None] * contact + births) @ time_spent) - 1

        return 0.0 if excess(0) <= 0 else None if excess(1) >= 0 else brentq(excess, 0, 1, xtol=1e-13)

    living = [group for group in plan.populations if group.role in ("host", "vector")]
    return Truth(
        radius((contact + births) @ time_spent),
        np.linalg.eigvals(whole).real.max(),
        threshold([group for group in living if group.role == "host"]),
        {group.states[0]: threshold([group]) for group in living},
    )


def _ends(flows, names):
    return {(names.get(flow.source, flow.source or ""), names.get(flow.target, flow.target or "")) for flow in flows}


def _born(plan, ends):
    """An infected birth is the same if it is written as a move from where the uninfected are born."""
    births, contacts = (_ends([flow for flow in plan.flows if flow.infection == kind], {}) for kind in (BIRTH, CONTACT))
    cradles = {flow.target for flow in plan.flows if not flow.source} - plan.infected
    moves = {(source, target) for source in cradles for _, target in births} - contacts
    same = {("", target) if (source, target) in moves else (source, target) for source, target in ends}
    # Beside contacts with the same ends, such a move cannot be seen here; R0 and herd immunity show it.
    return same | {birth for birth in births if any(s in cradles and t == birth[1] for s, t in ends & contacts)}


def misreadings(plan, subject, expected, names=None):
    """Each way in which Endemia departs from the truth. `names` maps the model's states to the sketch's."""
    names = names or {}
    reading, wrong = endemia.interpret(subject), {}

    def compare(part, found, right):
        if found != right:
            wrong[part] = f"{found}, but is {right}"

    def own(states):
        return {names.get(state, state) for state in states}

    moves, found = (
        {ends for ends in _born(plan, _ends(flows, table)) if all(ends)}
        for flows, table in ((plan.flows, {}), (subject.flows, names))
    )
    compare("flows", sorted(found - (plan.coincidences - moves)), sorted(moves))
    compare("infected", sorted(own(reading.infected)), sorted(plan.infected))
    for part, flows, right in (
        ("new infections", reading.new_infections, plan.infections),
        ("cases", reading.cases, plan.cases),
    ):
        compare(part, sorted(_born(plan, _ends(flows, names))), sorted(_ends(right, {})))
    unplaced = {name for group in plan.populations if group.role in ANY_ROLE for name in group.states}
    groups = [(sorted(own(group.states) - unplaced), group.role) for group in reading.populations]
    right = sorted((sorted(group.states), group.role) for group in plan.populations if group.role not in ANY_ROLE)
    compare("roles", sorted(group for group in groups if group[0]), right)

    result = endemia.r0(subject)
    compare("R0", result.value, pytest.approx(expected.r0, rel=1e-6))
    compare("growth rate", result.growth_rate, pytest.approx(expected.growth_rate, rel=1e-6, abs=1e-9))
    compare("herd immunity", result.herd_immunity, pytest.approx(expected.herd_immunity, abs=1e-6))
    compare("in proportions", result.in_proportions, any(group.grows for group in plan.populations))
    first = {name: group.states[0] for group in plan.populations for name in group.states}
    members = {group.states[0]: own(group.states) - unplaced for group in reading.populations}
    each = {first[name]: share for state, share in result.herd_immunities.items() for name in members[state]}
    for state, share in expected.herd_immunities.items():
        compare(f"herd immunity of {state}", each.get(state, "missing"), pytest.approx(share, abs=1e-6))
    return wrong


def check_reading(doubts, model_with, misread):
    """Gives "inferred", or "declared" if it took one of the `doubts`, a warning and the line that settles it.

    `model_with` makes the model with some parts of its meaning declared, and `misread` lists what is wrong with one.
    """
    subject = model_with(())
    wrong = misread(subject)
    if not wrong:
        return "inferred"
    assert doubts, f"misread: {wrong}"
    codes = {warning.code.value for warning in endemia.interpret(subject).warnings}
    assert any(codes & WARNINGS[doubt] for doubt in doubts), f"misread without a warning: {wrong}"
    wrong = misread(model_with(doubts))
    assert not wrong, f"misread though {sorted(doubts)} are declared: {wrong}"
    return "declared"
