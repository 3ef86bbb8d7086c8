"""A residual's spectrum in each of a few bands of coverage."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Mask
from aztecfilt.noise import periodogram
from aztecfilt.noise.evidence import NoiseMaps
from aztecfilt.numerics import fft
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.planes import bounds, read

LOWEST_MEASURED = 0.02  # the lowest coverage fraction whose noise is measured
# Coverage fractions, from the deepest band down. Each band spans a factor of two or three.
_BAND_EDGES = (np.inf, 0.45, 0.17, 0.06, LOWEST_MEASURED)
# A band needs this many beams that lie a beam or more inside it.
_FEWEST_BEAMS = 30
# Within a band, pixels count alike down to this share of its usual weight.
_FULL_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class Band:
    """The spectrum of the unwhitened map over `area` arcsec², trusted from `lowest` k upwards.

    `mean_variance` is the band's mean of 1/w.
    """

    k: Floats
    power: Floats
    mean_variance: float
    area: float
    lowest: float


def measure_bands(maps: NoiseMaps, most: int) -> list[Band]:
    """The spectra of the deepest bands that are wide enough to be measured, `most` at most.

    Bands are measured to be compared, so a lone one is returned only if `most` is 1.
    """
    observation = maps.observation
    beam = maps.psf.shape
    weight = read(observation.weight, observation.sample)
    fraction = read(observation.fraction, observation.sample)
    seen = fraction > 0
    stamp = beam.gaussian(2.0, reach=1.3)
    if fraction[seen].min(initial=np.inf) < _BAND_EDGES[1]:
        fraction = fft.smooth(fraction, stamp)
        fraction /= np.maximum(fft.smooth(seen.astype(np.float32), stamp), 1e-3)
    regions = (
        seen & maps.is_noise & (fraction < top) & (fraction >= low)
        for top, low in itertools.pairwise(_BAND_EDGES)
    )
    wide = list(itertools.islice((each for each in regions if _is_wide(each, beam)), most))
    if len(wide) < min(most, 2):
        return []
    residual = read(maps.residual, observation.sample)
    bands = shared(lambda region: _band(residual, weight, region, maps), wide)
    return bands if all(np.isfinite(band.power).all() for band in bands) else []


def _is_wide(region: Mask, beam: BeamShape) -> bool:
    needed = _FEWEST_BEAMS * beam.area
    if region.sum() < needed:
        return False
    inside = ndimage.uniform_filter(region, 2 * beam.pixels(1) + 1, np.float32) > 0.9
    return bool(inside.sum() >= needed)


def _band(residual: Floats, weight: Floats, region: Mask, maps: NoiseMaps) -> Band:
    grid = maps.observation.grid
    beam = maps.psf.shape
    full_weight = _FULL_WEIGHT * np.median(weight[region])
    window = periodogram.taper(region, beam)
    inner = bounds(window).slices
    weight = weight[inner]
    data = residual[inner]
    # The map is not whitened, since the scatter of the weights would spread a strong sky's power
    # to other k. The window only plays down the pixels of unusually low weight.
    window = window[inner] * np.sqrt(np.minimum(weight / full_weight, 1))
    share = window.astype(float) ** 2 / (window.astype(float) ** 2).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        zero_mean = [data - (data * share).sum()]
        k, power = periodogram.measure(zero_mean, window, grid, beam, maps.workspace)
    area = 1 / float((share**2).sum())
    # A strip's width is twice its area over the length of its two sides.
    sides = np.hypot(*np.gradient(window / window.max())).sum()
    width = 2 * area / max(sides, math.sqrt(area)) * grid.size
    mean_variance = float((share / np.maximum(weight, 1e-9)).sum())
    return Band(k, power, mean_variance, area * grid.area, 0.5 / width)
