import math
import pickle

import numpy as np
import pytest
from helpers import FAULTS
from scipy.special import lambertw

import endemia


def test_scenarios_against_closed_forms():
    subject = endemia.load("sir-demography")
    result = endemia.compare(subject, {"half": {"p": 0.5}, "enough": subject.with_values(p=0.95)}, until=30)
    half, beta, mu = result["half"], subject.values["beta"], 1 / 70
    assert (half.r0, half.prevalence, half.age_at_infection) == pytest.approx((7.5, mu * 6.5 / beta, 70 / 7.5))
    assert half.period == pytest.approx(2 * math.pi / np.roots([1, mu * 7.5, mu * 6.5 * (26 + mu)]).imag.max())
    assert half.cases == pytest.approx(endemia.simulate(subject.with_values(p=0.5), [30])["cases"][0])
    assert half.cases_averted == result["baseline"].cases - half.cases > 0
    assert (result["enough"].prevalence, result["enough"].period) == (0, None)
    assert list(result.to_pandas().index) == ["baseline", "half", "enough"]


def test_cases_averted_in_an_epidemic_follow_the_final_size(command):
    subject = endemia.load("sir")
    found = command(
        "compare",
        "sir",
        "--scenario",
        "masks: beta=0.3, gamma=max(0.1, 0.2)",
        "--until",
        "999",
        "--json",
        "--plot",
        "c.png",
    ).json
    start = subject.values["S"]
    sizes = [start + lambertw(-r0 * start * math.exp(-r0)).real / r0 for r0 in (2.5, 1.5)]
    assert found["scenarios"][1]["name"] == "masks"
    assert found["scenarios"][1]["cases_averted"] == pytest.approx(sizes[0] - sizes[1], rel=1e-8)


def test_scenarios_that_oscillate_or_depend_on_the_start():
    assert endemia.compare(endemia.load("sirs-delay"), {"weak": {"beta": 12}})["baseline"].period == pytest.approx(
        1.725, rel=1e-3
    )
    result = endemia.compare(endemia.load("backward-bifurcation"), {"few": {"I": 0.01}})
    assert [outcome.prevalence for outcome in result.outcomes] == pytest.approx([0.453430927379, 0])


def test_a_calendar_year_is_written_without_a_comma():
    result = endemia.compare(endemia.load(FAULTS / "longrun.epi"), {"treat": {"treat_new": 3}}, 2045, since=2025)
    assert "from year 2028." in result.warnings[-1]


@pytest.mark.slow
def test_one_type_of_result_serves_a_model_in_continuous_age():
    ages = endemia.compare(endemia.load("bernoulli-smallpox"), {"all": {"p": 1}, "other": {"lambda": 0.1}}, 3)
    plain = endemia.compare(endemia.load("sir"), {"other": {"beta": 0.3}}, 3)
    for result in (ages, plain):
        assert type(result) is endemia.Comparison and type(result["other"]) is endemia.Outcome
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert (ages.long_run, plain.long_run, plain["other"].life_gained) == ("endemic", "reached", None)
    # Life expectancy with smallpox is a parameter of that model, so another force leaves it as it is.
    assert ages["all"].life_gained == pytest.approx(2.89, abs=0.005) and ages["other"].life_gained == 0
