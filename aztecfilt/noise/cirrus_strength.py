"""The strength of the sky that varies across a map, from the map's high-pass variance.

At scale b and place x the mean square is B_b(x) + a(x) C_b, where the quiet noise gives B and the
cirrus's spectrum gives C. The strength a is the one that is most likely, given the cells around x.
"""

import numpy as np

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Plane
from aztecfilt.noise.high_pass_variance import SCALES, HighPassVariance, transfers
from aztecfilt.noise.local_variance import gaussian_window, local_variance
from aztecfilt.noise.model import INSTRUMENT_ALONE, UNIT_WEIGHT, NoiseModel
from aztecfilt.numerics.robust import capped_mean, capped_variance
from aztecfilt.numerics.spectra import power_at
from aztecfilt.runtime.planes import thinned

_NARROW_SIGMA = 3.5  # the σ, in cells, of the window in which the strength is measured
_WIDE_SIGMA = 12.0  # that of the window whose mean is used where the detail is only chance
_PRIOR_COUNT = 0.01  # independent values. It only holds the strength still where nothing is known.
# Cells for each independent value at the finest scale, since neighbouring squares share cells.
_CELLS_PER_VALUE = 1.5
_NOISE_MARGIN = 2.0  # Detail is kept only where its variance is this many times that of chance.
_CAP_SNR = 3.5  # σ. What is left of a source counts as no more than this.
_STEPS = 3  # iterations of the first guess, and then of Fisher's scoring
# Cirrus under this share of the quiet noise at the widest scale cannot be seen. Its largest scales
# would still pass a filter that knew nothing of it, so every place is taken to have so much.
_UNDETECTABLE_SHARE = 0.25


def fit_strength(
    spectrum: Floats, quiet: NoiseModel, high_pass: HighPassVariance, held_out: Plane | None
) -> tuple[Floats, float]:
    """The strength of cirrus with this `spectrum` in each cell, and the least that is detectable.

    That least strength has been subtracted from every cell's. `quiet` is the noise without the
    cirrus. The cells that are `held_out` take no part in the fit.
    """
    grid = quiet.exposure.grid
    of_instrument = quiet.spectrum(INSTRUMENT_ALONE, measured=True)
    of_even_sky = quiet.spectrum(UNIT_WEIGHT, measured=True) - of_instrument
    instrument = _mean_squares(quiet.k, of_instrument, high_pass.side, grid)
    even_sky = _mean_squares(quiet.k, of_even_sky, high_pass.side, grid)
    cirrus = _mean_squares(quiet.k, spectrum, high_pass.side, grid)
    base = instrument * np.nan_to_num(high_pass.variance, nan=1) + even_sky
    # The squares of each scale are normalised to match the model where the map is quiet.
    is_quiet = high_pass.quiet
    in_quiet = (each[is_quiet & (each > 0)] for each in high_pass.squares / base)
    scales = [capped_mean(each, _CAP_SNR) if len(each) else 1.0 for each in in_quiet]
    squares = high_pass.squares / np.reshape(scales, (-1, 1, 1))
    if held_out is not None:
        squares = np.where(thinned(held_out, high_pass.side), np.nan, squares)
    # The strength at which the widest scale's power doubles, where the map is deep.
    doubling = float(np.quantile(base[-1][high_pass.known], 0.1) / cirrus[-1, 0, 0])
    strength = doubling * _most_likely_strength(squares, base, cirrus * doubling, high_pass)
    undetectable = _UNDETECTABLE_SHARE * doubling
    return (strength - undetectable).clip(0).astype(np.float32), undetectable


def _mean_squares(k: Floats, power: Floats, side: int, grid: PixelGrid) -> Floats:
    """[scale, 1, 1]: the mean squared high-pass value of noise with this spectrum."""
    highest = min(0.5, 2 / side)
    kx = ((np.arange(160) + 0.5) / 80 - 1) * highest
    ky = kx[80:, None]
    (a, b), (c, d) = np.linalg.inv(grid.matrix).T
    on_grid = power_at(np.hypot(a * kx + b * ky, c * kx + d * ky), k, power + 1e-30)
    return (transfers(side, kx, ky) * on_grid).mean(axis=(1, 2), keepdims=True) * 4 * highest**2


def _most_likely_strength(
    squares: Floats, base: Floats, cirrus: Floats, high_pass: HighPassVariance
) -> Floats:
    """The a of each cell, by Fisher's scoring for ln(1 + a). `base` is B, and `cirrus` is C.

    It starts from local medians, which no bright source has raised.
    """
    sizes = np.square(SCALES)[:, None, None]
    worth = np.isfinite(squares) / (_CELLS_PER_VALUE * sizes)
    typical = np.array([high_pass.typical(n, each) for n, each in enumerate(squares / base)])
    excess = (typical - 1) * base / cirrus
    strength = excess[-1].clip(0)
    for _ in range(_STEPS):
        weights = (cirrus / (base + strength * cirrus)) ** 2 / sizes
        strength = np.average(excess, axis=0, weights=weights).clip(0)
    window = gaussian_window(_NARROW_SIGMA)
    logarithm = window(np.log1p(strength)) / window(np.ones_like(strength))
    for _ in range(_STEPS):
        expected = np.maximum(base + np.expm1(logarithm) * cirrus, base / 4)
        # The share of each square that rises and falls with 1 + a.
        slope = np.exp(logarithm) * cirrus / expected
        capped = np.minimum(np.nan_to_num(squares) / expected, _CAP_SNR**2)
        ratio = capped / capped_variance(_CAP_SNR)
        step = local_variance(1 + (ratio - 1) / slope, worth * slope**2, window, prior=_PRIOR_COUNT)
        logarithm = np.maximum(logarithm + np.log(step.variance.clip(1 / 4, 4)), -1)
    return np.expm1(_denoised(logarithm, step.chance**-2))


def _denoised(values: Floats, precision: Floats) -> Floats:
    """A wider mean, with the detail that is beyond chance put back: a local Wiener filter."""
    window = gaussian_window(_WIDE_SIGMA)
    weights = np.minimum(precision / np.median(precision[precision > 2 * _PRIOR_COUNT]), 1)
    total = window(weights)
    mean = window(values * weights) / total
    # The mean is biased where an edge cuts a slope. A second pass, on the residual, corrects that.
    mean += window((values - mean) * weights) / total
    excess = window(precision * (values - mean) ** 2 * weights) / total
    return mean + (values - mean) * np.sqrt(weights) * (1 - _NOISE_MARGIN / (excess + 1e-9)).clip(0)
