"""`sirs-delay` for 50 immune periods. Each solver gets the loosest tolerance at which I is within 1e-6 all through."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable

import numpy as np
from jitcdde import jitcdde, t, y
from scipy.integrate import solve_ivp
from timing import Entry, best, once, print_table

import endemia

BETA, ALPHA, END, ACCURACY = 20, 10, 50, 1e-6
TIMES = np.linspace(0, END, 501)[1:]
TOLERANCES = [10.0**-power for power in range(5, 14)]


def by_steps() -> np.ndarray:
    """The method of steps with DOP853, one immune period at a time."""
    state, past, found = [0.99, 0.01], lambda _: (0.0, 0.0), []
    for first in range(END):

        def slopes(time: float, now: np.ndarray, past: Callable = past) -> list[float]:
            cases = BETA * now[0] * now[1]
            return [ALPHA * past(time - 1)[1] - cases, cases - ALPHA * now[1]]

        solved = solve_ivp(
            slopes, (first, first + 1), state, "DOP853", rtol=1e-13, atol=1e-30, dense_output=True, max_step=0.01
        )
        state, past = solved.y[:, -1], solved.sol
        found += list(past(TIMES[10 * first : 10 * first + 10])[1])
    return np.array(found)


def tuned(name: str, run: Callable[[float], np.ndarray], exact: np.ndarray, setup: float) -> Entry:
    rtol = next(rtol for rtol in TOLERANCES if np.abs(run(rtol) / exact - 1).max() <= ACCURACY)
    return Entry(name, best(lambda: run(rtol)), np.abs(run(rtol) / exact - 1).max(), setup)


def main() -> None:
    exact, model = by_steps(), endemia.load("sirs-delay")
    cases = BETA * y(0) * y(1)
    peer = jitcdde([ALPHA * y(1, t - 1) - cases, cases - ALPHA * y(1)], delays=[1], max_delay=1, verbose=False)

    def theirs(rtol: float) -> np.ndarray:
        # Its history is a spline, so the first cases appear over a very short time.
        peer.purge_past()
        peer.add_past_points([(time, [0.99, 0], [0, 0]) for time in (-1, -1e-11)])
        peer.add_past_point(0, [0.99, 0.01], [-0.01 * 0.99 * BETA, 0.01 * (0.99 * BETA - ALPHA)])
        peer.set_integration_parameters(rtol=rtol, atol=rtol * 1e-3, first_step=1e-3, min_step=1e-16)
        peer.initial_discontinuities_handled = True
        with warnings.catch_warnings(action="ignore"):
            return np.array([peer.integrate(time)[1] for time in TIMES])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # its build would read our pyproject.toml
        setups = once(lambda: endemia.simulate(model, TIMES)), once(peer.compile_C)
    entries = [
        tuned("Endemia", lambda rtol: endemia.simulate(model, TIMES, rtol)["I"], exact, setups[0]),
        tuned("JiTCDDE", theirs, exact, setups[1]),
    ]
    print_table("One run with a fixed immune period", entries)
