"""The pictures on a report: each band's map, the marks on it, and the sources' cutouts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated, snr_plane
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Floats, Plane
from aztecfilt.model.records import Catalog
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog
from aztecfilt.report import pictures, stamps, style
from aztecfilt.report.band_figures import on_joint_grid
from aztecfilt.report.graticule import Line, graticule
from aztecfilt.report.searched import searched_snr
from aztecfilt.report.sky_figures import MARK_FWHM, outlines

MAP_LIMIT = 6.0  # the S/N at the ends of the map's colour scale
MOST_CUTOUTS = 1000  # sources; each adds about 1 kB a panel to the page
_MOST_PIXELS_ACROSS = 1600
_PIXELS_PER_FWHM = 3  # A filtered map has no finer detail.
_LEAST_CUTOUT_LIMIT = 4.0  # S/N. On a narrower scale, noise would look like a source.
_SHEET_COLUMNS = 25


@dataclass(frozen=True, eq=False)
class Layer:
    """A band's S/N at every `step`-th pixel of the page's grid. `fwhm` is in those pixels."""

    snr: Floats
    step: int
    fwhm: float


@dataclass(frozen=True, eq=False)
class Panel:
    """One cutout of each of the first sources, in S/N: [source, row, column].

    `limits` are the ends of each one's colour scale, and all are `arcsec` across.
    """

    cutouts: Floats
    limits: Floats
    arcsec: float


@dataclass(frozen=True, eq=False)
class Viewer:
    """`outlines` is [source, (x, y, major FWHM, minor FWHM, degrees)], in the grid's pixels.

    Several bands have a layer and a panel each. One band's second panel is its residual.
    """

    coordinates: Coordinates
    layers: Sequence[Layer]
    outlines: Floats
    panels: Sequence[Panel]

    def map_data(self) -> dict[str, object]:
        """For `map.js`, in pixels whose y runs up. A mark has its two radii."""
        height, width = self.coordinates.shape
        marks = self.outlines * [1, 1, MARK_FWHM / 2, MARK_FWHM / 2, 1]
        return {
            "width": width,
            "height": height,
            "arcsecPerPixel": self.coordinates.grid.size,
            "limit": MAP_LIMIT,
            "colours": style.DIVERGING_ANCHORS,
            "layers": [_layer_data(layer) for layer in self.layers],
            "marks": marks.round(2).tolist(),
            "lines": [_line_data(line) for line in graticule(self.coordinates)],
        }

    def cutout_data(self) -> dict[str, object]:
        """For `cutouts.js`. All cutouts are parts of one image, the sheet."""
        scaled = [panel.cutouts / panel.limits[:, None, None] for panel in self.panels]
        sheet = pictures.sheet(np.stack(scaled, axis=1), _SHEET_COLUMNS)
        return {
            "sheet": pictures.data_link(pictures.as_png(sheet)),
            "side": stamps.SIDE,
            "columns": _SHEET_COLUMNS,
            "count": len(scaled[0]),
            "panels": [
                {"limits": np.rint(panel.limits).tolist(), "arcsec": float(f"{panel.arcsec:.2g}")}
                for panel in self.panels
            ],
        }


def _layer_data(layer: Layer) -> dict[str, object]:
    """`bounds` are the (x, y) of the image's lower left and upper right corners."""
    rows, columns = layer.snr.shape
    corners = np.array([[0, 0], [columns, rows]])
    return {
        "image": pictures.data_link(pictures.as_png(layer.snr / MAP_LIMIT)),
        "bounds": ((corners - 0.5) * layer.step).tolist(),
        # Rounded, so that equal beams are equally sharp.
        "fwhm": round(layer.fwhm, 2),
    }


def _line_data(line: Line) -> dict[str, object]:
    """A point is None where the line is off the map."""
    points = np.column_stack([line.x, line.y]).round(2).tolist()
    return {"label": line.label, "points": [None if math.isnan(x) else (x, y) for x, y in points]}


def _step(coordinates: Coordinates, fwhm: float) -> int:
    to_fit = math.ceil(max(coordinates.shape) / _MOST_PIXELS_ACROSS)
    return max(to_fit, int(fwhm / _PIXELS_PER_FWHM))


def _panel(
    plane: Plane, x: Floats, y: Floats, axes: Floats, fwhm: float, limit: float | None = None
) -> Panel:
    """`axes` turns one FWHM along the page's x and y into the plane's pixels. `fwhm` is in arcsec.

    Unless a `limit` is given, each cutout is scaled to the value at its own centre.
    """
    middle = stamps.SIDE // 2
    cutouts = stamps.stamps(plane, x, y, axes * stamps.RADIUS / middle)
    own = np.fmax(np.abs(cutouts[:, middle, middle], dtype=float), _LEAST_CUTOUT_LIMIT)
    limits = own if limit is None else np.full(len(x), limit)
    return Panel(cutouts, limits, 2 * stamps.RADIUS * fwhm)


def of_one_band(calibrated: Calibrated, catalog: Catalog, sky: Sky, min_coverage: float) -> Viewer:
    fwhm = calibrated.filter.psf.shape.fwhm
    step = _step(sky.coordinates, fwhm)
    x = catalog.x[:MOST_CUTOUTS]
    y = catalog.y[:MOST_CUTOUTS]
    axes = fwhm * np.eye(2)
    arcsec = fwhm * calibrated.filter.grid.size
    return Viewer(
        sky.coordinates,
        [Layer(searched_snr(calibrated, min_coverage, step), step, fwhm)],
        np.column_stack([catalog.x, catalog.y, *outlines(catalog, calibrated.filter)]),
        [
            _panel(snr_plane(calibrated), x, y, axes, arcsec),
            _panel(catalog.residual, x, y, axes, arcsec, stamps.RESIDUAL_LIMIT),
        ],
    )


def of_bands(bands: Sequence[Band], catalog: JointCatalog, sky: Sky) -> Viewer:
    """All bands are turned to the joint grid. The marks have the sharpest band's size."""
    rows = catalog.entries
    first = rows[:MOST_CUTOUTS]
    grid = sky.coordinates.grid
    layers = []
    panels = []
    for band in bands:
        fwhm = band.beam.fwhm
        step = _step(sky.coordinates, fwhm)
        layers.append(Layer(on_joint_grid(band, sky, step), step, fwhm))
        axes = fwhm * np.linalg.solve(band.calibrated.observation.grid.matrix, grid.matrix)
        x, y = band.in_band(first["x"], first["y"])
        panels.append(_panel(snr_plane(band.calibrated), x, y, axes, fwhm * grid.size))
    sharpest = min(layer.fwhm for layer in layers)
    shapes = np.tile([sharpest, sharpest, 0], (len(rows), 1))
    return Viewer(sky.coordinates, layers, np.column_stack([rows["x"], rows["y"], shapes]), panels)
