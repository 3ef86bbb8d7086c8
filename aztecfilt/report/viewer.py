"""What a report needs to show a map beside its catalog."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.filtered_maps import snr_plane
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Calibrated, Catalog
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog
from aztecfilt.report import stamps
from aztecfilt.report.band_figures import on_joint_grid
from aztecfilt.report.sky_figures import MARK_FWHM, outlines
from aztecfilt.runtime.planes import thinned

MAP_LIMIT = 6.0  # the S/N at the ends of the map's colour scale
_MOST_PIXELS_ACROSS = 800
_MOST_STAMPS = 1000  # sources; each adds about 2 kB to the page
_SHEET_COLUMNS = 25


@dataclass(frozen=True, eq=False)
class Viewer:
    """`snr` is every `step`-th pixel. `outlines` is [source, (x, y, major, minor, degrees)].

    `stamps` is [source, panel, row, column], for the first sources. Each is `arcsec` across.
    """

    snr: Floats
    step: int
    outlines: Floats
    stamps: Floats
    panels: Sequence[str]
    arcsec: float

    def for_page(self, rows: int) -> dict[str, object]:
        """Marks are ellipses in the picture's own pixels, whose y runs down."""
        height, width = self.snr.shape
        x, y, major, minor, angle = self.outlines[:rows].T
        marks = [x / self.step + 0.5, height - 0.5 - y / self.step]
        marks += [*(MARK_FWHM / 2 * axis / self.step for axis in (major, minor)), -angle]
        sheet = stamps.sheet(self.stamps, _SHEET_COLUMNS) if len(self.stamps) else np.zeros((1, 1))
        return {
            "map": stamps.data_link(stamps.as_png(self.snr / MAP_LIMIT)),
            "width": width,
            "height": height,
            "limit": MAP_LIMIT,
            "marks": np.column_stack(marks).round(2).tolist(),
            "sheet": stamps.data_link(stamps.as_png(sheet)),
            "side": stamps.SIDE,
            "columns": _SHEET_COLUMNS,
            "count": len(self.stamps),
            "panels": self.panels,
            "arcsec": self.arcsec,
        }


def of_one_band(calibrated: Calibrated, catalog: Catalog) -> Viewer:
    model, step = calibrated.model, math.ceil(max(calibrated.signal.shape) / _MOST_PIXELS_ACROSS)
    return Viewer(
        thinned(snr_plane(calibrated), step),
        step,
        np.column_stack([catalog.x, catalog.y, *outlines(catalog, model)]),
        stamps.source_stamps(calibrated, catalog, _MOST_STAMPS),
        ("Filtered, scaled to its peak", f"Residual, ±{stamps.RESIDUAL_LIMIT:g}σ"),
        2 * stamps.RADIUS * model.psf.shape.fwhm * model.observation.grid.size,
    )


def of_bands(
    bands: Sequence[Band], names: Sequence[str], catalog: JointCatalog, sky: Sky
) -> Viewer:
    """The map is the sharpest band's. A source's stamps share one patch of sky, and one scale."""
    rows, grid = catalog.entries, sky.coordinates.grid
    sharpest, widest = (pick(bands, key=lambda band: band.beam.fwhm) for pick in (min, max))
    radius = max(stamps.RADIUS * sharpest.beam.fwhm, stamps.RADIUS / 2 * widest.beam.fwhm)
    first, panels = rows[:_MOST_STAMPS], []
    for band in bands:
        steps = np.linalg.solve(band.calibrated.model.observation.grid.matrix, grid.matrix)
        x, y = band.in_band(first["x"], first["y"])
        panels.append(
            stamps.stamps(snr_plane(band.calibrated), x, y, steps * radius / (stamps.SIDE // 2))
        )
    step = math.ceil(max(sky.coordinates.shape) / _MOST_PIXELS_ACROSS)
    shape = np.tile([sharpest.beam.fwhm, sharpest.beam.fwhm, 0], (len(rows), 1))
    return Viewer(
        on_joint_grid(sharpest, sky, step),
        step,
        np.column_stack([rows["x"], rows["y"], shape]),
        np.stack(panels, axis=1) / first["snr"][:, None, None, None],
        [f"Band {name}" for name in names],
        2 * radius * grid.size,
    )
