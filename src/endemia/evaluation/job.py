"""What is asked of each set of values, what comes back, and the form of the analyses that lie between."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Generic, TypeVar

import numpy as np

from endemia.analysis.long_run import LongRun
from endemia.diagnostics import Code
from endemia.errors import EndemiaError
from endemia.model.definition import Model
from endemia.results import Array
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.trajectory import Trajectory

T = TypeVar("T")
PATH = "path"  # the quantity that is a whole trajectory; every other is one number for each set


@dataclass(frozen=True)
class Quantity:
    """`name` is an entry of `quantities.QUANTITIES`, and `label` is how it was asked for."""

    label: str
    name: str
    of: tuple[str, ...] = ()  # the outputs that are added up, or a state that stands for its population

    @property
    def state(self) -> str:
        """Of a quantity about a population. It is empty for the hosts."""
        return "".join(self.of)


@dataclass(frozen=True, eq=False)
class Job:
    """It can be sent to a worker. Copies are equal, so that a worker prepares each job only once."""

    model: Model  # at values like those of the sets, since its structure is read only once
    columns: Mapping[str, int]  # of the samples, for each parameter or state that varies
    quantities: tuple[Quantity, ...]
    times: Array | None
    rtol: float
    _: KW_ONLY
    since: float = -math.inf  # where the window of a total or a mean opens, if that is after the first time
    long_run: Callable[[Model], LongRun] | None = None  # by default, the endemic state after the last event
    infinity: float = math.inf  # what stands for a number that grows without limit
    is_local: bool = False  # the sets lie close to the model's own values, and so have its structure and its cycles
    is_detailed: bool = False  # each set gets whole analyses, which are kept, and what they raise is not caught
    key: uuid.UUID = field(default_factory=uuid.uuid4)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Job) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def shape_of(self, quantity: Quantity) -> tuple[int, ...]:
        """For one set."""
        return (len(self.times),) if quantity.name == PATH and self.times is not None else ()

    @property
    def numbers_per_set(self) -> int:
        return sum(math.prod(self.shape_of(quantity)) for quantity in self.quantities)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Each quantity by its label, with the sets along the first axis. NaN does not exist there, or was not found.

    The other members are by the position of a set.
    """

    values: dict[str, Array]
    errors: dict[int, str] = field(default_factory=dict)  # why each set failed that did
    doubts: dict[Code, list[int]] = field(default_factory=dict)  # the sets whose long run has each warning
    runs: dict[int, Trajectory] = field(default_factory=dict)  # of a detailed job
    long_runs: dict[int, LongRun] = field(default_factory=dict)  # likewise

    @staticmethod
    def empty(job: Job, size: int) -> "Evaluation":
        return Evaluation({one.label: np.full((size, *job.shape_of(one)), np.nan) for one in job.quantities})

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def table(self) -> Array:
        """Sets by numbers: the quantities side by side."""
        return np.column_stack(list(self.values.values()))

    def put(self, positions: Array, part: "Evaluation") -> None:
        """Enter what was found for the sets at those positions. A set keeps its first error."""
        for label, values in part.values.items():
            self.values[label][positions] = values
        for at, cause in part.errors.items():
            self.errors.setdefault(int(positions[at]), cause)
        for code, sets in part.doubts.items():
            self.doubts.setdefault(code, []).extend(positions[sets].tolist())
        self.runs.update({int(positions[at]): run for at, run in part.runs.items()})
        self.long_runs.update({int(positions[at]): run for at, run in part.long_runs.items()})


class Analysis(ABC, Generic[T]):
    """One computation, for a batch of sets or for a single model. `read` takes the quantities from what it finds.

    Threads may share it.
    """

    def __init__(self, job: Job, quantities: Sequence[Quantity], read: Callable[[T], dict[str, Array]]) -> None:
        self.job, self.quantities, self.read = job, quantities, read

    @staticmethod
    @abstractmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        """Refuse a quantity that no set could have."""

    def can_batch(self) -> bool:
        """Asked only if all the sets have the structure of the job's model."""
        return True

    @abstractmethod
    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        """The positions of the rows that it vouches for, and their quantities. The rest are done singly."""

    @abstractmethod
    def single(self, model: Model, changes: Mapping[str, float]) -> Evaluation:
        """`model` is the job's, with those changes."""


def cause_of(error: EndemiaError | None) -> str:
    return "E206 a value is not a finite number" if error is None else f"{error.code} {error.message}"


def population_named(model: Model, state: str) -> Population:
    """That of a state, or with "" the hosts."""
    reading = interpretation(model)
    return reading.population_of(state) if state else reading.hosts
