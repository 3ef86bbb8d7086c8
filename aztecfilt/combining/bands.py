"""One band of a field, as the joint search sees it."""

from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.combining.regridding import PixelMap, Regridding
from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.filtering.levels import kernels_of
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask, Rows
from aztecfilt.model.records import Calibrated, Catalog
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources.bright import disturbed_zone
from aztecfilt.sources.components import Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.neighbours import within
from aztecfilt.sources.scene import scene_box, scene_unit
from aztecfilt.sources.search import Search


@dataclass(frozen=True, eq=False)
class Band:
    """`to_band` and `to_joint` go between its pixels and the joint grid's.

    `flux_factor` turns an amplitude into a flux, `depth` is a flux, and `beam` is in joint pixels.
    """

    calibrated: Calibrated
    catalog: Catalog
    settings: Settings
    to_band: PixelMap
    to_joint: PixelMap
    beam: BeamShape
    flux_factor: float
    depth: float

    def regridding(self, box: Box) -> Regridding:
        return Regridding(self.to_band, box, self.calibrated.signal.shape)


class BandView:
    """A band under one window of the joint grid. Positions are in that window's pixels."""

    def __init__(self, band: Band, regrid: Regridding, workspace: Workspace) -> None:
        model = band.calibrated.model
        self.band, self._regrid = band, regrid
        self._box = scene_box(regrid.source_box, model.observation.data.shape, kernels_of(model))
        self.search = Search(band.calibrated, self._box, band.settings, workspace)
        self.scene, self.unit = self.search.scene, scene_unit(model) * band.flux_factor
        self.searched: Mask = self._on_window(self.scene.searched, 1) > 0.5
        self.fraction = self._on_window(self.search.fraction, 1) * self.searched
        error = self.unit * self.scene.noise / np.sqrt(self.scene.denominator)
        self.inverse_error = self._on_window(1 / error, 1) * self.searched

    def _on_window(self, image: Floats | Mask, order: int) -> Floats:
        return self._regrid.smooth_image(image.astype(np.float32), self._box, order).astype(
            np.float32
        )

    def snr(self, residual: Floats) -> Floats:
        """On the window. It is 0 where the band is not searched."""
        # Beyond the searched part the gain is arbitrary, and would ring back into it.
        snr = residual * self.scene.gain_everywhere
        limit = np.abs(snr).max(where=self.scene.searched, initial=0)
        return self._on_window(snr.clip(-limit, limit), 3) * self.searched

    def disturbed(self, points: Sources, residual: Floats) -> Mask:
        """On the window: where a bright source has left a mess, which is not noise."""
        zone = disturbed_zone(Extraction(self.scene, points, residual))
        return self._on_window(zone, 1) > 0

    @property
    def jacobian(self) -> Floats:
        return self._regrid.jacobian

    def points(self, x: Floats, y: Floats, amplitude: Floats) -> tuple[Mask, Sources]:
        """Which positions the band has, and sources there in its scene's pixels."""
        columns, rows = self._regrid.positions_of(x, y)
        columns, rows = columns - self._box.x0, rows - self._box.y0
        present = self.scene.allows(columns, rows) & (bilinear(self.searched, x, y) > 0)
        return present, Sources.points(columns, rows, amplitude)[present]

    def fitted(self) -> tuple[Rows, Floats, Floats]:
        """The band's own `FITTED` sources in its scene's pixels, and their window's x and y."""
        rows, window = self.band.catalog.fitted.copy(), self._regrid.box
        x, y = self.band.to_joint(rows["x"], rows["y"]) if len(rows) else (rows["x"], rows["y"])
        rows["x"] -= self._box.x0
        rows["y"] -= self._box.y0
        inside = self.scene.allows(rows["x"], rows["y"])
        return rows[inside], x[inside] - window.x0, y[inside] - window.y0

    def shrink_to_points(self, x: Floats, y: Floats) -> None:
        """Replace each Gaussian by its point, unless it is a blend of the sources at (x, y).

        Then a resolved source leaves no ring of false ones, and its flux is still the point's.
        """
        rows = self.fitted()[0]
        rows = rows[rows["extent"].any(axis=1)]
        wide = Sources(rows["x"], rows["y"], rows["total"], rows["extent"])
        holder = within(self.points(x, y, x)[1], wide, self.scene.beam, 1.0)[1]
        alone = np.bincount(holder, minlength=len(wide)) < 2
        excess = wide[alone] + Sources.points(wide.x, wide.y, -rows["point"])[alone]
        self.scene = replace(self.scene, numerator=self.scene.residual(excess))
