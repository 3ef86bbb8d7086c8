"""The variance that missing pixels add.

Z cancels correlated noise using a pixel's neighbours. Where some are missing, what they would have
cancelled stays in: Var(N) = D + Var(N_gap), with N_gap the filter of the noise in the gaps alone.
That is measured on synthetic noise, which repeats across the map so that every tile sees the same.
The largest scales matter most and would average down slowest, so plane waves stand for them
exactly.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from aztecfilt.filtering.blend import BlendedFilter, Layer, filter_on
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.filtering.levels import filter_margin, kernels_of
from aztecfilt.filtering.power import Level, power_on, radial_power
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import FilterModel
from aztecfilt.numerics import fft, plans
from aztecfilt.numerics.interpolation import BORDER
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace

_RANDOM_MAPS = 16
_PERIOD = 32  # FWHM
# Modes of the repeating pattern under this many cycles are left to the plane waves.
_LOWEST_MODE = 2.5
_WAVES = 4  # two directions, in two phases


class Gaps:
    """The filter on one `box` of a map, and what the missing pixels do to it."""

    def __init__(self, model: FilterModel, box: Box) -> None:
        self._model, self.box, self.filter = model, box, filter_on(model, box)
        self._variance: Floats | None = None

    @cached_property
    def slow_leak(self) -> Floats | None:
        return slow_leak(self._model, self.filter, self.box)

    def variance(self, workspace: Workspace) -> Floats:
        """Var(N_gap), in the units of D, for noise that D describes."""
        if self._variance is None:
            leaks = gap_leaks(self._model, self.filter, self.box, workspace)
            self._variance = sum((leak**2 for leak in leaks), np.zeros_like(self.filter.root))
        return self._variance


_of_whole_maps: WeakKeyDictionary[FilterModel, Gaps] = WeakKeyDictionary()


def gaps_on(model: FilterModel, box: Box, workspace: Workspace) -> Gaps:
    """A map of one tile is asked for the same by each stage, so that is kept if there is room."""
    if not (workspace.has_spare_memory and box == _bordered(model)):
        return Gaps(model, box)
    if model not in _of_whole_maps:
        # A copy, or the entry would keep its own key alive.
        _of_whole_maps[model] = Gaps(replace(model), box)
    return _of_whole_maps[model]


def _bordered(model: FilterModel) -> Box:
    """The whole map, as the search for sources sees it."""
    return Box.whole(model.observation.data.shape).grown(BORDER + 1)


def gap_variance(model: FilterModel, core: Box, workspace: Workspace) -> Floats:
    """`Gaps.variance` in one tile."""
    kernels, weight = kernels_of(model), model.observation.weight
    total, margin = np.zeros(core.shape, kernels.dtype), filter_margin(kernels)
    missing = read(weight, core.grown(margin)) == 0
    if not missing.any():
        return total
    # Only the part of the core that the gaps reach is worked on.
    rows, columns = (np.flatnonzero(missing.any(axis=axis)).tolist() for axis in (1, 0))
    near = Box(rows[0] - 2 * margin, rows[-1] + 1, columns[0] - 2 * margin, columns[-1] + 1)
    near = near.clipped(core.shape)
    place = near.moved(core.x0, core.y0)
    box = place.grown(margin).clipped(weight.shape)
    box = _bordered(model) if place == Box.whole(weight.shape) else box
    total[near.slices] = gaps_on(model, box, workspace).variance(workspace)[place.within(box)]
    return total


def gap_leaks(
    model: FilterModel, linear: BlendedFilter, box: Box, workspace: Workspace
) -> Iterator[Floats]:
    """Maps of N_gap whose products add up to its covariance. `linear` is the filter on `box`."""
    if not _has_gaps(model, linear, box):
        return iter(())
    levels, seen = linear.levels, (linear.root > 0).astype(linear.kernels.dtype)
    order = {level: n for n, level in enumerate(linear.shares)}
    loudness = {layer: _loudness(model, linear, layer) for layer in linear.layers}

    def leak(numbered: tuple[int, tuple[tuple[Floats, Floats], ...]]) -> Floats:
        def of_layer(layer: Layer) -> Floats:
            window, (number, probes) = layer.window.moved(box.x0, box.y0), numbered
            noise, whitened = (_repeated(each, window) for each in probes[order[layer.level]])
            leaked = layer.filter.unobserved_share(noise, whitened, seen[layer.window.slices])
            return leaked * loudness[layer][number >= _WAVES]

        return linear.blend(of_layer, linear.layers)

    # Every level draws the same random numbers, so that they see one and the same noise.
    probes = (_probes(model, levels.kernels[n], levels.levels[n]) for n in order)
    return workspace.map(leak, enumerate(zip(*probes, strict=True)))


def slow_leak(model: FilterModel, linear: BlendedFilter, box: Box) -> Floats | None:
    """N_gap of a level with the rms of the largest scales, if at an edge that is above the noise.

    It runs along a whole edge, so a wide source gathers far more of it than a point does.
    """
    levels = linear.levels
    shares = (_edge_share(model, levels.kernels[n], levels.levels[n]) for n in linear.shares)
    if not _has_gaps(model, linear, box) or max(shares) < 1:
        return None

    def of_layer(layer: Layer) -> Floats:
        rms = math.sqrt(2) * _slow_wave(model, layer.kernels, levels.levels[layer.level])[0]
        level = np.full(layer.window.shape, rms, layer.kernels.dtype)
        whitened = level * float(layer.kernels.inverse_correlation.sum())
        leaked = layer.filter.unobserved_share(
            level, whitened, (layer.filter.root > 0).astype(level.dtype)
        )
        return leaked * _loudness(model, linear, layer)[0]

    return linear.blend(of_layer, linear.layers)


def _has_gaps(model: FilterModel, linear: BlendedFilter, box: Box) -> bool:
    inland = box.grown(1).clipped(model.observation.data.shape) == box.grown(1)
    return linear.kernels.reach > 0 and not (inland and linear.root.all())


def _loudness(model: FilterModel, linear: BlendedFilter, layer: Layer) -> list[Floats | float]:
    """The rms of the largest scales and of a pixel, over those of the layer's own level."""
    terms, level = linear.levels.terms, linear.levels.levels[layer.level]
    if not terms or isinstance(linear.cirrus, float):
        return [1.0, 1.0]
    slow = [_slow_wave(model, layer.kernels, Level(level.weight, a))[0] ** 2 for a in (0, 1)]
    pixel = [1 + level.weight * terms.sky_variance(a) for a in (0, 1)]
    rises = (float(one / none - 1) for none, one in (slow, pixel))
    here = linear.cirrus[layer.window.slices]
    return [np.sqrt((1 + rise * here) / (1 + rise * float(level.cirrus))) for rise in rises]


def _edge_share(model: FilterModel, kernels: Kernels, level: Level) -> float:
    """The most that the largest scales add to D beside a straight edge, as a share of it."""
    lags = kernels.inverse_correlation.sum(axis=0)
    lacking = np.cumsum(lags)[: kernels.reach]
    leak = np.convolve(np.append(lacking, 0), kernels.template.sum(axis=0))
    amplitude = _slow_wave(model, kernels, level)[0]
    return 2 * float(amplitude * np.abs(leak).max()) ** 2 / kernels.uniform_denominator


def _period(kernels: Kernels) -> int:
    return fft.fast_size(max(128, math.ceil(_PERIOD * kernels.beam.fwhm)))


def _slow_wave(model: FilterModel, kernels: Kernels, level: Level) -> tuple[float, int]:
    """The amplitude and the length of the waves that stand for the low modes."""
    grid, longest = model.observation.grid, max(model.observation.data.shape)
    edge = _LOWEST_MODE / (_period(kernels) * grid.size)
    k = np.geomspace(min(0.5 / (longest * grid.size), edge / 2), edge, 64)
    power = radial_power(model.psd, level, k, measured=True)
    rings = power * np.pi * np.diff(k**2, prepend=0) * grid.area
    wavelength = max(2, round(1 / (grid.size * math.sqrt(np.average(k**2, weights=rings)))))
    return math.sqrt(rings.sum() / kernels.power_scale / 2), wavelength


def _repeated(pattern: Floats, box: Box) -> Floats:
    rows = pattern.take(np.arange(box.x0, box.x1) % pattern.shape[1], axis=1)
    return rows.take(np.arange(box.y0, box.y1) % len(pattern), axis=0)


def _probes(model: FilterModel, kernels: Kernels, level: Level) -> Iterator[tuple[Floats, Floats]]:
    """Repeating patterns n, each with Z * n, whose covariances add up to the noise's."""
    grid, psd = model.observation.grid, model.psd
    period = _period(kernels)
    shape = (period, period)
    radius, edge = grid.frequencies(shape), _LOWEST_MODE / (period * grid.size)
    power = power_on(psd, level, grid, shape, measured=True) / kernels.power_scale
    lags = np.arange(-kernels.reach, kernels.reach + 1)

    amplitude, wavelength = _slow_wave(model, kernels, level)
    for axis in (0, 1):
        gain = kernels.inverse_correlation.sum(axis=axis) @ np.cos(2 * np.pi * lags / wavelength)
        for wave in (np.cos, np.sin):
            line = amplitude * wave(2 * np.pi * np.arange(wavelength) / wavelength)
            noise = np.expand_dims(line, axis).astype(kernels.dtype)
            yield noise, noise * float(gain)

    folded = np.zeros(shape)
    np.add.at(folded, np.ix_(lags % period, lags % period), kernels.inverse_correlation)
    inverse_power = plans.plan(shape).forward(folded).real.astype(kernels.dtype)
    colour = (np.sqrt(power / _RANDOM_MAPS) * (radius > edge) / period**2).astype(kernels.dtype)
    random, transform = np.random.default_rng(0), plans.plan(shape, kernels.dtype)
    for _ in range(_RANDOM_MAPS):
        signs = 2 * random.integers(2, size=shape, dtype=np.int8) - 1
        spectrum = transform.forward(signs) * colour
        transform.spectrum[...] = spectrum
        noise = transform.inverse(shape).copy()
        np.multiply(spectrum, inverse_power, out=transform.spectrum)
        yield noise, transform.inverse(shape).copy()
