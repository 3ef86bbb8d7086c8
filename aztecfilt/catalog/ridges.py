"""Entries that lie on a ridge, such as a scan stripe, which no isotropic noise model describes."""

import numpy as np
from scipy.special import ndtr

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import WORST_MISFIT, wings
from aztecfilt.fitting.neighbours import near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import bilinear

_NEAREST = 1.2  # FWHM from an entry at which a line through it starts, on both sides
_FURTHEST = 4.0  # FWHM at which the line ends
_SAMPLES = 6  # on each side
_DIRECTIONS = 24  # The lines are then half a FWHM apart at the far end.
# Over a line's six beams, the median S/N of noise scatters by 0.5. This is 4.5 times that.
_RIDGE_SNR = 2.2
# A confused sky scatters by more, so a ridge must also be this many σ above the map's own lines.
_RIDGE_SIGMAS = 4.5
_PLACES = 1000  # random places at which those lines are measured
_THIN = 3.0  # A Gaussian this many times as long as it is wide is itself a piece of a ridge.
_ACROSS = 0.6  # FWHM. A source this near a ridge's line is a piece of it.


def on_ridge(fit: Fit, resolved: Mask) -> Mask:
    """Whether the S/N stays high along some line through each source."""
    scene = fit.scene
    sources = fit.sources
    steps = np.linspace(_NEAREST, _FURTHEST, _SAMPLES)
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    directions = turns / scene.beam.distance(turns.real, turns.imag)
    lines = np.outer(directions, [*-steps, *steps])
    # A bright source's own misfit is no ridge.
    misfit = _RIDGE_SNR * WORST_MISFIT * fit.snr * wings(steps.mean())
    minor, major = principal_variances(scene.beam.relative(sources.extent)).T
    thin = resolved & (1 + major > _THIN**2 * (1 + minor))

    def judged(snr: Floats, least: float) -> tuple[Floats, Floats, Mask]:
        """The S/N along each source's lines, its median on each, and which sources have a ridge."""
        along = _along(snr, sources.x, sources.y, lines)
        medians = np.median(along, axis=2)
        return along, medians, thin | (medians.max(axis=1) > np.hypot(least, misfit))

    snr = _restored(fit, 2 * _RIDGE_SNR)
    least = _RIDGE_SNR
    along, medians, high = judged(snr, least)
    # The sky can only raise the threshold, so it is measured only if some line passes the noise's.
    if high.any() and (by_chance := _chance_threshold(snr, scene.searched, lines)) > least:
        snr = _restored(fit, 2 * by_chance)
        least = max(least, _chance_threshold(snr, scene.searched, lines))
        along, medians, high = judged(snr, least)
    if not high.any():
        return high
    # At a stripe's end, half of a source's line is empty. So the lines of the sources that were
    # found are followed outwards, to any source whose line in that direction is high on one side.
    half_high = np.median(np.split(along, 2, axis=2), axis=3).max(axis=0) > least / 2
    turn = medians.argmax(axis=1)
    reach = _FURTHEST + np.sqrt(major.clip(0)) / 2
    found = np.flatnonzero(high)
    steps = np.linspace(-1, 1, 4 * _SAMPLES)
    while len(found):
        lines = np.outer(directions[turn[found]] * reach[found], steps)
        places = (lines + (sources.x + 1j * sources.y)[found, None]).ravel()
        place, other, _ = near(places.real, places.imag, sources.x, sources.y, scene.beam, _ACROSS)
        followed = turn[found[place // len(steps)]]
        joins = ~high[other] & half_high[other, followed]
        turn[other[joins]] = followed[joins]
        high[other[joins]] = True
        found = np.unique(other[joins])
    return high


def _restored(fit: Fit, highest: float) -> Floats:
    """The residual's S/N with the sources put back, since a stripe is fitted as a chain of them.

    They go back without their rings, and no higher than is needed to count.
    """
    scene = fit.scene
    sources = fit.sources
    height = sources.sign * np.minimum(fit.snr, highest)
    # Only a Gaussian's length beyond its width goes back, since a round one is no ridge.
    minor, major = principal_variances(scene.beam.relative(sources.extent)).T
    length = sources.extent - minor[:, None] * scene.beam.extent
    peaks = height * np.sqrt(1 + major - minor)
    impulses = scene.impulses(Sources.at(sources.x, sources.y, peaks, length))
    return fit.residual_snr + fft.correlate(impulses, scene.beam.gaussian())


def _along(snr: Floats, x: Floats, y: Floats, lines: Floats) -> Floats:
    """The S/N as [place, direction, sample], for `lines` of complex offsets from each place."""
    return bilinear(snr, np.add.outer(x, lines.real), np.add.outer(y, lines.imag))


def _around_pixels(snr: Floats, x: Integers, y: Integers, lines: Floats) -> Floats:
    """`_along` for whole pixels, which all share their interpolation's weights."""
    reach = int(np.abs(lines).max()) + 2
    padded = np.pad(snr, reach, "edge")
    column, right = np.divmod(lines.real + reach, 1)
    row, up = np.divmod(lines.imag + reach, 1)
    width = padded.shape[1]
    flat = padded.ravel()
    at = np.add.outer(y * width + x, (row * width + column).astype(int))
    right = right.astype(snr.dtype)
    up = up.astype(snr.dtype)
    below = flat.take(at) * (1 - right) + flat[1:].take(at) * right
    above = flat[width:].take(at) * (1 - right) + flat[width + 1 :].take(at) * right
    return below + up * (above - below)


def _chance_threshold(snr: Floats, searched: Mask, lines: Floats) -> float:
    """The median S/N that a line anywhere on the map reaches by chance, at `_RIDGE_SIGMAS`.

    It is the median over the directions, since stripes spoil only a few of them.
    """
    places = np.flatnonzero(searched)
    if not len(places):
        return 0.0
    y, x = np.divmod(np.random.default_rng(0).choice(places, _PLACES), searched.shape[1])
    medians = np.median(_around_pixels(snr, x, y, lines), axis=2)
    # Sources skew the tail, which a parabola through three quantiles follows outwards.
    sigmas = np.array([-2, 0, 2])
    quantiles = np.median(np.quantile(medians, ndtr(sigmas), axis=0), axis=1)
    return float(np.polyval(np.polyfit(sigmas, quantiles, 2), _RIDGE_SIGMAS))
