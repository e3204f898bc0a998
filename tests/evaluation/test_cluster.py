"""A real Dask cluster on loopback, with its workers in processes of their own."""

import os
import socket
from concurrent.futures import Executor
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CLOSED_SIR, model

import endemia
from endemia import workers

distributed = pytest.importorskip("distributed")
# With the other stochastic tests, so that the workers find the loop already compiled.
pytestmark = pytest.mark.xdist_group("stochastic")


@pytest.fixture(scope="module")
def address():
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **places) as cluster:
        yield cluster.scheduler_address


class Fatal(Executor):
    """The first worker to finish the third piece dies before it can answer."""

    def __init__(self, executor, grave):
        self._executor, self._grave, self._sent = executor, grave, 0

    def submit(self, task, piece):
        self._sent += 1
        is_fatal, grave = self._sent == 3, self._grave

        def work():
            found = task(piece)
            if is_fatal and not grave.exists():
                grave.write_text(str(os.getpid()))
                os._exit(1)
            return found

        return self._executor.submit(work)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "sweep sir --vary beta=0:1:40 --vary gamma=0.1:0.3:20",
        "simulate boarding-school --until 14 --step 1 --stochastic --runs 9 --seed 1",
        "fit boarding-school --intervals bootstrap --draws 100 --starts 8 --json",
    ],
    ids=lambda words: words.split()[0],
)
def test_the_commands_give_on_a_cluster_what_they_give_here(address, command, words):
    here, there = command(*words.split()), command(*words.split(), "--scheduler", address)
    assert (here.status, there.status) == (0, 0), there.err
    assert here.out == there.out


@pytest.mark.slow
def test_a_worker_that_dies_midway_costs_no_result(address, tmp_path):
    given = model(CLOSED_SIR), {"beta": np.linspace(0, 1, 3000)}, [5, 50]
    with workers.cluster(address) as executor:
        there = endemia.sweep(*given, executor=Fatal(executor, tmp_path / "grave"), out=tmp_path / "there.csv")
    assert int((tmp_path / "grave").read_text()) != os.getpid()
    assert there.path.read_bytes() == endemia.sweep(*given, out=tmp_path / "here.csv").path.read_bytes()


def test_a_worker_with_another_version_is_refused(address, monkeypatch):
    theirs, found = metadata.version("endemia"), metadata.distribution
    older = SimpleNamespace(version="0.0.1")
    monkeypatch.setattr(metadata, "distribution", lambda name: older if name == "endemia" else found(name))
    with (
        pytest.raises(endemia.InputError, match=f"has Endemia {theirs}"),
        workers.cluster(address),
    ):
        pass


@pytest.mark.slow
def test_an_address_with_no_scheduler(command, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{ours.getsockname()[1]}", " "):
            outcome = command("sweep", "sir", "--vary", "beta=1,2", "--scheduler", address)
            assert outcome.status == 2 and "no Dask scheduler answers" in outcome.err
