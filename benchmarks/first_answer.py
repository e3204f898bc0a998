"""Whole processes, from their second start on."""

import os
import subprocess
import sys
import tempfile

from timing import IS_CPU_TIME, Entry, once, print_table

COMMANDS = {
    "`endemia analyse measles`": ["-m", "endemia", "analyse", "measles"],
    '`python -c "import sympy, scipy.integrate, pandas"`': ["-c", "import sympy, scipy.integrate, pandas"],
    "`endemia --help`": ["-m", "endemia", "--help"],
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # Both sides have bytecode, however they were installed.
        settings = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def seconds(words: list[str]) -> float:
            before = sum(os.times()[2:4])
            elapsed = once(
                lambda: subprocess.run([sys.executable, *words], env=settings, capture_output=True, check=True)
            )
            return sum(os.times()[2:4]) - before if IS_CPU_TIME else elapsed

        rounds = [[seconds(words) for words in COMMANDS.values()] for _ in range(8)][1:]
    print_table("F: the first answer", list(map(Entry, COMMANDS, map(min, *rounds))))
