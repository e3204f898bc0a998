import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, model
from scipy import integrate, optimize

import endemia
from endemia.numerics.radau_mesh import Mesh
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.simulation import run_on_mesh

REFERENCE = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]
SIR = "time years; state S = 99, I = 1, R = 0; let N = S + I + R; I -> R : per capita 2; "
BORN = SIR + "age 0 to 50; at age 0: -> S : 100; "
FREE = "S -> I : per capita 10 * integral(I) / integral(N) as cases; "


def holds(name, found, case=0):
    expected = REFERENCE[name][case]["expected"]
    assert set(found) == set(expected)
    for key, value in found.items():
        assert value == pytest.approx(expected[key]["value"], rel=expected[key]["rtol"]), key


def steady(subject, **values):
    subject = endemia.load(subject) if isinstance(subject, str) else subject
    return endemia.equilibria(subject.with_values(**values))[-1]


def shares(point):
    return [value / point.outputs["N"] for value in point.state.values()]


def test_type_i_mortality_matches_its_reference_values():
    given, closed = steady("age-sir-type1", **{"beta": 0, "lambda": 0.1}), endemia.load("age-sir-type1")
    found = {
        "fractions_XYZ": shares(given),
        "mean_age_at_infection": given.mean_age_at_infection,
        "N_over_X": 1 / shares(given)[0],
        "profile_at_age_5": [given.profile.at(name, 5) / given.profile.at("N", 5) for name in "XYZ"],
    }
    holds("age-sir-type1", found)
    holds("age-sir-type1", {"R0": endemia.r0(closed).value, "lambda": steady(closed).force_of_infection}, 1)
    assert endemia.r0(given.model).status == "undefined"


def test_type_ii_mortality_matches_its_reference_values_and_the_ordinary_equations():
    subject = endemia.load("age-sir-type2")
    point, first = steady(subject), endemia.r0(subject)
    holds(
        "age-sir-type2",
        {"fractions_XYZ": shares(point), "mean_age_at_infection": point.mean_age_at_infection, "R0": first.value},
    )
    ordinary = model(
        "state X = 49500, Y = 500, Z = 0; -> X : 1000; X -> Y : 12.12 * X * Y / 50000 as cases; "
        "Y -> Z : per capita 2; X, Y, Z -> : per capita 0.02"
    )
    assert first.growth_rate == pytest.approx(10.1)
    assert point.stable
    assert point.period == pytest.approx(endemia.equilibria(ordinary)[1].period, rel=1e-6)
    times = np.linspace(0, 12, 38)
    run, twin = endemia.simulate(subject, times), endemia.simulate(ordinary, times)
    for name in ("X", "Y", "Z", "cases"):
        assert run[name] == pytest.approx(twin[name], abs=2e-5 * twin[name].max())


def test_a_weibull_lifetime_matches_its_reference_values():
    point = steady("stable-population", **{"beta": 0, "lambda": 0.15})
    found = {
        "N_X_Y": [point.outputs["N"], point.state["X"], point.state["Y"]],
        "mean_age_at_infection": point.mean_age_at_infection,
        "N_over_X": 1 / shares(point)[0],
        "R0_free_mixing": endemia.r0(endemia.load("stable-population")).value,
    }
    holds("stable-population", found)


@pytest.mark.slow
def test_three_bands_match_their_reference_values_from_the_command(command):
    record = command("analyse", "age-contact", "--json").json
    free, endemic = record["equilibria"]
    (threshold,) = record["thresholds"]
    found = {
        "R0": record["r0"]["value"],
        "lambda_by_band": [endemic["outputs"][f"lambda[{band}]"] for band in ("0-4", "5-19", "20-74")],
        "critical_newborn_coverage": threshold["value"],
    }
    holds("age-contact", found)
    assert [(one["kind"], one["stable"]) for one in (free, endemic)] == [("disease-free", False), ("endemic", True)]
    assert threshold["elimination"] == threshold["value"]
    assert record["r0"]["formula"] is record["outbreak"] is None


def test_bernoulli_matches_its_reference_values():
    subject = endemia.load("bernoulli-smallpox")
    found = endemia.compare(subject, {"all": {"p": 1}, "risky": {"p": 1, "e": 1 / 200}}, until=1)
    assert found["baseline"].life_expectancy == pytest.approx(26.5, rel=1e-10)
    even = optimize.brentq(lambda e: steady(subject, p=1, e=e).life_expectancy - 26.5, 0, 0.5)
    values = {
        "L_without_smallpox": found["all"].life_expectancy,
        "gain": found["all"].life_gained,
        "gain_with_inoculation_risk_1_in_200": found["risky"].life_gained,
        "break_even_inoculation_risk": even,
        "L_with_smallpox_if_L0_is_28.9": steady(subject, L0=28.9).life_expectancy,
    }
    holds("bernoulli-smallpox", values)


def test_newborns_all_leave_at_exactly_five():
    subject = model("time years; age 0 to 5; state S = 0; at age 0: -> S : if(t < 1, 1, 0)")
    times = np.array([0.5, 1, 3.33, 5, 5.5, 6, 7])
    run = endemia.simulate(subject, times)
    assert run["S"] == pytest.approx([0.5, 1, 1, 1, 0.5, 0, 0], abs=0.02)
    assert run["S"][[1, 2, 3, 5, 6]] == pytest.approx([1, 1, 1, 0, 0], abs=1e-9)
    assert run.profile(3.33).total("S", 2.33, 3.33) == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
def test_halving_the_cells_shows_second_order():
    subject = model(
        "age 0 to 4; state S = 0, V = 0; at age 0: -> S : 2 + sin(t); at age 1: S -> V : 0.6 * S; "
        "S -> : per capita if(age < 2, age^2, 0.3) * (1 + t / 10)"
    )

    def density(age, time=6):
        lost = integrate.quad(lambda a: (a**2 if a < 2 else 0.3) * (1 + (time - age + a) / 10), 0, age, points=[2])[0]
        return (2 + math.sin(time - age)) * math.exp(-lost) * (1 if age < 1 else 0.4)

    exact = integrate.quad(density, 0, 4, points=[1, 2])[0]
    runs = [
        run_on_mesh(equations_of(subject), Mesh(np.linspace(0, 4, cells + 1), 1), np.array([6.0]), 1e-8, lambda _: None)
        for cells in (32, 64, 128)
    ]
    errors = np.abs([run.totals[0, 0] - exact for run in runs])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.1)
    run = endemia.simulate(subject, [6])
    assert abs(run["S"][0] / exact - 1) < 2 * run.error < 2e-4


def test_maternal_antibodies_and_a_dose_at_one_age_have_their_closed_form():
    subject = model(
        "time days; age 0 to 20 years; state M = 0, S = 0, V = 0; at age 0: -> M : 1; M -> S : per capita 1 / 180; "
        "at age 400: S -> V : 0.8 * S as doses; at age 400: S -> V : 0.5 * S"
    )
    point, ready = steady(subject), 1 - math.exp(-400 / 180)
    assert point.outputs["doses"] == pytest.approx(0.8 * ready, rel=1e-9)
    assert point.profile.at("V", [399.9, 400, 5000]) == pytest.approx([0, 0.9 * ready, 0.9 * ready], rel=1e-9)


@pytest.mark.slow
def test_a_run_from_equilibrium_stays_there_or_moves_to_the_new_one():
    text = "param p = 0; time years; age 0 to 10; state S = 0, I = 0; at age 0: -> S : 1; at age 1: S -> : p * S; "
    text += "S -> I : per capita 1.5 * integral(I * exp(-age / 10)); I -> S : per capita 1; "
    text += "start from equilibrium with p = 0"
    before, after = model(text), model(text).with_values(p=0.5)
    assert endemia.simulate(before, [0, 5], 1e-3)["I"] == pytest.approx(steady(before).state["I"], rel=1e-3)
    ends = [steady(one).state["I"] for one in (before, after)]
    assert endemia.simulate(after, [0, 25], 1e-3)["I"] == pytest.approx(ends, rel=1e-3)


def test_a_campaign_takes_its_share_of_some_ages():
    subject = model(
        "age 0 to 10; state S = 1, V = 0; at age 0: -> S : 1; at 1.3: S -> V : if(1 < age < 5, S / 2, 0) as doses"
    )
    run = endemia.simulate(subject, [1.2, 1.3, 4, 12])
    assert run["doses"] == pytest.approx([0, 2, 0, 0], abs=1e-9)
    assert run["V"] == pytest.approx([0, 2, 2, 0], abs=1e-9)


def test_fertility_gives_the_growth_of_euler_and_lotka():
    subject = model(SIR + FREE + "age 0 to 80; mortality weibull(4, 60); at age 0: -> S : integral(0.08 * N, 20, 40)")
    growth = endemia.mortality("weibull", shape=4, scale=60, fertility={"20-39": 0.08}, female_share=1).growth_rate
    free, endemic = endemia.equilibria(subject)
    assert [free.growth_rate, endemic.growth_rate] == pytest.approx([growth, growth], rel=1e-8)
    assert endemic.outputs["N"] == pytest.approx(8000)
    assert endemic.life_expectancy == pytest.approx(integrate.quad(lambda a: math.exp(-((a / 60) ** 4)), 0, 80)[0])
    crowded = model(SIR + "age 0 to 80; at age 0: -> S : integral(0.08 * N, 20, 40); S -> I : S * integral(I)")
    assert "as the population grows" in endemia.r0(crowded).reason


@pytest.mark.parametrize(
    ("births", "r0", "state"),
    [
        ("at age 0: -> S : 0.3 * N * (1 - N / 3000); S -> I : 0.001 * S * integral(I)", 2, [1000, 1000]),
        (
            "at age 0: -> S : 0.1 * N - 0.05 * integral(I); at age 0: -> I : 0.05 * integral(I); "
            "S -> I : 2 * S * integral(I) / N",
            2.05,
            [475, 525],
        ),
    ],
    ids=["logistic", "vertical"],
)
def test_births_that_follow_the_population(births, r0, state):
    text = "time years; age 0 to inf; mortality type2(10); state S = 99 * survival, I = survival; "
    subject = model(text + f"let N = integral(S + I); I -> S : per capita 0.9; {births}")
    assert endemia.r0(subject).value == pytest.approx(r0, rel=1e-9)
    assert list(steady(subject).state.values()) == pytest.approx(state, rel=1e-7)


def test_mixing_with_a_kink_is_integrated_exactly():
    subject = model(
        "age 0 to 10; state S = 0; at age 0: -> S : 1; let near = integral(exp(-abs(age - own_age)) * S); "
        "let younger = integral(S * age, 0, own_age); let window = integral(S, own_age - 1, own_age + 1)"
    )
    profile, ages = steady(subject).profile, np.array([0.3, 2, 7.77])
    assert profile.at("near", ages) == pytest.approx(2 - np.exp(-ages) - np.exp(ages - 10), rel=1e-7)
    assert profile.at("younger", ages) == pytest.approx(ages**2 / 2, rel=1e-9)
    assert profile.at("window", ages[1:]) == pytest.approx(2, rel=1e-7)


def test_r0_with_a_mixing_formula_agrees_with_a_dense_matrix():
    def dense(count):
        ages, step = (np.arange(count) + 0.5) * 50 / count, 50 / count
        gaps = ages[:, None] - ages
        staying = (np.exp(-2 * (gaps - step / 2).clip(min=0)) - np.exp(-2 * (gaps + step / 2).clip(min=0))) / 2
        return np.linalg.eigvals(0.6 * step * np.exp(-np.abs(gaps) / 5) @ staying).real.max()

    subject = model(BORN + "S -> I : per capita integral(30 * exp(-abs(age - own_age) / 5) * I) / integral(N)")
    assert endemia.r0(subject).value == pytest.approx((4 * dense(600) - dense(300)) / 3, rel=1e-6)


@pytest.mark.slow
def test_files_give_what_the_same_numbers_give_when_written_out(tmp_path):
    (tmp_path / "mixing.csv").write_text("age,0-14,15+\n0-14,8,6\n15+,2,7\n")
    (tmp_path / "life.csv").write_text("age,mx\n0-4,0.02\n5-39,0.004\n40+,0.05\n")
    common = SIR + "age 0 to 120; at age 0: -> S : 100; "
    text = common + 'mortality life_table("life.csv"); S -> I : per capita contacts("mixing.csv", I, N)'
    (tmp_path / "files.epi").write_text(text.replace("; ", "\n"))
    written = model(
        common + "S, I, R -> : per capita if(age < 5, 0.02, if(age < 40, 0.004, 0.05)); "
        "let a = integral(I, 0, 15) / integral(N, 0, 15), b = integral(I, 15, 120) / integral(N, 15, 120); "
        "S -> I : per capita if(age < 15, 8 * a + 6 * b, 2 * a + 7 * b)"
    )
    read = pickle.loads(pickle.dumps(endemia.load(tmp_path / "files.epi")))
    assert endemia.r0(read).value == pytest.approx(endemia.r0(written).value, rel=1e-9)
    assert steady(read).state == pytest.approx(steady(written).state, rel=1e-8)
    assert endemia.simulate(read, [3], 1e-3).states == pytest.approx(
        endemia.simulate(written, [3], 1e-3).states, rel=1e-3
    )
    (folder := tmp_path / "elsewhere").mkdir()
    (folder / "moved.epi").write_text(endemia.to_text(read, folder))
    assert endemia.load(folder / "moved.epi").continuum.deaths.table == read.continuum.deaths.table


@pytest.mark.slow
def test_a_backward_bifurcation_has_two_endemic_states_as_the_ordinary_model_does():
    flows = "param b = 3; S -> I : per capita f; V -> I : per capita f / 5; I -> S : per capita 1; "
    flows += "S -> V : per capita 0.15; "
    aged = model(
        flows + "time years; age 0 to inf; mortality type2(50); state S = 0, V = 0, I = 0; at age 0: -> S : 1; "
        "let f = b * integral(I) / 50"
    )
    ordinary = model(flows + "state S = 49, V = 0, I = 1; -> S : 1; S, V, I -> : per capita 0.02; let f = b * I / 50")
    for point, twin in zip(endemia.equilibria(aged), endemia.equilibria(ordinary), strict=True):
        assert (point.state, point.stable) == (pytest.approx(twin.state, rel=1e-7), twin.stable)
    found, expected = (endemia.threshold(one, {"b": (2, 4)}) for one in (aged, ordinary))
    assert (found.value, found.elimination) == pytest.approx((expected.value, expected.elimination), rel=1e-5)


@pytest.mark.slow
def test_an_oscillating_model_is_found_unstable_as_the_ordinary_model_is():
    flows = "I -> R : per capita 30; R -> S : after erlang(8, 1); "
    aged = model(
        flows + "time years; age 0 to inf; mortality type2(20); state S = 0, I = 0, R = 0; at age 0: -> S : 1; "
        "S -> I : 2.5 * S * integral(I)"
    )
    ordinary = model(flows + "state S = 19, I = 1, R = 0; -> S : 1; S, I, R -> : per capita 0.05; S -> I : 2.5 * S * I")
    point, twin = steady(aged), endemia.equilibria(ordinary)[-1]
    assert point.stable is twin.stable is False
    assert point.eigenvalues[0] == pytest.approx(twin.eigenvalues[0], rel=1e-5)


def test_groups_combine_with_age():
    subject = model(
        "time years; age 0 to 50; group g = a, b; param c[g] = [4, 9]; state S[g] = 99, I[g] = 1; "
        "at age 0: -> S : 100; let f[i in g] = c[i] * integral(sum(j in g: (i != j) * I[j])) / 5000; "
        "S -> I : per capita f; I -> : per capita 2"
    )
    alone = endemia.r0(model(BORN + FREE)).value
    assert endemia.r0(subject).value == pytest.approx(0.6 * alone, rel=1e-3)
    assert endemia.parse(endemia.to_text(subject.with_values(c=[1, 2]))).values == {"c[a]": 1, "c[b]": 2}


def test_a_clock_with_the_hazard_of_an_erlang_stay_gives_that_stay():
    common = "time days; state S = 990, I = 10, R = 0; S -> I : S * I / 2000; "
    clocked = model(common + "clock tau since entering I up to 60; I -> R : per capita tau / (4 + 2 * tau)")
    staged, times = model(common + "I -> R : after erlang(2, 4)"), np.linspace(0, 30, 7)
    assert endemia.r0(clocked).value == pytest.approx(2, rel=1e-6)
    assert endemia.r0(clocked).growth_rate == pytest.approx(endemia.r0(staged).growth_rate, rel=1e-6)
    assert endemia.simulate(clocked, times, 1e-3).states == pytest.approx(
        endemia.simulate(staged, times).states, rel=1e-4
    )


def test_infectivity_that_follows_the_time_since_infection():
    subject = model(
        "time days; clock tau since entering I up to 20; state S = 990, I = 10; -> S : 10; "
        "S -> I : S * weighted(I, tau > 2) / 1000; I -> : per capita 0.26; S -> : per capita 0.01"
    )
    first = endemia.r0(subject)
    assert first.value == pytest.approx(math.exp(-0.52) / 0.26, rel=1e-7)
    assert math.exp(-2 * (0.26 + first.growth_rate)) / (0.26 + first.growth_rate) == pytest.approx(1, rel=1e-7)
    assert steady(subject).state["S"] == pytest.approx(1000 / first.value, rel=1e-7)


@pytest.mark.slow
def test_a_clock_combines_with_age():
    common = "time years; age 0 to 10; state S = 0, I = 0; at age 0: -> S : 1; S -> I : per capita 0.3 as cases; "
    clocked = model(common + "clock tau since entering I up to 10; I -> : per capita tau / (1 + tau)")
    assert steady(clocked).state == pytest.approx(steady(model(common + "I -> : after erlang(2, 2)")).state, rel=1e-6)


@pytest.mark.parametrize("name", ["age-contact", "age-sir-type2", "bernoulli-smallpox", "reaction-diffusion"])
def test_text_round_trips(name):
    subject = endemia.load(name)
    assert endemia.parse(endemia.to_text(subject)) == subject == pickle.loads(pickle.dumps(subject))


def test_the_builder_makes_the_same_model():
    build = endemia.Builder(time="years")
    age, S = build.age(0, math.inf), build.state("S", 0)
    build.mortality("type2(50)")
    build.clock("tau", build.state("I", 0), 3)
    build.start_from_equilibrium()
    build.event("at age", 0, move=(None, S, 1))
    build.flow(S, "I", age * S)
    text = "time years; age 0 to inf; mortality type2(50); clock tau since entering I up to 3; start from equilibrium; "
    assert build.build() == model(text + "state S = 0, I = 0; at age 0: -> S : 1; S -> I : age * S")


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (SIR + "at age 0: -> S : 1", "E241"),
        (SIR + "mortality type2(50)", "E241"),
        (SIR + "start from equilibrium", "E241"),
        (SIR + FREE, "E203"),
        (BORN + "diffusion S : 1", "E241"),
        (BORN + "space x 0 to 1", "E202"),
        (BORN + "param age = 3", "E202"),
        (BORN + "param b = age", "E209"),
        (BORN + "param b = integral(I)", "E242"),
        (BORN + "let b = integral(I, 5)", "E242"),
        (BORN + "let b = integral(J)", "E201"),
        (BORN + "mortality 0.02", "E242"),
        (BORN + "mortality weibul(4, 80)", "E312"),
        (BORN + "mortality weibull(4, -80)", "E312"),
        (BORN + "S -> I : own_age * S", "E243"),
        (BORN + "clock tau since entering I up to 5; S -> I : tau * S", "E243"),
        (BORN + "at age 50: S -> R : S", "E244"),
        (BORN + "at age t: S -> R : S", "E209"),
        (SIR + "age 50 to 0", "E244"),
        (BORN + "R -> S : after 3", "E230"),
        (BORN + "when I > 1: S -> R : S", "E230"),
        (BORN + "start from equilibrium with q = 1", "E201"),
    ],
)
def test_bad_models_are_refused(text, code):
    with pytest.raises(endemia.InputError) as refusal:
        model(text.rstrip("; "))
    assert refusal.value.code == code


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BORN + "at age 1: S -> R : 2 * S", "S is below zero"),
        (BORN + "S -> I : S * sqrt(3 - age)", "'S -> I' is not a finite number"),
        (BORN + "S -> I : S * integral(exp(-own_age * I))", "mixes the own age"),
        (SIR + "age 0 to inf; at age 0: -> S : 1", "do not die out"),
        (SIR + "age 0 to inf; at age 0: -> S : 1; mortality type2(5)", "infinitely many"),
    ],
)
def test_runs_that_make_no_sense_say_why(text, words):
    with pytest.raises(endemia.EndemiaError, match=words):
        endemia.simulate(model(text), [2])


@pytest.mark.parametrize(
    "line",
    [
        "bifurcate age-sir-type1 --vary beta=1:5 --vary r=1:2",
        "simulate age-sir-type1 --until 1 --stochastic",
        "analyse age-sir-type1 --proportions",
        "analyse reaction-diffusion --stochastic",
        "fit age-sir-type1 cases.csv --estimate beta --observe cases=Y",
    ],
)
def test_other_analyses_refuse_it(command, line):
    Path("cases.csv").write_text("t,cases\n1,2\n2,4\n3,9\n")
    outcome = command(*line.split())
    assert (outcome.status, outcome.err[:4]) == (2, "E240")


@pytest.mark.slow
def test_the_commands_write_totals_profiles_and_a_report(command):
    Path("mine.epi").write_text((BORN + FREE + "let share = I / N; model <b>Mine</b>").replace("; ", "\n"))
    assert command("simulate", "mine.epi", "--until", 1).out.startswith("t,S,I,R,N,cases\n")
    columns = command("profile", "mine.epi", "--json", "--plot", "profile.png").json["columns"]
    assert columns["S"][50] == pytest.approx(100 * math.exp(-0.0992644571111 * columns["age"][50]), rel=1e-8)
    assert set(command("profile", "mine.epi", "--at", 1, "--json").json["columns"]) == {
        "age",
        *"SIRN",
        "share",
        "cases",
    }
    assert "R0 = 4.95" in command("analyse", "mine.epi", "--report", "mine.html", "--until", 2).out
    assert "&lt;b&gt;Mine" in Path("mine.html").read_text("utf-8")
    assert command("profile", "sir").status == 2


@pytest.mark.parametrize(("longest", "power"), [(20, 4), (400, 1), (40, 8)])
def test_a_closed_epidemic_with_a_clock_has_its_r0_with_everyone_susceptible(longest, power):
    found = endemia.r0(
        model(
            f"clock tau since entering I up to {longest}; state S = 990, I = 10, R = 0; S -> I : 0.5 * S * I / 1000; "
            f"I -> R : per capita (tau / 4)^{power}"
        )
    )
    stay = integrate.quad(lambda tau: math.exp(-4 / (power + 1) * (tau / 4) ** (power + 1)), 0, 30, points=[4])[0]
    assert found.disease_free == pytest.approx({"S": 1000, "I": 0, "R": 0})
    assert found.value == pytest.approx(0.5 * stay, rel=1e-7)


def test_contributions_with_a_clock_are_those_of_the_ordinary_model():
    text = (
        "group g = a, b; param C[g, g] = [[8, 6], [2, 7]], leaving[g] = [1, 2]; state S[g] = 1, I[g] = 0, R[g] = 0; "
        "let f[i in g] = sum(j in g: C[i, j] * I[j]); S -> I : per capita f; I -> R : per capita leaving"
    )
    expected = endemia.r0(model(text)).contributions["g"]
    analysis = endemia.analyse(model("clock tau since entering I up to 5; " + text))
    for member in "ab":
        assert analysis.to_dict()["r0"]["contributions"]["g"][member] == pytest.approx(vars(expected[member]), rel=1e-6)
    assert "share of R0" in analysis.summary()


def test_a_blow_up_in_space_names_its_flow():
    text = "space x 0 to 1; state S = 1; diffusion S : 0.1; S -> : per capita 0.1; -> S : S^2"
    with pytest.raises(endemia.EndemiaError, match=r"near .*1\.05.*'-> S'|'-> S'.*near .*1\.05"):
        endemia.simulate(model(text), [0, 2])


def test_a_clock_with_no_flows_leaves_everyone_in_place():
    run = endemia.simulate(model("clock tau since entering I up to 5; state S = 2, I = 1"), [0, 1])
    assert run["I"] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("flows", "r0"),
    [
        ("S -> I : S * weighted(I, if(tau < 4, 1, 0)) / 2000", 2),
        ("S -> I : S * weighted(I, if(tau < 4, 0, 1)) / 2000", math.inf),
        ("clock u since entering V up to 9; state V = 1000; S, V -> I : per capita I / 1000; I -> : I", 2),
    ],
)
def test_r0_where_nobody_leaves_a_state_with_a_clock(flows, r0):
    subject = model(f"clock tau since entering I up to 10; state S = 990, I = 10; {flows}")
    assert endemia.r0(subject).value == pytest.approx(r0)
