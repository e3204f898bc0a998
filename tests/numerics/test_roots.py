import math

import numpy as np
import pytest
from scipy.special import lambertw

from endemia.numerics.digraphs import reaches, strong_components
from endemia.numerics.radau_mesh import PeriodicMesh
from endemia.numerics.roots import first_true, first_true_each, root_in, secant


@pytest.mark.parametrize("r0", [1.01, 2, 12])
def test_a_bracketed_root_gives_the_final_size_of_an_epidemic(r0):
    exact = 1 + lambertw(-r0 * math.exp(-r0)).real / r0
    assert root_in(lambda z: z + math.expm1(-r0 * z), 1e-3, 1, 1e-14) == pytest.approx(exact, abs=1e-11)


def test_a_huge_value_at_one_end_is_not_mistaken_for_convergence_at_the_other():
    assert root_in(lambda x: x - 0.3 if x else -1e30, 0, 1, 1e-12) == pytest.approx(0.3, abs=1e-12)


@pytest.mark.parametrize("function", [lambda x: (x - 0.3) * (x - 0.4), lambda x: x - 0.5 if x in (0, 1) else math.nan])
def test_a_bracket_without_a_change_of_sign_or_without_values_is_refused(function):
    with pytest.raises(ValueError, match=r"signs|NaN"):
        root_in(function, 0, 1, 1e-12)


def test_the_secant_method_walks_to_a_far_root_and_gives_up_on_a_flat_function():
    found = secant(lambda x: math.exp(x) - 1000, (0, -999), 0.1, 30, residual=1e-9, radius=1)
    assert found.point[0] == pytest.approx(math.log(1000), rel=1e-12)
    assert not secant(lambda _: 1, (0, 1), 0.1, 30, residual=1e-9, radius=1).converged


@pytest.mark.parametrize("edge", [-2.0, 0.0, 1 / 3, 5.0])
def test_the_point_at_which_a_condition_begins_is_on_its_true_side(edge):
    assert edge <= first_true(lambda x: x >= edge, -2, 5) <= edge + 1e-14
    assert edge <= first_true_each(lambda x: x >= edge, np.array([-2.0]), np.array([5.0]), 50)[0] <= edge + 1e-14


@pytest.mark.parametrize("size", [0, 12, 150])
def test_strong_components_are_the_sets_that_reach_each_other(size):
    edges = np.random.default_rng(1).random((size, size)) * size < 1.5
    both = reaches(edges) & reaches(edges).T
    assert strong_components(edges) == sorted({tuple(np.flatnonzero(row).tolist()) for row in both})


def test_a_periodic_mesh_integrates_interpolates_and_differentiates_a_wave():
    mesh, times = PeriodicMesh(), np.linspace(-1, 2, 50)
    wave = np.sin(2 * np.pi * mesh.times)[:, None]
    assert mesh.weights @ wave**2 == pytest.approx(0.5, rel=1e-12)
    assert mesh.values(wave, times)[:, 0] == pytest.approx(np.sin(2 * np.pi * times), abs=1e-7)
    assert mesh.derivatives(wave)[:, 0] == pytest.approx(2 * np.pi * np.cos(2 * np.pi * mesh.times), abs=1e-4)
