"""Random models of infection, each with a plain twin that shares no code with Endemia."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np


@dataclass(frozen=True)
class Flow:
    source: str
    target: str
    rate: str
    is_infection: bool = False


@dataclass
class Sketch:
    rates: dict = field(default_factory=dict)  # parameters that are per unit of time
    numbers: dict = field(default_factory=dict)  # those that are not
    start: dict = field(default_factory=dict)
    flows: list = field(default_factory=list)
    infected: set = field(default_factory=set)
    conserved: list = field(default_factory=list)

    def lines(self):
        return [
            *(f"param {name} = {value!r}" for name, value in (self.rates | self.numbers).items()),
            *(f"state {name} = {value!r}" for name, value in self.start.items()),
            *(f"{flow.source} -> {flow.target} : {flow.rate}" for flow in self.flows),
        ]

    def as_equations(self):
        def terms(name):
            signs = [(flow, (flow.target == name) - (flow.source == name)) for flow in self.flows]
            return " ".join(f"{'+' if sign > 0 else '-'} {flow.rate}" for flow, sign in signs if sign).lstrip("+ ")

        return [*replace(self, flows=[]).lines(), *(f"{name}' = {terms(name)}" for name in self.start)]

    def slowed(self, factor):
        return replace(self, rates={name: value / factor for name, value in self.rates.items()})

    def twin(self, only_infections=False):
        """dy/dt as a function of y. It takes complex numbers, for exact derivatives."""
        flows = [flow for flow in self.flows if flow.is_infection or not only_infections]
        code = compile(f"[{', '.join(flow.rate for flow in flows)}]", "rates", "eval")
        gains = np.array([[flow.target == name for flow in flows] for name in self.start], dtype=float)
        losses = np.array([[flow.source == name for flow in flows] for name in self.start], dtype=float)
        given = self.rates | self.numbers | {"exp": np.exp}
        return lambda y: (gains - losses) @ np.array(eval(code, given, dict(zip(self.start, y, strict=True))))


def jacobian(function, state):
    return np.array([function(state + 1e-40j * step).imag / 1e-40 for step in np.eye(len(state))]).T


def renamed(lines, names):
    return [re.sub(r"\w+", lambda word: names.get(word[0], word[0]), line) for line in lines]


class _Maker:
    def __init__(self, seed):
        self.random, self.sketch = np.random.default_rng(seed), Sketch()

    def chance(self, probability):
        return self.random.random() < probability

    def value(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def rate(self, low, high):
        self.sketch.rates[name := f"k{len(self.sketch.rates)}"] = self.value(low, high)
        return name

    def number(self, low, high):
        self.sketch.numbers[name := f"c{len(self.sketch.numbers)}"] = self.value(low, high)
        return name

    def flow(self, *parts):
        self.sketch.flows.append(Flow(*parts))

    def leave(self, source, target, low, high):
        self.flow(source, target, f"{self.rate(low, high)} * {source}")

    def host(self, tag, size, is_simple):
        """Gives its states, those that can be infected, the first infected state and the infectious ones."""
        S, V, R = (letter + tag for letter in "SVR")
        latent = [f"E{at}{tag}" for at in range(self.random.choice(2 if is_simple else 3))]
        infectious = [f"I{at}{tag}" for at in range(1 if is_simple else self.random.choice([1, 2]))]
        chain, states, exposed = latent + infectious, [S, *latent, *infectious], {S: ""}
        for source, target in pairwise(chain):
            self.leave(source, target, 0.2, 2)
        if latent and len(infectious) == 2 and self.chance(0.5):
            self.leave(latent[-1], infectious[1], 0.2, 2)
        has_turnover = self.chance(0.7)
        if self.chance(0.7):
            states.append(R)
            self.leave(chain[-1], R, 0.1, 1)
            if self.chance(0.5):
                self.leave(R, S, 0.01, 0.2)
            if not is_simple and self.chance(0.2):
                exposed[R] = self.number(0.05, 3) + " * "
            elif has_turnover and self.chance(0.15):
                self.leave(R, infectious[0], 0.001, 0.02)
                chain.append(R)
        else:
            self.leave(chain[-1], S, 0.1, 1)
        if not is_simple and self.chance(0.15):
            ill = infectious[-1]
            self.flow(ill, S, f"{self.rate(0.1, 2)} * {ill} / (1 + {self.number(5 / size, 200 / size)} * {ill})")
        if not is_simple and self.chance(0.3):
            states.append(V)
            self.leave(S, V, 0.01, 0.3)
            self.leave(V, S, 0.01, 0.1)
            exposed |= {V: self.number(0.05, 0.5) + " * "} if self.chance(0.7) else {}
        self.sketch.start |= dict.fromkeys(states, 0.0) | {S: 0.99 * size, infectious[0]: 0.01 * size}
        self.sketch.infected |= set(chain)
        self.turn_over(states, infectious, size, has_turnover)
        return states, exposed, chain[0], infectious

    def turn_over(self, states, infectious, size, has_turnover):
        if not has_turnover:
            self.sketch.conserved.append(states)
            return
        death = self.rate(0.005, 0.1)
        for state in states:
            self.flow(state, "", f"{death} * {state}")
        if self.chance(0.5):
            self.flow("", states[0], f"{death} * ({' + '.join(states)})")
            self.sketch.conserved.append(states)
        else:
            self.flow("", states[0], f"{death} * {self.number(size / 2, 2 * size)}")
            if self.chance(0.5):
                self.leave(infectious[-1], "", 0.01, 0.5)

    def force(self, states, infectious, size):
        spreaders = " + ".join([infectious[0], *(f"{self.number(0.2, 2)} * {name}" for name in infectious[1:])])
        scaled = f"{self.number(1 / size, 1.001 / size)} * ({spreaders})"
        return self.random.choice(
            [scaled, f"({spreaders}) / ({' + '.join(states)})", f"{scaled} / (1 + {scaled})", f"(1 - exp(-{scaled}))"],
            p=[0.35, 0.45, 0.1, 0.1],
        )


def sketch(seed):
    """One host, two that mix, a host and a vector, or a host and its water."""
    maker = _Maker(seed)
    kind = maker.random.choice(["one", "two", "vector", "water"], p=[0.5, 0.15, 0.2, 0.15])
    tags = ["a", "b"] if kind in ("two", "vector") else [""]
    sizes = [float(maker.random.choice([1, 1e3, 1e7]))] * len(tags)
    hosts = [maker.host(tag, size, len(tags) > 1) for tag, size in zip(tags, sizes, strict=True)]
    forces = [maker.force(host[0], host[3], size) for host, size in zip(hosts, sizes, strict=True)]
    if kind == "water":
        maker.sketch.start["W"] = 0.0
        maker.sketch.infected.add("W")
        maker.flow("", "W", f"{maker.rate(0.3, 1)} * {hosts[0][3][-1]}")
        maker.leave("W", "", 0.3, 1)
        forces = [f"W / ({maker.number(sizes[0] / 2, sizes[0])} + W)", *forces[: maker.random.choice(2)]]
    for at, (_, exposed, first, _) in enumerate(hosts):
        for force in [forces[1 - at]] if kind == "vector" else forces:
            contact = maker.rate(0.05, 4)
            for state, weight in exposed.items():
                maker.flow(state, first, f"{weight}{contact} * {state} * {force}", True)
    return maker.sketch
