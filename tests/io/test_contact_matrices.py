"""Contact matrices and their populations, as files hold them."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_data

import endemia
from endemia import InputError
from endemia.io.contact_matrices import contacts
from endemia.io.populations import read_populations
from endemia.io.tables.age_labels import band_edges

FOLDER = SHARED / "contacts"
INF = math.inf
MATRIX, PEOPLE = np.array([[8.0, 6], [2, 7]]), [250, 750]


@pytest.fixture
def saved(tmp_path):
    def run(text, name="a.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return run


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        ("[00,05)|[05,15)|[15,Inf)", (0, 5, 15, INF)),
        ("<1|1-4 years|5–9|10 and over", (0, 1, 5, 10, INF)),
        ("0-5|5-10|10-15", (0, 5, 10, 15)),
        ("0-1|1-2|2-3", (0, 1, 2, 3)),
        ("0|1 to 4|5_9", (0, 1, 5, 10)),
        ("0|5|20", (0, 5, 20, INF)),
        ("40-49|>50", (40, 50, INF)),
        ("≤40|41-50|>50", (0, 41, 51, INF)),
        ("0-5 months|6-11 months|1-4.9", (0, 0.5, 1, 5)),
        ("0-4|10-14", None),
        ("5-9|0-4", None),
        ("0-9|5-14", None),
        ("children|adults", None),
        ("1980-1982|1983-1985", None),
    ],
)
def test_labels_give_their_edges(labels, edges):
    assert band_edges(labels.split("|")) == edges


@needs_data
@pytest.mark.parametrize(
    ("name", "country", "eigenvalue"),
    [
        ("polymod_uk_15_groups", None, 12.2622),
        ("prem2017_uk", "United Kingdom", 11.6794),
        ("prem2017_nigeria", "Nigeria", 24.1516),
        ("prem2017_us", "United States", 15.5036),
        ("prem2021_uk", "United Kingdom", 14.3809),
        ("prem2021_nigeria", "Nigeria", 15.8167),
        ("prem2021_us", "United States", 15.8500),
    ],
)
def test_published_matrices_read_untouched_and_their_transposes_are_caught(name, country, eigenvalue):
    people = FOLDER / ("population_2020_uk_nigeria_us.csv" if country else f"{name}_population.csv")
    found = contacts(FOLDER / f"{name}.csv", people, where=country and {"country": country})
    assert found.dominant_eigenvalue == pytest.approx(eigenvalue, abs=5e-5)
    assert found.edges[:15] == tuple(range(0, 75, 5))
    assert "transposed" not in str(found.warnings) and "transposed" in found.transposed().warnings[0]


@needs_data
def test_populations_are_matched_to_the_bands_of_the_matrix():
    found = contacts(FOLDER / "polymod_uk_4_groups.csv", FOLDER / "polymod_uk_population.csv")
    assert found.edges == (0, 1, 5, 15, INF)
    assert (found.populations[0], found.populations.sum()) == pytest.approx((3453670 / 5, 60286751))


@needs_data
def test_a_matrix_per_pair_is_noticed_and_gives_the_published_attack_rates():
    found = contacts(FOLDER / "polymod_uk_3_groups_scaled.csv")
    attack = np.ones(3)
    for _ in range(2000):
        attack = -np.expm1(-1.5 * np.array([1, 0.5, 0.5]) * (found.matrix @ attack))
    assert attack == pytest.approx([0.32849966, 0.10532481, 0.06995193], abs=2e-6)
    assert "per pair" in found.warnings[0] and found.populations[0] == 14799290


@pytest.mark.parametrize(
    "text",
    [
        "8,6.5\n2,7\n",
        "a,b\n8,6.5\n2,7\n",
        "a,8,6.5\nb,2,7\n",
        "a,b\na,8,6.5\nb,2,7\n",
        ",0,1\n0,8,6.5\n1,2,7\n",
        "0,1\n8,6.5\n2,7\n",
        "age,0,15\n0,8,6.5\n15,2,7\n",
        "Contacts, 2020\n\n;a;b\na;8;6,5\nb;2;7\nSource: us\n",
        ",b,a\na,6.5,8\nb,7,2\n",
        "age,15+,0-14\n15+,7,2\n0-14,6.5,8\n",
        ",a,b,Total\na,8,6.5,14.5\nb,2,7,9\nTotal,10,13.5,23.5\n",
        "a,b,group,remark\n8,6.5,a,fine\n2,7,b,few\n",
    ],
)
def test_each_layout_reads_as_the_bare_square(saved, text):
    assert contacts(saved(text)).matrix.tolist() == [[8, 6.5], [2, 7]]


@pytest.mark.parametrize(
    "text",
    [
        "8,6,1\n2,7,1\n",
        "8,6\n2,7\n1,1\n",
        ",a,b\na,8,\nb,2,7\n",
        "8,-6\n2,7\n",
        "age\n1\n2\n",
        ",a,c\na,8,6\nb,2,7\n",
        "",
        "8,6\n2,7,1\n",
    ],
)
def test_what_is_no_square_is_refused(saved, text):
    with pytest.raises(InputError):
        contacts(saved(text))


def test_numbered_groups_are_not_taken_for_ages(saved):
    assert contacts(saved(",0,1\n0,8,6\n1,2,7\n")).edges is None
    assert contacts(saved(",0,1\n0,8,6\n1,2,7\n"), ages=[0, 15]).edges == (0, 15, INF)


def test_each_convention_gives_the_same_contacts():
    people = np.array(PEOPLE)
    for convention, entries in (("per-pair", MATRIX / people), ("total", MATRIX * people[:, None])):
        assert endemia.contacts(entries, people, convention=convention).matrix == pytest.approx(MATRIX)


def test_populations_are_chosen_sorted_and_matched_by_name(saved):
    file = saved("place,age,men,women\nA,10+,5,6\nA,0-9,10,20\nA,Total,15,26\nB,0-9,1,2\nB,10+,3,4\n")
    assert read_populations(file, "women", {"place": "A"}).regrouped([0, 5, INF]).numbers == (10, 16)
    assert read_populations(file, where={"place": "A"}).numbers == (30, 11)
    with pytest.raises(InputError, match="--where"):
        read_populations(file, "men")
    named = saved("group,size\nB,750\nA,250\n", "b.csv")
    assert contacts(saved(",a,b\na,8,6\nb,2,7\n"), named).populations.tolist() == PEOPLE


def test_the_command_mends_a_transposed_matrix_and_reads_back_what_it_writes(command):
    Path("a.csv").write_text(",=young,old\n=young,8,2\nold,6,7\n", "utf-8")
    assert "transposed" in command("contacts", "a.csv", "--population", "250,750", "--balance").err
    mended = command("contacts", "a.csv", "--population", "250,750", "--transpose", "--out", "b.csv", "--plot", "b.svg")
    assert (mended.status, mended.err) == (0, "")
    record = command("contacts", "b.csv", "--json").json
    assert (record["matrix"], record["populations"], record["labels"][0]) == (MATRIX.tolist(), PEOPLE, "'=young")
    assert "would replace an input" in command("contacts", "a.csv", "--out", "a.csv").err


@pytest.mark.parametrize("people", [[750, 250], {"0-14": 250, "15+": 750}, pd.Series({"0-14": 250, "15+": 750})])
def test_populations_stay_with_their_rows_when_the_bands_are_sorted(saved, people):
    found = contacts(saved(",15+,0-14\n15+,7,2\n0-14,6,8\n"), people)
    assert (found.matrix.tolist(), found.populations.tolist(), found.warnings) == (MATRIX.tolist(), PEOPLE, ())
