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
    """`to_band` and `to_joint` go between its pixels and the joint grid's, as its header has it.

    `fitted` is that of its own catalog, which covers `area` arcsec².
    `flux_factor` turns an amplitude into a flux, and `depth` is a flux. `beam` is in joint pixels,
    and so is the pointing `offset` (x, y) that is removed.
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
        """[(x, y), source]: the inverse of `in_band`."""
        return np.array(self.to_joint(x, y) if len(x) else (x, y)) - self.offset[:, None]

    def shift(self) -> BlendShift:
        """What its faint galaxies add to a position's error, by flux and in joint pixels."""
        own = self.calibrated.filter
        joint_pixel = own.psf.shape.fwhm * own.grid.size / self.beam.fwhm
        shift = blend_shift(self.calibrated, self.fitted)
        return BlendShift(shift.amplitudes * self.flux_factor, shift.added / joint_pixel)

    def regridding(self, box: Box) -> Regridding:
        return Regridding(self.in_band, box, self.calibrated.signal.shape)


class BandView:
    """A band under one window of the joint grid, from whose corner x and y are counted.

    `basis` turns a move in that window into one in the band's scene.
    """

    def __init__(self, band: Band, regrid: Regridding, workspace: Workspace) -> None:
        self.band, self._regrid = band, regrid
        maps = calibrated_around(regrid.source_box, band.calibrated, band.settings, workspace)
        corner = maps.observation.sector.box
        core = regrid.source_box.moved(-corner.x0, -corner.y0)
        self.window = searched_window(maps, core, band.settings, workspace)
        # Where the scene lies in the band's pixels.
        self._box = self.window.box.moved(corner.x0, corner.y0)
        self.scene, self.unit = self.window.scene, self.window.unit * band.flux_factor
        self.searched: Mask = self.on_window(self.scene.searched) > 0.5
        self.fraction = self.on_window(self.window.fraction) * self.searched
        error = self.unit * self.scene.noise / np.sqrt(self.scene.denominator)
        self.inverse_error = self.on_window(1 / error) * self.searched
        self.basis = np.eye(GAUSSIAN)
        self.basis[POSITION, POSITION] = regrid.jacobian

    def on_window(self, image: Floats | Mask, order: int = 1) -> Floats:
        """An image of the scene."""
        resampled = self._regrid.smooth_image(image.astype(np.float32), self._box, order)
        return resampled.astype(np.float32)

    def snr(self, residual: Floats) -> Floats:
        """On the window. It is 0 where the band is not searched."""
        # Beyond the searched part the gain is arbitrary, and would ring back into it.
        snr = residual * self.scene.gain_everywhere
        limit = np.abs(snr).max(where=self.scene.searched, initial=0)
        return self.on_window(snr.clip(-limit, limit), 3) * self.searched

    def in_scene(self, sources: Sources) -> Sources:
        """From x and y in the window."""
        joint, own = self._regrid.box, self._box
        places = self.band.in_band(sources.x + joint.x0, sources.y + joint.y0)
        columns, rows = np.nan_to_num(places, nan=-1e6)
        return Sources.at(columns - own.x0, rows - own.y0, sources.amplitude, sources.extent)

    def points(self, x: Floats, y: Floats) -> tuple[Mask, Sources]:
        """Which positions the band has, and points of no flux there in its scene."""
        points = self.in_scene(Sources.at(x, y, 0.0))
        present = self.scene.allows(points.x, points.y)
        return present, points[present]

    def own_sources(self) -> Sources:
        """Those that the band's own search has fitted, at their x and y in the window.

        Their amplitudes and extents are the scene's.
        """
        rows, joint, own = self.band.fitted, self._regrid.box, self._box
        rows = rows[self.scene.allows(rows["x"] - own.x0, rows["y"] - own.y0)]
        x, y = self.band.in_joint(rows["x"], rows["y"])
        return Sources.at(
            x - joint.x0, y - joint.y0, rows["total"] / self.window.unit, rows["extent"]
        )
