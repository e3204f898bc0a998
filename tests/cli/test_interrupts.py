"""Ctrl-C during work that never returns to Python."""

import os
import signal
import subprocess
import sys
import time

import pytest

STUCK = """
import numpy, pathlib, signal, sys, endemia, endemia.cli, endemia.files

# As at a terminal: tests that a shell starts in the background inherit an ignored Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

def stuck(*_):
    with endemia.files.replacing(pathlib.Path("out.csv")) as scratch:
        scratch.write_text("half")
        pathlib.Path("ready").touch()
        numpy.linalg.eigvals(numpy.random.default_rng(0).random((6000, 6000)))

def running(*arguments, simulate=endemia.simulate):
    simulate(arguments[0], [1])
    pathlib.Path("ready").touch()
    return simulate(*arguments)

endemia.simulate = globals()[sys.argv.pop(1)]
endemia.cli.main()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="a test cannot press Ctrl-C in another Windows console")
@pytest.mark.parametrize("where", ["running", "stuck"])
def test_ctrl_c_stops_compiled_code_and_leaves_no_file(where, tmp_path):
    """Either would go on for many minutes."""
    (tmp_path / "m.epi").write_text("state x = 2, y = 1\nx' = x * (1 - y)\ny' = y * (x - 1)\nevery 1e4: set y = 1")
    words = [sys.executable, "-c", STUCK, where, "simulate", "m.epi", "--until", "5e9", "--out", "out.csv"]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not (tmp_path / "ready").exists() and process.poll() is None:
                time.sleep(0.05)
            time.sleep(0.5 if where == "running" else 2)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in said) == (130, False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.epi", "ready"]
