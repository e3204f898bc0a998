"""Seasonal SEIR measles for 50 years, with weekly output. Each solver gets the loosest tolerance that reaches 1e-7."""

import math
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.integrate import odeint, solve_ivp
from timing import Entry, best, clock, once, peer, print_table

import endemia
from endemia.io.sbml.exporting import to_sbml

MODEL = """
time years
param beta = 1250, mu = 0.02, sigma = 365 / 8, gamma = 73
state S = 0.06, E = 0.001, I = 0.001, R = 0.938
-> S : mu
S -> E : beta * (1 + 0.08 * cos(2 * pi * t)) * S * I
E -> I : per capita sigma
I -> R : per capita gamma
S, E, I, R -> : per capita mu
"""
START, TIMES = [0.06, 0.001, 0.001, 0.938], np.linspace(0, 50, 2601)
TOLERANCES = [10.0**-power for power in range(6, 14)]
REPEATS = 200
HERE = Path(__file__).parent


def slopes(t: float, y: np.ndarray) -> tuple[float, ...]:
    S, E, I, R = y.tolist()
    cases = 1250 * (1 + 0.08 * math.cos(2 * math.pi * t)) * S * I
    return 0.02 - cases - 0.02 * S, cases - (365 / 8 + 0.02) * E, 365 / 8 * E - 73.02 * I, 73 * I - 0.02 * R


def tuned(name: str, run: Callable[[float], np.ndarray], exact: np.ndarray, setup: float | None = None) -> Entry:
    rtol = next(rtol for rtol in TOLERANCES if np.abs(run(rtol) / exact - 1).max() <= 1e-7)
    repeats = REPEATS if once(lambda: run(rtol)) < 0.005 else 15
    return Entry(name, best(lambda: run(rtol), repeats), np.abs(run(rtol) / exact - 1).max(), setup)


def heyoka_equations(heyoka: ModuleType) -> list[tuple[object, object]]:
    S, E, I, R = heyoka.make_vars("S", "E", "I", "R")
    cases = heyoka.par[0] * (1 + 0.08 * heyoka.cos(2 * math.pi * heyoka.time)) * S * I
    changes = 0.02 - cases - 0.02 * S, cases - (365 / 8 + 0.02) * E, 365 / 8 * E - 73.02 * I, 73 * I - 0.02 * R
    return list(zip((S, E, I, R), changes, strict=True))


def by_heyoka(exact: np.ndarray) -> list[Entry]:
    """Its tolerance sets its order, so a tighter one can be faster: each that is accurate enough is timed."""
    if not (heyoka := peer("heyoka")):
        return []
    heyoka.llvm_state.set_diskcache_enabled(False)  # so that set-up is that of a new model
    entries = []
    for tol in TOLERANCES[2:]:
        began = clock()
        solver = heyoka.taylor_adaptive(heyoka_equations(heyoka), START, pars=[1250.0], tol=tol, fast_math=True)
        setup = clock() - began

        def run(solver: object = solver) -> np.ndarray:
            solver.time, solver.state[:] = 0.0, START
            return solver.propagate_grid(TIMES)[-1][:, 2]

        if (error := np.abs(run() / exact - 1).max()) <= 1e-7:
            entries.append(Entry("heyoka", best(run, REPEATS), error, setup))
    return [min(entries, key=lambda entry: entry.seconds)]


def by_roadrunner(model: endemia.Model, exact: np.ndarray) -> list[Entry]:
    if not (roadrunner := peer("roadrunner")):
        return []
    text, began = to_sbml(model), clock()
    solver = roadrunner.RoadRunner(text)
    setup, entries = clock() - began, []
    for is_stiff, method in ((False, "Adams"), (True, "BDF")):

        def run(rtol: float, is_stiff: bool = is_stiff) -> np.ndarray:
            solver.reset()
            solver.integrator.stiff = is_stiff
            solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = rtol, rtol * 1e-6
            return np.asarray(solver.simulate(0, 50, len(TIMES), ["I"]))[:, 0]

        entries.append(tuned(f"libRoadRunner (CVODE, {method})", run, exact, setup))
    return [min(entries, key=lambda entry: entry.seconds)]


def desolve(exact: np.ndarray) -> list[Entry]:
    if shutil.which("Rscript") is None:
        print("\ndeSolve is left out: it needs R, a C compiler and Debian's r-cran-desolve.")
        return []
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "seasonal_seir.c", folder)
        np.savetxt(Path(folder) / "exact.txt", exact)
        done = subprocess.run(
            ["Rscript", HERE / "seasonal_seir.R"], cwd=folder, capture_output=True, text=True, check=True
        )
    method, *numbers = done.stdout.split()[-4:]
    return [Entry(f"R deSolve ({method}), equations in C", *map(float, numbers))]


def main() -> None:
    exact = solve_ivp(slopes, (0, 50), START, "DOP853", TIMES, rtol=1e-13, atol=1e-30).y[2]
    model, simulate = endemia.parse(MODEL), endemia.simulate
    setup = once(lambda: simulate(model, TIMES))
    entries = [
        tuned("Endemia", lambda rtol: simulate(model, TIMES, rtol)["I"], exact, setup),
        *by_heyoka(exact),
        *desolve(exact),
        *by_roadrunner(model, exact),
        tuned(
            "SciPy odeint",
            lambda rtol: odeint(slopes, START, TIMES, rtol=rtol, atol=rtol * 1e-6, tfirst=True)[:, 2],
            exact,
        ),
    ]
    print_table("A: one run of seasonal measles", entries)
