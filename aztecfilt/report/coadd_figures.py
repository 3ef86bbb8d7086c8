"""The maps of a coadd, side by side, so that a bad one stands out."""

from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.model.images import Rows
from aztecfilt.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def inputs(rows: Rows) -> "Figure":
    figure, number = style.new_figure(8, 6), np.arange(1, len(rows) + 1)
    weight, offset, scale = figure.subplots(3, sharex=True)
    weight.bar(number, 100 * rows["weight"], color=style.BLUE)
    weight.set(ylabel="Share of the weight [%]", title="The maps of the coadd")
    for name, colour, side in (("east", style.BLUE, -0.08), ("north", style.ORANGE, 0.08)):
        offset.errorbar(
            number + side, rows[name], rows["offset_error"], fmt="o", ms=4, color=colour, label=name
        )
    offset.axhline(0, color=style.GREY, linewidth=0.6)
    offset.set(ylabel="Pointing offset [arcsec]")
    offset.legend(frameon=False, ncols=2)
    scale.errorbar(number, rows["scale"], rows["scale_error"], fmt="o", ms=4, color=style.BLUE)
    scale.axhline(1, color=style.GREY, linewidth=0.6)
    scale.set(ylabel="Flux scale", xlabel="Row of the table INPUTS, from 1")
    scale.locator_params("x", integer=True)
    return figure
