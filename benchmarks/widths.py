"""Part of case B at each vector width. Lanes beyond the processor's own are spread over several registers."""

import os

import numpy as np
from one_run import MODEL
from sweep import BETAS, YEARS, reference
from timing import best, duration, markdown

import endemia
from endemia.kernels.jit import vector_width


def main() -> None:
    betas, model, rows = BETAS[::8], endemia.parse(MODEL), []
    exact = reference(betas)

    def run() -> np.ndarray:
        return endemia.sweep(model, {"beta": betas}, YEARS, ["I"], workers=1)["I"]

    for lanes in (1, 2, 4, 8):
        os.environ["ENDEMIA_LANES"] = str(lanes)
        vector_width.cache_clear()
        error = np.abs(run() / exact - 1).max()
        rows.append([lanes, duration(best(run) / len(betas)), f"{error:.0e}"])
    markdown("Vector widths", ["Lanes", "One run", "Error"], *rows)
