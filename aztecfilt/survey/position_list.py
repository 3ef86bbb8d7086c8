"""A list of positions on a map, and its share of each window."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aztecfilt.detection.windows import Window, inside
from aztecfilt.fitting.neighbours import pairs
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Integers
from aztecfilt.model.sectors import Sector
from aztecfilt.survey.footprint import Footprint

SAME_PLACE = 0.05  # FWHM. Rows that are closer than this get one flux between them.


@dataclass(frozen=True, eq=False)
class PositionList:
    """`sources` are in the pixels of a map, which covers the box `whole`. A position may be NaN.

    Rows within `same` FWHM of each other are repeats.
    """

    sources: Sources
    whole: Box
    beam: BeamShape
    same: float = SAME_PLACE

    def __len__(self) -> int:
        return len(self.sources)

    @cached_property
    def original(self) -> Integers:
        """For each row, the first row that has the same position, which is usually itself."""
        listed = self.sources
        original = np.arange(len(self))
        rows = np.flatnonzero(inside(listed, self.whole))
        later, earlier, _ = pairs(listed.x[rows], listed.y[rows], self.beam, self.same)
        np.minimum.at(original, rows[later], rows[earlier])
        while (original != original[original]).any():
            original = original[original]
        return original

    @cached_property
    def _distinct(self) -> Integers:
        first = self.original == np.arange(len(self))
        return np.flatnonzero(first & inside(self.sources, self.whole))

    @cached_property
    def footprint(self) -> Footprint:
        return Footprint.of(self.sources[self._distinct], self.beam)

    def in_sector(self, sector: Sector) -> "SectorList":
        box = sector.box
        rows = self._distinct[inside(self.sources[self._distinct], box)]
        sources = self.sources[rows].shifted(-box.x0, -box.y0)
        return SectorList(rows, sources, self.footprint, math.prod(self.whole.shape))


@dataclass(frozen=True, eq=False)
class SectorList:
    """The distinct `rows` of a list that lie in a sector, as `sources` in its own pixels.

    `map_pixels` is the size of the whole map.
    """

    rows: Integers
    sources: Sources
    footprint: Footprint
    map_pixels: int

    def in_window(self, window: Window, within: Box | None = None) -> tuple[Integers, Sources]:
        """The rows that can be fitted in the window, and their unit sources in its scene."""
        box = window.box
        here = inside(self.sources, box.overlap(within or box))
        at = self.sources[here].shifted(-box.x0, -box.y0)
        usable = window.scene.allows(at.x, at.y)
        return self.rows[here][usable], at[usable]
