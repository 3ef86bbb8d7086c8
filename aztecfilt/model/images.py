"""Images that are read by rectangle, so that the same code serves whole maps and tiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]  # indices, counts and flags
Mask = NDArray[np.bool_]
Transform = NDArray[np.complexfloating[Any, Any]]
Rows = NDArray[np.void]  # with named fields
Shape = tuple[int, int]


class Plane(Protocol):
    """A 2-D image in memory or on disk. A numpy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: tuple[slice, slice], /) -> Floats: ...


class WritablePlane(Plane, Protocol):
    def __setitem__(self, key: tuple[slice, slice], value: Floats, /) -> None: ...


@dataclass(frozen=True)
class Box:
    """Rows [y0, y1) and columns [x0, x1). It may reach beyond its map."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Box":
        return cls(0, shape[0], 0, shape[1])

    @classmethod
    def of(cls, key: tuple[slice, slice], shape: tuple[int, ...]) -> "Box":
        return cls(*key[0].indices(shape[0])[:2], *key[1].indices(shape[1])[:2])

    @classmethod
    def around(cls, rows: Mask, columns: Mask) -> "Box":
        """The smallest box that holds these rows and columns."""
        y, x = np.flatnonzero(rows), np.flatnonzero(columns)
        return cls(int(y[0]), int(y[-1]) + 1, int(x[0]), int(x[-1]) + 1)

    @property
    def shape(self) -> Shape:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def grown(self, margin: int) -> "Box":
        return Box(self.y0 - margin, self.y1 + margin, self.x0 - margin, self.x1 + margin)

    def moved(self, dx: int, dy: int) -> "Box":
        return Box(self.y0 + dy, self.y1 + dy, self.x0 + dx, self.x1 + dx)

    def clipped(self, shape: tuple[int, ...]) -> "Box":
        return Box(max(self.y0, 0), min(self.y1, shape[0]), max(self.x0, 0), min(self.x1, shape[1]))

    def overlap(self, other: "Box") -> "Box":
        """What the two share. If that is nothing, it is an empty box inside `other`."""
        y0 = min(max(self.y0, other.y0), other.y1)
        x0 = min(max(self.x0, other.x0), other.x1)
        return Box(y0, max(min(self.y1, other.y1), y0), x0, max(min(self.x1, other.x1), x0))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that holds `outer`."""
        return (
            slice(self.y0 - outer.y0, self.y1 - outer.y0),
            slice(self.x0 - outer.x0, self.x1 - outer.x0),
        )


class Realizations(Protocol):
    """Noise maps that are read or computed one at a time, any number of times."""

    def __len__(self) -> int: ...

    def planes(self, box: Box) -> Iterator[Floats]: ...


class NamedRealizations(Realizations, Protocol):
    """Realizations that a user gave, and that a message may have to point at."""

    def describe(self, index: int) -> str: ...
