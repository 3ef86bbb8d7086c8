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
    """The free parameters of one scene's sources.

    `numbers` is [source, column], and holds the number of a parameter, or `FIXED`. Entries that
    share a number move together, within a scene or across scenes. A unit step in a column changes
    a source's six values by that column of `basis`. The first column is the amplitude.
    """

    numbers: Integers
    basis: Floats = field(default_factory=lambda: np.eye(GAUSSIAN))

    @classmethod
    def first(cls, counts: Integers) -> Self:
        """Free the first `counts` values of each source, with none tied to another."""
        numbers = np.arange(len(counts) * GAUSSIAN).reshape(-1, GAUSSIAN)
        return cls(np.where(np.arange(GAUSSIAN) < counts[:, None], numbers, FIXED))

    @classmethod
    def all_of(cls, sources: Sources, which: Mask | bool = True) -> Self:
        """Free all the values of the sources `which`. A point stays a point."""
        counts = np.where(sources.is_gaussian, GAUSSIAN, POINT)
        return cls.first(np.where(which, counts, 0))

    def __getitem__(self, which: Mask) -> Self:
        return type(self)(self.numbers[which], self.basis)

    @cached_property
    def counts(self) -> Integers:
        """For each source, the least of 0, FLUX, POINT and GAUSSIAN that includes all that move."""
        moves = (self.numbers != FIXED) @ (self.basis != 0).T
        last = (moves * np.arange(1, GAUSSIAN + 1)).max(axis=1, initial=0)
        return np.select([last > POINT, last > FLUX], [GAUSSIAN, POINT], last)

    @cached_property
    def _by_column(self) -> Integers:
        """`numbers` transposed, since numpy is several times slower along a short last axis."""
        return self.numbers.T.copy()

    def moved_by(self, parameters: Mask) -> Mask:
        """The sources that any of these parameters moves."""
        return np.asarray(np.append(parameters, False).take(self._by_column).any(axis=0))

    def of_sources(self, which: Mask, values: slice = slice(None)) -> Integers:
        """The parameters that move these values of these sources."""
        numbers = self.numbers[which][:, self.basis[values].any(axis=0)].ravel()
        return numbers[numbers != FIXED]

    def change(self, step: Floats) -> Floats:
        """The change, as [source, value], that a step in the parameters makes."""
        return np.append(step, 0).take(self.numbers) @ self.basis.T


def in_use(free: list[Free]) -> Mask:
    """For each parameter's number, whether it moves a source in any of the scenes."""
    numbers = np.concatenate([each.numbers.ravel() for each in free])
    return np.bincount(numbers[numbers != FIXED], minlength=1) > 0
