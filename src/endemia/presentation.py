"""What a result can ask to have written about it, without knowing who writes it.

Results hold numbers. `report/` registers a function here for each type of result, and so no import points up at it.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import singledispatch
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Topic(Enum):
    """Writers are loaded a topic at a time, since all of them together would import most of SciPy and pandas."""

    MODEL = auto()
    RUNS = auto()
    STOCHASTIC = auto()
    ANALYSIS = auto()
    BIFURCATION = auto()
    EVALUATION = auto()
    FITS = auto()
    PETAB = auto()
    SEROLOGY = auto()
    INTERVENTIONS = auto()
    DEMOGRAPHY = auto()
    WHOLE_ANALYSIS = auto()


class Subject(Protocol):
    topic: ClassVar[Topic]


Loader: TypeAlias = Callable[[Topic, bool], None]
_loaders: list[Loader] = []


def supplier(load: Loader) -> Loader:
    """Names the function that imports a topic's writers: those of pages, or the others."""
    _loaders.append(load)
    return load


class Form(Generic[T]):
    """One form of output. `register` takes a function whose argument is annotated with the type that it writes."""

    def __init__(self, is_page: bool = False) -> None:
        self._is_page, self._writers = is_page, singledispatch(self._unwritten)

    @staticmethod
    def _unwritten(subject: Any) -> T:
        raise NotImplementedError(f"report/writers.py loads no such writer for {type(subject).__name__}")

    def register(self, writer: F) -> F:
        self._writers.register(writer)
        return writer

    def __call__(self, subject: Subject) -> T:
        for load in _loaders:
            load(subject.topic, self._is_page)
        return self._writers(subject)


summary = Form[str]()  # a few lines of plain text
findings = Form[list[str]]()  # the conclusions, in plain words
record = Form[dict[str, Any]]()  # JSON, where it holds sentences or gathers several results
page = Form[str](is_page=True)  # HTML
