"""Prints the tables of docs/performance.md. Name cases, by letter or by file, to run only those."""

import os
import subprocess
import sys
from pathlib import Path

from timing import IS_CPU_TIME, processor

from endemia.kernels.jit import vector_width

LETTERS = {"A": "one_run", "B": "sweep", "C": "age_groups", "D": "fit", "E": "stochastic", "F": "first_answer"}
USUAL = [*LETTERS.values(), "widths", "million", "growth", "delay", "against_auto"]
ON_REQUEST = ["explorer", "intervals"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def main() -> None:
    cases = [LETTERS.get(name.upper(), name) for name in sys.argv[1:]] or USUAL
    if unknown := [case for case in cases if case not in USUAL + ON_REQUEST]:
        sys.exit(f"There is no case {unknown[0]}. Choose from: {' '.join([*LETTERS, *USUAL, *ON_REQUEST])}")
    clock = "processor time" if IS_CPU_TIME else "elapsed time"
    print(f"{processor()}, {os.cpu_count()} cores, {vector_width()} lanes; {clock}.", flush=True)
    failed = []
    for case in cases:
        # Each has a process of its own, so that set-up is cold and no peer's threads outlive their case.
        command = [sys.executable, "-c", f"import {case}; {case}.main()"]
        if subprocess.run(command, cwd=Path(__file__).parent, env=os.environ | ONE_THREAD, check=False).returncode:
            failed.append(case)
    sys.exit(f"Failed: {' '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
