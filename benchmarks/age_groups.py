"""Seasonal SEIR in 16 and in 85 age bands for 50 years, with yearly output of I in every band."""

import importlib.util
import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import odeint, solve_ivp
from timing import Entry, best, once, print_table

import endemia

TEXT = Path(__file__).with_suffix(".epi").read_text("utf-8")
TIMES = np.arange(51.0)
TOLERANCES = [10.0 ** (-power / 2) for power in range(10, 27)]


def contacts(n: int) -> np.ndarray:
    mixing = np.exp(-np.abs(np.subtract.outer(range(n), range(n))) / (n / 8)) + 0.1
    return 15 * 73 * n * mixing / np.abs(np.linalg.eigvals(mixing)).max()


def start(n: int) -> np.ndarray:
    return np.repeat([0.06, 1e-4, 1e-4, 0.9398], n) / n


def slopes_of(n: int) -> Callable[[float, np.ndarray], np.ndarray]:
    matrix, ageing = contacts(n), n / 80

    def slopes(t: float, y: np.ndarray) -> np.ndarray:
        S, E, I, _ = y = y.reshape(4, n)
        cases, onsets, recoveries = (1 + 0.08 * math.cos(2 * math.pi * t)) * (matrix @ I) * S, 45.6 * E, 73 * I
        change = np.array([-cases, cases - onsets, onsets - recoveries, recoveries]) - ageing * y
        change[:, 1:] += ageing * y[:, :-1]
        change[0, 0] += 1 / 80
        return change.ravel()

    return slopes


def loosest(run: Callable[[float], np.ndarray], exact: np.ndarray) -> tuple[float, float]:
    return next((rtol, error) for rtol in TOLERANCES if (error := np.abs(run(rtol) / exact - 1).max()) <= 1e-7)


def with_heyoka(n: int, exact: np.ndarray) -> list[Entry]:
    if importlib.util.find_spec("heyoka") is None:
        print("heyoka is left out: it is not installed.")
        return []
    import heyoka as hy

    hy.set_nthreads(1)
    S, E, I, _ = states = [hy.make_vars(*(f"{name}{at}" for at in range(n))) for name in "SEIR"]
    season, ageing, system = 1 + 0.08 * hy.cos(2 * math.pi * hy.time), n / 80, [[], [], [], []]
    for i, row in enumerate(contacts(n)):
        cases = season * S[i] * hy.sum([float(weight) * I[j] for j, weight in enumerate(row)])
        changes = [-cases + (i == 0) / 80, cases - 45.6 * E[i], 45.6 * E[i] - 73 * I[i], 73 * I[i]]
        for own, X, change in zip(system, states, changes, strict=True):
            own.append((X[i], change + ageing * (X[i - 1] - X[i] if i else -X[i])))
    made, setups = {}, []

    def run(tolerance: float) -> np.ndarray:
        if tolerance not in made:
            began = time.perf_counter()
            equations = [pair for own in system for pair in own]
            made[tolerance] = hy.taylor_adaptive(equations, start(n), tol=tolerance, compact_mode=True, fast_math=True)
            setups.append(time.perf_counter() - began)
        solver = made[tolerance]
        solver.time, solver.state[:] = 0.0, start(n)
        return solver.propagate_grid(TIMES)[-1][:, 2 * n : 3 * n].T

    # Its error is absolute for values below 1, and each tolerance is compiled anew, so the search is coarser.
    tolerance = next(tol for tol in 10.0 ** -np.arange(8, 20) if np.abs(run(tol) / exact - 1).max() <= 1e-7)
    error = np.abs(run(tolerance) / exact - 1).max()
    return [Entry("heyoka, compact mode", best(lambda: run(tolerance)), error, setups[-1])]


def case(n: int) -> None:
    slopes, rows = slopes_of(n), slice(2 * n, 3 * n)
    exact = solve_ivp(slopes, (0, 50), start(n), "DOP853", TIMES, rtol=1e-13, atol=1e-30).y[rows]
    began = time.perf_counter()
    model = endemia.parse(TEXT.replace("85 bands", f"{n} bands"))
    reading = time.perf_counter() - began
    setup = once(lambda: endemia.simulate(model, [1e-3]))

    def own(rtol: float) -> np.ndarray:
        return endemia.simulate(model, TIMES, rtol)["I"]

    def plain(rtol: float) -> np.ndarray:
        return odeint(slopes, start(n), TIMES, rtol=rtol, atol=rtol * 1e-10, tfirst=True, mxstep=10**6).T[rows]

    (rtol, error), (its_rtol, its_error) = loosest(own, exact), loosest(plain, exact)
    entries = [
        Entry("Endemia", best(lambda: own(rtol)), error, setup),
        *with_heyoka(n, exact),
        Entry("NumPy with odeint", best(lambda: plain(its_rtol), 5), its_error),
    ]
    print_table(f"{n} age bands. Endemia reads the model in {reading:.2f} s, before the set-up.", entries)


def main() -> None:
    endemia.simulate(endemia.load("sir"), [1])  # so that imports are not timed
    case(16)
    case(85)


if __name__ == "__main__":
    main()
