"""Runs the benchmarks named on the command line, or all of them."""

import importlib
import sys

from timing import processor

CASES = ["one_run", "fit", "stochastic", "delay", "against_auto", "intervals"]

if __name__ == "__main__":
    print(f"{processor()}, one thread, the best of several repeats")
    for case in sys.argv[1:] or CASES:
        importlib.import_module(case).main()
