import pickle

import numpy as np
import pytest
from helpers import CLOSED_SIR, model
from scipy.integrate import odeint, solve_ivp

import endemia


@pytest.mark.parametrize("name", ["measles", "seasonal", "multigroup"])
def test_scipy_follows_the_same_course(name):
    subject, times = endemia.load(name), np.linspace(0, 2, 5)
    system = pickle.loads(pickle.dumps(endemia.for_scipy(subject)))
    found = solve_ivp(system.f, (0, 2), system.y0, "LSODA", times, jac=system.jacobian, rtol=1e-11, atol=1e-16)
    assert found.y == pytest.approx(endemia.simulate(subject, times).states, rel=1e-6)


def test_the_functions_are_the_equations_and_their_slopes():
    system = endemia.for_scipy(model("param b = 2, g = 3; state S = 5, I = 7; S -> I : b * t * S * I; I -> : g * I"))
    assert system.f(0.5, [5, 7]).tolist() == [-35, 14]
    assert system.f(0.5, [[5, 1, 0], [7, 1, 1]]).tolist() == [[-35, -1, 0], [14, -2, -3]]
    assert system.jacobian(0.5, [5, 7]).tolist() == [[-7, -5], [7, 2]]
    with pytest.raises(endemia.InputError, match="tfirst"):
        odeint(system.f, system.y0, [0, 1])


def test_an_erlang_stay_is_a_chain_of_stages():
    system = endemia.for_scipy(model("state E = 1, I = 0; E -> I : after erlang(2, 1)"))
    end = solve_ivp(system.f, (0, 1), system.y0, rtol=1e-10, atol=1e-12).y[:, -1]
    assert system.states(end)["E"] == pytest.approx(3 * np.exp(-2))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (CLOSED_SIR + "; R -> S : after 5", "its past"),
        (CLOSED_SIR + "; R -> S : 0.1 * delay(I, 2)", "its past"),
        (CLOSED_SIR + "; at 3: S -> R : 10", "events"),
        ("state X = 1; next X = X / 2", "steps"),
    ],
)
def test_what_is_no_ordinary_equation_is_refused(text, reason):
    with pytest.raises(endemia.InputError, match=f"E020.*{reason}"):
        endemia.for_scipy(model(text))
