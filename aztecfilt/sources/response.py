"""ρ: the shape of a source in the S/N map under even coverage, and that map's correlation."""

import functools
import math
from functools import cached_property

import numpy as np

from aztecfilt.filtering.interpolation import BORDER, derivatives, resampling_matrices
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.geometry import centred, offsets
from aztecfilt.model.images import Floats
from aztecfilt.sources.components import POINT, normal_blocks

# In FWHM. Further apart, sources are fitted together only through the residual.
LONGEST_RANGE = 6.0
_TABLE_STEPS = 20  # to a FWHM, which makes linear interpolation good to 0.3%
_ENVELOPE_STEPS = 4  # to a FWHM, which follows ρ's rings


class Response:
    def __init__(self, kernels: Kernels) -> None:
        self.kernels, self.beam = kernels, kernels.beam
        half = self.beam.pixels(2 * LONGEST_RANGE)
        self.image = centred(kernels.response / kernels.uniform_denominator, half)
        self._padded = np.pad(self.image, BORDER + 1)
        self.alone = self.coupling(np.zeros(1), np.zeros(1))[0]

    def coupling(self, dx: Floats, dy: Floats) -> Floats:
        """[pair, 3, 3]: the normal matrix between two sources (dx, dy) apart, at unit depth."""
        return normal_blocks(self._at(dx, dy, 2), POINT)

    def correlation(self, dx: Floats, dy: Floats) -> Floats:
        return self._at(dx, dy, 0)[:, 0, 0]

    def _at(self, dx: Floats, dy: Floats, order: int) -> Floats:
        half = len(self.image) // 2
        x, y = (offset.clip(-half, half) + half + BORDER + 1 for offset in (dx, dy))
        return derivatives(self._padded, x, y, order)

    @cached_property
    def _table(self) -> tuple[Floats, float]:
        step, half = self.beam.axes[0] / _TABLE_STEPS, self.beam.pixels(LONGEST_RANGE)
        count = math.ceil(half / step) + 1
        places = len(self._padded) // 2 + step * np.arange(-count, count + 1)
        matrices = resampling_matrices(len(self._padded), places, 2).astype(np.float32)
        rows = matrices @ self._padded.astype(np.float32)
        slopes = np.zeros((len(places), len(places), 3, 3), np.float32)
        for m, n in ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0)):
            slopes[:, :, m, n] = rows[m] @ matrices[n].T
        return slopes, step

    def quick_coupling(self, dx: Floats, dy: Floats) -> Floats:
        """As `coupling` within `LONGEST_RANGE`, to a few parts in a thousand, from a table."""
        table, step = self._table
        x, y = dx / step + len(table) // 2, dy / step + len(table) // 2
        left, low = x.astype(int), y.astype(int)
        tx, ty = ((t % 1).astype(np.float32)[:, None, None] for t in (x, y))
        lower = table[low, left] * (1 - tx) + table[low, left + 1] * tx
        upper = table[low + 1, left] * (1 - tx) + table[low + 1, left + 1] * tx
        return normal_blocks(lower + ty * (upper - lower), POINT)

    @cached_property
    def _envelope(self) -> Floats:
        ring = (_ENVELOPE_STEPS * self.beam.distance(*offsets(len(self.image) // 2))).astype(int)
        highest = np.zeros(ring.max() + 1)
        np.maximum.at(highest, ring.ravel(), np.abs(self.image).ravel())
        return np.maximum.accumulate(highest[::-1])[::-1]

    def envelope(self, beams: Floats) -> Floats:
        """The largest |ρ| at this distance or beyond."""
        return np.interp(_ENVELOPE_STEPS * beams, np.arange(len(self._envelope)), self._envelope)

    def range_of(self, level: float) -> float:
        """The distance in FWHM, at most `LONGEST_RANGE`, beyond which |ρ| stays under `level`."""
        return min(LONGEST_RANGE, np.count_nonzero(self._envelope > level) / _ENVELOPE_STEPS)


response_of = functools.lru_cache(maxsize=4)(Response)
