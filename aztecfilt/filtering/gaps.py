"""What missing pixels do to the filter's noise.

Z cancels correlated noise using a pixel's neighbours. Where some are missing, what they would have
cancelled stays in: Var(N) = D + Var(N_gap), with N_gap the filter of the noise in the gaps alone.

That is measured by passing probes through the filter: patterns whose covariances add up to the
noise's. They repeat across the map, so that every tile sees the same. The largest scales matter
most and would average down slowest, so plane waves stand for them exactly.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from aztecfilt.filtering.blend import BlendedFilter, Layer
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.images import Box, Floats
from aztecfilt.noise.model import NoiseModel, Regime
from aztecfilt.numerics import fft, plans
from aztecfilt.runtime.workspace import Workspace

_RANDOM_PROBES = 16
_WAVE_PROBES = 4  # two directions, in two phases
_PERIOD = 32  # FWHM, after which a random probe repeats
# Modes of the repeating pattern under this many cycles are left to the plane waves.
_LOWEST_MODE = 2.5
# Under this `cancelled_share` the noise is nearly white, and an edge adds under 0.2% to an error.
_NEGLIGIBLE_SHARE = 0.005


class _Probe(NamedTuple):
    """One period of a pattern of `noise`, and of Z * noise."""

    noise: Floats
    whitened: Floats


class Gaps:
    """The `filter` on one window of a map, and the noise that the window's gaps let through it."""

    def __init__(self, window_filter: BlendedFilter) -> None:
        self.filter = window_filter
        self._bank = window_filter.bank
        self._noise = window_filter.bank.noise
        self._variance: Floats | None = None

    def variance(self, workspace: Workspace) -> Floats:
        """Var(N_gap), in the units of D, for noise that D describes."""
        if self._variance is None:
            squares = (leak**2 for leak in self.leaks(workspace))
            self._variance = sum(squares, np.zeros_like(self.filter.root))
        return self._variance

    def leaks(self, workspace: Workspace) -> Iterator[Floats]:
        """N_gap of each probe. The products of these maps add up to its covariance."""
        if not self._let_noise_through:
            return iter(())
        numbers = list(self.filter.shares)
        slow = self._rms(slow=True)
        fine = self._rms(slow=False)

        def leak(numbered: tuple[int, tuple[_Probe, ...]]) -> Floats:
            count, probes = numbered
            rms = slow if count < _WAVE_PROBES else fine
            return self._leak(dict(zip(numbers, probes, strict=True)), rms)

        # Every regime draws the same random numbers, so that they see one and the same noise.
        probes = (_probes(self._noise, *self._regime(number)) for number in numbers)
        return workspace.map(leak, enumerate(zip(*probes, strict=True)))

    @cached_property
    def slow_leak(self) -> Floats | None:
        """N_gap of the largest scales, taken as one constant, or None if that is under the noise.

        It runs along a whole edge, so a wide source picks up far more of it than a point does.
        """
        regimes = {number: self._regime(number) for number in self.filter.shares}
        shares = (_edge_share(self._noise, *each) for each in regimes.values())
        if not self._let_noise_through or max(shares) < 1:
            return None
        probes = {number: _constant_probe(self._noise, *each) for number, each in regimes.items()}
        return self._leak(probes, self._rms(slow=True))

    def _regime(self, number: int) -> tuple[Kernels, Regime]:
        return self._bank.kernels[number], self._bank.regimes.each[number]

    @property
    def _let_noise_through(self) -> bool:
        wider = self.filter.box.grown(1)
        is_inside_map = wider.clipped(self._noise.exposure.weight.shape) == wider
        if is_inside_map and self.filter.root.all():
            return False
        shares = (self._bank.kernels[number].cancelled_share for number in self.filter.shares)
        return max(shares) > _NEGLIGIBLE_SHARE

    def _leak(self, probes: dict[int, _Probe], rms: dict[Layer, Floats | float]) -> Floats:
        """N_gap of one probe, of which each regime has a version with its own spectrum."""

        def of_layer(layer: Layer) -> Floats:
            window = layer.window.moved(self.filter.box.x0, self.filter.box.y0)
            noise, whitened = (_repeated(each, window) for each in probes[layer.regime])
            return layer.filter.unobserved_share(noise, whitened) * rms[layer]

        return self.filter.blend(of_layer, self.filter.layers)

    def _rms(self, slow: bool) -> dict[Layer, Floats | float]:
        """The local rms of the largest scales, or of a pixel, over that of each layer's regime."""

        def variance_in(layer: Layer, regime: Regime) -> float:
            if slow:
                return _slow_wave(self._noise, layer.kernels, regime)[0] ** 2
            return float(1 + regime.weight * self._bank.regimes.sums.sky_variance(regime.strength))

        return {
            layer: self.filter.noise.rms_over(
                self._regime(layer.regime)[1], partial(variance_in, layer), layer.window
            )
            for layer in self.filter.layers
        }


def _edge_share(noise: NoiseModel, kernels: Kernels, regime: Regime) -> float:
    """The most that the largest scales add to D beside a straight edge, as a share of it."""
    lags = kernels.inverse_correlation.sum(axis=0)
    lacking = np.cumsum(lags)[: kernels.reach]
    leak = np.convolve(np.append(lacking, 0), kernels.template.sum(axis=0))
    amplitude = _slow_wave(noise, kernels, regime)[0]
    return 2 * float(amplitude * np.abs(leak).max()) ** 2 / kernels.uniform_denominator


def _period(kernels: Kernels) -> int:
    return fft.fast_size(max(128, math.ceil(_PERIOD * kernels.beam.fwhm)))


def _slow_wave(noise: NoiseModel, kernels: Kernels, regime: Regime) -> tuple[float, int]:
    """The amplitude and the length of the waves that stand for the low modes."""
    grid = noise.exposure.grid
    highest = _LOWEST_MODE / (_period(kernels) * grid.size)
    lowest = min(0.5 / (max(noise.exposure.weight.shape) * grid.size), highest / 2)
    k = np.geomspace(lowest, highest, 64)
    power = noise.radial_power(regime, k, measured=True)
    rings = power * np.pi * np.diff(k**2, prepend=0) * grid.area
    wavelength = max(2, round(1 / (grid.size * math.sqrt(np.average(k**2, weights=rings)))))
    return math.sqrt(rings.sum() / kernels.power_scale / 2), wavelength


def _repeated(pattern: Floats, box: Box) -> Floats:
    rows = pattern.take(np.arange(box.x0, box.x1) % pattern.shape[1], axis=1)
    return rows.take(np.arange(box.y0, box.y1) % len(pattern), axis=0)


def _constant_probe(noise: NoiseModel, kernels: Kernels, regime: Regime) -> _Probe:
    """A constant that has the variance of all the plane waves together."""
    rms = math.sqrt(2) * _slow_wave(noise, kernels, regime)[0]
    constant = np.full((1, 1), rms, kernels.dtype)
    return _Probe(constant, constant * float(kernels.inverse_correlation.sum()))


def _probes(noise: NoiseModel, kernels: Kernels, regime: Regime) -> Iterator[_Probe]:
    """The plane waves, and then the random patterns."""
    lags = np.arange(-kernels.reach, kernels.reach + 1)
    amplitude, wavelength = _slow_wave(noise, kernels, regime)
    for axis in (0, 1):
        gain = kernels.inverse_correlation.sum(axis=axis) @ np.cos(2 * np.pi * lags / wavelength)
        for wave in (np.cos, np.sin):
            line = amplitude * wave(2 * np.pi * np.arange(wavelength) / wavelength)
            pattern = np.expand_dims(line, axis).astype(kernels.dtype)
            yield _Probe(pattern, pattern * float(gain))

    grid = noise.exposure.grid
    period = _period(kernels)
    shape = (period, period)
    folded = np.zeros(shape)
    np.add.at(folded, np.ix_(lags % period, lags % period), kernels.inverse_correlation)
    inverse_power = plans.plan(shape).forward(folded).real.astype(kernels.dtype)
    power = noise.power(regime, shape, measured=True).clip(0) / kernels.power_scale
    power *= grid.frequencies(shape) > _LOWEST_MODE / (period * grid.size)
    colour = (np.sqrt(power / _RANDOM_PROBES) / period**2).astype(kernels.dtype)
    random = np.random.default_rng(0)
    transform = plans.plan(shape, kernels.dtype)
    for _ in range(_RANDOM_PROBES):
        signs = 2 * random.integers(2, size=shape, dtype=np.int8) - 1
        spectrum = transform.forward(signs) * colour
        transform.spectrum[...] = spectrum
        pattern = transform.inverse(shape).copy()
        np.multiply(spectrum, inverse_power, out=transform.spectrum)
        yield _Probe(pattern, transform.inverse(shape).copy())
