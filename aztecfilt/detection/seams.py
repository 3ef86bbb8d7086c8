"""Listing each source once, though the windows on both sides of a seam have fitted it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.fitting.neighbours import marked, source_pairs
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Rows

# In FWHM. Windows of different filters may place a wide, faint source this far apart.
_SEAM_WIDTH = 2.0
# Sources of two windows within this many of their FWHM are one. No window lists so close a pair.
_SAME_SOURCE = 0.5
# A source at a map's edge is still listed up to this many pixels beyond the core's last one.
_BEYOND_CORE = 1.5


@dataclass(frozen=True, eq=False)
class WindowRows:
    """The sources that one window has found in or near its `core`. `rows` have an x and a y."""

    core: Box
    rows: Rows

    @classmethod
    def near(cls, core: Box, rows: Rows, beam: BeamShape) -> "WindowRows":
        return cls(core, rows[cls(core, rows).depths > -beam.pixels(_SEAM_WIDTH)])

    @property
    def depths(self) -> Floats:
        """How many pixels each source lies inside the core's edge. It is negative outside."""
        core = self.core
        x, y = self.rows["x"], self.rows["y"]
        return np.min([x - core.x0, core.x1 - 1 - x, y - core.y0, core.y1 - 1 - y], axis=0)

    def on_mosaic(self, box: Box) -> "WindowRows":
        """The same, moved from the pixels of a sector's box to the whole map's."""
        return WindowRows(self.core.moved(box.x0, box.y0), on_mosaic(self.rows, box))


def on_mosaic(rows: Rows, box: Box) -> Rows:
    rows = rows.copy()
    rows["x"] += box.x0
    rows["y"] += box.y0
    return rows


def once_each(windows: Sequence[WindowRows], beam: BeamShape) -> Rows:
    """All the windows' rows, with each source once.

    A source that two windows have is taken from the one in whose core it lies further. One that
    only a single window has is listed if it lies in that window's core.
    """
    rows = np.concatenate([each.rows for each in windows])
    depth = np.concatenate([each.depths for each in windows])
    window = np.repeat(range(len(windows)), [len(each.rows) for each in windows])
    at_seam = np.flatnonzero(depth < 2 * beam.pixels(_SEAM_WIDTH))
    extent = rows["extent"][at_seam] if "extent" in (rows.dtype.names or ()) else 0.0
    sources = Sources.at(rows["x"][at_seam], rows["y"][at_seam], 1.0, extent)
    this, other, _ = source_pairs(sources, beam, _SAME_SOURCE)
    this, other = at_seam[this], at_seam[other]
    are_twins = window[this] != window[other]
    this = this[are_twins]
    other = other[are_twins]
    rank = np.argsort(np.argsort(-depth, kind="stable"))
    is_wanted = (depth > -_BEYOND_CORE) | marked(len(rows), this)
    return rows[is_wanted & ~marked(len(rows), this[rank[other] < rank[this]])]
