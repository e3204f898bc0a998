import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, SHARED, needs_data
from scipy import integrate, special, stats

import endemia
from endemia import InputError
from endemia.io.life_tables import read_life_table

TABLES = SHARED / "life-tables"
ONS, SSA = TABLES / "ons_uk_national_life_tables_1980_2019.xlsx", TABLES / "ssa_us_period_female_1900_2017.csv"
WHO = TABLES / "who_nigeria_abridged_2019.csv"
REFERENCE = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]
SILER = {"a1": 0.1, "b1": 1.2, "a2": 0.002, "a3": 5e-5, "b3": 0.09}


@pytest.fixture
def read(tmp_path):
    def run(text, *args, **options):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return read_life_table(tmp_path / "a.csv", *args, **options)

    return run


@needs_data
@pytest.mark.parametrize(
    ("file", "choice", "years"),
    [
        *((ONS, {"sheet": "2017-2019", "column": "Males", "measure": name}, 79.37) for name in ("qx", "mx", "lx")),
        (ONS, {"sheet": "1985-1987", "column": "female"}, 77.68),
        (SSA, {"where": {"Year": 1900}}, 48.96),
        (SSA, {"where": {"Year": 2017}, "column": "l(x)"}, 80.96),
        *((WHO, {"column": "Both sexes", "measure": name}, 62.6187) for name in ("qx", "mx", "lx")),
    ],
)
def test_published_tables_give_their_own_life_expectancy(file, choice, years):
    found = endemia.life_table(file, **choice)
    assert found.life_expectancy == pytest.approx(years, abs=0.05)
    assert found.published_life_expectancy == pytest.approx(years, abs=1e-4)
    assert not found.warnings


@needs_data
def test_halleys_table_is_read_as_survivors_and_its_late_start_is_flagged():
    found = endemia.life_table(TABLES / "halley_breslau_1693.csv")
    assert found.survival([1, 2, 84]) == pytest.approx([1, 0.855, 0.02])
    assert "starts at age 1" in found.warnings[0]


@needs_data
@pytest.mark.parametrize(
    ("args", "flag"),
    [
        ([ONS], '--sheet "2017-2019"'),
        ([ONS, "--sheet", "2017-2019"], '--column "Females"'),
        ([SSA], '--where "Year=2017"'),
        ([SSA, "--where", "Year=2017", "--column", "L(x)"], "--measure"),
        ([WHO], '--column "Female"'),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(command, args, flag):
    outcome = command("demography", *args)
    assert outcome.status == 2 and flag in outcome.err


@pytest.mark.parametrize("ages", [np.arange(111), np.array([0, 1, *range(5, 111, 5)])])
def test_qx_mx_and_lx_of_a_constant_hazard_agree(ages):
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
    columns = {"qx": -np.expm1(-0.04 * widths), "mx": 0.04 + 0 * ages, "lx": 1e5 * np.exp(-0.04 * ages)}
    for name, values in columns.items():
        found = read_life_table(pd.DataFrame({"age": ages, name: values}))
        assert found.life_expectancy == pytest.approx(25, rel=1e-10)
        assert found.hazard([0, 7.5, 200]) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("age,qx\n0,0.1\n1,0.5\n2,1\n", None),
        ("Title\n\nAge;q(x)\n(years);(a year)\n0;0,1\n1;0,5\n2;1\nSource: us\n", None),
        ("age,survivors\n2,450\n0,1000\n3,0\n1,900\n", None),
        ("age,qx_male,qx_female\n0,0.2,0.1\n1,0.6,0.5\n2,1,1\n", "Females"),
        ("Age,Men,,Women,\nx,qx,dx,qx,dx\n0,0.2,1,0.1,1\n1,0.6,1,0.5,1\n2,1,1,1,1\n", "women"),
        ("what,age,A,B\nlx,<1,10,10\nlx,1,9,5\nlx,2,4.5,1\nlx,3,0,0\nLx,<1,9,9\nLx,1,7,7\n", "A"),
    ],
)
def test_each_layout_reads_as_the_plain_table(read, text, column):
    found = read(text, column)
    assert found.survival([0, 1, 2, 3]) == pytest.approx([1, 0.9, 0.45, 0])
    assert (found.oldest, found.residual_life(2)) == (3, pytest.approx(0.5))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,qx\n0,0.1\n1,0.1\n3,0.1\n4,0.2\n", "comes straight after 1"),
        ("age,qx\n0-4,0.1\n10-14,0.1\n15+,1\n", "does not follow"),
        ("age,qx\n0,4.2\n1,0.3\n2,0.2\n", "per 1,000"),
        ("age,lx\n0,100\n1,90\n2,95\n", "never rise"),
        ("age,qx\n0,0.1\n1,\n2,0.2\n", "missing"),
        ("age,qx\n0,0.1\nl,0.1\n2,0.2\n", "is not an age"),
        ("age,rate\n0,0.1\n1,0.1\n2,0.2\n", "--measure"),
        ("age,lx\n0,100\n1,90\n2,90\n", "for ever"),
        ("age,sex,qx\n0,m,0.1\n1,m,0.2\n0,f,0.3\n1,f,0.4\n", '--where "sex=f"'),
    ],
)
def test_a_doubtful_table_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_a_table_that_stops_early_or_disagrees_with_itself_is_flagged(read):
    assert "still alive" in read("age,qx\n0,0.01\n1,0.01\n2,0.01\n").warnings[0]
    assert "its rates give" in read("age,qx,ex\n0,0.5,9\n1,0.5,8\n2,0.5,7\n").warnings[0]
    assert "survivors differ" in read("age,qx,lx\n0,0.5,100\n1,0.5,90\n2,0.5,80\n").warnings[0]


def test_a_mortality_can_be_a_key_and_cross_processes(read):
    found = read("age,qx\n0,0.1\n1,0.5\n")
    copy = pickle.loads(pickle.dumps(found))
    assert {found: 1}[copy] == 1 and copy.notes == found.notes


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


def test_fertility_per_thousand_is_noticed():
    plain, scaled = (endemia.mortality(70, fertility={"20": 0.1 * k, "30": 0.15 * k}) for k in (1, 1000))
    assert plain.renewal.total_fertility == pytest.approx(2.5)
    assert scaled.growth_rate == pytest.approx(plain.growth_rate) and "per 1,000" in scaled.warnings[0]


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


def test_importing_the_package_loads_nothing_heavy(python):
    code = (
        "import sys, endemia.io.life_tables, endemia.io.contact_matrices, endemia.demography.mortality_laws;"
        "print({'scipy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert python("-c", code).out == "set()\n"


def test_a_small_death_rate_per_thousand_is_not_taken_per_person(read):
    for name, rate in (("death rate per 1,000", 0.004), ("death rate (%)", 0.04)):
        assert read(f'age,"{name}"\n0,4\n1,3\n5,10\n').hazard(0.5) == pytest.approx(rate)
    with pytest.raises(InputError, match="not a death rate for one person"):
        read("age,1000mx\n0,4\n1,0.3\n5,0.2\n")


def test_a_law_needs_numbers():
    with pytest.raises(InputError, match="Give a number"):
        endemia.mortality("weibull", shape="4", scale=80)
