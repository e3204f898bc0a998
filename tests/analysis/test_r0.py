import math

import numpy as np
import pytest
import sympy
from helpers import CLOSED_SIR, SIR, fixture_model, model

import endemia
from endemia.ir.symbolic_budget import within_budget


def test_closed_sir_is_taken_with_everyone_susceptible():
    result = endemia.r0(model(CLOSED_SIR).with_values(S=600, I=100, R=300))
    assert result.formula == sympy.Symbol("beta") / sympy.Symbol("gamma")
    assert (result.value, result.effective_at_start) == pytest.approx((5, 3))
    assert result.disease_free == {"S": 1000, "I": 0, "R": 0}
    assert "returned to the susceptible state" in result.assumptions[0]
    assert (result.growth_rate, result.doubling_time) == pytest.approx((0.4, math.log(2) / 0.4))


def test_the_vaccinated_are_not_returned():
    subject = model(
        CLOSED_SIR.replace("S + I + R", "S + I + R + V") + "; state V = 1000; V -> I : 0.2 * beta * V * I / N"
    )
    assert endemia.r0(subject).disease_free == {"S": 1000, "I": 0, "R": 0, "V": 1000}
    assert endemia.r0(subject).value == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "infected", "new", "formula"),
    [
        ("relapse", "I D", ["S -> I"], "beta / gamma / (1 - p * r / (r + c))"),
        ("cholera", "c w", ["a -> c"], "b * H * xi / (K * d * (g + mu))"),
        ("reinfection", "E I", ["S -> E", "T -> E"], "beta * k / ((mu + k) * (mu + r))"),
        ("boosting", "I", ["S -> I"], "beta / (gamma + mu)"),
        ("media", "I", ["S -> I"], "beta * L / mu / (g + mu + 0.01)"),
        ("covid", "E I A", ["S -> E"], "beta * (p / (gi + h) + (1 - p) * eta / ga)"),
        ("virus", "Y V", ["T -> Y"], "k * s * n / (d * c)"),
        ("spillover", "Ia Ih", ["Sa -> Ia", "Sh -> Ih"], "ba * K / da"),
        (
            "dengue",
            "Eh Ih Ev Iv",
            ["Sh -> Eh", "Sv -> Ev"],
            "sqrt(a^2 * bh * bv * sh * sv * m / muv * K * (1 - muv * (m + mul) / (phi * m)) / 1e5"
            " / ((sh + muh) * (g + muh) * (sv + muv) * muv))",
        ),
    ],
)
def test_infection_is_inferred_from_structure(name, infected, new, formula):
    subject = fixture_model(name)
    result = endemia.r0(subject)
    assert (result.infected, list(result.new_infections)) == (tuple(infected.split()), new)
    # The formula must hold at other values than those it was found at, and be readable as the language.
    moved = subject.with_values(
        **{key: subject.values[key] * (0.9 + 0.01 * at) for at, key in enumerate(subject.parameter_names)}
    )
    for values in (subject, moved):
        both = endemia.parse(
            f"{endemia.to_text(values)}param by_hand = {formula}\nparam found = {result.formula_text}"
        ).values
        assert both["found"] == pytest.approx(both["by_hand"], rel=1e-10)
        assert endemia.r0(values).value == pytest.approx(both["by_hand"], rel=1e-10)


@pytest.mark.parametrize(
    "equations",
    [
        "state S = 0.9, I = 0.1; S' = -b * S * I + g * I; I' = (b * S - g) * I",
        "state I = 0.1; I' = b * I * (1 - I) - g * I",
        "state I = 0.1; I' = I * (b * (1 - I) - g)",
        "state I = 1, R = 0; let S = 50 - I - R; I' = b * S * I / 50 - g * I; R' = g * I",
        "state I = 0.9, S = 0.1; I -> S : b * S * I; S -> I : per capita g",
        "state S = 0.9, I = 0.1, R = 0; S -> : b * S * I; -> I : b * S * I; I -> : g * I; -> R : g * I",
        "state S = 0.9, I = 0.1; S -> I : S * (1 - exp(-b * I)); I -> S : g * I",
        "state S = 0.9, I = 0.1; S -> I : b * S * I * (1 - exp(-I)) / I; I -> S : if(I > 0, g * I, 0)",
        "param r = 0, i = 0; state S = 0.9, I = 0.1, R = 0; S -> I : b * S * (I + i); I -> R : g * I; R -> I : r * R",
    ],
)
def test_every_way_of_writing_gives_the_same_r0(equations):
    result = endemia.r0(model(f"param b = 0.6, g = 0.2; {equations}"))
    assert (result.value, result.formula_text, len(result.infected)) == (pytest.approx(3), "b / g", 1)


@pytest.mark.parametrize(("name", "mend"), [("cholera", "'new infections'"), ("predator", "'infected'")])
def test_an_ambiguous_reading_is_warned_of(name, mend):
    assert mend in endemia.r0(fixture_model(name)).warnings[0]


def test_the_user_can_choose_the_reading():
    text = (
        endemia.to_text(fixture_model("cholera"))
        .replace("xi * c", "xi * c as shed")
        .replace("(K + w)", "(K + w) as drunk")
    )
    chosen = endemia.r0(endemia.parse(text + "new infections shed, drunk"))
    assert (chosen.value, chosen.warnings) == (pytest.approx(math.sqrt(endemia.r0(fixture_model("cholera")).value)), ())
    disease_only = endemia.parse(endemia.to_text(fixture_model("predator")) + "infected I")
    assert endemia.r0(disease_only).infected == ("I",)


@pytest.mark.parametrize(
    ("subject", "status", "reason"),
    [
        (endemia.load("si"), "infinite", "never ends"),
        (model("state S = 0.9, I = 0.1; S -> I : S * I^0.9; I -> S : I"), "infinite", "unbounded"),
        (endemia.load("population-control"), "undefined", "S grows without limit"),
        (model(CLOSED_SIR + "; -> S : 10"), "undefined", "S grows without limit"),
        (endemia.load("sir-emigration"), "undefined", "S dies out"),
        (fixture_model("imports"), "undefined", "even when nobody is infected"),
        (endemia.load("demography"), "undefined", "no infection"),
        (model("state I = 1; infected I; -> I : I * (1 / (1 + I) - 2)"), "undefined", "runs backwards"),
        (
            model(SIR + "; S -> I : beta * S * I / N; R -> S : R as waning; new infections waning"),
            "undefined",
            "grows at the rate",
        ),
    ],
)
def test_it_says_plainly_when_there_is_no_number(subject, status, reason):
    result = endemia.r0(subject)
    assert (result.status, result.formula) == (status, None)
    assert reason in result.reason


def test_elasticities_are_the_logarithmic_derivatives():
    subject = endemia.load("measles").with_values(p=0.25)
    sigma, gamma, mu = (subject.values[name] for name in ("sigma", "gamma", "mu"))
    expected = {
        "beta": 1,
        "sigma": mu / (sigma + mu),
        "gamma": -gamma / (gamma + mu),
        "mu": -mu / (sigma + mu) - mu / (gamma + mu),
        "p": -1 / 3,
    }
    assert endemia.r0(subject).elasticities == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        (endemia.load("multigroup"), lambda r0: 1 - 1 / r0),
        (endemia.load("ross-macdonald"), lambda r0: 1 - 1 / r0**2),
        (fixture_model("dengue"), lambda r0: 1 - 1 / r0**2),
        (endemia.load("vertical-transmission"), lambda _: 1 - (0.1 + 0.6 * 0.02) / 0.3),
        (endemia.load("sis").with_values(beta=0.1), lambda _: 0),
    ],
)
def test_herd_immunity(subject, expected):
    result = endemia.r0(subject)
    assert result.herd_immunity == pytest.approx(expected(result.value), rel=1e-12)


def test_rt_is_r0_times_the_susceptible_share():
    run = endemia.simulate(endemia.load("measles"), np.linspace(0, 5, 30))
    np.testing.assert_allclose(endemia.rt(run), endemia.r0(run.model).value * run["S"] / run["N"], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "subject",
    [
        *map(endemia.load, ["ross-macdonald", "macroparasite", "metapopulation", "siqr"]),
        *map(fixture_model, ["dengue", "virus"]),
    ],
)
def test_rt_is_one_at_every_endemic_equilibrium(subject):
    points = endemia.equilibria(subject).endemic
    assert points
    for point in points:
        assert endemia.rt(endemia.simulate(subject.with_values(**point.state), [0])) == pytest.approx(1, rel=1e-9)


def test_the_unit_of_time_changes_nothing():
    text = endemia.to_text(endemia.load("measles")).replace("beta = 1100", "beta = 1100 / (1 years)")
    years, days = endemia.parse(text), endemia.parse(text.replace("time years", "time days"))
    assert endemia.r0(days).value == pytest.approx(endemia.r0(years).value, rel=1e-13)
    for slow, fast in zip(endemia.equilibria(days), endemia.equilibria(years), strict=True):
        assert slow.state == pytest.approx(fast.state, rel=1e-11)
        np.testing.assert_allclose(slow.eigenvalues * 365.25, fast.eigenvalues, rtol=1e-9)
    times = np.linspace(0, 20, 50)
    np.testing.assert_allclose(
        endemia.simulate(days, times * 365.25).states, endemia.simulate(years, times).states, rtol=1e-9
    )


@pytest.mark.slow
def test_a_model_too_large_for_a_formula_still_gets_its_number():
    contacts = np.random.default_rng(0).uniform(0.1, 1, (6, 6)).round(3)
    lines = [f"param c{i}{j} = {contacts[i, j]}" for i in range(6) for j in range(6)]
    for i in range(6):
        force = " + ".join(f"c{i}{j} * I{j}" for j in range(6))
        lines += [f"state S{i} = 0.9, I{i} = 0.1", f"S{i} -> I{i} : S{i} * ({force})", f"I{i} -> S{i} : I{i}"]
    analysis = endemia.analyse(model(";".join(lines)))
    assert (analysis.r0.value, analysis.r0.formula) == (pytest.approx(np.abs(np.linalg.eigvals(contacts)).max()), None)
    assert ([point.stable for point in analysis.equilibria], analysis.equilibria.complete) == ([False, True], False)


def test_the_budget_stops_endless_symbolic_work():
    symbols = sympy.symbols("x:12")
    assert within_budget(lambda: sympy.expand(sum(symbols) ** 40)) is None
    assert within_budget(lambda: sympy.expand((symbols[0] + 1) ** 2)) == symbols[0] ** 2 + 2 * symbols[0] + 1


@pytest.mark.parametrize("name", ["sir-fatal", "sir-fatal-crowding", "sis-demography", "quarantine-culling", "measles"])
def test_r0_is_the_same_in_proportions(name):
    counts = endemia.load(name)
    assert endemia.r0(endemia.proportions(counts)).value == pytest.approx(endemia.r0(counts).value, rel=1e-9)


def test_a_total_that_is_a_state_of_its_own_is_not_taken_for_the_disease():
    subject = model(
        "param L = 10, mu = 0.01, b = 3, g = 1, a = 0.5; state s = 0.99, i = 0.01, N = 800;"
        "s' = L / N * (1 - s) - b * s * i + a * s * i; i' = b * s * i - (g + a + L / N) * i + a * i^2;"
        "N' = L - mu * N - a * i * N"
    )
    assert endemia.r0(subject).infected == ("i",)
    assert endemia.r0(subject).value > 1


def test_patches_cut_off_from_each_other_keep_their_own_people():
    subject = model(
        "param m = 0; state S1 = 99, I1 = 1, S2 = 900, I2 = 100; S1 -> I1 : 0.01 * S1 * I1; S2 -> I2 : 0.002 * S2 * I2;"
        "I1 -> S1 : I1; I2 -> S2 : I2; S1 -> S2 : m * S1; S2 -> S1 : m * S2; I1 -> I2 : m * I1; I2 -> I1 : m * I2"
    )
    assert endemia.r0(subject).value == pytest.approx(2)
