"""Which of the sources' values are free, fixed or tied together."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from aztecfilt.fitting.sources import FLUX, GAUSSIAN, POINT, Sources
from aztecfilt.model.images import Floats, Integers, Mask

FIXED = -1


@dataclass(frozen=True, eq=False)
class Free:
    """`numbers` is [source, column]: the parameter that moves each value in one scene, or `FIXED`.

    Values that share a number move together, within a scene or across scenes. A unit step in a
    column changes a source's six values by that column of `basis`. The first is the amplitude.
    """

    numbers: Integers
    basis: Floats = field(default_factory=lambda: np.eye(GAUSSIAN))

    @classmethod
    def first(cls, counts: Integers) -> Self:
        """So many of each source's values, none of them tied."""
        numbers = np.arange(len(counts) * GAUSSIAN).reshape(-1, GAUSSIAN)
        return cls(np.where(np.arange(GAUSSIAN) < counts[:, None], numbers, FIXED))

    @classmethod
    def all_of(cls, sources: Sources, which: Mask | bool = True) -> Self:
        """All that the sources `which` have. A point stays a point."""
        return cls.first(np.where(sources.is_gaussian, GAUSSIAN, POINT) * which)

    def __getitem__(self, which: Mask) -> Self:
        return type(self)(self.numbers[which], self.basis)

    @cached_property
    def counts(self) -> Integers:
        """How many of each source's values it takes to hold all that move."""
        moves = (self.numbers != FIXED) @ (self.basis != 0).T
        last = (moves * np.arange(1, GAUSSIAN + 1)).max(axis=1, initial=0)
        return np.select([last > POINT, last > FLUX], [GAUSSIAN, POINT], last)

    @cached_property
    def _by_column(self) -> Integers:
        """numpy is several times quicker to reduce along the first axis than along a short last."""
        return self.numbers.T.copy()

    def moved_by(self, parameters: Mask) -> Mask:
        """The sources that any of these parameters moves."""
        return np.asarray(np.append(parameters, False).take(self._by_column).any(axis=0))

    def of_sources(self, which: Mask, values: slice = slice(None)) -> Integers:
        """The parameters that move these values of these sources."""
        numbers = self.numbers[which][:, self.basis[values].any(axis=0)].ravel()
        return numbers[numbers != FIXED]

    def change(self, step: Floats) -> Floats:
        """[source, value]: what a step in the parameters does."""
        return np.append(step, 0).take(self.numbers) @ self.basis.T


def in_use(free: list[Free]) -> Mask:
    numbers = np.concatenate([each.numbers.ravel() for each in free])
    return np.bincount(numbers[numbers != FIXED], minlength=1) > 0
