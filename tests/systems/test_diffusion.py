import json
import math

import numpy as np
import pytest
from helpers import DATA, model
from scipy import optimize

import endemia
from endemia.analysis.reproduction_number import r0_value
from endemia.numerics.radau_mesh import Mesh
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.reaction_diffusion import linear_wave
from endemia.systems.continuum.simulation import run_on_mesh

REFERENCE = json.loads((DATA / "reference-values.json").read_text("utf-8"))["models"]["reaction-diffusion"][0]
LINE = "space x 0 to 100; state S = 1, I = if(x < 2, 0.1, 0); "


@pytest.mark.slow
def test_the_wave_matches_its_reference_values():
    found = endemia.analyse(endemia.load("reaction-diffusion"), until=300)
    fronts = [np.interp(0.9, one["S"], one["x"]) for one in map(found.run.profile, (150, 300))]
    values = {"wave_speed": found.wave.speed, "mean_speed_of_S_0.9_level_from_t_150_to_300": np.diff(fronts)[0] / 150}
    for key, expected in REFERENCE["expected"].items():
        assert values[key] == pytest.approx(expected["value"], rel=expected["rtol"])
    assert found.wave.simulated_speed == pytest.approx(found.wave.expected_speed, rel=0.01)
    assert (found.r0.value, found.warnings) == (pytest.approx(2.5), ())
    assert found.to_dict()["wave"]["speed"] == found.wave.speed


def test_halving_the_cells_shows_second_order_and_loses_nobody():
    subject = model("space x 0 to pi; diffusion S : 0.5; state S = 1 + cos(2 * x)")
    errors = []
    for cells in (20, 40):
        mesh = Mesh(np.linspace(0, math.pi, cells + 1), 1)
        run = run_on_mesh(equations_of(subject), mesh, np.array([1.0]), 1e-8, lambda _: None)
        means = 1 + math.exp(-2) * np.diff(np.sin(2 * mesh.edges)) / (2 * mesh.widths)
        errors.append(np.abs(run.snapshots[0][1][0] - means).max())
        assert run.totals[0, 0] == pytest.approx(math.pi, rel=1e-12)
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_with_a_latent_state_the_speed_is_the_least_of_the_dispersion_relation():
    subject = model(
        "space x -60 to 60; diffusion I : 2; state S = 1, E = 0, I = if(x > 58, 0.1, 0); S' = -S * I; "
        "E' = S * I - E / 2; I' = E / 2 - I / 4"
    )

    def speed(k):
        trace, determinant = 2 * k**2 - 0.75, -0.5 * (2 * k**2 - 0.25) - 0.5
        return (trace + math.sqrt(trace**2 - 4 * determinant)) / (2 * k)

    wave = endemia.analyse(subject).wave
    assert wave.speed == pytest.approx(optimize.minimize_scalar(speed, bounds=(0.01, 5)).fun, rel=1e-8)
    assert wave.simulated_speed == pytest.approx(wave.expected_speed, rel=0.02)


def test_an_erlang_stay_is_its_stages():
    common = LINE + "diffusion I : 1; S -> I : S * (I + J); "
    staged = model(common + "let J = 0; I -> : after erlang(2, 4)")
    written = model(common + "state J = 0; diffusion J : 1; I -> J : per capita 0.5; J -> : per capita 0.5")
    assert linear_wave(staged).speed == pytest.approx(linear_wave(written).speed, rel=1e-9)


@pytest.mark.parametrize(
    ("flows", "reason"),
    [
        ("diffusion I : 1; S -> I : S * I / 2", "do not grow"),
        ("diffusion S : 1; S -> I : 2 * S * I", "no infected state diffuses"),
        ("diffusion I : 1; S -> I : x * S * I", "places differ"),
    ],
)
def test_a_wave_that_has_no_speed_says_why(flows, reason):
    wave = linear_wave(model(LINE + flows + "; I -> : per capita 1"))
    assert wave.speed is None
    assert reason in wave.reason


def test_where_places_differ_r0_is_the_principal_eigenvalue_and_the_run_reaches_the_endemic_profile():
    subject = model(
        "space x 0 to 10; diffusion S, I : 1; state S = 1, I = 0.1; S -> I : (1 + cos(x)) * S * I / (S + I); "
        "I -> S : per capita 1"
    )
    places, modes = (np.arange(2000) + 0.5) / 200, np.arange(30) * math.pi / 10
    waves = np.cos(np.outer(modes, places))
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    operator = waves * (1 + np.cos(places)) @ waves.T / (1 + modes**2)
    assert endemia.r0(subject).value == pytest.approx(np.linalg.eigvals(operator).real.max(), rel=1e-5)
    point, run = endemia.equilibria(subject)[-1], endemia.simulate(subject, [150])
    assert point.stable
    assert run.profile().at("I", [1, 6]) == pytest.approx(point.profile.at("I", [1, 6]), rel=1e-3)


def test_diffusion_can_break_an_even_state_into_a_pattern():
    subject = model(
        "space x 0 to 50; param D = 1; diffusion I : 1; diffusion S : D; state S = 0.9, I = 1; -> S : 0.9; -> I : 0.1; "
        "S -> I : S * I^2; I -> : per capita 1"
    )
    assert endemia.equilibria(subject)[-1].stable
    found = endemia.equilibria(subject.with_values(D=40))
    assert found[-1].stable is False
    assert "Turing" in found.warnings[-1]


def test_groups_diffuse_at_their_own_rates():
    subject = model("space x 0 to 10; group g = a, b; param D[g] = [0, 1]; diffusion S : D; state S[g] = x < 5")
    profile = endemia.simulate(subject, [300]).profile()
    assert [profile.at(name, 9) for name in ("S[a]", "S[b]")] == pytest.approx([0, 0.5], abs=1e-5)


def test_the_threshold_is_that_of_one_place(command):
    found = command("threshold", "reaction-diffusion", "--vary", "S0=0.1:1", "--json").json
    assert found["value"] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("start", "r0"),
    [("S = 1 + x / 10, I = 0.001 * (1 + x / 10)", 5.39), ("S = if(x < 20, 10, 1), I = if(x < 20, 0.01, 0)", 5.00)],
)
def test_first_cases_do_not_hide_that_places_differ(start, r0):
    subject = model(f"space x 0 to 100; diffusion I : 0.1; state {start}; S -> I : S * I / 2; I -> : per capita 1")
    assert r0_value(subject) == pytest.approx(r0, abs=0.01)


def test_a_control_that_reaches_some_places_has_no_threshold_though_it_starts_at_zero():
    subject = model(
        "space x 0 to 10; state S = 1, I = if(x < 1, 0.1, 0); param p = 0 in [0, 1]; diffusion I : 0.1; "
        "S -> I : 2 * S * I * (1 - p * if(x > 5, 1, 0)); I -> : per capita 1"
    )
    assert endemia.threshold(subject, "p").value is None


def test_an_infection_that_never_ends_travels_at_fishers_speed():
    assert linear_wave(model(LINE + "diffusion I : 3; S -> I : 2 * S * I")).speed == pytest.approx(2 * math.sqrt(6))


@pytest.mark.parametrize(("births", "r0"), [("S * (1 - S / 2)", 2), ("S", math.nan)])
def test_a_small_population_grows_to_its_disease_free_state_if_it_has_one(births, r0):
    subject = model(
        f"space x 0 to 10; diffusion S, I : 1; state S = 0.1 + x / 100, I = 0.01; -> S : {births}; S -> I : S * I; "
        "I -> : per capita 1"
    )
    assert endemia.r0(subject).value == (None if math.isnan(r0) else pytest.approx(r0))
