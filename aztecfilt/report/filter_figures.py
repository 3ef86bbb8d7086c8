"""The noise spectrum and the template."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.images import Floats, Mask
from aztecfilt.noise.model import UNIT_WEIGHT, NoiseModel
from aztecfilt.noise.term import Term
from aztecfilt.numerics.stamps import template_power
from aztecfilt.preparation.template import angular_average
from aztecfilt.report import style
from aztecfilt.runtime.planes import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAINTEST_STRENGTH = 0.01


def spectrum(map_filter: Filter) -> "Figure":
    noise = map_filter.noise
    with_images = [term for term in noise.terms if term.image]
    panels = 2 + len(with_images)
    figure = style.fixed_figure(4.75 * panels, 3.6, panels)
    left, right, *more = figure.subplots(1, panels)
    right.sharex(left)
    shown = (noise.k > 0) & (noise.k <= 0.6 / map_filter.grid.size)
    _spectra(left, noise, shown)
    _filter_shape(right, map_filter, shown)
    for axes in (left, right):
        axes.set_xlabel("Spatial frequency [cycles per arcsec]")
    style.plain_decades(left.xaxis, left.yaxis)
    for term, axes in zip(with_images, more, strict=True):
        _image(axes, noise, term)
    return figure


def _spectra(axes: "Axes", noise: NoiseModel, shown: Mask) -> None:
    k = noise.k[shown]
    instrument, *others = (term for term in noise.terms if term.spectrum.any())
    used, measured = instrument.spectrum[shown], instrument.measured[shown]
    axes.loglog(
        k, used, color=style.BLUE, label=instrument.label if others else "Used by the filter"
    )
    if not np.allclose(used, measured):
        axes.loglog(
            k, measured, "--", color=style.ORANGE, label=f"Measured from the {noise.origin}"
        )
        axes.set_ylim(bottom=max(measured.min(), 1e-3 * used.min()) / 1.5)
    for term, colour in zip(others, itertools.cycle([style.GREEN, style.RED, style.GREY])):
        axes.loglog(k, term.spectrum[shown], color=colour, label=term.label)
    if others:
        axes.set_ylim(used.min() / 5, 2 * noise.spectrum(UNIT_WEIGHT)[shown].max())
    if len(axes.lines) > 1:
        axes.legend(frameon=False)
    axes.set(ylabel="Power of the whitened noise, V²", title="Noise spectrum")


def _filter_shape(axes: "Axes", map_filter: Filter, shown: Mask) -> None:
    k = map_filter.noise.k[shown]
    template = np.sqrt(template_power(map_filter.psf, map_filter.grid, k))
    response = template / map_filter.noise.spectrum(UNIT_WEIGHT)[shown]
    axes.plot(k, template / template.max(), "--", color=style.ORANGE, label="Template")
    axes.plot(k, response / response.max(), color=style.BLUE, label="Filter: template / V²")
    axes.set(ylabel="Amplitude, relative to its peak", title="The filter's shape", ylim=(0, 1.3))
    axes.legend(frameon=False, ncols=2, loc="upper center")


def _image(axes: "Axes", noise: NoiseModel, term: Term) -> None:
    """A term's strength across the map, or its pattern on the Fourier plane."""
    assert term.image
    extent: tuple[float, float, float, float]
    if term.image.cell:
        seen = thinned(noise.exposure.fraction, term.image.cell) > 0
        values = np.where(seen, np.maximum(term.image.values, _FAINTEST_STRENGTH), np.nan)
        rows, columns = noise.exposure.fraction.shape
        extent = (0, columns, 0, rows)
        axes.set(xlabel="x [pixels]", ylabel="y [pixels]")
    else:
        values = np.fft.fftshift(term.image.values)
        extent = (-0.5, 0.5, -0.5, 0.5)
        axes.set(xlabel="Cycles per pixel in x", ylabel="In y")
    axes.set_title(term.image_title)
    shown = axes.imshow(values, style.SEQUENTIAL, "log", origin="lower", extent=extent)
    axes.figure.colorbar(shown, ax=axes, format="{x:g}")


def profile(map_filter: Filter) -> "Figure":
    kernels, grid = map_filter.kernels, map_filter.grid
    fwhm = kernels.beam.fwhm * grid.size
    radius = np.linspace(0, 4 * fwhm, 200)

    def averaged(stamp: Floats) -> Floats:
        middle = (stamp.shape[1] // 2, stamp.shape[0] // 2)
        return angular_average(stamp, grid, middle, radius, fwhm / 12)

    figure = style.fixed_figure(5.5, 3.6)
    axes = figure.subplots()
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    before, after = map_filter.psf.image, kernels.response
    axes.plot(radius, averaged(before), "--", color=style.ORANGE, label="Before filtering")
    axes.plot(
        radius,
        averaged(after) / kernels.uniform_denominator,
        color=style.BLUE,
        label="After filtering",
    )
    axes.set(xlim=(0, 4 * fwhm), xlabel="Radius [arcsec]", ylabel="Response to a unit source")
    axes.set_title(f"Template ({map_filter.psf.origin}), FWHM {fwhm:.3g}″", parse_math=False)
    axes.legend(frameon=False)
    return figure
