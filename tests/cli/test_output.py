"""Output on a full disk, into a closed pipe, and over files that are already there."""

import os
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from endemia.files import write_atomically

posix = pytest.mark.skipif(os.name == "nt", reason="Windows has no such links, permissions or limits")
LONG = ["simulate", "sir", "--until", "500", "--step", "0.1"]


@posix
@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["-u"]])
@pytest.mark.parametrize("words", [["models", "sir"], ["models", "--json"], ["--help"], LONG])
def test_output_that_is_cut_short_is_an_error(tmp_path, flags, words):
    """The limit on a file's size lets a write succeed in part, as a disk that fills up does."""
    code = "import resource, endemia.cli as cli; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); cli.main()"
    with (tmp_path / "out").open("wb") as file:
        done = subprocess.run([sys.executable, "-B", *flags, "-c", code, *words], stdout=file, stderr=subprocess.PIPE)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 2)
    assert done.stderr.startswith(b"E003 cannot write the output")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
def test_a_full_disk_is_an_error():
    with Path("/dev/full").open("wb") as file:
        done = subprocess.run([sys.executable, "-u", "-m", "endemia", "--help"], stdout=file, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr[:4]) == (2, b"E003")


def test_a_closed_pipe_ends_quietly():
    words = [sys.executable, "-m", "endemia", *LONG]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"t,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@posix
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
@pytest.mark.parametrize("words", [["simulate", "sir", "--until", "1"], ["sweep", "sir", "--vary", "beta=1,2"]])
def test_out_writes_through_a_link_and_keeps_a_file_private(command, tmp_path, link, words):
    (tmp_path / "kept").mkdir()
    (real := tmp_path / "kept" / "real.csv").write_text("old")
    real.chmod(0o600)
    link(name := tmp_path / "a.csv", real)
    assert command(*words, "--out", name).status == 0
    assert name.samefile(real) and real.read_text().count("\n") > 2
    assert stat.S_IMODE(real.stat().st_mode) == 0o600
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.csv", "kept", "real.csv"]


@posix
def test_a_new_file_a_dangling_link_and_a_named_pipe(tmp_path):
    (usual := tmp_path / "usual").touch()
    (tmp_path / "link").symlink_to("new")
    write_atomically(tmp_path / "link", "a")
    assert ((tmp_path / "new").read_text(), (tmp_path / "new").stat().st_mode) == ("a", usual.stat().st_mode)
    os.mkfifo(pipe := tmp_path / "pipe")
    (writer := threading.Thread(target=write_atomically, args=(pipe, "b"), daemon=True)).start()
    assert pipe.read_text() == "b"
    writer.join()
    assert pipe.is_fifo()


@pytest.mark.parametrize(("guard", "words"), [("if True:", "__main__"), ("if __name__ == '__main__':", "Memory")])
def test_the_cause_of_a_workers_death_is_named(python, tmp_path, guard, words):
    (tmp_path / "script.py").write_text(
        "import os\nfrom endemia import workers\nworkers._WORTH_PROCESSES = -1\n"
        "def task(piece):\n    return piece if piece < 2 else os._exit(1)\n"
        f"{guard}\n    list(workers.Workers(2).each_in_processes(task, iter(range(4)), 4))\n"
    )
    error = python(tmp_path / "script.py").err
    assert error.count("Traceback") == 1
    assert "E032" in error.splitlines()[-2] and words in error.splitlines()[-1]
