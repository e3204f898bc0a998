"""A threshold or a regime that could not be found is undecided. It is never passed off as an elimination."""

import pytest
from helpers import FAULTS, model

import endemia
from endemia.bifurcation import branches, regimes, thresholds
from endemia.diagnostics import Code
from endemia.systems.continuum.newton_krylov import NoSteadyState

CLOCKED = """param beta = 2 in [0.5, 3]; state S = 0.9, I = 0.1; clock tau since entering I up to 5
S -> I : beta * S * weighted(I, 1); I -> S : per capita 1"""


def codes(result):
    return {warning.code for warning in result.warnings}


def fail(*_, **__):
    raise NoSteadyState.because("it was made to fail")


@pytest.mark.slow
def test_a_threshold_beyond_the_budget(monkeypatch):
    monkeypatch.setattr(thresholds, "UNASKED", 5000)
    found = endemia.analyse(endemia.load("measles")).to_dict()
    assert found["thresholds"] == [] and "more work" in found["undecided_thresholds"]["p"]


def test_a_lost_branch_is_not_an_elimination(monkeypatch):
    def follow(family, *args):
        spots, end = really(family, *args)
        return (spots[:3], "lost") if family.is_endemic else (spots, end)

    really = branches.follow
    monkeypatch.setattr(branches, "follow", follow)
    monkeypatch.setattr("endemia.systems.families.compartmental.EquilibriumFamilies.searched_seeds", lambda _: [])
    found = endemia.threshold(endemia.load("backward-bifurcation"), {"phi": (0, 1)})
    assert found.value == pytest.approx(0.240968, rel=1e-5) and found.elimination is None
    assert "undecided" in found.conclusion and "lost" in found.to_dict()["undecided"]
    assert Code.THRESHOLD_UNDECIDED in codes(found)


@pytest.mark.slow
def test_a_row_of_a_threshold_curve_that_fails():
    subject = model("param b = 2, d = 1, g = 1 / d; state S = 0.9, I = 0.1; S -> I : b * S * I; I -> S : per capita g")
    found = endemia.threshold(subject, {"b": (0.1, 20), "d": (0, 1)})
    assert found.curve.undecided[0] and not any(found.curve.undecided[1:]) and "undecided" in found.summary()
    assert found.curve.value[1:] == pytest.approx(1 / found.curve.at[1:])


@pytest.mark.slow
def test_control_is_not_called_needless_while_an_endemic_state_is_stable(command):
    found = command("threshold", FAULTS / "wnv_bowman.epi", "--vary", "b=0.01:0.6")
    assert "elimination needs b below 0.0790714" in found.out and "not needed" not in found.out


@pytest.mark.slow
def test_a_regime_that_fails(monkeypatch):
    monkeypatch.setattr(regimes, "equilibria", fail)
    found = endemia.bifurcate(endemia.load("sis"), {"beta": (0.01, 1), "gamma": (0.1, 0.5)})
    assert {region.regime for region in found.regions} == {"undecided"} and Code.REGIME_UNDECIDED in codes(found)


def test_a_failed_search_on_a_continuum_is_not_an_elimination(monkeypatch):
    monkeypatch.setattr("endemia.systems.families.profiles.branch", fail)
    found = endemia.threshold(model(CLOCKED), "beta")
    assert found.value == pytest.approx(1, rel=1e-6) and found.elimination is None and "made to fail" in found.undecided
    assert "undecided" in endemia.threshold(model(CLOCKED), {"beta": (0.1, 0.5)}).conclusion


@pytest.mark.slow
def test_a_report_on_a_continuum_names_the_threshold_that_failed(monkeypatch, tmp_path):
    monkeypatch.setattr("endemia.bifurcation.thresholds.BranchSearch", fail)
    analysis = endemia.analyse(model(CLOCKED), until=5)
    analysis.report(tmp_path / "report.html")
    assert "made to fail" in analysis.to_dict()["undecided_thresholds"]["beta"]
    for text in (analysis.summary(), (tmp_path / "report.html").read_text("utf-8")):
        assert "threshold of beta is undecided" in text


def test_the_threshold_of_a_growing_population_is_that_of_its_proportions():
    found = endemia.threshold(endemia.load(FAULTS / "mseir.epi"), {"beta": (1, 600)})
    assert found.value == found.elimination == pytest.approx(26.03 * 52.03 / 26) and Code.IN_PROPORTIONS in codes(found)


@pytest.mark.slow
def test_the_invasion_of_a_disease_free_cycle_is_the_threshold():
    subject, vary = endemia.load(FAULTS / "ecoepi.epi"), {"beta": (0.5, 3)}
    found, diagram = endemia.threshold(subject, vary), endemia.bifurcate(subject, vary)
    assert found.value == pytest.approx(1.2554732) and found.elimination is None and found.undecided
    points = {point.on: point.value for point in diagram.points}
    assert points["limit cycle"] == pytest.approx(1.2554732) and points["unstable equilibrium"] < 1.1
    assert [cycles.end for cycles in diagram.cycles] == ["joins"]
