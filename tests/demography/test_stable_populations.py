"""Laws of mortality, stable populations and an endemic infection in one, against closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from scipy import integrate, special, stats

import endemia
from endemia import InputError

REFERENCE = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]
SILER = {"a1": 0.1, "b1": 1.2, "a2": 0.002, "a3": 5e-5, "b3": 0.09}


@pytest.mark.parametrize(
    ("law", "values", "years"),
    [
        ("type1", {"lifespan": 70}, 70),
        ("Type II", {"lifespan": 0.03}, 0.03),
        ("weibull", {"shape": 0.5, "scale": 3}, 6),
        ("weibull", {"shape": 4, "scale": 80}, 80 * math.gamma(1.25)),
        ("gompertz-makeham", {"a": 1e-4, "b": 0.085, "c": 0}, math.exp(1 / 850) * special.exp1(1 / 850) / 0.085),
        (stats.lognorm(1, scale=10), {}, 10 * math.exp(0.5)),
        (stats.uniform(60, 20), {}, 70),
    ],
)
def test_life_expectancy_matches_the_closed_form(law, values, years):
    found = endemia.mortality(law, **values)
    assert found.life_expectancy == pytest.approx(years, rel=1e-9)
    assert found.birth_rate == pytest.approx(1 / years, rel=1e-9)
    assert found.to_pandas()["share"].sum() == pytest.approx(1)


def test_siler_survival_and_residual_life_follow_from_its_hazard():
    found = endemia.mortality("siler", **SILER)
    assert found.hazard(2) == pytest.approx(0.1 * math.exp(-2.4) + 0.002 + 5e-5 * math.exp(0.18))
    assert found.survival(60) == pytest.approx(math.exp(-integrate.quad(found.hazard, 0, 60)[0]))
    assert found.residual_life(60) == pytest.approx(integrate.quad(found.survival, 60, 150)[0] / found.survival(60))


@pytest.mark.parametrize("growth", [0.03, -0.015])
def test_a_growing_population_with_constant_mortality_is_exponential(growth):
    found = endemia.mortality("type2", lifespan=50, growth=growth)
    assert (found.death_rate, found.mean_age) == pytest.approx((0.02, 1 / (0.02 + growth)), rel=1e-8)
    assert found.shares([0, 15]) == pytest.approx(-math.expm1(-15 * (0.02 + growth)))


def test_a_population_cannot_shrink_faster_than_it_dies():
    with pytest.raises(InputError, match="E312"):
        endemia.mortality("type2", lifespan=50, growth=-0.03)


@pytest.mark.parametrize("rate", [0.11, 0.3])
def test_growth_solves_the_euler_lotka_equation(rate):
    found = endemia.mortality("type2", lifespan=50, fertility={"15-24": rate, "25-39": rate}, female_share=0.5)
    u = found.growth_rate + 0.02
    assert rate / 2 * (math.exp(-15 * u) - math.exp(-40 * u)) / u == pytest.approx(1, rel=1e-10)
    assert found.renewal.net_reproduction == pytest.approx(rate * 25 * (math.exp(-0.3) - math.exp(-0.8)))


def holds(name, found):
    for key, value in found.items():
        expected = REFERENCE[name][0]["expected"][key]
        assert value == pytest.approx(expected["value"], rel=expected["rtol"]), key


def test_the_stable_population_matches_its_reference_values():
    times = stats.weibull_min(4, scale=80), stats.expon(scale=1 / 0.15), stats.expon(scale=0.5)
    found = endemia.stable_population(*times, births=1000, beta=0.0003)
    rows = found.to_pandas().set_index("formula")
    holds(
        "stable-population",
        {
            "N_X_Y": [found.population, found.susceptible, found.infectious],
            "mean_age_at_infection": found.mean_age_at_infection,
            "N_over_X": rows["value"]["N / X"],
            "R0_free_mixing": found.r0,
        },
    )
    assert rows["error"]["1 / lambda"] == pytest.approx(1 / 0.15 / found.mean_age_at_infection - 1)


@pytest.mark.parametrize("kind", ["type1", "type2"])
def test_a_given_force_matches_the_age_structured_reference_values(command, kind):
    found = command("demography", kind, "--set", "lifespan=50", "--force", 0.1, "--recovery", 2, "--json")
    found = found.json["infection"]
    shares = [found[name] / found["population"] for name in ("susceptible", "infectious", "immune")]
    last = {"R0": found["r0"]} if kind == "type2" else {"N_over_X": 1 / shares[0]}
    holds(f"age-sir-{kind}", {"fractions_XYZ": shares, "mean_age_at_infection": found["mean_age_at_infection"], **last})


def test_the_endemic_force_of_a_closed_community_gives_back_its_r0_and_profile():
    closed = REFERENCE["age-sir-type1"][1]["expected"]
    found = endemia.stable_population(50, stats.expon(scale=1 / closed["lambda"]["value"]), stats.expon(scale=0.5))
    assert (found.r0, found.beta * found.population) == pytest.approx((closed["R0"]["value"], 10), rel=1e-7)
    profile = endemia.stable_population(50, stats.expon(scale=10), stats.expon(scale=0.5)).profile(5)
    holds("age-sir-type1", {"profile_at_age_5": profile.ravel()})


@pytest.mark.parametrize("illness", [stats.gamma(0.5, scale=30), stats.uniform(0, 0.02), 12])
def test_awkward_distributions_match_simulated_lives(illness):
    random, count = np.random.default_rng(1), 400_000
    times = stats.uniform(20, 50), stats.lognorm(1.2, scale=15), illness
    life, wait, ill = (t if isinstance(t, int) else t.rvs(count, random_state=random) for t in times)
    found = endemia.stable_population(*times, births=1)
    for value, sample in [
        (found.susceptible, np.minimum(wait, life)),
        (found.infectious, np.clip(life - wait, 0, ill)),
        (found.mean_age_at_infection, wait[wait < life]),
    ]:
        assert value == pytest.approx(sample.mean(), abs=4 * stats.sem(sample))
    assert "exponential" in found.warnings[0]


@pytest.mark.parametrize("lifetime", [stats.norm(70, 10), stats.poisson(70), stats.pareto(1), stats.expon, -3, "old"])
def test_what_is_no_lifetime_is_refused(lifetime):
    with pytest.raises(InputError, match="E312"):
        endemia.stable_population(lifetime, 5, 1)


def test_the_command_writes_its_table_and_picture(command):
    args = "demography", "weibull", "--set", "shape=4", "--set", "scale=80", "--bands", "0,15,65"
    record = command(*args, "--json", "--out", "a.csv", "--plot", "a.svg").json
    assert record["median_lifetime"] == pytest.approx(80 * math.log(2) ** 0.25)
    assert pd.read_csv("a.csv")["share"].tolist() == pytest.approx(record["stable_population"]["share"])
    assert "<svg" in Path("a.svg").read_text("utf-8")
    assert "--set shape=VALUE" in command("demography", "weibull").err


def test_a_law_needs_numbers():
    with pytest.raises(InputError, match="Give a number"):
        endemia.mortality("weibull", shape="4", scale=80)
