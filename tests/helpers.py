import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import endemia
from endemia.model.system import system_of
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import is_forced

HERE = Path(__file__).parent
DATA = HERE / "data"
FAULTS = HERE / "faults"
SHARED = Path(os.environ.get("ENDEMIA_DATA", "")).absolute()
NO_DATA = None if os.environ.get("ENDEMIA_DATA") else "the public data are not distributed: set ENDEMIA_DATA to them"
needs_data = pytest.mark.skipif(bool(NO_DATA), reason=str(NO_DATA))
SIR = "param beta = 0.5, gamma = 0.1; state S = 999, I = 1, R = 0; let N = S + I + R; I -> R : per capita gamma"
CLOSED_SIR = SIR + "; S -> I : beta * S * I / N as cases"


def public(folder):
    """A folder of the public data. Without them, the test skips."""
    if NO_DATA:
        pytest.skip(NO_DATA)
    return SHARED / folder


def program(*names):
    """The first of these programs that is installed. With none, the test skips, except in CI."""
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    assert not os.environ.get("ENDEMIA_REQUIRE_PROGRAMS"), f"{names[0]} is required, and is not on the PATH"
    pytest.skip(f"{names[0]} is not on the PATH")


def sampled(cases):
    """Every eighth case runs always, and the others with the slow tests."""
    return [pytest.param(case, marks=[pytest.mark.slow] if at % 8 else []) for at, case in enumerate(cases)]


def model(text):
    """A semicolon stands for a line end."""
    return endemia.parse("\n".join(line.strip() for line in text.split(";")))


def fixture_model(name):
    return endemia.load(HERE / "models" / f"{name}.epi")


def changes(subject, state, time=0.0):
    system = system_of(subject)
    return system.at(system.derivatives, np.asarray(state, dtype=float), time)


def by_scipy(subject, times, method="DOP853", rtol=1e-12, atol=1e-30):
    """The plain twin of the compiled engine."""
    system = system_of(subject)
    span = (system.start_time, times[-1])
    return solve_ivp(
        lambda t, y: changes(subject, y, t), span, system.start_state, method, times, rtol=rtol, atol=atol
    ).y


def is_ordinary(subject):
    return dynamics_of(subject).is_plain and not is_forced(subject)
