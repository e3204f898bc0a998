"""The journals in `journals/` were left by interrupted sweeps of release 0.1.0, each after its first chunk."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HERE

import endemia
from endemia.evaluation import journal

SWEEPS = {
    "batched": (
        "backward-bifurcation",
        {"beta": [np.nan, *np.linspace(3, 4, 399)]},
        [0, 5],
        ["r0", "prevalence(I)", "I", "cases(I)"],
    ),
    "events": ("campaigns", {"p": [0.1, 0.2, 0.3]}, [0, 10], ["max(I)", "final_size"]),
    "tables": ("rubella", {"q": [8, 10]}, None, ["r0"]),
}


@pytest.mark.parametrize(
    ("name", "done"), [("batched", 336), ("events", 1), pytest.param("tables", 1, marks=pytest.mark.slow)]
)
def test_a_stored_journal_resumes_whole(name, done, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "version", lambda _: "0.1.0")  # another release starts afresh
    (stored,) = (Path(__file__).parent / "journals").glob(f"{name}.*")
    shutil.copy(stored, tmp_path)
    file, *asked = SWEEPS[name]
    subject = endemia.load(HERE / "released" / "models" / f"{file}.epi")
    resumed, fresh = endemia.sweep(subject, *asked, out=tmp_path / f"{name}.csv"), endemia.sweep(subject, *asked)
    assert (resumed.resumed, resumed.failed, resumed.warnings) == (done, len(fresh.errors), fresh.warnings)
    assert list(tmp_path.iterdir()) == [resumed.path]
    pd.testing.assert_frame_equal(resumed.to_pandas(), fresh.to_pandas(), rtol=1e-7, atol=1e-12)
