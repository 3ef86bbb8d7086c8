"""The two stamps that define the filter: the template f and the inverse correlation Z."""

import bisect
import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aztecfilt.model.geometry import BeamShape, centred, offsets
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psf
from aztecfilt.noise.model import INSTRUMENT_ALONE, NoiseModel, Regime
from aztecfilt.numerics import fft, plans

# Cutting Z short may move fluxes by this share of their error, rms.
_TRUNCATION_ERROR = 0.002
# If 1/V² peaks this far above its typical value, single-precision rounding in the noisy modes would
# show in the quiet ones.
_SINGLE_PRECISION_CONTRAST = 1e3
_FEWEST_LAGS = 7  # pixels of Z that are always kept, so that small windows share their transforms


@dataclass(frozen=True, eq=False)
class Kernels:
    """f and Z as square stamps about their middle pixel. f is `peak × template`.

    Z has a finite reach, so the filter is the same on any padded grid or tile.
    """

    template: Floats
    peak: float
    inverse_correlation: Floats
    beam: BeamShape
    dtype: np.dtype
    # The PSD table is divided by this to make the mean of V² one.
    power_scale: float = 1.0
    # The variance that a pixel's neighbours take out of N, over D. It is 0 for white noise.
    cancelled_share: float = 0.0
    blended: int = 1  # how many filters there are in the blend that it is part of

    @property
    def memory_load(self) -> float:
        """Its memory over that of one single-precision filter, for `Workspace.tiles`."""
        return self.dtype.itemsize / 4 * (1 + 0.3 * (self.blended - 1))

    @property
    def half(self) -> int:
        """The template's half-width, in pixels."""
        return len(self.template) // 2

    @property
    def reach(self) -> int:
        """Z's half-width, in pixels."""
        return len(self.inverse_correlation) // 2

    @property
    def margin(self) -> int:
        """No pixel further away than this affects N or D."""
        return self.half + self.reach

    @cached_property
    def response(self) -> Floats:
        """N around a unit source under uniform unit weights: f ⋆ Z * f. Its middle is D."""
        half = max(2 * self.half, self.beam.pixels(8))
        size = fft.fast_size(max(2 * half, self.reach) + self.reach + 1)
        transform = plans.plan((size, size))
        return transform.to_stamp(self.passed_power(transform), half)

    @property
    def uniform_denominator(self) -> float:
        return float(centred(self.response, 0)[0, 0])

    @cached_property
    def _tail(self) -> Floats:
        """The most that Z beyond each lag can add to the response, over D, whatever the holes."""
        dx, dy = offsets(self.reach)
        highest = np.zeros(self.reach + 1)
        lag = np.maximum(abs(dx), abs(dy))
        np.maximum.at(highest, lag.ravel(), np.abs(self.inverse_correlation).ravel())
        gain = np.abs(self.template).sum() ** 2 / self.uniform_denominator
        return gain * np.maximum.accumulate(highest[::-1])[::-1]

    def lags_above(self, tolerance: float) -> int:
        """The reach of Z that keeps a response within this share of D, rounded up to 2ⁿ."""
        needed = int(np.count_nonzero(self._tail > tolerance))
        return min(self.reach, 1 << max(needed, _FEWEST_LAGS).bit_length())

    def passed_power(self, transform: plans.RealFFT) -> Floats:
        """|f̃|²/V² on a grid: the spectrum of N for uniform weights."""
        power = np.abs(transform.of_stamp(self.template)) ** 2
        return power * transform.of_stamp(self.inverse_correlation).real


def longest_reach(beam: BeamShape) -> int:
    """The furthest that Z may reach, in pixels, whatever the spectrum."""
    return max(128, beam.pixels(24))


def make_kernels(psf: Psf, noise: NoiseModel, regime: Regime = INSTRUMENT_ALONE) -> Kernels:
    """f from the PSF, and Z as the inverse transform of one over the regime's spectrum."""
    peak = float(np.abs(psf.image).max())
    template = centred(psf.image / peak, max(psf.image.shape) // 2)
    # The grid is wide enough that Z's own periodic images do not matter.
    size = fft.fast_size(max(512, psf.shape.pixels(48), 2 * len(template)))
    transform = plans.plan((size, size))
    counts = fft.mode_counts((size, size))
    # The transforms are stored column by column, and numpy is quicker if this is too.
    power = np.asfortranarray(noise.power(regime, (size, size)))
    # A model may diverge or vanish at k = 0, where one cell stands for a range of k.
    power[0, 0] = np.clip(power[0, 0], power[0, 1] / 2, power[0, 1] * 2)
    power_scale = float((power * counts).sum()) / size**2
    power /= power_scale

    template_power = np.abs(transform.of_stamp(template)) ** 2 * counts
    typical = (template_power / power).sum() / template_power.sum()
    has_trough = 1 / power.min() > _SINGLE_PRECISION_CONTRAST * typical
    double = noise.exposure.double_precision or has_trough
    # A hole unbalances a zero-sum template and lets it see the largest scales after all.
    unbalanced_power = np.abs(transform.of_stamp(np.abs(template))) ** 2
    exposed_power = template_power + 0.01 * unbalanced_power * counts
    limit = min(size // 2 - 1, longest_reach(psf.shape))
    lags = _shortened(transform, 1 / power, exposed_power, psf.shape, limit)
    dtype = np.dtype(np.float64 if double else np.float32)
    from_neighbours = 1 / power - lags[len(lags) // 2, len(lags) // 2]
    cancelled = (exposed_power * power * from_neighbours**2).sum() / (template_power / power).sum()
    return Kernels(template, peak, lags, psf.shape, dtype, power_scale, float(cancelled))


@functools.lru_cache(maxsize=8)
def _taper(reach: int) -> Floats:
    radius = np.hypot(*offsets(reach)) / (reach + 1)
    return np.sin(np.pi / 2 * np.clip((1 - radius) / 0.35, 0, 1)) ** 2


def _shortened(
    transform: plans.RealFFT,
    inverse_power: Floats,
    exposed_power: Floats,
    beam: BeamShape,
    limit: int,
) -> Floats:
    """Z, tapered to zero at the smallest radius that keeps within `_TRUNCATION_ERROR`."""
    full = transform.to_stamp(inverse_power, limit)
    if np.ptp(inverse_power) <= 1e-9 * inverse_power.max():
        return centred(full, 0)
    allowed = _TRUNCATION_ERROR**2 * (exposed_power * inverse_power).sum()
    error_weight = exposed_power / inverse_power

    @functools.cache
    def tapered(reach: int) -> Floats:
        taper = _taper(reach)
        lags = centred(full, reach) * taper
        # Without its tail, Z would let through the largest scales, the noisiest. So its sum goes
        # back in along the rim.
        rim = taper * (1 - taper)
        return lags + (inverse_power[0, 0] - lags.sum()) * rim / rim.sum()

    def is_enough(reach: int) -> bool:
        change = transform.of_stamp(tapered(reach)).real - inverse_power
        return bool((error_weight * change**2).sum() <= allowed)

    reaches = [min(beam.pixels(3), limit)]
    while reaches[-1] < limit:
        reaches.append(min(math.ceil(1.3 * reaches[-1]), limit))
    return tapered(reaches[bisect.bisect_left(reaches[:-1], True, key=is_enough)])
