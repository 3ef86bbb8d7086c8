"""The part of a bright source's misfit that is the same all round it.

An error beam or an envelope leaves rings, which would hide a neighbour or bias its flux. The median
on each ring takes them out, and is blind to the neighbour itself.
"""

from dataclasses import replace

import numpy as np

from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.geometry import FWHM_PER_SIGMA, as_matrices
from aztecfilt.model.images import Box, Floats, Integers, Mask
from aztecfilt.sources.allowance import BEAM_ERROR, WORST_MISFIT, wings
from aztecfilt.sources.extraction import Extraction

_RADII = np.linspace(0, 5, 31)  # in the source's FWHM: fine enough to follow ρ's rings
_TURNS = np.exp(2j * np.pi * np.arange(24) / 24)
# Noise gives the median on a ring an rms of about a half, so a halo this high is real.
_REAL_HALO_SNR = 2.5


def has_halo(found: Extraction) -> Mask:
    """The sources so bright that the beam's error is above the noise."""
    return found.snr * BEAM_ERROR > 1


def without_halos(found: Extraction) -> Extraction:
    """With the halos measured anew, and left out of the residual from here on."""
    found = with_halos(found)
    scene, beam = found.scene, found.scene.beam
    bright = np.flatnonzero(has_halo(found))
    if not len(bright):
        return found
    snr, halos = np.where(scene.searched, found.residual_snr, np.nan), np.zeros_like(found.residual)
    bright = bright[_profiles(snr, found, bright).any(axis=1)]
    for index in bright[np.argsort(-found.snr[bright])]:
        # Measured again, since a brighter neighbour's halo may have gone from under it.
        if not (profile := _profiles(snr, found, index[None])[0]).any():
            continue
        x, y, extent = found.sources.x[index], found.sources.y[index], found.sources.extent[index]
        dx, dy = _RADII[-1] * FWHM_PER_SIGMA * np.sqrt((beam.extent + extent)[::2])
        box = Box(int(y - dy), int(y + dy) + 1, int(x - dx), int(x + dx) + 1).clipped(snr.shape)
        rows, columns = np.ogrid[box.slices]
        halo = np.interp(beam.widened_distance(columns - x, rows - y, extent), _RADII, profile)
        snr[box.slices] -= halo
        halos[box.slices] += halo * scene.searched[box.slices] / scene.gain_everywhere[box.slices]
    if not halos.any():
        return found
    return Extraction(replace(scene, halos=halos), found.sources, found.residual - halos)


def _profiles(snr: Floats, found: Extraction, which: Integers) -> Floats:
    """[source, radius]: the median S/N on each ring, or zeros for a source that shows no halo."""
    sources, circles = found.sources[which], np.outer(_RADII, _TURNS).ravel()
    covariance = as_matrices(found.scene.beam.extent + sources.extent)
    rings = FWHM_PER_SIGMA * np.linalg.cholesky(covariance) @ [circles.real, circles.imag]
    values = bilinear(snr, sources.x[:, None] + rings[:, 0], sources.y[:, None] + rings[:, 1])
    # NaN sorts last, and a ring that is wholly NaN has no halo.
    values = np.sort(values.reshape(len(which), len(_RADII), len(_TURNS)))
    middle = np.isfinite(values).sum(axis=2, keepdims=True) // 2
    profiles = np.nan_to_num(np.take_along_axis(values, middle, 2)[:, :, 0])
    limit = WORST_MISFIT * np.outer(found.snr[which], wings(_RADII))
    profiles = profiles.clip(-limit, limit) * np.minimum(_RADII[::-1], 1)
    return profiles * (np.abs(profiles).max(axis=1, keepdims=True) >= _REAL_HALO_SNR)


def with_halos(found: Extraction) -> Extraction:
    """The residual of the sources' models alone."""
    if (halos := found.scene.halos) is None:
        return found
    return Extraction(replace(found.scene, halos=None), found.sources, found.residual + halos)


def halo_variance(found: Extraction) -> Floats:
    """What each source's S/N may be off by: the halo taken from under it, up to the noise's rms."""
    scene, sources = found.scene, found.sources
    if scene.halos is None:
        return np.zeros(len(sources))
    height = bilinear(scene.halos * scene.gain_everywhere, sources.x, sources.y)
    return np.minimum(height**2, 1) * ~has_halo(found)
