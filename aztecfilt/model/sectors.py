"""The parts of a large map that each have a noise model of their own."""

from dataclasses import dataclass

from aztecfilt.model.images import Box


@dataclass(frozen=True)
class Sector:
    """A sector reports on the pixels of `core`, and is worked on as a map of the pixels in `box`.

    Both are in the whole map's pixels. `deepest` is the coverage fraction of its best-covered part.
    One that has too little data for a noise model takes that of the sector numbered `lender`.
    """

    number: int
    core: Box
    box: Box
    deepest: float = 1.0
    lender: int | None = None

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Sector":
        return cls(0, Box.whole(shape), Box.whole(shape))

    @property
    def own_core(self) -> Box:
        """The core, counted from the box's corner."""
        return self.core.moved(-self.box.x0, -self.box.y0)

    def __str__(self) -> str:
        core = self.core
        return f"sector {self.number} (x {core.x0} to {core.x1 - 1}, y {core.y0} to {core.y1 - 1})"
