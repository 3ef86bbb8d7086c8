"""The variance that missing pixels add.

Z cancels correlated noise using a pixel's neighbours. Where some are missing, what they would have
cancelled stays in: Var(N) = D + Var(N_gap), with N_gap the filter of the noise in the gaps alone.
That is measured on synthetic noise, which repeats across the map so that every tile sees the same.
The largest scales matter most and would average down slowest, so plane waves stand for them
exactly.
"""

import math
from collections.abc import Iterator

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.blend import BlendedFilter, filter_on
from aztecfilt.filtering.kernels import Kernels, power_at
from aztecfilt.filtering.levels import filter_margin, kernels_of
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import FilterModel, Psd
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace

_RANDOM_MAPS = 16
_PERIOD = 32  # FWHM
# Modes of the repeating pattern under this many cycles are left to the plane waves.
_LOWEST_MODE = 2.5


def gap_variance(model: FilterModel, core: Box, workspace: Workspace) -> Floats:
    """Var(N_gap) in `core`, in the units of D, for noise that D describes."""
    kernels, weight = kernels_of(model), model.observation.weight
    total, margin = np.zeros(core.shape, kernels.dtype), filter_margin(kernels)
    gaps = read(weight, core.grown(margin)) == 0
    if not gaps.any():
        return total
    # Only the part of the core that the gaps reach is worked on.
    rows, columns = (np.flatnonzero(gaps.any(axis=axis)).tolist() for axis in (1, 0))
    near = Box(rows[0] - 2 * margin, rows[-1] + 1, columns[0] - 2 * margin, columns[-1] + 1)
    near = near.clipped(core.shape)
    place = Box(core.y0 + near.y0, core.y0 + near.y1, core.x0 + near.x0, core.x0 + near.x1)
    box = place.grown(margin).clipped(weight.shape)
    for leak in gap_leaks(model, filter_on(model, box), box, workspace):
        total[near.slices] += leak[place.within(box)] ** 2
    return total


def gap_leaks(
    model: FilterModel, linear: BlendedFilter, box: Box, workspace: Workspace
) -> Iterator[Floats]:
    """Maps of N_gap whose products add up to its covariance. `linear` is the filter on `box`."""
    inland = box.grown(1).clipped(model.observation.data.shape) == box.grown(1)
    if linear.kernels.reach == 0 or (inland and linear.root.all()):
        return iter(())
    seen = (linear.root > 0).astype(linear.kernels.dtype)

    def leak(probes: tuple[tuple[Floats, Floats], ...]) -> Floats:
        return linear.blend(
            part.unobserved_share(_repeated(noise, box), _repeated(whitened, box), seen)
            for part, (noise, whitened) in zip(linear.parts, probes, strict=True)
        )

    # Every level draws the same random numbers, so that they see one and the same noise.
    levels = linear.levels
    probes = (_probes(model, levels.kernels[n], levels.spectra[n]) for n in linear.used)
    return workspace.map(leak, zip(*probes, strict=True))


def _repeated(pattern: Floats, box: Box) -> Floats:
    rows = pattern.take(np.arange(box.x0, box.x1) % pattern.shape[1], axis=1)
    return rows.take(np.arange(box.y0, box.y1) % len(pattern), axis=0)


def _probes(model: FilterModel, kernels: Kernels, psd: Psd) -> Iterator[tuple[Floats, Floats]]:
    """Repeating patterns n, each with Z * n, whose covariances add up to the noise's."""
    grid = model.observation.grid
    period = fft.fast_size(max(128, math.ceil(_PERIOD * kernels.beam.fwhm)))
    shape = (period, period)
    radius, edge = grid.frequencies(shape), _LOWEST_MODE / (period * grid.size)
    power = power_at(radius, psd.k, psd.noise_power) / kernels.power_scale
    lags = np.arange(-kernels.reach, kernels.reach + 1)

    # The low modes' variance, at their rms frequency, in two directions and two phases.
    k = np.geomspace(min(0.5 / (max(model.observation.data.shape) * grid.size), edge / 2), edge, 64)
    rings = power_at(k, psd.k, psd.noise_power) * np.pi * np.diff(k**2, prepend=0) * grid.area
    wavelength = max(2, round(1 / (grid.size * math.sqrt(np.average(k**2, weights=rings)))))
    amplitude = math.sqrt(rings.sum() / kernels.power_scale / 2)
    for axis in (0, 1):
        gain = kernels.inverse_correlation.sum(axis=axis) @ np.cos(2 * np.pi * lags / wavelength)
        for wave in (np.cos, np.sin):
            line = amplitude * wave(2 * np.pi * np.arange(wavelength) / wavelength)
            noise = np.expand_dims(line, axis).astype(kernels.dtype)
            yield noise, noise * float(gain)

    folded = np.zeros(shape)
    np.add.at(folded, np.ix_(lags % period, lags % period), kernels.inverse_correlation)
    inverse_power = fft.plan(shape).forward(folded).real.astype(kernels.dtype)
    colour = (np.sqrt(power / _RANDOM_MAPS) * (radius > edge) / period**2).astype(kernels.dtype)
    random, transform = np.random.default_rng(0), fft.plan(shape, kernels.dtype)
    for _ in range(_RANDOM_MAPS):
        signs = 2 * random.integers(2, size=shape, dtype=np.int8) - 1
        spectrum = transform.forward(signs) * colour
        transform.spectrum[...] = spectrum
        noise = transform.inverse(shape).copy()
        np.multiply(spectrum, inverse_power, out=transform.spectrum)
        yield noise, transform.inverse(shape).copy()
