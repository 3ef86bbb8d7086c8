"""What is left of an epoch's pointing error, from the slopes of the steady sky in its change."""

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.robust import HUBER_CORNER, HUBER_STEPS, some_of

_SLOPE = np.array([1, -8, 0, 8, -1]) / 12  # good to a few per cent at three pixels a beam
_LARGEST = 0.15  # FWHM, 1σ. Larger errors were taken out when the maps were regridded.
_MOST_PIXELS = 30_000


def slopes(image: Floats) -> Floats:
    """[(along x, along y), row, column]"""
    return np.array([ndimage.correlate1d(image, _SLOPE, axis, mode="nearest") for axis in (1, 0)])


def fit_offset(
    change: Floats, variance: Floats, sky_slopes: Floats, usable: Mask, beam: BeamShape
) -> Floats:
    """The (x, y) by which the epoch's sources lie off the steady sky's, in pixels."""
    pixels = some_of(usable, _MOST_PIXELS)
    if not len(pixels):
        return np.zeros(2)
    error = np.sqrt(variance.take(pixels))
    design = -np.column_stack([each.take(pixels) / error for each in sky_slopes]).astype(float)
    snr = change.take(pixels) / error
    # A filtered map has one independent value in each beam's area.
    worth = np.count_nonzero(usable) / len(pixels) / beam.area
    prior = np.eye(2) / (_LARGEST * beam.fwhm) ** 2
    offset = np.zeros(2)
    trust = np.full(len(snr), worth)
    for _ in range(HUBER_STEPS):
        weighted = design.T * trust
        offset = np.linalg.solve(weighted @ design + prior, weighted @ snr)
        trust = worth / np.maximum(np.abs(snr - design @ offset) / HUBER_CORNER, 1)
    return offset


def moved_by(offset: Floats, sky_slopes: Floats) -> Floats:
    """What moving the sky by this offset adds to it, to second order."""
    step = offset.astype(sky_slopes.dtype)
    along = np.tensordot(step, sky_slopes, 1)
    return np.tensordot(step, slopes(along), 1) / 2 - along
