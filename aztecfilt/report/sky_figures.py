"""The map before and after filtering, and close-ups of its sources."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import grey_closing

from aztecfilt.catalog.flags import Flag
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, snr_plane
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Catalog
from aztecfilt.numerics.robust import robust_width
from aztecfilt.report import stamps, style
from aztecfilt.runtime.planes import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PIXELS_ACROSS = 800
_MOST_CUTOUTS = 18
_MAP_INCHES, _CONTOUR_PIXELS = 4.2, 250
MARK_FWHM = 2.6  # across a mark, which then clears its source
_CONTOURS = {0.05: "dotted", 0.3: "dashed", 0.7: "solid"}


def _sky_axes(figure: Any, sky: Sky, rectangle: tuple[float, ...]) -> Any:
    coordinates = sky.coordinates
    axes = figure.add_axes(rectangle, projection=coordinates.wcs)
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
    observation = maps.observation
    step = math.ceil(max(maps.signal.shape) / _MOST_PIXELS_ACROSS)
    fraction = thinned(observation.fraction, step)
    height, width = fraction.shape
    extent = (-step / 2, (width - 0.5) * step, -step / 2, (height - 0.5) * step)
    before = np.where(fraction > 0, thinned(observation.data, step), np.nan)
    after = thinned(snr_plane(maps), step)

    def width_of(image: Floats) -> float:
        return robust_width(image[(fraction > 0.3) & np.isfinite(image)]) or 1.0

    coarser = math.ceil(max(height, width) / _CONTOUR_PIXELS)
    # Single missing pixels would each get a contour of their own.
    outline = grey_closing(fraction, 5)[::coarser, ::coarser]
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
    # In inches: a map's two sides, and the width that it takes with its labels and its bar.
    across, up = (_MAP_INCHES * length / max(height, width) for length in (width, height))
    each, tall = max(across, 2.5) + 2.05, max(up, 1.5) + 1.2
    figure = style.fixed_figure(2 * each, tall)
    for position, (title, image, limit, label) in enumerate(panels):
        left = (position * each + 1.05) / (2 * each)
        axes = _sky_axes(figure, sky, (left, 0.85 / tall, across / (2 * each), up / tall))
        axes.set_facecolor(style.UNOBSERVED)
        shown = axes.imshow(
            image,
            origin="lower",
            extent=extent,
            cmap=style.DIVERGING,
            vmin=-limit,
            vmax=limit,
            interpolation_stage="data",
        )
        bar = (left + (across + 0.1) / (2 * each), 0.85 / tall, 0.07 / each, 1 - 1.2 / tall)
        figure.colorbar(shown, figure.add_axes(bar), label=label, extend="both")
        _coverage_contours(axes, outline, step * coarser)
        axes.set_title(title)
    if catalog is not None:
        add_marks(axes, catalog.x, catalog.y, *outlines(catalog, maps.filter))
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


def outlines(catalog: Catalog, map_filter: Filter) -> tuple[Floats, Floats, Floats]:
    """Each source's two FWHM in pixels as the map shows them, and its degrees from the x axis."""
    grid, size = map_filter.grid, catalog.size
    own = np.nan_to_num([size["major"], size["minor"]]) / grid.size
    major, minor = np.hypot(own, map_filter.psf.shape.fwhm)
    turn = np.radians(np.nan_to_num(size["angle"]))
    dx, dy = np.linalg.inv(grid.matrix) @ [np.sin(turn), np.cos(turn)]
    return major, minor, np.degrees(np.arctan2(dy, dx))


def _coverage_contours(axes: "Axes", filled: Floats, step: int) -> None:
    levels = [level for level in _CONTOURS if filled.min() < level < filled.max()]
    if levels:
        y, x = (step * np.arange(length) for length in filled.shape)
        styles = [_CONTOURS[level] for level in levels]
        axes.contour(x, y, filled, levels, colors="#444444", linewidths=0.6, linestyles=styles)


def cutouts(calibrated: Calibrated, catalog: Catalog) -> "Figure":
    """The brightest sources in S/N, each above what its fit leaves. All share one pair of axes."""
    snr = catalog.amplitude / catalog.amplitude_error
    count = int(np.clip((snr > 5).sum(), 1, _MOST_CUTOUTS))
    across, side = min(count, 6), stamps.SIDE
    lines, gap, heading = math.ceil(count / across), 2, 6
    mosaic = np.full((lines * (2 * side + gap + heading), across * (side + gap)), np.nan)
    backing = np.full(mosaic.shape, np.nan)
    width, height = max(1.6 * across, 4.5) + 1.1, 1.6 / (side + gap) * len(mosaic) + 0.6
    figure = style.fixed_figure(width, height)
    axes = figure.add_axes((0.1 / width, 0.5 / height, 1 - 1.1 / width, 1 - 0.6 / height))
    for index, pair in enumerate(stamps.source_stamps(calibrated, catalog, count)):
        top, left = (
            index // across * (2 * side + gap + heading) + heading,
            index % across * (side + gap),
        )
        for row, stamp in zip((top, top + side + gap), pair, strict=True):
            place = np.s_[row : row + side, left : left + side]
            mosaic[place], backing[place] = stamp[::-1] * stamps.RESIDUAL_LIMIT, 0
        flags = catalog.flags[index]
        note = (
            ", resolved" if flags & Flag.RESOLVED else ", poor fit" if flags & Flag.POOR_FIT else ""
        )
        axes.text(
            left + side / 2,
            top - 1.5,
            f"{index + 1}: S/N {snr[index]:.1f}{note}",
            size=9,
            ha="center",
        )
    axes.imshow(backing, cmap="Greys", vmin=-1, vmax=3, interpolation="nearest")
    limit = stamps.RESIDUAL_LIMIT
    shown = axes.imshow(
        mosaic, cmap=style.DIVERGING, vmin=-limit, vmax=limit, interpolation="nearest"
    )
    axes.set_axis_off()
    bar = figure.add_axes((1 - 0.85 / width, 0.25, 0.15 / width, 0.5))
    figure.colorbar(shown, bar, label="Residual S/N")
    arcsec = 2 * stamps.RADIUS * calibrated.filter.psf.shape.fwhm * calibrated.observation.grid.size
    figure.supxlabel(
        f"Above: each source, scaled to its peak. Below: its residual.\nEach is {arcsec:.3g}″ wide",
        size=9,
    )
    return figure
