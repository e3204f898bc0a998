"""One SIR model with births, written as each kind of dynamical system, gives the same answers in the same types."""

import math
import pickle

import numpy as np
import pytest
from helpers import model

import endemia
from endemia.analysis import long_run
from endemia.systems.kinds import dynamical_system

BETA, GAMMA, MU = 3.0, 0.9, 0.1
R0 = BETA / (GAMMA + MU)
VALUES = f"time years; param beta = {BETA}, gamma = {GAMMA}, mu = {MU}"
DEATHS = "S -> : per capita mu; I -> : per capita mu; R -> : per capita mu"
PEOPLE = f"{VALUES}; state S = 0.9, I = 0.1, R = 0; -> S : mu; {DEATHS}"
CASES = "S -> I : beta * S * I as cases"
RECOVERY = "I -> R : per capita gamma"
KINDS = {
    "OrdinaryEquations": f"{PEOPLE}; {CASES}; {RECOVERY}",
    # Those who stay this long, or die first, are infectious for 1 / (gamma + mu) on average.
    "DelayEquations": f"{PEOPLE}; {CASES}; I -> R : after {-math.log(1 - MU / (GAMMA + MU)) / MU}",
    "DiscreteMap": (
        f"{VALUES}; state S = 0.35, I = 0.06, R = 0.59; next S = S + mu - beta * S * I - mu * S; "
        "next I = I + beta * S * I - (gamma + mu) * I; next R = R + gamma * I - mu * R"
    ),
    "AgeStructured": (
        f"{VALUES}; age 0 to inf; state S = 0.9 * mu * exp(-mu * age), I = 0.1 * mu * exp(-mu * age), R = 0; "
        f"at age 0: -> S : mu; {DEATHS}; S -> I : beta * S * integral(I) as cases; {RECOVERY}"
    ),
    "ClockStructured": f"{PEOPLE}; clock tau since entering I up to 15; {CASES}; {RECOVERY}",
    "ReactionDiffusion": f"{PEOPLE}; space x 0 to 1; diffusion I : 0.01; {CASES}; {RECOVERY}",
}


@pytest.fixture(scope="module", params=KINDS)
def subject(request):
    found = model(KINDS[request.param])
    assert type(dynamical_system(found)).__name__ == request.param
    return found


def test_r0_and_herd_immunity(subject):
    found = pickle.loads(pickle.dumps(endemia.r0(subject)))
    assert type(found) is endemia.ReproductionNumber
    assert (found.value, found.herd_immunity) == pytest.approx((R0, 1 - 1 / R0), rel=1e-6)
    assert found.elasticities["beta"] == pytest.approx(1, abs=1e-5)


def test_the_equilibria_and_their_stability(subject):
    points = pickle.loads(pickle.dumps(endemia.equilibria(subject)))
    free, endemic = points
    assert type(points) is endemia.Equilibria and type(free) is type(endemic) is endemia.Equilibrium
    assert (free.kind, free.stable, endemic.kind, endemic.stable) == ("disease-free", False, "endemic", True)
    assert (endemic.state["S"], endemic.state["I"]) == pytest.approx((1 / R0, MU * (R0 - 1) / BETA), rel=1e-6)
    assert "endemic" in repr(points) and list(points.to_pandas()["stable"]) == [False, True]


def test_the_long_run_is_the_endemic_state(subject):
    assert long_run.reached(subject).state[0] == pytest.approx(1 / R0, rel=1e-6)


@pytest.mark.slow
def test_a_run_keeps_its_people_and_counts_its_cases(subject):
    run = pickle.loads(pickle.dumps(endemia.simulate(subject, [0, 1, 2])))
    assert type(run) is endemia.Trajectory
    assert run.states.sum(axis=0) == pytest.approx(1, rel=1e-3)
    (cases,) = run.cases_in(endemia.interpret(subject).hosts)
    expected = run["cases"] if "cases" in run.names else np.append(0, BETA * run["S"] * run["I"])[:-1]
    assert cases[1] > 0 and cases == pytest.approx(expected, rel=1e-8)
    assert np.array_equal(run.to_xarray()["I"], run["I"]) and "3 outputs" in repr(run)


def test_a_run_in_compartments_has_no_profile():
    with pytest.raises(endemia.InputError, match="continuous age or space"):
        endemia.simulate(model(KINDS["OrdinaryEquations"]), [1]).profile()
