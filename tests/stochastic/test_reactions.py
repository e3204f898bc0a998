"""A reaction is one event in a stochastic run, and that run counts amounts."""

import numpy as np
import pytest
from helpers import FAULTS, changes, model
from sbml_files import compartment, parameter, reaction, saved, sbml, species
from scipy.optimize import brentq

import endemia

TIMES = np.linspace(0, 20, 5)
SEIR = "param b = 2, s = 1, g = 1, p = 0.4; state S = 97, E = 0, I = 3, A = 0, R = 0, C = 0; let N = S + E + I + A + R"


def converted(subject, folder):
    """The model, and as it comes back from text, from SBML and from text again."""
    found = [subject]
    for name in ("first.epi", "second.xml", "third.epi"):
        endemia.convert(found[-1], folder / name)
        found.append(endemia.load(folder / name))
    return found


def assert_moments(values, mean, variance):
    assert values.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(values)))
    assert values.var() == pytest.approx(variance, rel=5 * np.sqrt(2 / len(values)))


def test_a_tally_in_a_reaction_equals_the_fall_in_the_susceptible(tmp_path):
    for subject in converted(endemia.load(FAULTS / "tally.xml"), tmp_path):
        runs = endemia.ensemble(subject, TIMES, 200, seed=1)
        np.testing.assert_array_equal(runs["cases"], 99 - runs["S"])
        np.testing.assert_array_equal(runs["infection"].cumsum(axis=1), runs["cases"])
        assert runs["cases"].max() > 70
        assert runs.major_outbreak.branching_process == pytest.approx(1 - 1 / 1.98)
    assert "S -> I + cases : per capita" in (tmp_path / "third.epi").read_text()


def test_amounts_are_counted_and_concentrations_are_given(tmp_path):
    counted = model("state S = 990, I = 10, R = 0; S -> I : 2 * S * I / 1000; I -> R : per capita 1")
    expected = endemia.ensemble(counted, TIMES, 50, seed=2)
    for subject in converted(endemia.load(FAULTS / "volume.xml"), tmp_path):
        runs = endemia.ensemble(subject, TIMES, 50, seed=2)
        np.testing.assert_allclose(10 * runs["S"], expected["S"])
        np.testing.assert_allclose(10 * runs["recovery"].cumsum(axis=1), expected["R"])
        assert 1 - runs.major_outbreak.branching_process == pytest.approx(1.98**-10)
    assert '<compartment id="town" spatialDimensions="3" constant="true" size="10"/>' in (
        (tmp_path / "second.xml").read_text()
    )


@pytest.mark.parametrize(("method", "size"), [("exact", 40), ("leap", 400_000)])
def test_a_reaction_of_any_stoichiometry_keeps_what_it_conserves(method, size):
    subject = model(f"state A = {2 * size + 1}, B = {5 * size}, C = 0, D = 0; 2 A + 3 B -> C + 4 D : A^2 / {size} as n")
    runs = endemia.ensemble(subject, [0.5, 1, 1e4 if method == "exact" else 2], 30, seed=3, method=method)
    fired = runs["n"].cumsum(axis=1)
    for name, count in {"A": -2, "B": -3, "C": 1, "D": 4}.items():
        np.testing.assert_array_equal(runs[name], subject.values[name] + count * fired)
    if method == "exact":
        assert (runs["A"][:, -1] == 1).all()
    else:
        np.testing.assert_allclose(runs["A"].mean(axis=0), 2 * size / (1 + 4 * runs.times), rtol=2e-3)


@pytest.mark.parametrize(("method", "rate"), [("exact", 30), ("leap", 1e4)])
@pytest.mark.parametrize("season", ["", " * (1 + sin(2 * pi * t) / 2)"])
def test_bursts_have_the_variance_of_a_compound_poisson_process(method, rate, season):
    subject = model(f"param n = 5; state V = {1e9 * (method == 'leap')}; -> n * V : {rate}{season}")
    made = endemia.ensemble(subject, [1], 1500, seed=4, method=method)["V"][:, 0] - subject.values["V"]
    assert not (made % 5).any()
    assert_moments(made, 5 * rate, 25 * rate)


def test_the_branching_process_follows_bursts():
    subject = model("state I = 1, V = 0; I -> 4 V : per capita 1; V -> I : per capita 1; V -> : per capita 2")
    dies = brentq(lambda q: (2 / 3 + q / 3) ** 4 - q, 0, 0.99)
    limited = model(
        "state T = 2000, I = 1, V = 0; infected I, V; I -> 4 V : per capita 1; T + V -> I : T * V / 2000;"
        "V -> : per capita 2"
    )
    found = endemia.ensemble(limited, [200], 2000, seed=5).major_outbreak
    assert found.branching_process == pytest.approx(1 - dies, rel=1e-9)
    assert found.probability == pytest.approx(1 - dies, abs=0.04)
    np.testing.assert_array_equal(changes(subject, [1, 1]), [0, 1])


def test_compartments_of_different_sizes_count_their_own_amounts(tmp_path):
    parts = [compartment("big", 40), species("C", 2.5, "big"), species("D", 0.5, "big", amount=True)]
    parts += [species("F", 7, "big", boundary=True), reaction("one", {"A": 1}, {"B": 1}, "home * k * A")]
    parts += [reaction("two", {"C": 1}, {}, "big * k * C"), reaction("three", {"F": 1}, {"D": 2}, "F")]
    left = np.exp(-0.3 * 2)
    for joined in ([], [reaction("never", {"A": 1}, {"C": 1}, "0 * A")]):
        subject = endemia.load(saved(tmp_path, sbml(*parts, *joined, size=4)))
        for version in converted(subject, tmp_path)[::3]:
            runs = endemia.ensemble(version, [2], 1500, seed=6)
            assert_moments(4 * runs["A"][:, 0], 20 * left, 20 * left * (1 - left))
            assert_moments(40 * runs["C"][:, 0], 100 * left, 100 * left * (1 - left))
            assert_moments(runs["D"][:, 0], 20 + 2 * 14, 4 * 14)


@pytest.mark.parametrize("rate", ["home * (k * A - k * B)", "(A - B) * k * home", "home * (A - B) / (1 / k)"])
def test_a_reversible_reaction_fires_both_ways(rate, tmp_path):
    subject = endemia.load(saved(tmp_path, sbml(reaction("swap", {"A": 1}, {"B": 1}, rate), size=10)))
    assert_moments(10 * endemia.ensemble(subject, [30], 1000, seed=7)["A"][:, 0], 30, 15)


def test_a_conversion_factor_multiplies_what_is_moved(tmp_path):
    text = sbml(parameter("f", 5), reaction("go", {"A": 1}, {"B": 1}, "k * A"), size=10)
    for subject in converted(
        endemia.load(saved(tmp_path, text.replace('id="m"', 'id="m" conversionFactor="f"'))), tmp_path
    ):
        runs = endemia.ensemble(subject, [5], 50, seed=8)
        assert set((10 * runs["A"]).round().ravel() % 5) == {0}
        np.testing.assert_allclose(runs["A"] + runs["B"], 6)
        with pytest.raises(endemia.InputError, match=r"E234 .* 'A -> B' moves 2.5"):
            endemia.ensemble(subject.with_values(f=2.5), [5])


def test_shares_of_one_individual_are_alternatives():
    runs = endemia.ensemble(model("state E = 50, I = 0, A = 0; E -> 0.4 I + 0.6 A : per capita 1"), [40], 1000, seed=9)
    np.testing.assert_array_equal(runs["I"] + runs["A"], 50)
    assert_moments(runs["I"][:, 0], 20, 12)


def test_reactions_run_over_groups_and_into_stays():
    subject = model(
        "group g = a, b; param k[g] = [1, 3]; state S[g] = [30, 60], E[g] = 0, R[g] = 0, C = 0, W = 0;"
        "S -> E + C : per capita k as caught; E -> R : after erlang(2, 1); E -> 2 W : per capita 0.5"
    )
    assert endemia.parse(endemia.to_text(subject)) == subject
    runs = endemia.ensemble(subject, TIMES, 40, seed=10)
    np.testing.assert_array_equal(runs["C"], 90 - runs["S"].sum(axis=1))
    np.testing.assert_array_equal(runs["C"], runs["caught"].sum(axis=1).cumsum(axis=1))
    np.testing.assert_array_equal(runs["W"], 2 * (runs["C"] - (runs["E"] + runs["R"]).sum(axis=1)))
    fixed = endemia.ensemble(model("state S = 9, E = 0, C = 0; S -> C + E : 1e3 * S; E -> : after 2"), [1, 3], 5)
    assert fixed["E"].tolist() == [[9, 0]] * 5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A -> n * B : per capita 1; B -> : B; when A < 2: set n = 3", "E230 .*the stoichiometry of '-> B', which ch"),
        ("A -> 2.5 B : per capita 1; B -> : B", "E234 .*'-> B' moves 1.5"),
        ("A -> B : A; volume A : 2", "E230 .*'A -> B', which joins different volumes"),
        ("A -> : A; volume A : 1 + t", "E230 .*the volume of A, which changes"),
        ("2 A -> B : A; A -> : after 3", "E230 .*several individuals out of stays"),
        ("A + B -> : A", "E401 .*'B ->' takes B below zero"),
        ("A + B -> B + A : 1", "E212 this reaction changes nothing"),
        ("A + 2 -> B : 1", "E101 this is not a reactant"),
        ("A + X -> B + X : 1", "E201 'X' is not a state"),
        ("-> n * B : 1 as made", "E208 'made' cannot count"),
        ("A -> : A; volume A : -1", "E206 the volume of A must be positive"),
        ("A -> : A; volume X : 1", "E201 'X' is not a state"),
    ],
)
def test_what_cannot_be_counted_is_refused_by_name(text, expected):
    with pytest.raises(endemia.EndemiaError, match=expected):
        endemia.ensemble(model(f"param n = 2; state A = 6, B = 0; {text}"), [50], 2, seed=1)


@pytest.mark.parametrize(
    "text",
    ["2 A -> 2 B : A as x", "A + B -> 3 B : per capita B as x", "n * A -> n * B + 2 * n * A : A", "-> A + B : 1"],
)
def test_a_reaction_survives_as_text(text):
    subject = model(f"param n = 2; state A = 6, B = 0; {text}")
    assert endemia.parse(endemia.to_text(subject)) == subject


def test_the_builder_makes_the_same_reaction():
    builder = endemia.Builder()
    first, second = builder.state("A", 6), builder.state("B", 0)
    builder.reaction({"A": 2}, {"B": 1}, first * first, name="x")
    builder.volume(3, first, second)
    assert builder.build() == model("state A = 6, B = 0; 2 A -> B : A * A as x; volume A, B : 3")


@pytest.mark.parametrize(
    ("tally", "counted"),
    [
        ("b * S * (I + A) / N", lambda runs: 97 - runs["S"]),
        ("S * b * I / N + b * A * S / N", lambda runs: 97 - runs["S"]),
        ("(s * E as onsets)", lambda runs: 97 - runs["S"] - runs["E"]),
        ("g * I + g * A", lambda runs: runs["R"]),
    ],
)
def test_a_tally_equation_fires_with_the_flows_that_it_repeats(tally, counted):
    subject = model(
        f"{SEIR}; S' = -b * S * (I + A) / N; E' = b * S * (I + A) / N - s * E; I' = p * s * E - g * I;"
        f"A' = (1 - p) * s * E - g * A; R' = g * (I + A); C' = {tally}"
    )
    assert endemia.parse(endemia.to_text(subject)) == subject
    runs = endemia.ensemble(subject, TIMES, 30, seed=11)
    np.testing.assert_array_equal(runs["C"], counted(runs))
    assert runs["C"].max() > 50


@pytest.mark.parametrize(("method", "size"), [("exact", 50), ("leap", 200_000)])
def test_a_tally_of_a_share_is_a_binomial_sample(method, size):
    subject = model(f"param s = 1, rho = 0.3; state E = {size}, I = 0, C = 0; E -> I : s * E; C' = rho * s * E")
    runs = endemia.ensemble(subject, [1], 600, seed=12, method=method)
    assert_moments((runs["C"] - 0.3 * runs["I"])[:, 0], 0, 0.21 * size * (1 - np.exp(-1)))


@pytest.mark.parametrize("rest", ["C' = 0.05 * E", "C' = s * E; I -> : per capita C", "-> C : s * E", "C' = s * E * t"])
def test_what_is_not_plainly_a_tally_stays_an_event_of_its_own(rest):
    subject = model(f"param s = 1; state E = 9, I = 0, C = 0; E -> I : s * E; E -> : 0.1 * E; {rest}")
    assert all(flow.reaction is None for flow in subject.flows)
