"""Entries that lie on a ridge, such as a scan stripe, which no isotropic noise model describes."""

import numpy as np

from aztecfilt.detection.significance import WORST_MISFIT, wings
from aztecfilt.filtering import fft
from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Mask

# A line through an entry is sampled between these distances on both sides, in FWHM.
_NEAREST, _FURTHEST, _SAMPLES = 1.2, 4.0, 6
_DIRECTIONS = 24  # half a FWHM apart at the far end
# Over those six beams, the median S/N of noise scatters by 0.5. This is 4.5 times that.
_RIDGE_SNR = 2.2
_THIN = 3.0  # A Gaussian this many times as long as it is wide is itself a piece of a ridge.
_ACROSS = 0.6  # FWHM; a source this near a ridge's line is a piece of it


def on_ridge(fit: Fit) -> Mask:
    """Whether the S/N stays high along some line through each source.

    A stripe is fitted as a chain of sources, so those are put back first. They go back without
    their rings, and no higher than is needed to count.
    """
    scene, sources = fit.scene, fit.sources
    height = sources.sign * np.minimum(fit.snr, 2 * _RIDGE_SNR)
    # Only a Gaussian's length beyond its width goes back, since a round one is no ridge.
    minor, major = principal_variances(scene.beam.relative(sources.extent)).T
    length = sources.extent - minor[:, None] * scene.beam.extent
    impulses = scene.impulses(
        Sources.at(sources.x, sources.y, height * np.sqrt(1 + major - minor), length)
    )
    snr = fit.residual_snr + fft.correlate(impulses, scene.beam.gaussian())
    steps = np.linspace(_NEAREST, _FURTHEST, _SAMPLES)
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    directions = turns / scene.beam.distance(turns.real, turns.imag)
    line = np.outer(directions, [*-steps, *steps])
    along = bilinear(snr, np.add.outer(sources.x, line.real), np.add.outer(sources.y, line.imag))
    # A bright source's own misfit is no ridge.
    misfit = WORST_MISFIT * fit.snr * wings(steps.mean())
    medians = np.median(along, axis=2)
    high = medians.max(axis=1) > _RIDGE_SNR * np.hypot(1, misfit)
    high |= 1 + major > _THIN**2 * (1 + minor)
    # At a stripe's ends half of the line is empty, so the others' lines are followed outwards.
    direction, reach = directions[medians.argmax(axis=1)], _FURTHEST + np.sqrt(major.clip(0)) / 2
    found = np.flatnonzero(high)
    while len(found):
        lines = np.outer(direction[found] * reach[found], np.linspace(-1, 1, 4 * _SAMPLES))
        places = (lines + (sources.x + 1j * sources.y)[found, None]).ravel()
        place, other, _ = near(places.real, places.imag, sources.x, sources.y, scene.beam, _ACROSS)
        place, other = place[~high[other]], other[~high[other]]
        direction[other], high[other] = direction[found[place // lines.shape[1]]], True
        found = np.unique(other)
    return high
