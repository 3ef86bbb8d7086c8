"""Curves of growth."""

import math
from typing import TYPE_CHECKING

from aztecfilt.model.images import Floats
from aztecfilt.report import style
from aztecfilt.survey.apertures import Growth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ACROSS = 6


def curves_of_growth(
    curves: list[Growth], point_flux: Floats, to_flux: float, unit: str
) -> "Figure":
    """Each beside that of the point which was fitted there. `point_flux` is by row, in `unit`."""
    across = min(max(len(curves), 2), _MOST_ACROSS)
    down = max(1, math.ceil(len(curves) / across))
    figure = style.new_figure(2.6 * across, 0.8 + 2.1 * down)
    for place, curve in enumerate(curves, 1):
        axes = figure.add_subplot(down, across, place)
        flux = curve.flux * to_flux
        error = curve.error * to_flux
        axes.axhline(0, color="k", linestyle=":", linewidth=0.8)
        axes.fill_between(curve.radii, flux - error, flux + error, color=style.BLUE, alpha=0.25)
        axes.plot(curve.radii, flux, color=style.BLUE, label="Aperture, ±1σ")
        point = point_flux[curve.row] * curve.point
        axes.plot(curve.radii, point, "--", color=style.ORANGE, label="The fitted point")
        axes.set_xlim(0, curve.radii[-1])
        axes.set_title(f"Row {curve.row + 1}", fontsize=9)
        if place == 1:
            axes.legend(frameon=False, fontsize=8)
    if not curves:
        figure.text(0.5, 0.5, "No aperture could be measured", horizontalalignment="center")
    figure.supxlabel("Radius [arcsec]", fontsize=10)
    figure.supylabel(f"Flux within it [{unit or 'map units'}]", fontsize=10)
    return figure
