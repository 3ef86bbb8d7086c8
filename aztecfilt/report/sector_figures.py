"""How the depth and the noise's spectrum vary across a mosaic."""

import math
from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated, SectorModel
from aztecfilt.io.maps.sky import Sky, flux_factor
from aztecfilt.model.images import Floats
from aztecfilt.report import style
from aztecfilt.runtime.planes import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_SIDE = 500  # pixels of the depth's image, at most
_MOST_NUMBERED = 64  # sectors. More numbers would hide the map.
_LEAST_RANGE = 1.2  # of the depth's colours, so that an even map looks even


def depth_and_spectra(calibrated: Calibrated, sky: Sky) -> "Figure":
    figure = style.new_figure(10.5, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(1.3, 1))
    _depth(left, calibrated, sky)
    _spectra(right, calibrated)
    return figure


def _depth(axes: "Axes", calibrated: Calibrated, sky: Sky) -> None:
    rows, columns = calibrated.coverage.shape
    coverage = thinned(calibrated.coverage, math.ceil(max(rows, columns) / _SHOWN_SIDE))
    depth = np.where(coverage > 0, coverage.astype(float), np.nan) ** -0.5
    depth *= flux_factor(calibrated.filter, sky)
    low, high = np.nanpercentile(depth, [1, 95])
    shown = axes.imshow(
        depth, style.SEQUENTIAL, origin="lower", extent=(0, columns, 0, rows), vmin=low,
        vmax=max(high, _LEAST_RANGE * low),
    )  # fmt: skip
    axes.figure.colorbar(shown, ax=axes, label=f"1σ [{sky.unit.flux_unit or 'map units'}]")
    for model in calibrated.sectors:
        core = model.sector.core
        x = [core.x0, core.x1, core.x1, core.x0, core.x0]
        y = [core.y0, core.y0, core.y1, core.y1, core.y0]
        axes.plot(x, y, color="white", linewidth=0.5)
        if len(calibrated.sectors) <= _MOST_NUMBERED:
            label = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1.5}
            middle = (core.x0 + core.x1) / 2, (core.y0 + core.y1) / 2
            axes.text(*middle, str(model.sector.number), ha="center", va="center", bbox=label)
    axes.set(xlim=(0, columns), ylim=(0, rows), xlabel="x [pixels]", ylabel="y [pixels]")
    axes.set_title("Depth")


def _spectra(axes: "Axes", calibrated: Calibrated) -> None:
    """One line for each sector that has a model of its own."""
    own = [model for model in calibrated.sectors if model.sector.lender is None]
    typical_power = float(np.median([_power(model)[-1] for model in own]))
    are_few = len(own) <= len(style.SERIES)
    for number, model in enumerate(own):
        k = model.noise.k
        shown = (k > 0) & (k <= 0.6 / calibrated.filter.grid.size)
        axes.loglog(
            k[shown],
            _power(model)[shown] / typical_power,
            color=style.SERIES[number if are_few else 0],
            alpha=1 if are_few else 0.4,
            label=f"Sector {model.sector.number}",
        )
    if are_few:
        axes.legend(frameon=False)
    low, high = axes.get_ylim()
    axes.set(ylim=(min(low, 0.5), max(high, 2)), title="Each sector's noise spectrum")
    axes.set(xlabel="Spatial frequency [cycles per arcsec]", ylabel="Power, over the usual finest")
    style.plain_decades(axes.xaxis, axes.yaxis)


def _power(model: SectorModel) -> Floats:
    """At a weight of 1, and where any uneven sky is quiet."""
    noise = model.noise.where_quiet()
    return (noise.unit or 1) * np.sum([term.measured for term in noise.terms], axis=0)
