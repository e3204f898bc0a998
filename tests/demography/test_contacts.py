"""Reciprocity, balancing and regrouping of contact matrices."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from endemia import InputError
from endemia.demography.contacts import balanced, reciprocity_warnings, regrouped
from endemia.io.contact_matrices import contacts

INF = math.inf
MATRIX, PEOPLE = np.array([[8.0, 6], [2, 7]]), [250, 750]


def test_the_reciprocity_check_tells_its_three_faults_apart():
    assert reciprocity_warnings(MATRIX, PEOPLE, "C") == []
    assert "C looks transposed" in reciprocity_warnings(MATRIX.T, PEOPLE, "C")[0]
    assert "far from reciprocal" in reciprocity_warnings(MATRIX, [510, 490], "C")[0]
    assert "symmetric" in reciprocity_warnings([[8, 3], [3, 7]], PEOPLE, "C")[0]
    assert reciprocity_warnings(MATRIX, [0, 750], "C") == []


@given(st.integers(0, 1000), st.sets(st.integers(1, 79), max_size=6))
def test_regrouping_keeps_the_total_of_contacts_and_reciprocity(seed, cuts):
    random, edges, new = np.random.default_rng(seed), [0, 5, 20, 45, 80], [0, *sorted(cuts), 80]
    people, matrix = random.uniform(1, 9, 4), random.uniform(0, 9, (4, 4))
    sizes = np.diff(np.interp(new, edges, np.append(0, people.cumsum())))
    totals = regrouped(balanced(matrix, people), edges, new, people) * sizes[:, None]
    assert totals == pytest.approx(totals.T)
    assert totals.sum() == pytest.approx(people @ matrix.sum(axis=1))


def test_splitting_bands_keeps_r0_and_merging_them_again_undoes_it():
    census = pd.DataFrame({"age": [0, 5, 15, 40, 65], "population": [100, 150, 400, 250, 100]})
    whole = contacts(MATRIX, census, ages=[0, 15])
    split = whole.regrouped([0, 5, 15, 65, INF])
    assert split.matrix[0] == pytest.approx([3.2, 4.8, 5.2, 0.8])
    assert split.dominant_eigenvalue == pytest.approx(whole.dominant_eigenvalue)
    assert pickle.loads(pickle.dumps(split)).regrouped(whole.edges).matrix == pytest.approx(MATRIX)


def test_regrouping_does_not_invent_people():
    found = contacts(MATRIX, PEOPLE, ages=[0, 15])
    with pytest.raises(InputError, match="cannot be split"):
        found.regrouped([0, 15, 65, INF])
    assert found.regrouped([0, 15, 45, 75]).populations == pytest.approx([250, 375, 375])
    assert "left out" in found.regrouped([0, 5, 15]).warnings[0]


def test_populations_that_are_not_numbers():
    with pytest.raises(InputError, match="need 2 populations"):
        contacts(MATRIX, ["many", 1])
