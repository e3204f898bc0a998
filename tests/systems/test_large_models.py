"""Models with so many groups that they take the array kernel and the cheaper analyses, against second methods."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import model
from scipy.integrate import solve_ivp

import endemia
from endemia.kernels import jit, lanes
from endemia.kernels.jit import Builder
from endemia.model import system
from endemia.systems.integration.program import whole_program

BANDS = (
    "time years; group age = {n} bands from 0 to 80; param beta = 600, eps = 0, gamma = 50;"
    "param C[i in age, j in age] = (exp(-abs(i - j) / 2) + 0.1) / 4;"
    "state S[age] = 0.1 / size(age), I[age] = 1e-4 / size(age), R[age] = 0.8999 / size(age); let N[age] = S + I + R;"
    "let force[i in age] = beta * (1 + eps * cos(2 * pi * t)) * sum(j in age: C[i, j] * I[j] / N[j]);"
    "-> S[first] : 1 / 80; S -> I : per capita force as cases; I -> R : per capita gamma; ageing age"
)
EVERYTHING = (
    "group k = 1 to 13; param w[i in k, j in k] = 1 / (i + j); state X[k] = 1 + k / 10, Y[k] = 0.5, Z[k] = 0, Q[k] = 0;"
    "let pull[i in k] = sum(j in k: w[i, j] * sqrt(X[j]) * if(t > j / 7, 1, 0.5));"
    "-> X : pull + sin(Y)^2 + (1 + cos(k * t)) * log(1 + X) / k; X -> Y : (1 - exp(-X)) * X^0.7 / "
    "(1 + sum(Y) / 9) as n;"
    "Y -> Z : min(Y, 0.6) * exp(-Y / 9) + Y * delay(X, 0.3) / 50; Z -> Q : after erlang(2, 1); every 0.7: Q -> : Q / 3"
)


@cache
def plain_run():
    """With the brackets taken out of its names, the model takes the kernel that has code for each element."""
    text = endemia.to_text(replace(model(EVERYTHING), stratification=None))
    plain = endemia.parse(re.sub(r"\[(\d+),?(\d*)\]", r"_\1_\2", text))
    assert not whole_program(plain).problem.is_wide
    run = endemia.simulate(plain, np.linspace(0, 3, 8))
    return np.vstack([run.states, run.solution.counts])


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 2, 8])
def test_the_array_kernel_agrees_with_the_plain_one(width, monkeypatch, request):
    subject, times = model(EVERYTHING), np.linspace(0, 3, 8)
    monkeypatch.setenv("ENDEMIA_LANES", str(width))
    for cached in (jit.vector_width, lanes.kernel_for):
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    assert whole_program(subject).problem.is_wide
    run = endemia.simulate(subject, times)
    np.testing.assert_allclose(np.vstack([run.states, run.solution.counts]), plain_run(), rtol=1e-8, atol=1e-14)
    assert run.methods == ("Taylor series",)


@pytest.mark.slow
def test_the_code_is_no_longer_for_more_groups(monkeypatch):
    lengths, module = [], Builder.module
    monkeypatch.setattr(Builder, "module", lambda *args: lengths.append(len(text := module(*args))) or text)
    totals = []
    for bands in (20, 60):
        lengths.clear()
        endemia.simulate(model(BANDS.format(n=bands)), [0.1])
        totals.append(sum(lengths))
    assert totals[1] < 1.3 * totals[0]


def test_equilibrium_and_r0_agree_with_numpy():
    n, result = 12, endemia.analyse(model(BANDS.format(n=12)))
    C, ageing = (np.exp(-np.abs(np.subtract.outer(range(n), range(n))) / 2) + 0.1) / 4, n / 80
    leaving = ageing * (np.eye(n) - np.eye(n, k=-1))
    assert result.r0.value == pytest.approx(
        np.linalg.eigvals(600 * C @ np.linalg.inv(50 * np.eye(n) + leaving)).real.max()
    )

    def slopes(_, y):
        S, I, R = y = y.reshape(3, n)
        cases = 600 * S * (C @ (I / (S + I + R)))
        return (np.array([np.eye(n)[0] / 80 - cases, cases - 50 * I, 50 * I]) - y @ leaving.T).ravel()

    settled = solve_ivp(slopes, (0, 1500), np.full(3 * n, 1 / 3 / n), "LSODA", rtol=1e-10, atol=1e-16).y[:, -1]
    (point,) = result.equilibria.endemic
    assert point.stable
    assert list(point.state.values()) == pytest.approx(settled, rel=1e-6)
    assert result.r0.elasticities["beta"] == pytest.approx(result.r0.elasticities["C"]) == 1


@pytest.mark.slow
def test_the_short_cuts_for_seasons_agree_with_the_full_methods(monkeypatch):
    def analysed(most):
        monkeypatch.setattr(system, "_MOST_STATES_IN_FULL", most)
        subject = model(BANDS.format(n=4)).with_values(eps=0.004)
        number, points = endemia.r0(subject), endemia.equilibria(subject)
        stable = next(point for point in points.endemic if point.stable)
        found = [number.value, number.herd_immunity, points[0].eigenvalues[0], stable.eigenvalues.sum()]
        return [*found, *stable.state.values()], number.elasticities["gamma"]

    (short, slope), (full, exact) = analysed(5), analysed(100)
    assert short == pytest.approx(full, rel=1e-6)
    assert slope == pytest.approx(exact, abs=1e-4)


def test_a_fit_and_a_sweep_take_the_array_kernel():
    truth, times = model(BANDS.format(n=10)), np.arange(1, 13) / 12
    run = endemia.simulate(truth, times)
    data = pd.DataFrame({"t": times, "ill": run["I"].sum(axis=0)})
    fit = endemia.fit(truth.with_values(beta=560), data, estimate=["beta"], observe={"ill": "sum(I)"}, starts=1)
    assert fit.parameters["beta"].estimate == pytest.approx(600, rel=1e-6)
    runs = endemia.sweep(truth, {"beta": [500, 600]}, times, outputs=["I[0-8]"])
    np.testing.assert_allclose(runs["I[0-8]"][1], run["I[0-8]"], rtol=1e-6)
