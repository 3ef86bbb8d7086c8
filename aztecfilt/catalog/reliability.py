"""How likely each entry is to be noise."""

import math

import numpy as np
from scipy.optimize import isotonic_regression

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.images import Floats
from aztecfilt.model.records import NoisePeaks
from aztecfilt.numerics.interpolation import derivatives
from aztecfilt.reduction.peak_counts import SNR_EDGES, coverage_bin

_PRIOR_PEAKS = 20.0  # The theory has the weight of this many counted peaks.
_SNR = np.arange(0.0, 40.0, 0.02)  # the grid of S/N. Beyond its end, no peak is noise.
# A count replaces the theory outright if it exceeds it by this many σ,
_SURE_SIGMAS = 4
# plus this many peaks.
_SURE_PEAKS = 2
# However few were counted, noise is taken to give this share of the theory's peaks.
_LEAST_SHARE = 0.2
# The S/N of real sources is modelled as a sum of Gaussian bumps at these centres, √2 apart.
_BUMPS = np.array([3.5, 5.0, 7.0, 10.0, 14.0, 20.0, 28.0])[:, None]
_BUMP_WIDTH = 0.2  # σ as a share of the centre, which makes the bumps overlap
_PRIOR_SOURCES = 0.05  # Any field may hold this many sources in a bump, however empty it looks.
# This many sources are taken off each bump, so that a chance excess of noise is no population.
_PENALTY = 0.5
_FIT_STEPS = 200  # of expectation-maximization, which settles slowly where bumps overlap


def sharpness_of(kernels: Kernels) -> float:
    """The curvature of the S/N map's correlation at its peak, per pixel²."""
    middle = np.full(1, kernels.response.shape[0] // 2, float)
    bends = derivatives(kernels.response, middle, middle, 2)[0] / kernels.uniform_denominator
    return math.sqrt(bends[0, 2] * bends[2, 0] - bends[1, 1] ** 2)


def gaussian_peaks(sharpness: float, snr: Floats) -> Floats:
    """Peaks per pixel and unit S/N in a Gaussian field, for S/N of 2 and more.

    This is the density of the Euler characteristic (Adler 1981), which high peaks dominate.
    """
    snr = np.maximum(snr, math.sqrt(3))  # Below its own maximum the formula undercounts.
    return sharpness * (2 * np.pi) ** -1.5 * (snr**2 - 1) * np.exp(-(snr**2) / 2)


def noise_density(sharpness: float, counted: NoisePeaks, areas: Floats, lowest: float) -> Floats:
    """Noise peaks per pixel and unit S/N on `_SNR`: the theory, scaled to follow the counts.

    `areas` holds the pixels in each bin of coverage, and `lowest` is the coverage cut.
    """
    theory = gaussian_peaks(sharpness, _SNR)
    bins = slice(int(coverage_bin(np.array(lowest))), None)
    above = np.cumsum(theory[::-1])[::-1] * (_SNR[1] - _SNR[0]) - theory * (_SNR[1] - _SNR[0]) / 2
    expected = np.interp(SNR_EDGES, _SNR, above) * areas[bins].sum() * counted.maps
    seen = np.cumsum(counted.counts[bins].sum(axis=0)[::-1])[::-1]
    # The ratio of counts to theory at each S/N starts from that at the S/N below, so it stays
    # constant where the counts run out.
    ratios = [1.0]
    for number, predicted in zip(seen, expected, strict=True):
        guess = ratios[-1] * predicted
        sure = guess + _SURE_SIGMAS * math.sqrt(guess) + _SURE_PEAKS
        prior = _PRIOR_PEAKS if number < sure else guess + 1e-12
        ratios.append(ratios[-1] * (number + prior) / (guess + prior))
    corrected = above * np.exp(np.interp(_SNR, SNR_EDGES, np.log(ratios[1:])))
    from_counts = -np.gradient(np.minimum.accumulate(corrected), _SNR)
    density = np.maximum(from_counts, _LEAST_SHARE * theory)
    # A few counted outliers would each make a bump, with next to nothing between them.
    return _falling(density)


def _falling(values: Floats) -> Floats:
    """The nearest sequence that never rises. It has the same sum."""
    return isotonic_regression(values, increasing=False).x


def false_probability(snr: Floats, noise: Floats, lowest: float) -> Floats:
    """Noise peaks over all peaks at each S/N, for a list that is complete above `lowest`.

    `noise` is the expected number of noise peaks per unit S/N. That of real sources is fitted to
    the list itself, as a sum of broad bumps seen through unit noise.
    """
    if not len(snr):
        return np.empty(0)
    bumps = np.exp(-0.5 * ((_SNR - _BUMPS) / np.hypot(1, _BUMP_WIDTH * _BUMPS)) ** 2)
    bumps /= np.maximum((bumps * (lowest <= _SNR)).sum(axis=1, keepdims=True) * _SNR[1], 1e-300)
    at = np.minimum(snr, _SNR[-1])
    shapes = np.array([np.interp(at, _SNR, bump) for bump in bumps])
    of_noise = np.interp(at, _SNR, noise)
    prior = _PRIOR_SOURCES * shapes[1:].sum(axis=0) + 1e-300
    numbers = np.full(len(_BUMPS), len(snr) / len(_BUMPS))
    for _ in range(_FIT_STEPS):
        assigned = numbers * (shapes / (of_noise + prior + numbers @ shapes)).sum(axis=1)
        numbers = np.maximum(assigned - _PENALTY, 0)
    order = np.argsort(snr)
    probability = of_noise / (of_noise + prior + numbers @ shapes)
    probability[order] = _falling(probability[order])
    return probability


def number_above(noise: Floats, threshold: float) -> float:
    """The expected number of noise peaks above a threshold, from their number per unit S/N."""
    above = (np.cumsum(noise[::-1])[::-1] - noise / 2) * _SNR[1]
    return float(np.interp(threshold, _SNR, above))
