"""A sweep's numbers laid out as a table, or along named dimensions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.evaluation.designs import Design
from endemia.evaluation.job import Piece
from endemia.model.definition import Model
from endemia.results import Array
from endemia.systems.integration.trajectory import date_column


@dataclass(frozen=True, eq=False)
class Layout:
    """`times` is None unless an output is a trajectory."""

    model: Model
    design: Design
    times: Array | None
    labels: tuple[str, ...]

    @cached_property
    def varied(self) -> list[str]:
        """A starting value I is not the trajectory I, nor a parameter `period` the summary."""
        return [f"{name}_given" if name in self.labels else name for name in self.design.names]

    def spare(self, word: str) -> str:
        """The heading of a column of our own, which gives way to the model's names."""
        return self.spare(f"{word}_") if word in (*self.labels, *self.varied) else word

    @cached_property
    def _clock(self) -> dict[str, Array]:
        if self.times is None:
            return {}
        return {"t": self.times} | {self.spare(k): v for k, v in date_column(self.model, self.times).items()}

    def table(self, first: int, piece: Piece) -> dict[str, Array]:
        """A row for each set, or for each set and time. Sets count from 1."""
        count, repeats = len(piece.values[self.labels[0]]), 1 if self.times is None else len(self.times)
        given = {self.spare("set"): np.arange(first, first + count) + 1}
        given |= zip(self.varied, self.design.rows(first, first + count).T, strict=True)
        return {
            **{name: values.repeat(repeats) for name, values in given.items()},
            **{name: np.tile(values, count) for name, values in self._clock.items()},
            **{name: part.repeat(repeats) if part.ndim == 1 else part.ravel() for name, part in piece.values.items()},
            self.spare("error"): error_texts(piece.errors, count).repeat(repeats),
        }

    @property
    def dimensions(self) -> tuple[str, ...]:
        """Those of the sets."""
        return tuple(self.varied) if self.design.table is None else (self.spare("set"),)

    @property
    def coordinates(self) -> dict[str, tuple[str, Array]]:
        """Each with its dimension."""
        found = {name: (name, axis) for name, axis in zip(self.varied, self.design.axes, strict=False)}
        if (table := self.design.table) is not None:
            (along,) = self.dimensions
            found = {along: (along, np.arange(len(table)) + 1)}
            found |= {name: (along, values) for name, values in zip(self.varied, table.T, strict=True)}
        return found | ({} if self.times is None else {"t": ("t", self.times)})


def error_texts(errors: Mapping[int, str], count: int) -> Array:
    texts = np.full(count, "", dtype=object)
    texts[list(errors)] = list(errors.values())
    return texts
