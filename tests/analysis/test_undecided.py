"""A computation that fails, or runs out of budget, is undecided. It is never passed off as an answer."""

import itertools
import pickle
import time

import numpy as np
import pytest
import sympy
from helpers import model

import endemia
from endemia import ComputationError, progress
from endemia.ir.symbolic_budget import within_budget
from endemia.systems.continuum import equilibria as profiles
from endemia.systems.continuum import next_generation
from endemia.systems.continuum.newton_krylov import NoSteadyState
from endemia.workers import Workers

CLOCKED = """param beta = 2 in [0.5, 3]; state S = 0.9, I = 0.1; clock tau since entering I up to 5
S -> I : beta * S * weighted(I, 1); I -> S : per capita 1"""


def fail(*_):
    raise NoSteadyState.because("it was made to fail")


def test_a_busy_machine_gives_the_same_results(monkeypatch):
    hours = itertools.count(step=3600)
    monkeypatch.setattr(time, "monotonic", lambda: next(hours))
    analysis = endemia.analyse(endemia.load("sir-demography"))
    assert all(analysis.thresholds.values()) and analysis.diagram and analysis.r0.formula is not None


def test_a_budget_stops_at_the_same_step_with_any_number_of_threads():
    def steps(threads):
        with progress.budget(100_000), progress.Progress() as tick, pytest.raises(progress.OutOfBudget):
            for step in itertools.count():  # noqa: B007
                list(Workers(threads).each(progress.spend, [3000] * 3))
                tick("")
        return step

    assert steps(1) == steps(3) == 10


@pytest.mark.slow
def test_the_symbolic_budget_stops_a_few_enormous_steps():
    def square_for_ever():
        value = sympy.Rational(3, 7)
        while True:
            value = value * value + sympy.Rational(1, 11)

    assert within_budget(square_for_ever, 50_000) is None


def test_a_failed_r0_on_a_continuum(monkeypatch):
    monkeypatch.setattr(next_generation, "invasion", fail)
    assert "undecided" in endemia.r0(model(CLOCKED)).summary()
    assert "made to fail" in endemia.threshold(model(CLOCKED), "beta").undecided


def test_a_failed_endemic_state_on_a_continuum_is_not_zero_prevalence(monkeypatch):
    monkeypatch.setattr(profiles, "endemic_states", fail)
    runs = endemia.sweep(model(CLOCKED), {"beta": [2]}, outputs=["prevalence"])
    assert np.isnan(runs["prevalence"][0]) and "undecided" in runs.errors[0]
    with pytest.raises(ComputationError, match="undecided"):
        endemia.policy(model(CLOCKED), "beta", "I")


def test_a_failure_keeps_its_reason_between_processes():
    assert pickle.loads(pickle.dumps(NoSteadyState.because("none is born", True))).reason == "none is born"
