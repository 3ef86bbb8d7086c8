"""Taking each epoch's gain, pointing and zero level out of its change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.coadding.matching import LARGEST_SCALE, LEAST_SNR, MOST_SOURCES
from aztecfilt.epochs.differences import Difference
from aztecfilt.epochs.gains import Gains, fit_gains, mean_gain
from aztecfilt.epochs.pointing import fit_offset, moved_by, slopes
from aztecfilt.filtering.zero_level import fit_level
from aztecfilt.fitting.misfit import BEAM_ERROR
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.runtime.planes import read

_MOST_PEAKS = 10 * MOST_SOURCES  # so that enough are left beside those of any streaks
# An epoch whose gain is not so many σ above 0, but as many below 1, does not show the field.
_SEEN_SIGMAS = 3


def calibrators(sky: Floats, weight: Floats) -> Sources:
    """The peaks of the filtered steady sky, whether they are sources or blends, brightest first."""
    x, y, snr = find_peaks(sky * np.sqrt(weight), LEAST_SNR)
    brightest = np.argsort(-snr)[:_MOST_PEAKS]
    return Sources.at(x[brightest], y[brightest])


def gains_of(differences: Sequence[Difference], places: Sources, is_trusted: bool) -> Gains:
    """Relative to the steady sky as it stands. A gain is the same at any pixel of a source."""
    flux, variance, steady = np.zeros((3, len(differences), len(places)))
    variance[:] = np.inf
    for row, each in enumerate(differences):
        y, x = places.shifted(-each.box.x0, -each.box.y0).pixels
        height, width = each.box.shape
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        at = y[inside], x[inside]
        own_variance = read(each.noise.variance)
        change = _less_level(read(each.change), own_variance, each)
        steady[row, inside] = _less_level(read(each.sky), own_variance, each)[at]
        flux[row, inside] = change[at] + steady[row, inside]
        variance[row, inside] = own_variance[at]
    used = np.flatnonzero(_is_in_most(flux, variance, steady))[:MOST_SOURCES]
    return fit_gains(flux[:, used], variance[:, used], steady[:, used], is_trusted)


def _is_in_most(flux: Floats, variance: Floats, steady: Floats) -> Mask:
    """A streak or a flare in one epoch makes peaks in the steady sky that the others lack."""
    is_known = np.isfinite(variance)
    shows = is_known & (flux > steady / LARGEST_SCALE)
    return np.asarray(2 * shows.sum(axis=0) > is_known.sum(axis=0))


def shows_the_field(gains: Gains) -> Mask:
    margin = _SEEN_SIGMAS * gains.error
    return (gains.gain > margin) | ((gains.gain + margin > 1) & (gains.gain > 0))


def on_usual_scale(gains: Gains) -> tuple[Gains, float]:
    """Relative to their mean, and that mean against the steady sky."""
    good = shows_the_field(gains)
    usual = mean_gain(gains.gain[good], gains.error[good]) if good.any() else 1.0
    return replace(gains, gain=gains.gain / usual, error=gains.error / usual), usual


@dataclass(frozen=True, eq=False)
class Corrected:
    """An epoch's `change` once it is calibrated, and the (x, y) `offset` that was taken out."""

    change: Floats
    offset: Floats


def corrected(
    difference: Difference, gain: float, flux_error: float, usual: float, sloping: Mask
) -> Corrected:
    """`usual` scales the steady sky. The pointing is fitted where that is `sloping`."""
    sky = read(difference.sky)
    variance = read(difference.noise.variance) / np.float32(gain**2)
    change = (read(difference.change) + sky) / np.float32(gain) - np.float32(usual) * sky
    change = _less_level(change, variance, difference)
    sky_slopes = slopes(np.float32(usual) * sky)
    beam = difference.epoch.psf.shape
    # The brightest source must not fix the pointing more finely than its shape is known.
    allowed = variance + (flux_error * usual * sky) ** 2
    allowed += (BEAM_ERROR * beam.fwhm) ** 2 * np.square(sky_slopes).sum(axis=0)
    offset = fit_offset(change, allowed, sky_slopes, sloping & np.isfinite(variance), beam)
    if offset.any():
        change -= moved_by(offset, sky_slopes)
    return Corrected(change, offset)


def _less_level(flux: Floats, variance: Floats, difference: Difference) -> Floats:
    per_level = read(difference.noise.per_level)
    root = 1 / np.sqrt(variance)
    level = fit_level(per_level * root, flux * root, root > 0)
    return flux - np.float32(level.value) * per_level
