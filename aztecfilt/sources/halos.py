"""The part of a bright source's misfit that is the same all round it.

An error beam or an envelope leaves rings, which would hide a neighbour or bias its flux. The median
on each ring takes them out, and is blind to the neighbour itself.
"""

from dataclasses import replace

import numpy as np

from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.geometry import FWHM_PER_SIGMA, as_matrices
from aztecfilt.model.images import Box, Floats, Mask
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
    circles = np.array([np.outer(_RADII, part) for part in (_TURNS.real, _TURNS.imag)])
    for index in bright[np.argsort(-found.snr[bright])]:
        x, y, extent = found.sources.x[index], found.sources.y[index], found.sources.extent[index]
        axes = FWHM_PER_SIGMA * np.linalg.cholesky(as_matrices(beam.extent + extent))
        dx, dy = np.tensordot(axes, circles, 1)
        # NaN sorts last, and a ring that is wholly NaN has no halo.
        rings = np.sort(bilinear(snr, x + dx, y + dy), axis=1)
        profile = np.nan_to_num(rings[range(len(rings)), np.isfinite(rings).sum(axis=1) // 2])
        limit = WORST_MISFIT * found.snr[index] * wings(_RADII)
        profile = profile.clip(-limit, limit) * np.minimum(_RADII[::-1], 1)
        if np.abs(profile).max() < _REAL_HALO_SNR:
            continue
        box = Box(
            int(y + dy.min()), int(y + dy.max()) + 1, int(x + dx.min()), int(x + dx.max()) + 1
        )
        box = box.clipped(snr.shape)
        rows, columns = np.ogrid[box.slices]
        halo = np.interp(beam.widened_distance(columns - x, rows - y, extent), _RADII, profile)
        snr[box.slices] -= halo
        halos[box.slices] += halo * scene.searched[box.slices] / scene.gain_everywhere[box.slices]
    if not halos.any():
        return found
    return Extraction(replace(scene, halos=halos), found.sources, found.residual - halos)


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
