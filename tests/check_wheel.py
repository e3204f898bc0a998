"""Installs Endemia as a stranger would, with no extras and outside the checkout, and runs the main job.

python tests/check_wheel.py [--python 3.13] [--git] [--platforms]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLATFORMS = ["x86_64-pc-windows-msvc", "aarch64-apple-darwin", "x86_64-apple-darwin", "aarch64-manylinux_2_28"]


def uv(*words):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *words], check=True, stdout=subprocess.DEVNULL)


def check_installed(folder, python, from_git):
    if from_git:
        source = f"git+{ROOT.as_uri()}"
    else:
        uv("build", "--out-dir", folder, ROOT)  # the wheel is built from the source archive, so that is checked too
        (source,) = folder.glob("*.whl")
    uv("venv", "--python", python, folder / "env")
    uv("pip", "install", "--python", folder / "env", source)
    program = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "endemia"

    def run(line):
        return subprocess.run([program, *line.split()], cwd=folder, capture_output=True, encoding="utf-8", check=False)

    done = run("analyse boarding-school --report school.html --json")
    assert done.returncode == 0, done.stderr
    assert abs(json.loads(done.stdout)["r0"]["value"] - 3.777) < 1e-3
    assert "Influenza in a boarding school" in (folder / "school.html").read_text("utf-8")
    done = run("convert sir sir.xml")
    assert (done.returncode, done.stderr[:4]) == (2, "E005"), done.stderr
    print(f"From {'git' if from_git else source.name}, on {python}: it fits, analyses and reports.")


def check_platforms():
    for platform in PLATFORMS:
        for version in ("3.11", "3.13"):
            target = ["--python-platform", platform, "--python-version", version]
            uv("pip", "compile", "--only-binary", ":all:", *target, ROOT / "pyproject.toml")
            print(f"Every required package has a wheel for {platform} and Python {version}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--git", action="store_true", help="install the last commit from its git URL")
    parser.add_argument("--platforms", action="store_true", help="only resolve wheels for other systems")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        check_platforms() if given.platforms else check_installed(Path(scratch), given.python, given.git)
