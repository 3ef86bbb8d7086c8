"""The noise spectrum and the template."""

from typing import TYPE_CHECKING

import numpy as np

from aztecfilt.filtering.levels import kernels_of
from aztecfilt.model.images import Floats
from aztecfilt.model.records import FilterModel
from aztecfilt.numerics.stamps import template_power
from aztecfilt.preparation.template import angular_average
from aztecfilt.report import style
from aztecfilt.runtime.planes import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAINTEST_LEVEL = 0.01


def spectrum(model: FilterModel) -> "Figure":
    psd, grid = model.psd, model.observation.grid
    shown = (psd.k > 0) & (psd.k <= 0.6 / grid.size)
    k, power, noise = psd.k[shown], psd.power[shown], psd.noise_power[shown]
    template = np.sqrt(template_power(model.psf, grid, k))
    images = [
        draw
        for draw, has in ((_level, psd.cirrus), (_directions, psd.anisotropy))
        if has is not None
    ]
    figure = style.fixed_figure(4.75 * (2 + len(images)), 3.6, 2 + len(images))
    left, right, *more = figure.subplots(1, 2 + len(images))
    right.sharex(left)
    for draw, axes in zip(images, more, strict=True):
        draw(axes, model)
    left.loglog(
        k,
        power,
        color=style.BLUE,
        label="Instrument" if psd.sky_power is not None else "Used by the filter",
    )
    if not np.allclose(power, noise):
        left.loglog(k, noise, "--", color=style.ORANGE, label=f"Measured from the {psd.origin}")
        left.legend(frameon=False)
        left.set_ylim(bottom=max(noise.min(), 1e-3 * power.min()) / 1.5)
    if psd.sky_power is not None:
        sky = psd.sky_power[shown]
        left.loglog(k, sky, color=style.GREEN, label="Sky, against the deep pixels")
        if psd.cirrus:
            left.loglog(k, psd.cirrus.power[shown], color=style.RED, label="Uneven sky, at level 1")
        left.legend(frameon=False)
        left.set_ylim(power.min() / 5, 2 * max(sky.max(), power.max()))
        power = power + sky
    left.set(ylabel="Power of the whitened noise, V²", title="Noise spectrum")
    right.plot(k, template / template.max(), "--", color=style.ORANGE, label="Template")
    right.plot(
        k,
        template / power / (template / power).max(),
        color=style.BLUE,
        label="Filter: template / V²",
    )
    right.set(ylabel="Amplitude, relative to its peak", title="The filter's shape", ylim=(0, 1.3))
    for axes in (left, right):
        axes.set_xlabel("Spatial frequency [cycles per arcsec]")
    right.legend(frameon=False, ncols=2, loc="upper center")
    style.plain_decades(left.xaxis, left.yaxis)
    return figure


def _level(axes: "Axes", model: FilterModel) -> None:
    cirrus = model.psd.cirrus
    assert cirrus
    seen = thinned(model.observation.fraction, cirrus.side) > 0
    level = np.where(seen, np.maximum(cirrus.level, _FAINTEST_LEVEL), np.nan)
    rows, columns = model.observation.data.shape
    _show(axes, level, (0, columns, 0, rows))
    axes.set(title="Sky level, over the quiet noise", xlabel="x [pixels]", ylabel="y [pixels]")


def _directions(axes: "Axes", model: FilterModel) -> None:
    assert model.psd.anisotropy is not None
    _show(axes, np.fft.fftshift(model.psd.anisotropy), (-0.5, 0.5, -0.5, 0.5))
    axes.set(
        title="Noise, over its mean in all directions",
        xlabel="Cycles per pixel in x",
        ylabel="In y",
    )


def _show(axes: "Axes", image: Floats, extent: tuple[float, float, float, float]) -> None:
    shown = axes.imshow(image, style.SEQUENTIAL, "log", origin="lower", extent=extent)
    axes.figure.colorbar(shown, ax=axes, format="{x:g}")


def profile(model: FilterModel) -> "Figure":
    kernels, grid = kernels_of(model), model.observation.grid
    fwhm = kernels.beam.fwhm * grid.size
    radius = np.linspace(0, 4 * fwhm, 200)

    def averaged(stamp: Floats) -> Floats:
        middle = (stamp.shape[1] // 2, stamp.shape[0] // 2)
        return angular_average(stamp, grid, middle, radius, fwhm / 12)

    figure = style.fixed_figure(5.5, 3.6)
    axes = figure.subplots()
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    before, after = model.psf.image, kernels.response
    axes.plot(radius, averaged(before), "--", color=style.ORANGE, label="Before filtering")
    axes.plot(
        radius,
        averaged(after) / kernels.uniform_denominator,
        color=style.BLUE,
        label="After filtering",
    )
    axes.set(xlim=(0, 4 * fwhm), xlabel="Radius [arcsec]", ylabel="Response to a unit source")
    axes.set_title(f"Template ({model.psf.origin}), FWHM {fwhm:.3g}″", parse_math=False)
    axes.legend(frameon=False)
    return figure
