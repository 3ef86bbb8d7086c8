"""The map before and after filtering, and close-ups of its sources."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aztecfilt.filtering.filtered_maps import snr_plane
from aztecfilt.filtering.robust import robust_width
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import Calibrated, Catalog, Filtered, FilterModel
from aztecfilt.report import style
from aztecfilt.runtime.planes import read, thinned
from aztecfilt.sources.flags import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PIXELS_ACROSS = 800
_MOST_CUTOUTS = 18
MARK_FWHM = 2.6  # across a mark, which then clears its source
UNOBSERVED = "#d9d9d9"
_CONTOURS = {0.05: "dotted", 0.3: "dashed", 0.7: "solid"}


def _sky_axes(figure: Any, sky: Sky, position: int) -> Any:
    coordinates = sky.coordinates
    axes = figure.add_subplot(1, 2, position, projection=coordinates.wcs)
    frame = coordinates.cards.get("RADESYS", "")
    names = {"RA": f"Right ascension ({frame})", "DEC": f"Declination ({frame})"}
    names |= {"GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
    names |= {"AZOFFSET": "Azimuth offset", "ELOFFSET": "Elevation offset"}
    for number, (axis, kind) in enumerate(zip(axes.coords, coordinates.types, strict=True), 1):
        label = names.get(kind.split("-")[0], kind)
        if not coordinates.is_projected:
            label += f" [{coordinates.cards[f'CUNIT{number}']}]"
        axis.set_axislabel(label, parse_math=False)
        axis.set_ticklabel(size=8, exclude_overlapping=True)
    return axes


def before_and_after(maps: Filtered | Calibrated, catalog: Catalog | None, sky: Sky) -> "Figure":
    observation = maps.model.observation
    step = math.ceil(max(maps.signal.shape) / _MOST_PIXELS_ACROSS)
    fraction = thinned(observation.fraction, step)
    height, width = fraction.shape
    extent = (-step / 2, (width - 0.5) * step, -step / 2, (height - 0.5) * step)
    before = np.where(fraction > 0, thinned(observation.data, step), np.nan)
    after = thinned(snr_plane(maps), step)

    def width_of(image: Floats) -> float:
        return robust_width(image[(fraction > 0.3) & np.isfinite(image)]) or 1.0

    calibrated = isinstance(maps, Calibrated)
    panels = (
        ("Input map", before, 4 * width_of(before), sky.unit.fits or "map units"),
        (
            "Filtered",
            after,
            6 * (1 if calibrated else width_of(after)),
            "S/N" if calibrated else "N/√D",
        ),
    )
    figure = style.new_figure(11.5, min(7.0, 0.9 + 4 * height / width))
    for position, (title, image, limit, label) in enumerate(panels, 1):
        axes = _sky_axes(figure, sky, position)
        axes.set_facecolor(UNOBSERVED)
        shown = axes.imshow(
            image, origin="lower", extent=extent, cmap=style.DIVERGING, vmin=-limit, vmax=limit
        )
        figure.colorbar(shown, ax=axes, label=label, extend="both", shrink=0.85)
        _coverage_contours(axes, fraction, step)
        axes.set_title(title)
    if catalog is not None:
        add_marks(axes, catalog.x, catalog.y, *outlines(catalog, maps.model))
        axes.set_title(
            f"Filtered, with {len(catalog.x)} source{'s' * (len(catalog.x) != 1)} circled"
        )
    figure.supxlabel("Contours: 5% (dotted), 30% (dashed) and 70% (solid) coverage", size=9)
    return figure


def add_marks(
    axes: "Axes", x: Floats, y: Floats, major: ArrayLike, minor: ArrayLike, angle: ArrayLike
) -> None:
    from matplotlib.collections import EllipseCollection

    marks = EllipseCollection(
        np.multiply(MARK_FWHM, major), np.multiply(MARK_FWHM, minor), angle, units="xy",
        offsets=np.column_stack([x, y]), offset_transform=axes.transData,
        facecolors="none", edgecolors="k", linewidths=0.7,
    )  # fmt: skip
    axes.add_collection(marks, autolim=False)


def outlines(catalog: Catalog, model: FilterModel) -> tuple[Floats, Floats, Floats]:
    """Each source's two FWHM in pixels as the map shows them, and its degrees from the x axis."""
    grid, size = model.observation.grid, catalog.size
    own = np.nan_to_num([size["major"], size["minor"]]) / grid.size
    major, minor = np.hypot(own, model.psf.shape.fwhm)
    turn = np.radians(np.nan_to_num(size["angle"]))
    dx, dy = np.linalg.inv(grid.matrix) @ [np.sin(turn), np.cos(turn)]
    return major, minor, np.degrees(np.arctan2(dy, dx))


def _coverage_contours(axes: "Axes", fraction: Floats, step: int) -> None:
    from scipy.ndimage import grey_closing

    # Single missing pixels would each get a contour of their own.
    filled = grey_closing(fraction, 5)
    levels = [level for level in _CONTOURS if filled.min() < level < filled.max()]
    if levels:
        y, x = (step * np.arange(length) for length in filled.shape)
        styles = [_CONTOURS[level] for level in levels]
        axes.contour(x, y, filled, levels, colors="#444444", linewidths=0.6, linestyles=styles)


def cutouts(calibrated: Calibrated, catalog: Catalog) -> "Figure":
    """The brightest sources in S/N, each above what its fit leaves."""
    snr = catalog.amplitude / catalog.amplitude_error
    count = int(np.clip((snr > 5).sum(), 1, _MOST_CUTOUTS))
    across, beam = min(count, 6), calibrated.model.psf.shape
    bands, half = math.ceil(count / across), beam.pixels(3)
    size = calibrated.model.observation.grid.size
    figure = style.new_figure(1.75 * across + 1.7, 3.7 * bands + 0.5)
    grid = figure.subplots(2 * bands, across, squeeze=False, sharex=True, sharey=True)
    for index in range(bands * across):
        pair = grid[2 * (index // across) :, index % across][:2]
        if index >= count:
            for axes in pair:
                axes.set_visible(False)
            continue
        row, column = round(catalog.y[index]), round(catalog.x[index])
        box = Box(row, row + 1, column, column + 1).grown(half)
        seen = read(calibrated.coverage, box) > 0
        extent = size * (
            np.array([box.x0, box.x1, box.y0, box.y1])
            - 0.5
            - np.repeat([catalog.x[index], catalog.y[index]], 2)
        )
        for axes, plane, limit in zip(
            pair, (snr_plane(calibrated), catalog.residual), (snr[index], 5), strict=True
        ):
            axes.set_facecolor(UNOBSERVED)
            image = np.where(seen, read(plane, box), np.nan)
            shown = axes.imshow(
                image, origin="lower", extent=extent, cmap=style.DIVERGING, vmin=-limit, vmax=limit
            )
            axes.tick_params(labelsize=8)
        poor = ", poor fit" if catalog.flags[index] & Flag.POOR_FIT else ""
        pair[0].set_title(f"{index + 1}: S/N {snr[index]:.1f}{poor}", size=9)
        pair[1].set_title("residual", size=9)
    figure.colorbar(
        shown,
        ax=grid,
        label="Residual S/N (each source is scaled to its peak)",
        extend="both",
        shrink=0.9 / bands**0.5,
    )
    figure.supxlabel("Offset along x [arcsec]", size=10)
    figure.supylabel("Offset along y [arcsec]", size=10)
    return figure
