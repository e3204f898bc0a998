"""Models as their papers print them, with nothing declared, against a plain calculation from what they mean."""

import re
import tomllib
from functools import cache

import numpy as np
import pytest
from generating import Flow, Population, Sketch
from helpers import HERE
from meaning import ANY_ROLE, check_reading, misreadings, settled, truth
from pasting import declarations
from scipy.integrate import solve_ivp

import endemia

FOLDER = HERE / "published"
MEANINGS = tomllib.loads((FOLDER / "meanings.toml").read_text(encoding="utf-8"))
ROLES = "host", "vector", "reservoir", "bystander", *ANY_ROLE


def text_of(name):
    return (FOLDER / f"{name}.epi").read_text(encoding="utf-8")


def flows_of(line):
    moves, rate, each, infection = re.fullmatch(r"(.*) : (.*?)( each)?(?:, (\w+))?", line).groups()
    for sources, target in (move.split("->") for move in moves.split(";")):
        for source in sources.split() or [""]:
            yield Flow(source, target.strip(), f"({rate}) * {source}" if each else rate, infection or "")


@cache
def plan_of(name):
    meaning, model = MEANINGS[name], endemia.parse(text_of(name))
    infected = set(meaning["infected"].split())
    return Sketch(
        numbers={key: value for key, value in model.values.items() if key not in model.state_names},
        start={key: model.values[key] for key in model.state_names},
        lets=meaning.get("lets", {}),
        flows=[flow for line in meaning["flows"].splitlines() for flow in flows_of(line)],
        infected=infected,
        populations=[
            Population(states, role, "" if states[0] in infected else states[0], meaning.get("grows", False))
            for role in ROLES
            for states in map(str.split, meaning.get(role, []))
        ],
        doubts=set(meaning.get("doubts", [])),
        coincidences=set(map(tuple, meaning.get("coincidences", []))),
    )


def long_time(name):
    return 300 * MEANINGS[name]["until"]


@cache
def truth_of(name):
    return truth(plan_of(name), long_time(name))


@cache
def as_read(name):
    """The model, and whether its meaning was inferred or had to be declared."""
    plan = plan_of(name)

    def model_with(declared):
        text = text_of(name)
        for term in MEANINGS[name].get("cases", []) if declared else []:
            text = text.replace(term, f"({term} as caught)")
        return endemia.parse("\n".join([text, *declarations(plan, declared, dict.fromkeys(plan.cases, "caught"))]))

    outcome = check_reading(plan.doubts, model_with, lambda model: misreadings(plan, model, truth_of(name)))
    return model_with(plan.doubts if outcome == "declared" else ()), outcome


def hosts_of(plan):
    return [name for group in plan.populations if group.role == "host" for name in group.states]


def plain_run(name):
    """The states at the end of a run, and the hosts' cases."""
    plan, until = plan_of(name), MEANINGS[name]["until"]
    twin, start = plan.twin(), np.array([*plan.start.values(), 0.0])
    cases = plan.flow_rates([flow for flow in plan.cases if flow.target in hosts_of(plan)])
    run = solve_ivp(
        lambda _, y: [*twin(y[:-1]), cases(y[:-1]).sum()], (0, until), start, "LSODA", rtol=1e-11, atol=1e-20
    )
    return run.y[:-1, -1], run.y[-1, -1]


def plain_prevalence(name):
    plan, meaning = plan_of(name), MEANINGS[name]
    if "infectious" not in meaning:
        return 0.0
    start = np.array(list(plan.start.values()), dtype=float)
    state = settled(plan, start, plan.among([]), long_time(name))
    everyone = meaning.get("out_of", "").split() or hosts_of(plan)
    return state[plan.among(meaning["infectious"].split())].sum() / state[plan.among(everyone)].sum()


def test_every_model_has_a_meaning():
    assert {path.stem for path in FOLDER.glob("*.epi")} == set(MEANINGS)


@pytest.mark.parametrize("name", [name for name in MEANINGS if "r0" in MEANINGS[name]])
def test_the_plain_r0_is_the_closed_form(name):
    formula = eval(MEANINGS[name]["r0"], plan_of(name).numbers | {"exp": np.exp})
    assert truth_of(name).r0 == pytest.approx(formula, rel=1e-9)


@pytest.mark.parametrize("name", MEANINGS)
def test_meaning_r0_growth_and_herd_immunity(name, record_property):
    record_property("reading", outcome := as_read(name)[1])
    assert outcome == "inferred" or plan_of(name).doubts


@pytest.mark.slow
@pytest.mark.parametrize("name", MEANINGS)
def test_a_run_its_cases_and_the_endemic_prevalence(name):
    model, until = as_read(name)[0], MEANINGS[name]["until"]
    end, cases = plain_run(name)
    np.testing.assert_allclose(endemia.simulate(model, [until]).states[:, -1], end, rtol=1e-6, atol=1e-12 * end.max())
    outcome = endemia.compare(model, {"as printed": model}, until=until)["as printed"]
    assert outcome.cases == pytest.approx(cases, rel=1e-6)
    assert outcome.prevalence == pytest.approx(plain_prevalence(name), rel=1e-6, abs=1e-12)
