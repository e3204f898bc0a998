"""How often 95% intervals hold the truth, over synthetic data from three models."""

from collections import Counter

import numpy as np
import pandas as pd

import endemia

METHODS = ("wald", "profile", "bootstrap")
SETS = 1000

SIR = """
param beta = 1.67, gamma = 0.44
state S = 762, I = 1
S -> I : beta * S * I / 763
I -> : per capita gamma
observe y ~ normal(I)
estimate beta, gamma
"""
SEIR = """
time weeks
param beta = 2.4, seeds = 5, reported = 0.4 in [0, 1], size = 10
state S = 50000, E = seeds, I = seeds
S -> E : beta * S * I / 50000
E -> I : per capita 1 / (8 days) as cases
I -> : per capita 1 / (5 days)
observe y ~ negbin(reported * cases, size)
estimate beta, seeds, reported, size
"""
SIRS = """
param beta = 0.5, gamma = 0.1, waning = 0.01
state S = 4990, I = 10, R = 0
S -> I : beta * S * I / 5000 as cases
I -> R : per capita gamma
R -> S : per capita waning
observe y ~ poisson(cases)
estimate beta, gamma, waning
"""
CASES = {
    "SIR, 12 prevalences, least squares": (SIR, np.arange(3, 15), lambda run, random: random.normal(run["I"], 21)),
    "SEIR, 40 negative-binomial counts": (
        SEIR,
        np.arange(1, 41),
        lambda run, random: random.negative_binomial(10, 10 / (10 + 0.4 * run["cases"])),
    ),
    "SIRS, 52 Poisson counts": (SIRS, np.arange(7, 365, 7), lambda run, random: random.poisson(run["cases"])),
}


def covered(name: str, method: str) -> dict[str, float]:
    text, times, noisy = CASES[name]
    model = endemia.parse(text)
    run, truth = endemia.simulate(model, times), model.values | {"R0": endemia.r0(model).value}
    hits: Counter[str] = Counter()
    for seed in range(SETS):
        data = pd.DataFrame({"t": times, "y": noisy(run, np.random.default_rng(seed))})
        draws = 500 if method == "bootstrap" else None
        fit = endemia.fit(model, data, intervals=method, draws=draws, starts=1, seed=seed, workers=1)
        for key, part in (fit.parameters | {"R0": fit.r0}).items():
            hits[key] += bool(part.interval) and part.interval[0] <= truth[key] <= part.interval[1]
    return {key: 100 * count / SETS for key, count in hits.items()}


def main() -> None:
    print(f"\nCoverage of 95% intervals, in per cent of {SETS} synthetic data sets\n")
    print("| Model | Of | Wald | Profile | Bootstrap |\n| --- | --- | --- | --- | --- |")
    for name in CASES:
        found = [covered(name, method) for method in METHODS]
        for key in found[0]:
            print(f"| {name} | {key} | {' | '.join(f'{part[key]:.1f}' for part in found)} |", flush=True)
            name = ""
