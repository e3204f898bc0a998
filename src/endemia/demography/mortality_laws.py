"""Laws of mortality (types I and II, Gompertz-Makeham, Siler, Weibull), and SciPy's distributions as such."""

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from endemia.demography.survival import Mortality
from endemia.errors import InputError, suggest
from endemia.prose import listed
from endemia.results import Array


@dataclass(frozen=True)
class Law(Mortality):
    title: ClassVar[str]
    may_be_zero: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def parameters(cls) -> list[str]:
        return [item.name for item in fields(cls) if not item.kw_only]

    def __post_init__(self) -> None:
        for name in self.parameters():
            value = getattr(self, name)
            if not (0 < value < 1e9 or (value == 0 and name in self.may_be_zero)):
                hint = "Give a positive number. Times are in years, and rates are per year."
                raise InputError("E312", f"{self.title} mortality cannot have {name} = {value:g}", hint)

    @property
    def description(self) -> str:
        return (
            f"{self.title} mortality with {listed(f'{name} = {getattr(self, name):g}' for name in self.parameters())}"
        )


@dataclass(frozen=True)
class TypeI(Law):
    """Everyone dies at the same age."""

    title = "type I"
    lifespan: float

    @property
    def oldest(self) -> float:
        return self.lifespan

    def _hazard(self, ages: Array) -> Array:
        return np.zeros_like(ages)

    _cumulative = _hazard


@dataclass(frozen=True)
class TypeII(Law):
    """The same hazard at every age."""

    title = "type II"
    lifespan: float

    def _hazard(self, ages: Array) -> Array:
        return np.full_like(ages, 1 / self.lifespan)

    def _cumulative(self, ages: Array) -> Array:
        return ages / self.lifespan


@dataclass(frozen=True)
class GompertzMakeham(Law):
    """The hazard is a exp(b age) + c."""

    title = "Gompertz-Makeham"
    may_be_zero = ("c",)
    a: float
    b: float
    c: float

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(self.a * np.exp(self.b * ages) + self.c)

    def _cumulative(self, ages: Array) -> Array:
        return np.asarray(self.a / self.b * np.expm1(self.b * ages) + (self.c and self.c * ages))


@dataclass(frozen=True)
class Siler(Law):
    """The hazard is a1 exp(-b1 age) + a2 + a3 exp(b3 age): infancy, accident and old age."""

    title = "Siler"
    may_be_zero = ("a1", "a2")
    a1: float
    b1: float
    a2: float
    a3: float
    b3: float

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(self.a1 * np.exp(-self.b1 * ages) + GompertzMakeham(self.a3, self.b3, self.a2)._hazard(ages))

    def _cumulative(self, ages: Array) -> Array:
        later = GompertzMakeham(self.a3, self.b3, self.a2)._cumulative(ages)
        return np.asarray(later - self.a1 / self.b1 * np.expm1(-self.b1 * ages))


@dataclass(frozen=True)
class Weibull(Law):
    """Survival is exp(-(age / scale)^shape)."""

    title = "Weibull"
    shape: float
    scale: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape < 0.2:
            message = f"a Weibull shape of {self.shape:g} gives too heavy a tail to integrate"
            raise InputError("E312", message, "Give a shape of 0.2 or more.")

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(self.shape / self.scale * (ages / self.scale) ** (self.shape - 1))

    def _cumulative(self, ages: Array) -> Array:
        return np.asarray((ages / self.scale) ** self.shape)


LAWS: dict[str, type[Law]] = {
    "type1": TypeI,
    "type2": TypeII,
    "gompertz-makeham": GompertzMakeham,
    "siler": Siler,
    "weibull": Weibull,
}


def law_called(name: str) -> type[Law] | None:
    def bare(text: str) -> str:
        return "".join(filter(str.isalnum, text.casefold()))

    return next((kind for key, kind in LAWS.items() if bare(name) in (bare(key), bare(kind.title))), None)


def named_law(name: str, **values: float) -> Law:
    if (kind := law_called(name)) is None:
        hint = suggest(name, LAWS, f"Choose {listed(LAWS, 'or')}.")
        raise InputError("E312", f"there is no law of mortality called '{name}'", hint)
    if set(values) != set(names := kind.parameters()):
        hint = "Give " + " ".join(f"--set {name}=VALUE" for name in names)
        raise InputError("E312", f"{kind.title} mortality takes {listed(names)}, and was given {listed(values)}", hint)
    for name in (name for name in names if not isinstance(values[name], Real)):
        raise InputError("E312", f"{kind.title} mortality cannot have {name} = {values[name]!r}", "Give a number.")
    return kind(**values)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Distributed(Mortality):
    """A frozen continuous distribution of scipy.stats."""

    distribution: Any
    role: str = field(default="lifetime", compare=False)

    def __post_init__(self) -> None:
        hint = "Give a number of years, or a frozen continuous distribution such as scipy.stats.gamma(2, scale=3)."
        if not all(hasattr(self.distribution, name) for name in ("dist", "logpdf", "logsf")):
            raise InputError("E312", f"the {self.role} cannot be a {type(self.distribution).__name__}", hint)
        if not hasattr(self.distribution.dist, "pdf") or not self.distribution.support()[0] >= 0:
            raise InputError("E312", f"the {self.role} must be continuous, and never negative", hint)
        if not abs(self.life_expectancy / self.distribution.mean() - 1) < 1e-5:
            message = f"the {self.role} has no mean, or too heavy a tail to integrate"
            raise InputError("E312", message, "Use a distribution with an upper limit.")

    @property
    def description(self) -> str:
        return f"a {self.distribution.dist.name} distribution with mean {self.life_expectancy:.4g}"

    @property
    def oldest(self) -> float:
        return float(self.distribution.support()[1])

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(float(end) for end in self.distribution.support() if math.isfinite(end))

    def _hazard(self, ages: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.exp(self.distribution.logpdf(ages) - self.distribution.logsf(ages)))

    def _cumulative(self, ages: Array) -> Array:
        return -np.asarray(self.distribution.logsf(ages))


def as_mortality(given: Any, role: str = "lifetime") -> Mortality:
    """From a Mortality, a result that has one, a SciPy distribution, or a number of years that is the same for all."""
    given = getattr(given, "mortality", given)
    if isinstance(given, Mortality):
        return given
    if isinstance(given, int | float | np.number):
        if not 0 < given < math.inf:
            raise InputError("E312", f"the {role} cannot be {given:g}", "Give a positive number of years.")
        return TypeI(float(given))
    return Distributed(given, role)
