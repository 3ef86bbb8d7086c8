"""Several bands of one field."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.coadding.regridding import Regridding
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Box, Floats
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog
from aztecfilt.report import style
from aztecfilt.report.searched import searched_snr
from aztecfilt.report.sky_figures import add_marks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS_ACROSS = 600
_SNR_LIMIT = 6
_LEAST_SEEN_SHARE = 0.2  # An observed pixel gives at least a quarter, even at its own corner.
_MEASURED_SNR = 3  # in a band, under which a ratio of fluxes says nothing


def on_joint_grid(band: Band, sky: Sky, step: int) -> Floats:
    """A band's S/N at every `step`-th pixel of the joint grid, where the band was searched."""
    height, width = sky.coordinates.shape
    # The band is read at up to twice the resolution of the result.
    own_step = math.ceil(max(band.calibrated.signal.shape) * step / (2 * max(height, width)))
    snr = searched_snr(band.calibrated, band.settings.min_coverage, own_step)

    def to_band(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        columns, rows = band.in_band(step * x, step * y)
        return columns / own_step, rows / own_step

    regrid = Regridding(to_band, Box(0, -(-height // step), 0, -(-width // step)), snr.shape)
    # Only the pixels with data are averaged, or each gap would eat into the sources beside it.
    seen = np.isfinite(snr) & (snr != 0)
    total, share = (
        regrid.smooth_image(np.where(seen, values, 0.0), Box.whole(snr.shape), 1)
        for values in (snr, 1.0)
    )
    return total / np.where(share > _LEAST_SEEN_SHARE, share, np.nan)


def side_by_side(
    bands: Sequence[Band], names: Sequence[str], catalog: JointCatalog, sky: Sky
) -> "Figure":
    """Each band's S/N on the joint grid, so that a source is in the same place in all."""
    (height, width), size = sky.coordinates.shape, sky.coordinates.grid.size
    step = math.ceil(max(height, width) / _MOST_PIXELS_ACROSS)
    extent = (-step / 2, width - step / 2, -step / 2, height - step / 2)
    sharpest = min(band.beam.fwhm for band in bands)
    across = min(len(bands), 3)
    down = math.ceil(len(bands) / across)
    figure = style.new_figure(3.8 * across + 0.9, down * min(5.0, 0.5 + 3.7 * height / width))
    for position, (band, name) in enumerate(zip(bands, names, strict=True), 1):
        axes = figure.add_subplot(
            down, across, position, xticks=[], yticks=[], facecolor=style.UNOBSERVED
        )
        shown = axes.imshow(
            on_joint_grid(band, sky, step), origin="lower", extent=extent,
            cmap=style.DIVERGING, vmin=-_SNR_LIMIT, vmax=_SNR_LIMIT,
        )  # fmt: skip
        add_marks(axes, catalog.entries["x"], catalog.entries["y"], sharpest, sharpest, 0)
        axes.set_title(f"{name}: FWHM {band.beam.fwhm * size:.3g}″", parse_math=False)
    figure.colorbar(shown, ax=figure.axes, label="S/N", extend="both", shrink=0.85)
    return figure


def colours(catalog: JointCatalog, bands: Sequence[Band], units: dict[str, str]) -> "Figure":
    """One ratio of fluxes against another, or for two bands, against the first one's flux."""
    order, names = np.argsort([band.beam.fwhm for band in bands], kind="stable"), list(units)
    flux, error = catalog.entries["flux"], catalog.entries["flux_error"]
    # Of many bands, the three that measure the most sources.
    measured = (flux > _MEASURED_SNR * error).sum(axis=0)[order]
    order = order[np.sort(np.argsort(-measured, kind="stable")[:3])]
    first, middle, last = order[0], order[len(order) // 2], order[-1]
    used = (flux > _MEASURED_SNR * error)[:, [first, middle, last]].all(axis=1)
    flux, relative = flux[used], error[used] / np.where(flux[used] > 0, flux[used], np.nan)

    def ratio(top: int, bottom: int) -> tuple[Floats, Floats, str]:
        values = flux[:, top] / flux[:, bottom]
        spread = values * np.hypot(relative[:, top], relative[:, bottom])
        return values, spread, f"Flux in band {names[top]} over band {names[bottom]}"

    y, y_error, y_label = ratio(last, middle if len(bands) > 2 else first)
    x, x_error, x_label = ratio(middle, first)
    if len(bands) == 2:
        x, x_error = flux[:, first], error[used, first]
        x_label = f"Flux in {names[first]} [{units[names[first]] or 'map units'}]"
    figure = style.new_figure(5.5, 4.2)
    axes = figure.subplots()
    axes.errorbar(
        x,
        y,
        y_error,
        x_error,
        "o",
        color=style.BLUE,
        ecolor="#bbbbbb",
        markersize=3.5,
        elinewidth=0.7,
    )
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.set_title(f"The {used.sum()} sources above {_MEASURED_SNR}σ in each of these bands")
    if len(bands) == 2 and used.any():
        axes.set_xscale("log")
    return figure
