"""The checks on the noise model."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated, Filtered
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import DEEP_COVERAGE
from aztecfilt.report import style
from aztecfilt.runtime.planes import read

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_REALIZATIONS = 10
_EDGES = np.linspace(-7, 9, 81)  # of the histograms of S/N
_CELLS = 80  # along each axis of the plot of T


def realization_counts(filtered: Filtered, calibrated: Calibrated) -> Floats | None:
    if not filtered.noise:
        return None
    planes = filtered.noise.planes(calibrated.observation.sample)
    return _density(calibrated, itertools.islice(planes, _MOST_REALIZATIONS))


def checks(filtered: Filtered, calibrated: Calibrated, noise: Floats | None) -> "Figure":
    """`noise` is from `realization_counts`."""
    empirical = calibrated.empirical is not None and calibrated.filter.noise.follows_weights
    figure = style.fixed_figure(4.1 * (2 + empirical), 3.7, 2 + empirical)
    panels = figure.subplots(1, 2 + empirical)
    _histogram(panels[0], calibrated, noise)
    _widths(panels[1], calibrated)
    if empirical:
        _empirical(panels[2], filtered, calibrated)
    return figure


def _density(calibrated: Calibrated, maps: Iterable[Floats]) -> Floats:
    """The share of the sample's deep pixels per unit S/N, in the mean of some filtered maps."""
    box = calibrated.observation.sample
    coverage = read(calibrated.coverage, box)
    inside = (read(calibrated.observation.fraction, box) > DEEP_COVERAGE) & (coverage > 0)
    gain, bins = np.sqrt(coverage[inside]), (len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))
    counts = np.mean([np.histogram(image[inside] * gain, *bins)[0] for image in maps], axis=0)
    return counts / (max(inside.sum(), 1) * np.diff(_EDGES))


def _histogram(axes: "Axes", calibrated: Calibrated, noise: Floats | None) -> None:
    if noise is not None:
        axes.stairs(noise, _EDGES, color=style.ORANGE, label="Realizations", linewidth=1.3)
    own = _density(calibrated, [read(calibrated.signal, calibrated.observation.sample)])
    axes.stairs(own, _EDGES, color=style.BLUE, label="Map", linewidth=1.3)
    axes.plot(_EDGES, np.exp(-(_EDGES**2) / 2) / np.sqrt(2 * np.pi), "k:", label="Unit Gaussian")
    axes.set(yscale="log", ylim=(1e-5, 1), xlim=_EDGES[[0, -1]], xlabel="S/N")
    axes.set(ylabel="Share of pixels per unit S/N", title="Above 30% coverage")
    axes.legend(frameon=False, fontsize=8, loc="upper right")
    style.plain_decades(axes.yaxis)


def _widths(axes: "Axes", calibrated: Calibrated) -> None:
    verdict = calibrated.verdict
    middles, spans = (verdict.edges[1:] + verdict.edges[:-1]) / 2, np.diff(verdict.edges) / 2
    axes.axhline(1, color="k", linestyle=":")
    width, error = verdict.final
    axes.errorbar(middles, width, error, spans, "o", color=style.BLUE, markersize=4)
    if verdict.rescaled:
        axes.plot(middles, verdict.width, "x", color=style.GREY, label="Before rescaling")
        axes.legend(frameon=False, fontsize=8)
    low, high = axes.get_ylim()
    axes.set(xlim=(0, 1), ylim=(min(low, 0.85), max(high, 1.15)), title="Width by coverage")
    axes.set(xlabel="Coverage", ylabel="Width of the S/N")
    axes.xaxis.set_major_formatter("{x:.0%}")


def _empirical(axes: "Axes", filtered: Filtered, calibrated: Calibrated) -> None:
    box = calibrated.observation.sample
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
