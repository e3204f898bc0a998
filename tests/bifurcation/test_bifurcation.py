import math
import pickle

import numpy as np
import pytest
from helpers import changes, fixture_model, model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import endemia
from endemia import InputError


def kinds(diagram):
    return [(point.kind, point.direction or point.criticality) for point in diagram.points]


@pytest.mark.parametrize("beta", [0.1, 1, 2, 50])
def test_both_branches_are_found_whatever_the_files_own_value(beta):
    diagram = endemia.bifurcate(endemia.load("sis").with_values(gamma=1, beta=beta), {"beta": (0.5, 3)})
    assert kinds(diagram) == [("transcritical", "forward")]
    assert diagram.points[0].value == pytest.approx(1, rel=1e-12)
    free, endemic = diagram.branches
    assert (free.values[[0, -1]].tolist(), endemic.values[[0, -1]].tolist()) == ([0.5, 3], pytest.approx([1, 3]))
    np.testing.assert_allclose(endemic.states["I"], 1 - 1 / endemic.values, atol=1e-12)
    assert all(stable in (None, value < 1) for value, stable in zip(free.values, free.stable, strict=True))
    assert set(endemic.stable) == {None, True}


@pytest.mark.slow
@settings(max_examples=12)
@given(phi=st.floats(0.002, 2), sigma=st.floats(0.05, 0.9))
def test_direction_and_fold_match_their_closed_forms(phi, sigma):
    m, g = 0.03, 1.01
    diagram = endemia.bifurcate(
        endemia.load("backward-bifurcation").with_values(phi=phi, sigma=sigma), {"beta": (0.5, 25)}
    )
    *folds, crossing = diagram.points
    assert crossing.value == pytest.approx(g * (m + phi) / (m + sigma * phi), rel=1e-10)
    is_backward = (m + sigma * phi) ** 2 < g * sigma * (1 - sigma) * phi
    assert (crossing.direction, len(folds)) == (("backward", 1) if is_backward else ("forward", 0))
    if is_backward:
        exact = (g * sigma - m - sigma * phi + 2 * math.sqrt(g * sigma * (1 - sigma) * phi)) / sigma
        assert folds[0].value == pytest.approx(exact, rel=1e-10)


def test_direction_is_relative_to_rising_r0():
    assert kinds(endemia.bifurcate(endemia.load("measles"), "p")) == [("transcritical", "forward")]
    assert ("transcritical", "backward") in kinds(
        endemia.bifurcate(endemia.load("backward-bifurcation"), {"c": (0.5, 2)})
    )


def test_a_closed_branch_that_touches_nothing_is_found():
    subject = model(
        "param a = 0; state x = 1; infected x; -> x : x * (0.01 + 8 * x); x -> : x * (16 + x^2 + (a - 3)^2)"
    )
    diagram = endemia.bifurcate(subject, {"a": (0, 10)})
    assert [point.value for point in diagram.points] == pytest.approx([2.9, 3.1], rel=1e-10)
    assert [branch.ends for branch in diagram.branches] == [("edge", "edge"), ("closed", "closed")]


def test_a_branch_turns_the_corner_where_treatment_runs_out():
    subject = model("param b = 1; state S = 0.9, I = 0.1; S -> I : b * S * I; I -> S : I + min(2 * I, 0.04)")
    diagram = endemia.bifurcate(subject, {"b": (0.5, 5)})
    assert kinds(diagram) == [("fold", None), ("transcritical", "forward"), ("fold", None)]
    smooth = 1.08 + math.sqrt(1.08**2 - 1)
    assert [point.value for point in diagram.points] == pytest.approx([smooth, 3, 3 / 0.98], rel=1e-8)
    assert not diagram.warnings


def test_a_branch_that_is_lost_or_runs_away_is_reported():
    jumping = model("param b = 1; state S = 0.9, I = 0.1; S -> I : b * S * I; I -> S : if(I > 0.5, 2, 1) * I")
    assert any("lost at b = 2" in warning for warning in endemia.bifurcate(jumping, {"b": (0.5, 5)}).warnings)
    runaway = endemia.bifurcate(endemia.load("population-control"), {"r": (0.03, 1)})
    assert "grows without limit near r = 0.52" in runaway.warnings[0]


def test_two_hopf_points_within_one_step_are_both_found():
    diagram = endemia.bifurcate(endemia.load("sirs-delay").with_values(alpha=4.6034), {"beta": (5, 400)}, cycles=False)
    assert [point.value for point in diagram.points] == pytest.approx([24.794] * 2, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dengue", "covid", "cholera", "reinfection", "imports"])
def test_a_diagram_holds_the_equilibria_at_any_value(name):
    subject = fixture_model(name)
    varied = subject.parameter_names[0]
    value = subject.values[varied]
    diagram = endemia.bifurcate(subject, {varied: (value / 3, value)}, cycles=False)
    ends = [{key: column[-1] for key, column in b.states.items()} for b in diagram.branches if b.values[-1] == value]
    for point in endemia.equilibria(subject).endemic:
        assert any(end == pytest.approx(point.state, rel=1e-8, nan_ok=True) for end in ends)
    for branch in diagram.branches:
        at = len(branch.values) // 2
        state = np.nan_to_num([column[at] for column in branch.states.values()])
        is_settled = ~np.isnan([column[at] for column in branch.states.values()])
        assert np.abs(
            changes(subject.with_values(**{varied: branch.values[at]}), state)[is_settled]
        ).max() < 1e-9 * max(state.max(), 1)


def normal_form(cubic, quintic):
    """r' = r (a + cubic r^2 + quintic r^4) and a turn in 2 pi, around (3, 3)."""
    return model(
        f"param a = 0; state x = 3.1, y = 3; let u = x - 3, v = y - 3, r2 = u^2 + v^2; let g = a + {cubic} * r2 + "
        f"{quintic} * r2^2;"
        "x' = g * u - v; y' = g * v + u"
    )


def test_a_supercritical_hopf_point_and_its_cycles():
    diagram = endemia.bifurcate(normal_form(-1, 0), {"a": (-1, 1)})
    (point,), (cycles,) = diagram.points, diagram.cycles
    assert (point.value, point.period, point.criticality) == (
        pytest.approx(0, abs=1e-10),
        pytest.approx(2 * math.pi),
        "supercritical",
    )
    np.testing.assert_allclose(cycles.amplitude[1:], 2 * np.sqrt(cycles.values[1:]), rtol=1e-4)
    np.testing.assert_allclose(cycles.period, 2 * math.pi, rtol=1e-7)
    assert (set(cycles.stable), cycles.values[-1]) == ({None, True}, 1)


def test_subcritical_cycles_turn_back_and_become_stable():
    diagram = endemia.bifurcate(normal_form(1, -1), {"a": (-1, 0.5)})
    (cycles,) = diagram.cycles
    assert kinds(diagram) == [("hopf", "subcritical")]
    assert cycles.folds == pytest.approx([-0.25], rel=1e-6)
    for amplitude, stable in zip(cycles.amplitude, cycles.stable, strict=True):
        assert stable in (None, amplitude**2 / 4 > 0.5)
    assert {True, False} <= set(cycles.stable)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subject", "name", "span", "length"),
    [
        (endemia.load("siqr"), "xi", (0.05, 0.2), 400_000),
        (model("param r = 1; state N = 0.5; N' = r * N * (1 - delay(N, 1))"), "r", (1, 2), 200),
        (endemia.parse(endemia.to_text(endemia.load("sirs-delay")) + "R -> I : 0.5 * R * I"), "omega", (0.3, 1.5), 150),
        (
            endemia.parse(endemia.to_text(endemia.load("sirs-delay")).replace("after omega", "after erlang(8, omega)")),
            "omega",
            (0.3, 2),
            300,
        ),
    ],
    ids=["ordinary", "delay", "a stay with a varying exit", "erlang"],
)
def test_a_followed_cycle_is_what_a_long_run_settles_into(subject, name, span, length):
    (cycles,) = endemia.bifurcate(subject, {name: span}).cycles
    period, shown = cycles.period[-1], "I" if "I" in cycles.highest else "N"
    times = length + np.linspace(0, period, 50_001)
    level = endemia.simulate(subject.with_values(**{name: cycles.values[-1]}), times)[shown]
    assert (level.min(), level.max()) == pytest.approx((cycles.lowest[shown][-1], cycles.highest[shown][-1]), rel=1e-4)
    assert level[0] == pytest.approx(level[-1], rel=1e-4)
    assert cycles.stable[-1] is True


@pytest.mark.slow
def test_the_logistic_maps_cascade_and_orbit_diagram():
    diagram = endemia.bifurcate(model("param r = 2; state x = 0.3; next x = r * x * (1 - x)"), {"r": (0.5, 3.7)})
    doublings = [point for point in diagram.points if point.kind == "period-doubling"]
    assert [point.value for point in doublings] == pytest.approx(
        [3, 1 + math.sqrt(6), 3.54409035955, 3.56440726610], rel=1e-9
    )
    assert {point.criticality for point in doublings} == {"supercritical"}
    values, counts = np.unique(diagram.orbits.values, return_counts=True)
    assert len(values) == 201
    assert set(counts[values < 2.99]) == {1}
    assert set(counts[(values > 3.01) & (values < 3.44)]) == {2}
    assert counts[-1] > 32


@pytest.mark.slow
def test_the_seasonal_diagram_is_not_smeared_and_has_no_gaps():
    diagram = endemia.bifurcate(endemia.load("seasonal"), {"eps": (0, 0.25)})
    values, counts = np.unique(diagram.orbits.values, return_counts=True)
    assert len(values) == 201
    assert counts.tolist() == [1 if value < diagram.points[0].value else 2 for value in values]
    assert (diagram.orbits.states["I"] > 0).all()
    assert kinds(diagram) == [("period-doubling", "supercritical")]


def test_a_maps_hopf_point():
    diagram = endemia.bifurcate(
        model("param r = 1; state x = 0.3, y = 0.3; next x = r * x * (1 - y); next y = x"),
        {"r": (1.2, 2.2)},
        cycles=False,
    )
    assert [(point.kind, point.value, point.period) for point in diagram.points] == [
        ("hopf", pytest.approx(2, rel=1e-10), pytest.approx(6))
    ]


@pytest.mark.slow
def test_a_forced_backward_bifurcation():
    text = endemia.to_text(endemia.load("backward-bifurcation")).replace("beta * S", "beta * (1 + cos(t) / 5) * S")
    found = endemia.threshold(endemia.parse(text), {"beta": (2, 6)})
    assert found.value == pytest.approx(4.11769230769, rel=1e-8)
    assert found.elimination == pytest.approx(3.2025, rel=1e-2)
    assert "Longer cycles" in found.warnings[-1]


@pytest.mark.slow
def test_the_regime_map_of_a_backward_bifurcation():
    regimes = endemia.bifurcate(endemia.load("backward-bifurcation"), {"beta": (0.5, 6), "phi": (0, 1)})
    assert not regimes.warnings
    assert [regimes.regime_at(beta=beta, phi=0.5) for beta in (3.1, 3.3, 4.05, 4.2)] == [
        "disease-free",
        "bistable",
        "bistable",
        "endemic",
    ]
    by_kind = {curve.kind: curve.values for curve in regimes.curves}
    phi = by_kind["transcritical"]["phi"]
    np.testing.assert_allclose(by_kind["transcritical"]["beta"], 1.01 * (0.03 + phi) / (0.03 + 0.2 * phi), rtol=1e-8)
    phi = by_kind["fold"]["phi"]
    np.testing.assert_allclose(
        by_kind["fold"]["beta"], (0.172 - 0.2 * phi + 2 * np.sqrt(0.1616 * phi)) / 0.2, rtol=1e-8
    )
    assert regimes.to_xarray().sel(beta=3.5, phi=0.5, method="nearest") == "bistable"


@pytest.mark.slow
def test_the_u_shaped_boundary_of_fixed_immunity():
    regimes = endemia.bifurcate(endemia.load("sirs-delay"), {"beta": (1, 60), "alpha": (1, 10)})
    (curve,) = (curve.values for curve in regimes.curves if curve.kind == "hopf")
    for beta, alpha in zip(curve["beta"], curve["alpha"], strict=True):
        gaps = []
        for low, high in ((math.pi + 1e-9, 4.4934094579), (4.4934094579, 2 * math.pi - 1e-9)):
            y = brentq(lambda y, alpha=alpha: alpha + 1e-11 + y / math.sin(y), low, high)
            gaps.append(abs((alpha + (1 + alpha) * y**2 / (alpha * (1 - math.cos(y)))) / beta - 1))
        assert min(gaps) < 1e-5
    assert [regimes.regime_at(beta=beta, alpha=5) for beta in (4, 17, 19, 40, 42)] == [
        "disease-free",
        "endemic",
        "oscillating",
        "oscillating",
        "endemic",
    ]


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"bet": (0, 1)}, "Did you mean 'beta'"),
        ({"beta": (2, 1)}, "cannot vary from 2 to 1"),
        ("beta", "to infinite"),
        ({"beta": 3}, "not a pair"),
        ({}, "one or two"),
    ],
)
def test_ranges_that_cannot_be_used(vary, words):
    with pytest.raises(InputError, match=words):
        endemia.bifurcate(endemia.load("sis"), vary)


@pytest.mark.slow
def test_the_command_and_the_result(command, tmp_path):
    found = command(
        "bifurcate", "sirs-vaccination", "--vary", "beta=1:5", "--json", "--plot", "d.svg", "--against-r0"
    ).json
    assert [(point["kind"], point["direction"]) for point in found["points"]] == [
        ("fold", None),
        ("transcritical", "backward"),
    ]
    assert {branch["kind"] for branch in found["branches"]} == {"disease-free", "endemic"}
    assert (tmp_path / "d.svg").exists()
    assert command("bifurcate", "sis", "--vary", "beta=1").status == 2
    assert command(
        "bifurcate", "macroparasite", "--vary", "R=0:5", "--vary", "k=0.1:2", "--json", "--plot", "m.png"
    ).json["curves"]
    diagram = pickle.loads(pickle.dumps(endemia.bifurcate(endemia.load("sis"), {"gamma": ("1 / (10 days)", 1)})))
    assert "forward transcritical at gamma = 0.5" in repr(diagram)
    assert set(diagram.to_pandas()["branch"]) == {1, 2}


def test_a_leaky_vaccine_that_lasts_a_fixed_time():
    subject = model(
        "param b = 1; state S = 0.9, I = 0.1, V = 0; S -> I : b * S * I; I -> S : I; S -> V : S / 2; V -> S : after 2;"
        "V -> I : b * V * I / 4"
    )
    diagram = endemia.bifurcate(subject, {"b": (0.5, 4)})
    assert [point.value for point in diagram.points] == pytest.approx([1 / (0.5 + 0.5 / 4)], rel=1e-10)
    assert (len(diagram.branches), diagram.warnings) == (2, ())


def test_a_population_that_keeps_growing_has_no_branch():
    subject = model("param b = 3; state S = 900, I = 100; S -> I : b * S * I / (S + I); I -> S : I; -> I : 1e-3")
    assert endemia.bifurcate(subject, {"b": (0, 5)}).branches == ()
