"""The level of the sky that varies across a map, from the map's roughness.

At scale b and place x the mean square is B_b(x) + a(x) C_b, where the quiet noise gives B and the
cirrus's spectrum gives C. The level a is the one that is most likely, given the cells around x.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Cirrus, Psd
from aztecfilt.noise.roughness import SCALES, Roughness, transfers
from aztecfilt.numerics.robust import capped_variance
from aztecfilt.numerics.spectra import power_at

_NARROW, _WIDE = 3.5, 12.0  # σ of the windows, in cells
_CELLS_A_VALUE = 1.5  # at the finest scale, since neighbouring squares share their cells
_CHANCE = 2.0  # times the variance that it is expected to give
_CAP = 3.5  # σ. What is left of a source counts as no more than this.
_STEPS = 3
# Cirrus under this share of the quiet noise at the widest scale cannot be seen. Its largest scales
# would still pass a filter that knew nothing of it, so every place is taken to have so much.
_UNSEEN = 0.25
_REFERENCE = 4  # FWHM. At this wavelength, cirrus of level 1 has the power of the quiet noise.


def with_cirrus(
    quiet: Psd, power: Floats, roughness: Roughness, beam: BeamShape, grid: PixelGrid
) -> Psd:
    """`power` is the shape of the cirrus's spectrum, at the quiet one's `k`."""
    at = 1 / (_REFERENCE * beam.fwhm * grid.size)
    power = power * np.interp(at, quiet.k, quiet.total) / np.interp(at, quiet.k, power)
    sky = np.zeros_like(power) if quiet.sky_power is None else quiet.sky_power
    instrument, steady, cirrus = (
        _in_squares(quiet.k, each, roughness.side, grid) for each in (quiet.noise_power, sky, power)
    )
    variance = np.nan_to_num(roughness.variance, nan=1)
    base, is_quiet = instrument * variance + steady, roughness.quiet
    # The spectra have no scale of their own, so the quiet part sets that of each.
    scales = [_mean(each[is_quiet]) for each in roughness.squares / base]
    squares = roughness.squares / np.reshape(scales, (-1, 1, 1))
    # The level at which the widest scale's power doubles, where the map is deep.
    doubling = float(np.quantile(base[-1][roughness.known], 0.1) / cirrus[-1, 0, 0])
    level, unseen = _likeliest(squares, base, cirrus * doubling, roughness), _UNSEEN * doubling
    level = (doubling * level - unseen).clip(0).astype(np.float32)
    if not level.any():
        return quiet
    found = Cirrus(power, level, roughness.side)
    return replace(quiet, sky_power=sky + unseen * power, sky_sought=True, cirrus=found)


def _in_squares(k: Floats, power: Floats, side: int, grid: PixelGrid) -> Floats:
    """[scale, 1, 1]: the mean squares of noise with this spectrum."""
    highest = min(0.5, 2 / side)
    kx = ((np.arange(160) + 0.5) / 80 - 1) * highest
    ky = kx[80:, None]
    (a, b), (c, d) = np.linalg.inv(grid.matrix).T
    on_grid = power_at(np.hypot(a * kx + b * ky, c * kx + d * ky), k, power + 1e-30)
    return (transfers(side, kx, ky) * on_grid).mean(axis=(1, 2), keepdims=True) * 4 * highest**2


def _mean(ratios: Floats) -> float:
    """Of squares of Gaussian values, with some sources among them."""
    ratios = ratios[ratios > 0]
    mean = float(np.median(ratios)) / 0.455 if len(ratios) else 1.0
    for _ in range(_STEPS * bool(len(ratios))):
        mean = float(np.minimum(ratios, _CAP**2 * mean).mean()) / capped_variance(_CAP)
    return mean


def _likeliest(squares: Floats, base: Floats, cirrus: Floats, roughness: Roughness) -> Floats:
    """Fisher's scoring for ln(1 + a), from medians that no bright source has raised."""
    sizes = np.square(SCALES)[:, None, None]
    values = np.isfinite(squares) / (_CELLS_A_VALUE * sizes)
    typical = np.array([roughness.typical(n, each) for n, each in enumerate(squares / base)])
    excess = (typical - 1) * base / cirrus
    level = excess[-1].clip(0)
    for _ in range(_STEPS):
        trust = (cirrus / (base + level * cirrus)) ** 2 / sizes
        level = np.average(excess, axis=0, weights=trust).clip(0)
    logarithm = _around(np.log1p(level), _NARROW) / _around(np.ones_like(level), _NARROW)
    for _ in range(_STEPS):
        expected = np.maximum(base + np.expm1(logarithm) * cirrus, base / 4)
        slope = np.exp(logarithm) * cirrus / expected
        ratio = np.minimum(np.nan_to_num(squares) / expected, _CAP**2) / capped_variance(_CAP)
        score, weight = (
            _around((values * slope * v).sum(axis=0), _NARROW) for v in (ratio - 1, slope)
        )
        logarithm = np.maximum(logarithm + np.log((1 + score / (weight + 1e-4)).clip(0.25, 4)), -1)
    return np.expm1(_denoised(logarithm, 2 * math.pi * _NARROW**2 * weight))


def _denoised(values: Floats, precision: Floats) -> Floats:
    """A wider mean, with the detail that is beyond chance put back: a local Wiener filter."""
    trust = np.minimum(precision / np.median(precision[precision > 0]), 1) + 1e-6
    total = _around(trust, _WIDE)
    mean = _around(values * trust, _WIDE) / total
    # A second pass takes up what the first lags behind a slope that an edge cuts.
    mean += _around((values - mean) * trust, _WIDE) / total
    excess = _around(precision * (values - mean) ** 2 * trust, _WIDE) / total
    return mean + (values - mean) * np.sqrt(trust) * (1 - _CHANCE / (excess + 1e-9)).clip(0)


def _around(image: Floats, sigma: float) -> Floats:
    return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)
