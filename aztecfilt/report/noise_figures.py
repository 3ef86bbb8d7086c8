"""The checks on the noise model."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.model.images import Floats, Integers
from aztecfilt.model.records import Calibrated, Filtered
from aztecfilt.report import style
from aztecfilt.runtime.planes import read

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_REALIZATIONS = 10
_CELLS = 80  # along each axis of the plot of T


def checks(filtered: Filtered, calibrated: Calibrated) -> "Figure":
    panels = [_histogram, _widths] + [_empirical] * (
        calibrated.empirical is not None and calibrated.model.psd.sky_power is None
    )
    figure = style.fixed_figure(4.1 * len(panels), 3.7, len(panels))
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        panel(axes, filtered, calibrated)
    return figure


def _histogram(axes: "Axes", filtered: Filtered, calibrated: Calibrated) -> None:
    box = calibrated.model.observation.sample
    coverage = read(calibrated.coverage, box)
    inside = (read(calibrated.model.observation.fraction, box) > 0.3) & (coverage > 0)
    gain, edges = np.sqrt(coverage[inside]), np.linspace(-7, 9, 81)
    series: list[tuple[str, str, Iterable[Floats]]] = [
        ("Map", style.BLUE, [read(calibrated.signal, box)])
    ]
    if filtered.noise:
        planes = itertools.islice(filtered.noise.planes(box), _MOST_REALIZATIONS)
        series.insert(0, ("Realizations", style.ORANGE, planes))
    for label, colour, maps in series:
        counts = np.mean([_counts(image[inside] * gain, edges) for image in maps], axis=0)
        axes.stairs(
            counts / (max(inside.sum(), 1) * np.diff(edges)),
            edges,
            color=colour,
            label=label,
            linewidth=1.3,
        )
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k:", label="Unit Gaussian")
    axes.set(yscale="log", ylim=(1e-5, 1), xlim=edges[[0, -1]], xlabel="S/N")
    axes.set(ylabel="Share of pixels per unit S/N", title="Above 30% coverage")
    axes.legend(frameon=False, fontsize=8, loc="upper right")
    style.plain_decades(axes.yaxis)


def _counts(values: Floats, edges: Floats) -> Integers:
    # Given as a number and a range, even bins need no sorting.
    return np.histogram(values, len(edges) - 1, (edges[0], edges[-1]))[0]


def _widths(axes: "Axes", filtered: Filtered, calibrated: Calibrated) -> None:
    verdict = calibrated.verdict
    middles, spans = (verdict.edges[1:] + verdict.edges[:-1]) / 2, np.diff(verdict.edges) / 2
    axes.axhline(1, color="k", linestyle=":")
    axes.errorbar(
        middles, verdict.width, verdict.width_error, spans, "o", color=style.BLUE, markersize=4
    )
    low, high = axes.get_ylim()
    title = "Before the errors were rescaled" if verdict.rescaled else "Width by coverage"
    axes.set(xlim=(0, 1), ylim=(min(low, 0.85), max(high, 1.15)), title=title)
    axes.set(xlabel="Coverage", ylabel="Width of the S/N")
    axes.xaxis.set_major_formatter("{x:.0%}")


def _empirical(axes: "Axes", filtered: Filtered, calibrated: Calibrated) -> None:
    box = calibrated.model.observation.sample
    predicted = calibrated.eta * read(filtered.coverage, box).astype(float)
    assert calibrated.empirical is not None
    measured = read(calibrated.empirical, box)
    usable = (predicted > 0.02 * predicted.max()) & (measured > 0)
    x, y = predicted[usable] / predicted.max(), measured[usable] / predicted.max()
    limits = np.log10([0.02, 2])
    counts, edges, _ = np.histogram2d(np.log10(y), np.log10(x), _CELLS, [limits, limits])
    density = np.log(np.where(counts > 0, counts, np.nan))
    axes.set(xscale="log", yscale="log")
    axes.pcolormesh(10**edges, 10**edges, density, cmap=style.SEQUENTIAL)
    axes.plot(10**limits, 10**limits, color=style.RED, linewidth=1, label="T = ηD")
    axes.set(xlabel="ηD, relative to its maximum", ylabel="T, on the same scale")
    axes.set(
        xlim=10**limits, ylim=10**limits, title=f"T from {calibrated.realizations} realizations"
    )
    style.plain_decades(axes.xaxis, axes.yaxis)
    axes.legend(frameon=False, loc="upper left")
