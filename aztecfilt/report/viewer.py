"""What a report needs to show a map beside its catalog."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.catalog.upper_limits import DETECTED_SNR, upper_limit
from aztecfilt.filtering.filtered_maps import Calibrated, snr_plane
from aztecfilt.io.maps.identity import wavelength_of
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Floats, Rows
from aztecfilt.model.records import Catalog
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog
from aztecfilt.report import stamps
from aztecfilt.report.band_figures import on_joint_grid
from aztecfilt.report.graticule import Line, graticule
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
    `lines` mark the sky's coordinates, and `spectra` are those sources' fluxes in several bands.
    """

    snr: Floats
    step: int
    outlines: Floats
    stamps: Floats
    panels: Sequence[str]
    arcsec: float
    lines: Sequence[Line]
    spectra: dict[str, object] | None = None

    def _path(self, line: Line) -> dict[str, object]:
        x, y = line.x / self.step + 0.5, len(self.snr) - 0.5 - line.y / self.step
        on = np.flatnonzero(np.isfinite(x))
        moves = np.where(np.diff(on, prepend=-2) > 1, "M", "L")
        path = "".join(f"{move}{x[n]:.1f} {y[n]:.1f}" for move, n in zip(moves, on, strict=True))
        # The label stands at the lower end of an upright line, and at the left end of another.
        is_upright = np.ptp(y[on]) > np.ptp(x[on])
        end = on[np.argmax(y[on] if is_upright else -x[on])]
        place = {"x": round(x[end], 1), "y": round(y[end], 1), "turn": -90 * int(is_upright)}
        return {"path": path, "label": line.label, **place}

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
            "lines": list(map(self._path, self.lines)),
            "spectra": self.spectra,
        }


def of_one_band(calibrated: Calibrated, catalog: Catalog, sky: Sky) -> Viewer:
    step = math.ceil(max(calibrated.signal.shape) / _MOST_PIXELS_ACROSS)
    return Viewer(
        thinned(snr_plane(calibrated), step),
        step,
        np.column_stack([catalog.x, catalog.y, *outlines(catalog, calibrated.filter)]),
        stamps.source_stamps(calibrated, catalog, _MOST_STAMPS),
        ("Filtered, scaled to its peak", f"Residual, ±{stamps.RESIDUAL_LIMIT:g}σ"),
        2 * stamps.RADIUS * calibrated.filter.psf.shape.fwhm * calibrated.filter.grid.size,
        graticule(sky.coordinates),
    )


def _spectra(rows: Rows, units: dict[str, str]) -> dict[str, object]:
    """`points` is [source, band, (flux, error, limit)], with None for what a source lacks."""
    flux, error = rows["size"]["total"], rows["size"]["total_error"]
    limit = np.where(
        flux < DETECTED_SNR * error, upper_limit(rows["flux"], rows["flux_error"]), np.nan
    )
    points = [
        [
            [float(f"{value:.4g}") if math.isfinite(value) else None for value in each]
            for each in own
        ]
        for own in np.stack([flux, error, limit], axis=-1).tolist()
    ]
    microns = list(map(wavelength_of, units))
    return {
        "names": list(units),
        "unit": " or ".join(dict.fromkeys(filter(None, units.values()))),
        "microns": microns if all(microns) and len(set(microns)) > 1 else None,
        "points": points,
    }


def of_bands(
    bands: Sequence[Band], units: dict[str, str], catalog: JointCatalog, sky: Sky
) -> Viewer:
    """The map is the sharpest band's. A source's stamps share one patch of sky, and one scale."""
    rows, grid = catalog.entries, sky.coordinates.grid
    sharpest, widest = (pick(bands, key=lambda band: band.beam.fwhm) for pick in (min, max))
    radius = max(stamps.RADIUS * sharpest.beam.fwhm, stamps.RADIUS / 2 * widest.beam.fwhm)
    first, panels = rows[:_MOST_STAMPS], []
    for band in bands:
        steps = np.linalg.solve(band.calibrated.observation.grid.matrix, grid.matrix)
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
        [f"Band {name}" for name in units],
        2 * radius * grid.size,
        graticule(sky.coordinates),
        _spectra(first, units),
    )
