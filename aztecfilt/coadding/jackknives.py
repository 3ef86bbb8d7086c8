"""A coadd's jackknives, with simulated noise where they cannot be measured.

Two kinds of place have no valid jackknife: where a single map has data, and on a bright source,
which never cancels since the maps' beams and calibrations differ. There they get Gaussian noise,
with the spectrum that the jackknives have elsewhere.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from aztecfilt.coadding.weighted_mean import WeightedMean
from aztecfilt.fitting.misfit import wing_radius
from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import Exposure
from aztecfilt.noise import periodogram
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.model import NoiseModel
from aztecfilt.runtime.planes import best_window, bounds, split, thinned
from aztecfilt.runtime.workspace import Workspace

# The share of a source that may differ between two nights, as their calibration does.
_UNCANCELLED_SHARE = 0.1
_LARGEST_MASK_RADIUS = 8.0  # FWHM. A bright star's field must keep some pixels to measure.
_WINDOW_SIDE = 160  # FWHM, the side of the box in which the spectrum is measured
_CORRELATION_REACH = 24  # FWHM, out to which the simulated noise is correlated
_FEWEST_BEAMS = 30  # the least area on which a spectrum is measured
# Pixels under this share of the overlap's median weight are left out of the spectrum, since the
# rim's noise follows its weights poorly.
_DEEP_SHARE = 0.2
_TILE_SIDE = 1024  # pixels


class Jackknives:
    """The jackknives of a mean. `bright` is [source, (x, y, S/N in one map)], on its pixels."""

    def __init__(
        self,
        stack: WeightedMean,
        bright: Floats,
        grid: PixelGrid,
        beam: BeamShape,
        workspace: Workspace,
    ) -> None:
        self._stack = stack
        self._grid = grid
        self._beam = beam
        self._workspace = workspace
        self._bright = bright[bright[:, 2] * _UNCANCELLED_SHARE > 1]
        self.shape = stack.mean.shape
        self.tiles = split(self.shape, _TILE_SIDE)

    def _is_valid(self, box: Box) -> Mask:
        """Where two or more maps overlap, away from the bright sources."""
        valid = self._stack.shared[box.slices] > 0
        # A source is masked out to where its uncancelled wings fall to the noise.
        radii = wing_radius(1 / (_UNCANCELLED_SHARE * self._bright[:, 2]))
        radii = radii.clip(1, _LARGEST_MASK_RADIUS)
        for (x, y, _), radius in zip(self._bright, radii, strict=True):
            near = Box(int(y), int(y) + 1, int(x), int(x) + 1).grown(self._beam.pixels(radius))
            near = near.overlap(box)
            rows, columns = np.ogrid[near.slices]
            valid[near.within(box)] &= self._beam.distance(columns - x, rows - y) > radius
        return valid

    @cached_property
    def made_share(self) -> float:
        """The share of the observed pixels whose noise is simulated and not measured."""
        observed = sum(np.count_nonzero(self._stack.weight[box.slices]) for box in self.tiles)
        return 1 - sum(np.count_nonzero(self._is_valid(box)) for box in self.tiles) / observed

    @cached_property
    def _window(self) -> tuple[Box, Mask]:
        """The box in which the spectrum is measured, and the pixels of it that are used."""
        step = max(1, max(self.shape) // _TILE_SIDE)
        box = best_window(
            thinned(self._stack.shared, step), step, self.shape, self._beam.pixels(_WINDOW_SIDE)
        )
        shared = self._stack.shared[box.slices]
        valid = self._is_valid(box)
        if not valid.any():
            return box, valid
        return box, valid & (shared > _DEEP_SHARE * np.median(shared[valid]))

    @property
    def are_measurable(self) -> bool:
        return bool(self._window[1].sum() >= _FEWEST_BEAMS * self._beam.area)

    @cached_property
    def _noise(self) -> NoiseModel:
        """The noise of the whitened jackknives, whose weights are therefore even."""
        box, region = self._window
        window = periodogram.taper(region, self._beam)
        inner = bounds(window).slices
        maps = (np.nan_to_num(self._stack.whitened(n, box))[inner] for n in range(len(self._stack)))
        k, power = periodogram.measure(maps, window[inner], self._grid, self._beam, self._workspace)
        even = np.broadcast_to(np.float32(1), self.shape)
        return NoiseModel(Exposure(even, even, self._grid, box), k, (Instrument(power, power),))

    def pieces(self) -> Iterator[tuple[int, Box, Floats]]:
        """Each jackknife's number, a tile and its values. They are NaN where no map has data."""
        for box in self.tiles:
            weight = self._stack.weight[box.slices]
            valid = self._is_valid(box)
            error = np.where(weight > 0, weight, np.nan) ** -0.5
            for index in range(len(self._stack)):
                whitened = self._stack.whitened(index, box)
                if (missing := (weight > 0) & ~(valid & np.isfinite(whitened))).any():
                    simulated = self._noise.draw(index, box, self._beam.pixels(_CORRELATION_REACH))
                    whitened = np.where(missing, simulated, whitened)
                yield index, box, whitened * error
