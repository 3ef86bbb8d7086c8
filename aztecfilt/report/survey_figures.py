"""Completeness, number counts and stacks."""

import math
from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Rows
from aztecfilt.report import style
from aztecfilt.survey.completeness import Completeness
from aztecfilt.survey.stacking import Stack

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_IMAGES_ACROSS, _MOST_IMAGES = 6, 36


def _flux_axis(axes: "Axes", label: str, unit: str) -> None:
    from matplotlib.ticker import LogLocator

    axes.set(xscale="log", xlabel=f"{label} [{unit or 'map units'}]")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")


def completeness(result: Completeness, unit: str) -> "Figure":
    rows, split = result.by_flux(), result.by_coverage()
    figure = style.new_figure(12, 3.7)
    share, bias, scatter = figure.subplots(1, 3)
    bands = np.unique(split[["coverage_lo", "coverage_hi"]]).tolist()
    for (low, high), colour in zip(bands[::-1], style.SERIES, strict=False):
        some = split[split["coverage_lo"] == low]
        share.plot(
            some["flux"],
            some["completeness"],
            color=colour,
            linewidth=1,
            label=f"{low:.0%} to {high:.0%} coverage",
        )
    spread = np.abs([rows["completeness_lo"], rows["completeness_hi"]] - rows["completeness"])
    share.errorbar(rows["flux"], rows["completeness"], spread, fmt="ko", markersize=3, label="All")
    share.set(ylabel="Share recovered", ylim=(0, 1.03))
    share.legend(frameon=False, fontsize=8, loc="lower right")
    rows = rows[rows["completeness"] > 0.1]
    bias.axhline(0, color="k", linestyle=":")
    bias.plot(rows["flux"], rows["flux_bias"], "o-", color=style.BLUE, markersize=3)
    bias.set(ylabel="Mean excess of the measured flux")
    scatter.plot(rows["flux"], rows["pos_scatter"], "o-", color=style.BLUE, markersize=3)
    scatter.set(ylabel="Position scatter per axis [arcsec]", ylim=(0, None))
    for axes in (share, bias):
        axes.yaxis.set_major_formatter("{x:.0%}")
    for axes in (share, bias, scatter):
        _flux_axis(axes, "Injected flux", unit)
    return figure


def counts(rows: Rows, unit: str) -> "Figure":
    figure = style.new_figure(9, 3.8)
    panels = (
        ("dnds", "flux", f"dN/dS [per {unit or 'map unit'} and deg²]"),
        ("cumulative", "flux_lo", "N(>S) [per deg²]"),
    )
    for axes, (name, at, label) in zip(figure.subplots(1, 2), panels, strict=True):
        measured, share = rows[name] > 0.1 * rows[f"{name}_hi"], rows["completeness"]
        for chosen, face, text in (
            (share >= 0.5, style.BLUE, "Over 50% complete"),
            (share < 0.5, "white", "Under 50% complete"),
            (np.isnan(share), style.BLUE, "Fitted to the map"),
        ):
            if len(some := rows[chosen & measured]):
                spread = np.abs([some[f"{name}_lo"], some[f"{name}_hi"]] - some[name])
                axes.errorbar(
                    some[at],
                    some[name],
                    spread,
                    fmt="o",
                    color=style.BLUE,
                    markerfacecolor=face,
                    label=text,
                )
        if len(some := rows[~measured]):
            axes.plot(
                some[at], some[f"{name}_hi"], "v", color=style.GREY, label="Upper limit (84%)"
            )
        axes.set(yscale="log", ylabel=label, ylim=(rows[f"{name}_hi"].min() / 8, None))
        _flux_axis(axes, "Flux S", unit)
        axes.legend(frameon=False, fontsize=8)
    return figure


def stacked(stack: Stack, grid: PixelGrid, to_flux: float, unit: str) -> "Figure":
    figure = style.new_figure(5, 4)
    axes = figure.subplots()
    _stacked_image(axes, stack.image * to_flux, grid, f"Mean filtered flux [{unit or 'map units'}]")
    axes.set(
        xlabel="Offset along x [arcsec]",
        ylabel="Offset along y [arcsec]",
        title=f"Stack of {stack.count} positions",
    )
    return figure


def stacked_groups(
    groups: dict[str, Stack], column: str, grid: PixelGrid, to_flux: float, unit: str
) -> "Figure":
    """Their fluxes, and under those the images of the first few dozen."""
    shown = [name for name, stack in groups.items() if stack.count][:_MOST_IMAGES]
    across = min(max(len(shown), 3), _IMAGES_ACROSS)
    down, unit = math.ceil(len(shown) / across), unit or "map units"
    figure = style.new_figure(2.5 * across, 3 + 2.1 * down)
    rows = figure.add_gridspec(2, 1, height_ratios=[3, 2.1 * down])
    upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    flux, error = to_flux * np.array([(each.flux, each.error) for each in groups.values()]).T
    axes, places = upper.subplots(), np.arange(len(groups))
    axes.axhline(0, color="k", linestyle=":")
    axes.errorbar(places, flux, error, fmt="o", color=style.BLUE)
    step = 1 + len(groups) // 25
    axes.set_xticks(places[::step], list(groups)[::step], parse_math=False)
    axes.set_xlabel(column, parse_math=False)
    axes.set_ylabel(f"Mean flux [{unit}]")
    for place, name in enumerate(shown, 1):
        axes = lower.add_subplot(down, across, place)
        _stacked_image(axes, groups[name].image * to_flux, grid, "")
        axes.set_title(f"{name} ({groups[name].count} positions)", fontsize=9, parse_math=False)
    lower.supxlabel(f"Mean filtered flux [{unit}] against the offset in arcsec", fontsize=10)
    return figure


def _stacked_image(axes: "Axes", image: Floats, grid: PixelGrid, label: str) -> None:
    limit, reach = np.nanmax(np.abs(image)), grid.size * len(image) / 2
    shown = axes.imshow(
        image,
        origin="lower",
        extent=(-reach, reach) * 2,
        cmap=style.DIVERGING,
        vmin=-limit,
        vmax=limit,
    )
    axes.figure.colorbar(shown, ax=axes, label=label)
