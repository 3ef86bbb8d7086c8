"""Entries that lie on a ridge, such as a scan stripe, which no isotropic noise model describes."""

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Mask
from aztecfilt.sources.allowance import WORST_MISFIT, wings
from aztecfilt.sources.components import Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.neighbours import groups, source_pairs

# A line through an entry is sampled between these distances on both sides, in FWHM.
_NEAREST, _FURTHEST, _SAMPLES = 1.2, 4.0, 6
_DIRECTIONS = 24  # half a FWHM apart at the far end
# Over those six beams, the median S/N of noise scatters by 0.5. This is 4.5 times that.
_RIDGE_SNR = 2.2
_THIN = 3.0  # A Gaussian this many times as long as it is wide is itself a piece of a ridge.
_CHAIN_LINK = 1.7  # FWHM; a stripe is fitted as points about one and a half beams apart


def on_ridge(found: Extraction) -> Mask:
    """Whether the S/N stays high along some line through each source.

    A stripe is fitted as a chain of sources, so those are put back first. They go back without
    their rings, and no higher than is needed to count.
    """
    scene, sources = found.scene, found.sources
    height = sources.sign * np.minimum(scene.snr(sources), 2 * _RIDGE_SNR)
    # Only a Gaussian's length beyond its width goes back, since a round one is no ridge.
    minor, major = principal_variances(scene.beam.relative(sources.extent)).T
    length = sources.extent - minor[:, None] * scene.beam.extent
    impulses = scene.impulses(
        Sources(sources.x, sources.y, height * np.sqrt(1 + major - minor), length)
    )
    snr = found.residual_snr + fft.correlate(impulses, scene.beam.gaussian())
    steps = np.linspace(_NEAREST, _FURTHEST, _SAMPLES)
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    line = np.outer(turns / scene.beam.distance(turns.real, turns.imag), [*-steps, *steps])
    along = bilinear(snr, np.add.outer(sources.x, line.real), np.add.outer(sources.y, line.imag))
    # A bright source's own misfit is no ridge.
    misfit = WORST_MISFIT * found.snr * wings(steps.mean())
    high = np.median(along, axis=2).max(axis=1) > _RIDGE_SNR * np.hypot(1, misfit)
    high |= 1 + major > _THIN**2 * (1 + minor)
    # At a stripe's ends half of the line is empty, so its chain is followed outwards.
    this, other, _ = source_pairs(sources, scene.beam, _CHAIN_LINK)
    for members in groups(len(sources), this, other):
        high[members] = high[members].any()
    return high
