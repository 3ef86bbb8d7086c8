"""One band of a field, as the joint search sees it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aztecfilt.catalog.entries import searched_window
from aztecfilt.catalog.position_errors import BlendShift, blend_shift
from aztecfilt.coadding.regridding import PixelMap, Regridding
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.sources import GAUSSIAN, POSITION, Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.reduction.mosaic_calibration import calibrated_around
from aztecfilt.runtime.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Band:
    """One band's calibrated map, and how it lies on the joint grid.

    `fitted` holds the sources that the band's own search fitted, over `area` arcsec².
    `to_band` and `to_joint` convert between its pixels and the joint grid's, by its header.
    `flux_factor` turns an amplitude into a flux, and `depth` is a flux's 1σ error.
    `beam` is in joint pixels, and so is `offset`, the pointing error (x, y) that is removed.
    """

    calibrated: Calibrated
    fitted: Rows
    area: float
    settings: Settings
    to_band: PixelMap
    to_joint: PixelMap
    beam: BeamShape
    flux_factor: float
    depth: float
    offset: Floats = field(default_factory=lambda: np.zeros(2))

    def moved(self, offset: Floats) -> Self:
        return replace(self, offset=offset)

    def in_band(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Where the band shows the sources that lie at these joint pixels."""
        return self.to_band(x + self.offset[0], y + self.offset[1]) if len(x) else (x, y)

    def in_joint(self, x: Floats, y: Floats) -> Floats:
        """The inverse of `in_band`, as [(x, y), source]."""
        return np.array(self.to_joint(x, y) if len(x) else (x, y)) - self.offset[:, None]

    def shift(self) -> BlendShift:
        """What blending with faint galaxies adds to a position's error, in joint pixels."""
        band_filter = self.calibrated.filter
        joint_pixel = band_filter.psf.shape.fwhm * band_filter.grid.size / self.beam.fwhm
        shift = blend_shift(self.calibrated, self.fitted)
        return BlendShift(shift.amplitudes * self.flux_factor, shift.added / joint_pixel)

    def regridding(self, box: Box) -> Regridding:
        return Regridding(self.in_band, box, self.calibrated.signal.shape)


class BandView:
    """The part of a band that lies under one window of the joint grid.

    There are two systems of pixels. The *window's* are joint pixels, counted from its corner.
    The *scene's* are the band's own. `basis` turns a step in a source's values from the first
    system to the second.
    """

    def __init__(self, band: Band, regrid: Regridding, workspace: Workspace) -> None:
        self.band = band
        self._regrid = regrid
        maps = calibrated_around(regrid.source_box, band.calibrated, band.settings, workspace)
        corner = maps.observation.sector.box
        core = regrid.source_box.moved(-corner.x0, -corner.y0)
        self.window = searched_window(maps, core, band.settings, workspace)
        # Where the scene lies in the band's pixels.
        self._box = self.window.box.moved(corner.x0, corner.y0)
        self.scene = self.window.scene
        self.unit = self.window.unit * band.flux_factor
        self.searched: Mask = self.on_window(self.scene.searched) > 0.5
        self.fraction = self.on_window(self.window.fraction) * self.searched
        error = self.unit * self.scene.noise / np.sqrt(self.scene.denominator)
        self.inverse_error = self.on_window(1 / error) * self.searched
        self.basis = np.eye(GAUSSIAN)
        self.basis[POSITION, POSITION] = regrid.jacobian

    def on_window(self, image: Floats | Mask, order: int = 1) -> Floats:
        """Resample an image of the scene onto the window."""
        resampled = self._regrid.smooth_image(image.astype(np.float32), self._box, order)
        return resampled.astype(np.float32)

    def snr(self, residual: Floats) -> Floats:
        """The S/N of a residual, on the window. It is 0 where the band is not searched."""
        # Beyond the searched part the gain is arbitrary, and would ring back into it.
        snr = residual * self.scene.gain_everywhere
        limit = np.abs(snr).max(where=self.scene.searched, initial=0)
        return self.on_window(snr.clip(-limit, limit), 3) * self.searched

    def in_scene(self, sources: Sources) -> Sources:
        """Convert the sources' positions from the window's pixels to the scene's."""
        window = self._regrid.box
        places = self.band.in_band(sources.x + window.x0, sources.y + window.y0)
        columns, rows = np.nan_to_num(places, nan=-1e6)
        return Sources.at(
            columns - self._box.x0, rows - self._box.y0, sources.amplitude, sources.extent
        )

    def points(self, x: Floats, y: Floats) -> tuple[Mask, Sources]:
        """Which positions the band covers, and a point of zero flux in its scene at each."""
        points = self.in_scene(Sources.at(x, y, 0.0))
        present = self.scene.allows(points.x, points.y)
        return present, points[present]

    def own_sources(self) -> Sources:
        """The sources that the band's own search has fitted, at their x and y in the window.

        Their amplitudes and extents are the scene's.
        """
        rows = self.band.fitted
        window = self._regrid.box
        rows = rows[self.scene.allows(rows["x"] - self._box.x0, rows["y"] - self._box.y0)]
        x, y = self.band.in_joint(rows["x"], rows["y"])
        amplitude = rows["total"] / self.window.unit
        return Sources.at(x - window.x0, y - window.y0, amplitude, rows["extent"])
