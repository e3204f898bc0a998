"""The trust region, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from endemia.numerics.trust_region import minimise


def squares(residuals, jacobian):
    def objective(points, _):
        errors, rows = np.array([*map(residuals, points)]), np.array([*map(jacobian, points)])
        return (errors**2).sum(axis=1) / 2, np.einsum("sr,srp->sp", errors, rows), rows.transpose(0, 2, 1) @ rows

    return objective


def run(objective, starts, low=-50.0, high=50.0, max_steps=400):
    starts = np.array(starts, dtype=float)
    return minimise(objective, starts, low + 0 * starts, high + 0 * starts, 1e-14, max_steps)


ROSENBROCK = squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], lambda x: [[-20 * x[0], 10], [-1, 0]])


def test_each_start_follows_the_valley_as_it_would_alone():
    starts = [[-1.2, 1], [3, -4], [1, 1]]
    points, costs, converged = run(ROSENBROCK, starts)
    assert converged.all() and costs.max() < 1e-13
    np.testing.assert_allclose(points, 1, atol=1e-6)
    assert [run(ROSENBROCK, [start])[0][0].tolist() for start in starts] == points.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_bounded_least_squares_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix, wanted = random.normal(size=(12, 6)), 3 * random.normal(size=12)
    exact = optimize.lsq_linear(matrix, wanted, (-0.4, 0.4), "bvls")
    points, _, converged = run(
        squares(lambda x: matrix @ x - wanted, lambda _: matrix), [[0] * 6, [0.4] * 6], -0.4, 0.4
    )
    assert exact.active_mask.any() and converged.all()
    np.testing.assert_allclose(points, [exact.x] * 2, atol=1e-7)


def test_a_coordinate_between_equal_bounds_is_held():
    (point,), _, _ = run(ROSENBROCK, [[2, 0]], np.array([2, -50]), np.array([2, 50]))
    assert point[0] == 2 and point[1] == pytest.approx(4)


def test_it_does_not_drift_along_a_flat_direction():
    (point,), _, _ = run(squares(lambda x: [x.sum() - 5], lambda _: [[1.0, 1.0]]), [[1, 0]])
    assert point == pytest.approx([3, 2])


def test_it_keeps_away_from_where_the_cost_is_infinite_and_says_when_it_runs_out():
    def walled(points, going):
        costs, gradients, hessians = ROSENBROCK(points, going)
        return np.where(points[:, 1] < -0.1, np.inf, costs), gradients, hessians

    points, costs, _ = run(walled, [[-1.2, 1], [0, -1]])
    assert points[0] == pytest.approx([1, 1], abs=1e-6) and costs[1] == np.inf
    assert not run(ROSENBROCK, [[-1.2, 1]], max_steps=3)[2][0]
