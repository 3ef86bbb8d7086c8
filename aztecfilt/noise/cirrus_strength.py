"""The strength of the sky that varies across a map, from the map's roughness.

At scale b and place x the mean square is B_b(x) + a(x) C_b, where the quiet noise gives B and the
cirrus's spectrum gives C. The strength a is the one that is most likely, given the cells around x.
"""

import numpy as np

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Plane
from aztecfilt.noise.local_variance import gaussian_window, local_variance
from aztecfilt.noise.model import INSTRUMENT_ALONE, UNIT_WEIGHT, NoiseModel
from aztecfilt.noise.roughness import SCALES, Roughness, transfers
from aztecfilt.numerics.robust import capped_mean, capped_variance
from aztecfilt.numerics.spectra import power_at
from aztecfilt.runtime.planes import thinned

_NARROW = 3.5  # cells; the σ of the window in which the strength is measured
_WIDE = 12.0  # cells; the σ of the window whose mean is used where the detail is only chance
_PRIOR = 0.01  # independent values. It only holds the strength still where nothing is known.
_CELLS_A_VALUE = 1.5  # at the finest scale, since neighbouring squares share their cells
_CHANCE = 2.0  # times the variance that it is expected to give
_CAP = 3.5  # σ. What is left of a source counts as no more than this.
_STEPS = 3
# Cirrus under this share of the quiet noise at the widest scale cannot be seen. Its largest scales
# would still pass a filter that knew nothing of it, so every place is taken to have so much.
_UNSEEN = 0.25


def fit_strength(
    spectrum: Floats, quiet: NoiseModel, roughness: Roughness, held_out: Plane | None
) -> tuple[Floats, float]:
    """The strength in each cell of cirrus that has this spectrum, and what is too faint to see."""
    grid = quiet.exposure.grid
    of_instrument = quiet.spectrum(INSTRUMENT_ALONE, measured=True)
    of_even_sky = quiet.spectrum(UNIT_WEIGHT, measured=True) - of_instrument
    instrument, even_sky, cirrus = (
        _in_squares(quiet.k, each, roughness.side, grid)
        for each in (of_instrument, of_even_sky, spectrum)
    )
    base = instrument * np.nan_to_num(roughness.variance, nan=1) + even_sky
    # The quiet part sets the scale of each kind of square.
    is_quiet = roughness.quiet
    in_quiet = (each[is_quiet & (each > 0)] for each in roughness.squares / base)
    scales = [capped_mean(each, _CAP) if len(each) else 1.0 for each in in_quiet]
    squares = roughness.squares / np.reshape(scales, (-1, 1, 1))
    if held_out is not None:
        squares = np.where(thinned(held_out, roughness.side), np.nan, squares)
    # The strength at which the widest scale's power doubles, where the map is deep.
    doubling = float(np.quantile(base[-1][roughness.known], 0.1) / cirrus[-1, 0, 0])
    strength = doubling * _likeliest(squares, base, cirrus * doubling, roughness)
    unseen = _UNSEEN * doubling
    return (strength - unseen).clip(0).astype(np.float32), unseen


def _in_squares(k: Floats, power: Floats, side: int, grid: PixelGrid) -> Floats:
    """[scale, 1, 1]: the mean squares of noise with this spectrum."""
    highest = min(0.5, 2 / side)
    kx = ((np.arange(160) + 0.5) / 80 - 1) * highest
    ky = kx[80:, None]
    (a, b), (c, d) = np.linalg.inv(grid.matrix).T
    on_grid = power_at(np.hypot(a * kx + b * ky, c * kx + d * ky), k, power + 1e-30)
    return (transfers(side, kx, ky) * on_grid).mean(axis=(1, 2), keepdims=True) * 4 * highest**2


def _likeliest(squares: Floats, base: Floats, cirrus: Floats, roughness: Roughness) -> Floats:
    """Fisher's scoring for ln(1 + a), from medians that no bright source has raised."""
    sizes = np.square(SCALES)[:, None, None]
    worth = np.isfinite(squares) / (_CELLS_A_VALUE * sizes)
    typical = np.array([roughness.typical(n, each) for n, each in enumerate(squares / base)])
    excess = (typical - 1) * base / cirrus
    strength = excess[-1].clip(0)
    for _ in range(_STEPS):
        trust = (cirrus / (base + strength * cirrus)) ** 2 / sizes
        strength = np.average(excess, axis=0, weights=trust).clip(0)
    window = gaussian_window(_NARROW)
    logarithm = window(np.log1p(strength)) / window(np.ones_like(strength))
    for _ in range(_STEPS):
        expected = np.maximum(base + np.expm1(logarithm) * cirrus, base / 4)
        # The share of each square that rises and falls with 1 + a.
        slope = np.exp(logarithm) * cirrus / expected
        ratio = np.minimum(np.nan_to_num(squares) / expected, _CAP**2) / capped_variance(_CAP)
        step = local_variance(1 + (ratio - 1) / slope, worth * slope**2, window, prior=_PRIOR)
        logarithm = np.maximum(logarithm + np.log(step.variance.clip(1 / 4, 4)), -1)
    return np.expm1(_denoised(logarithm, step.chance**-2))


def _denoised(values: Floats, precision: Floats) -> Floats:
    """A wider mean, with the detail that is beyond chance put back: a local Wiener filter."""
    window = gaussian_window(_WIDE)
    trust = np.minimum(precision / np.median(precision[precision > 2 * _PRIOR]), 1)
    total = window(trust)
    mean = window(values * trust) / total
    # A second pass takes up what the first lags behind a slope that an edge cuts.
    mean += window((values - mean) * trust) / total
    excess = window(precision * (values - mean) ** 2 * trust) / total
    return mean + (values - mean) * np.sqrt(trust) * (1 - _CHANCE / (excess + 1e-9)).clip(0)
