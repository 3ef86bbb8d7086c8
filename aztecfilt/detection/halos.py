"""The round part of what a very bright source leaves, such as the beam's error pattern.

Its rings could hide a real neighbour, pass for one, or bias its flux. The median on each ring takes
them out, and is blind to the neighbour itself.
"""

from dataclasses import replace

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import (
    BEAM_ERROR,
    CHANCE_SQUARE,
    WORST_MISFIT,
    mean_square,
    on_circles,
    wings,
)
from aztecfilt.model.geometry import FWHM_PER_SIGMA
from aztecfilt.model.images import Box, Floats, Integers, Mask, Transform

_RADII = np.linspace(0, 5, 31)  # in the source's FWHM: fine enough to follow ρ's rings
_SCREENED_RADII = (1.0, 2.0)  # in the source's FWHM: the circles of a first, quick test
_DIRECTIONS: Transform = np.exp(2j * np.pi * np.arange(24) / 24)
# Noise gives the median on a ring an rms of about a half, so a halo this high is real.
_REAL_HALO_SNR = 2.5


def has_halo(fit: Fit) -> Mask:
    """The sources so bright that the beam's error is above the noise."""
    return fit.snr * BEAM_ERROR > 1


def without_halos(fit: Fit) -> tuple[Fit, Floats | None]:
    """The fit less any halos in its residual, and their map, which `with_halos` puts back."""
    halos = _halos_in(fit)
    return (fit if halos is None else replace(fit, residual=fit.residual - halos)), halos


def with_halos(fit: Fit, halos: Floats | None) -> Fit:
    return fit if halos is None else replace(fit, residual=fit.residual + halos)


def _halos_in(fit: Fit) -> Floats | None:
    """The halos' part of the residual, or None if no source shows one."""
    scene = fit.scene
    beam = scene.beam
    bright = np.flatnonzero(has_halo(fit))
    # Most bright sources have none, which a few circles show far sooner than a whole profile does.
    squares = [mean_square(fit, has_halo(fit), radius) for radius in _SCREENED_RADII]
    bright = bright[np.max(squares, axis=0) > CHANCE_SQUARE]
    if not len(bright):
        return None
    snr = np.where(scene.searched, fit.residual_snr, np.nan)
    halos = np.zeros_like(fit.residual)
    bright = bright[_profiles(snr, fit, bright).any(axis=1)]
    for index in bright[np.argsort(-fit.snr[bright])]:
        # The profile is measured again, since a brighter neighbour's halo may now be subtracted.
        profile = _profiles(snr, fit, index[None])[0]
        x = fit.sources.x[index]
        y = fit.sources.y[index]
        extent = fit.sources.extent[index]
        dx, dy = _RADII[-1] * FWHM_PER_SIGMA * np.sqrt((beam.extent + extent)[::2])
        box = Box(int(y - dy), int(y + dy) + 1, int(x - dx), int(x + dx) + 1).clipped(snr.shape)
        rows, columns = np.ogrid[box.slices]
        halo = np.interp(beam.widened_distance(columns - x, rows - y, extent), _RADII, profile)
        snr[box.slices] -= halo
        halos[box.slices] += halo * scene.searched[box.slices] / scene.gain_everywhere[box.slices]
    return halos if len(bright) else None


def _profiles(snr: Floats, fit: Fit, which: Integers) -> Floats:
    """[source, radius]: the median S/N on each ring, or zeros for a source that shows no halo."""
    values = on_circles(snr, fit, fit.sources[which], np.outer(_RADII, _DIRECTIONS).ravel())
    # NaN sorts last, and a ring that is wholly NaN has no halo.
    values = np.sort(values.reshape(len(which), len(_RADII), len(_DIRECTIONS)))
    count = np.isfinite(values).sum(axis=2, keepdims=True)
    middle = np.concatenate([count - 1, count], axis=2) // 2
    profiles = np.nan_to_num(np.take_along_axis(values, middle, 2).mean(axis=2))
    # A halo is no higher than the worst misfit of its source, and fades out in the last FWHM.
    limit = WORST_MISFIT * np.outer(fit.snr[which], wings(_RADII))
    profiles = profiles.clip(-limit, limit) * np.minimum(_RADII[::-1], 1)
    return profiles * (np.abs(profiles).max(axis=1, keepdims=True) >= _REAL_HALO_SNR)
