import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, gmres

from endemia.numerics.newton import (
    AT_ROOT,
    Outcome,
    Step,
    equilibrated,
    least_squares_step,
    newton,
    newton_batch,
    solve_each,
)


def arctan_step(x):
    """Undamped, it overshoots further each time from beyond 1.39."""
    return -np.arctan(x) * (1 + x**2)


def test_each_step_squares_the_error():
    errors = [newton(lambda x: Step((2 - x**2) / (2 * x)), np.array([2]), n).point[0] - 2**0.5 for n in (2, 3)]
    assert errors[1] == pytest.approx(errors[0] ** 2 / (2 * 2**0.5), rel=1e-2)


def test_it_says_why_it_stopped():
    start = np.array([1.5])
    assert newton(lambda x: Step(arctan_step(x)), start, 3, 1e-9).outcome == Outcome.EXHAUSTED
    assert newton(lambda x: Step(arctan_step(x)), start, 30, 1e-9, max_growth=2).outcome == Outcome.DIVERGED
    for step, outcome in ((None, Outcome.UNDEFINED), (Step(start * np.nan), Outcome.UNDEFINED), (AT_ROOT, 0)):
        found = newton(lambda _, step=step: step, start, 30, 1e-9)
        assert (found.outcome, found.point) == (outcome, start)


def test_damping_and_a_line_search_each_cure_overshooting():
    damped = newton(lambda x: Step(arctan_step(x)), np.array([5.0]), 30, 1e-9, radius=1)
    searched = newton(
        lambda x: Step(arctan_step(x), merit=lambda step: abs(np.arctan(x + step)[0])), np.array([5.0]), 30, 1e-9
    )
    assert damped.converged
    assert searched.converged
    assert [*damped.point, *searched.point] == pytest.approx([0, 0], abs=1e-20)


def test_each_row_of_a_batch_goes_as_it_would_alone():
    squares = np.array([[1.0], [1e6], [-1.0], [np.nan], [-2.0]])

    def step(x, square):
        return Step((square - x**2) / (2 * x))

    together = newton_batch(lambda x, rows: step(x, squares[rows]), np.ones((5, 1)), 30, 1e-9)
    alone = [newton(lambda x, square=square: step(x, square), np.ones(1), 30, 1e-9) for square in squares]
    assert together.outcome.tolist() == [one.outcome for one in alone]
    assert together.point.tolist() == [one.point.tolist() for one in alone]
    assert together.point[together.converged, 0].tolist() == [1, 1000]


def test_a_step_can_come_from_a_krylov_method_and_be_in_logarithms():
    wanted = np.linspace(1, 50, 30)

    def step_at(x):
        jacobian = LinearOperator((30, 30), lambda way: 3 * x**3 * way + np.mean(x * way), dtype=float)
        residual = x**3 + x.mean() - wanted**3 - wanted.mean()
        return Step(gmres(jacobian, -residual, rtol=1e-8, restart=30)[0], move=lambda step: x * np.exp(step))

    assert newton(step_at, 2 * wanted[::-1] + 1, 60, 1e-9, radius=1).point == pytest.approx(wanted, rel=1e-12)


def test_least_squares_goes_to_the_nearest_root_on_a_line_whatever_the_scale_of_an_equation():
    jacobian = np.array([[1e-30, 1e-30, 0], [0, 0, 1]])
    assert least_squares_step(*equilibrated(jacobian, np.array([2e-30, 3])), 1e-14) == pytest.approx([-1, -1, -3])
    assert np.isnan(least_squares_step(jacobian, np.array([np.inf, 0]), 1e-14)).all()


def test_a_singular_system_does_not_spoil_its_batch():
    matrices = np.array([2 * np.eye(2), np.ones((2, 2))])
    assert solve_each(matrices, np.ones((2, 2, 1)))[..., 0].tolist() == [[0.5, 0.5], [0, 0]]
