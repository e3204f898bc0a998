"""Pieces of work done here, on threads or by any executor, always coming back in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Integral
from typing import TypeVar

from endemia.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
_MOST_AHEAD = 64  # pieces sent to an executor and not yet taken, which bounds the memory


def require_whole(least: int, **given: object) -> None:
    for name, value in given.items():
        if value is not None and not (isinstance(value, Integral) and int(value) >= least):
            raise InputError("E011", f"{name} = {value} is out of range", f"Give a whole number, {least} or more.")


@dataclass(frozen=True)
class Workers:
    """`threads` is one for each core unless it is given. An executor takes their place."""

    threads: int | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        require_whole(1, workers=self.threads)

    def each(self, task: Callable[[T], R], pieces: Iterable[T]) -> Iterator[R]:
        """For an executor in other processes, the task and the pieces must pickle."""
        threads = self.threads or os.cpu_count() or 1
        if self.executor is not None:
            yield from _in_order(self.executor, task, pieces, _MOST_AHEAD)
        elif threads == 1:
            yield from map(task, pieces)
        else:
            with ThreadPoolExecutor(threads) as pool:
                yield from _in_order(pool, task, pieces, 2 * threads)


def _in_order(executor: Executor, task: Callable[[T], R], pieces: Iterable[T], ahead: int) -> Iterator[R]:
    sent: deque[Future[R]] = deque()
    try:
        for piece in pieces:
            sent.append(executor.submit(task, piece))
            if len(sent) >= ahead:
                yield sent.popleft().result()
        while sent:
            yield sent.popleft().result()
    finally:
        for future in sent:
            future.cancel()
