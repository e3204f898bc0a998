"""Case A for 4096 rates of transmission, with yearly output. Every run must be within 1e-7."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from one_run import MODEL, START, TOLERANCES, heyoka_equations
from scipy.integrate import solve_ivp
from timing import Entry, best, clock, once, peer, print_table

import endemia

BETAS, YEARS = np.linspace(1000, 1300, 4096), np.arange(51.0)


def slopes(t: float, y: np.ndarray, beta: np.ndarray, xp: object = np) -> np.ndarray:
    S, E, I, R = y
    cases = beta * (1 + 0.08 * xp.cos(2 * np.pi * t)) * S * I
    return xp.stack([0.02 - cases - 0.02 * S, cases - (365 / 8 + 0.02) * E, 365 / 8 * E - 73.02 * I, 73 * I - 0.02 * R])


def reference(betas: np.ndarray) -> np.ndarray:
    """DOP853 on all the sets as one system."""
    start = np.repeat(START, len(betas))
    solved = solve_ivp(
        lambda t, y: slopes(t, y.reshape(4, -1), betas).ravel(), (0, 50), start, "DOP853", YEARS, rtol=1e-13, atol=1e-30
    )
    return solved.y.reshape(4, len(betas), -1)[2]


def loosest(run: Callable[[float], np.ndarray], exact: np.ndarray, tolerances: list[float]) -> tuple[float, float]:
    """The tolerance and its error."""
    return next((tol, error) for tol in tolerances if (error := np.abs(run(tol) / exact - 1).max()) <= 1e-7)


def by_endemia(exact: np.ndarray) -> list[Entry]:
    model = endemia.parse(MODEL)

    def run(rtol: float, workers: int = 1) -> np.ndarray:
        return endemia.sweep(model, {"beta": BETAS}, YEARS, ["I"], rtol, workers)["I"]

    setup = once(lambda: endemia.sweep(model, {"beta": BETAS[:1]}, YEARS, ["I"]))
    rtol, error = loosest(run, exact, TOLERANCES)
    assert np.array_equal(run(rtol), run(rtol, 2))
    # In turn, so that a change in the machine's pace falls on both.
    one, two = np.min([[once(lambda n=n: run(rtol, n)) for n in (1, 2)] for _ in range(20)], axis=0)
    return [
        Entry("Endemia", one, error, setup),
        Entry(f"Endemia, 2 threads: {one / two:.2f} times as fast", two, error),
    ]


def by_heyoka(exact: np.ndarray) -> list[Entry]:
    if not (heyoka := peer("heyoka")):
        return []
    heyoka.llvm_state.set_diskcache_enabled(False)

    def solver_for(size: int, tol: float) -> object:
        start = np.tile(np.array(START)[:, None], size)
        equations = heyoka_equations(heyoka)
        return heyoka.taylor_adaptive_batch(equations, start, pars=BETAS[None, :size], tol=tol, fast_math=True)

    def run(solver: object, betas: np.ndarray = BETAS) -> np.ndarray:
        size, found = solver.batch_size, []
        start, grid = np.array(START)[:, None], np.tile(YEARS[:, None], size)
        for some in betas.reshape(-1, size):
            solver.set_time(0.0)
            solver.state[:], solver.pars[0] = start, some
            found.append(solver.propagate_grid(grid)[-1][:, 2].T)
        return np.concatenate(found)

    began = clock()
    solver_for(4, 1e-15)
    setup = clock() - began
    tol, _ = loosest(lambda tol: run(solver_for(4, tol)), exact, [*TOLERANCES[3:], 1e-14, 1e-15])
    # Its tolerance sets its order, so a tighter one can be faster.
    solvers = [solver_for(size, tol * share) for size in (4, 8, 16, 32) for share in (1, 0.1, 0.01)]
    solver = min(solvers, key=lambda solver: best(lambda: run(solver, BETAS[::32]), 5))
    error, pair = np.abs(run(solver) / exact - 1).max(), [solver, copy.deepcopy(solver)]
    with ThreadPoolExecutor(2) as pool:
        two = best(lambda: list(pool.map(run, pair, np.split(BETAS, 2))), 7)
    name = f"heyoka, batches of {solver.batch_size}"
    return [Entry(name, best(lambda: run(solver), 7), error, setup), Entry(f"{name}, 2 threads", two, error)]


def by_diffrax(exact: np.ndarray) -> list[Entry]:
    os.environ |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
    if hasattr(os, "sched_setaffinity"):  # XLA has no other way to keep to one thread
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if not (diffrax := peer("diffrax")):
        return []
    import jax

    def solve(beta: float, rtol: float) -> object:
        term = diffrax.ODETerm(lambda t, y, beta: slopes(t, y, beta, jax.numpy))
        # Stepping to each output costs less than Dopri8's interpolation in every step.
        control = diffrax.ClipStepSizeController(diffrax.PIDController(rtol, rtol * 1e-6), step_ts=YEARS)
        given = term, diffrax.Dopri8(), 0.0, 50.0, 1e-3, jax.numpy.array(START), beta
        saved = diffrax.SaveAt(ts=YEARS, fn=lambda t, y, _: y[2])
        return diffrax.diffeqsolve(
            *given, saveat=saved, stepsize_controller=control, max_steps=None, adjoint=diffrax.ForwardMode()
        ).ys

    began = clock()
    compiled = jax.jit(jax.vmap(solve, (0, None))).lower(BETAS[:256], 1e-8).compile()
    setup = clock() - began

    def run(rtol: float) -> np.ndarray:
        return np.asarray(compiled(BETAS[::16], rtol))

    rtol, error = loosest(run, exact[::16], TOLERANCES[1:])
    return [
        Entry(
            "diffrax (Dopri8, vmap): 16 times its time for every 16th run",
            16 * best(lambda: run(rtol), 3),
            error,
            setup,
        )
    ]


def main() -> None:
    exact = reference(BETAS)
    print_table("B: a sweep of 4096 runs", [*by_endemia(exact), *by_heyoka(exact), *by_diffrax(exact)])
