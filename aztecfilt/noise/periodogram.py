"""A smooth radial spectrum from maps seen through a window.

The window mixes power between scales, which lifts a steep spectrum's floor. The taper keeps that
small, and the fit removes the rest: the model goes through the same window before it is compared.
"""

import math
from collections.abc import Iterable

import numpy as np

from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics import fft
from aztecfilt.runtime.workspace import Workspace

# Each knot of the spline rests on at least this many modes, where an octave has that many.
_MODES_PER_KNOT = 300
_FINEST_KNOTS = 0.12  # the closest spacing of the knots, as a share of k
_ITERATIONS = 12
_SETTLED = 0.05  # The fit ends once every step is under this share of its knot's error.
# A spectrum that spans less than this factor is passed through the window in single precision.
_SINGLE_PRECISION_RANGE = 1e3


def _smooth_step(share: Floats) -> Floats:
    """0 up to a half, then rising smoothly to 1."""
    return np.sin(np.pi / 2 * np.clip((share - 0.5) / 0.47, 0, 1)) ** 2


def taper(region: Mask, beam: BeamShape) -> Floats:
    """A window that falls to zero over some beams at the edge, and faster at small holes."""
    beams = min(4.0, math.sqrt(region.sum()) / beam.fwhm / 5)
    window: Floats = region.astype(np.float32)
    for width in (beams, beams / 4):
        around = fft.smooth(region, beam.gaussian(width, reach=1.3))
        window = window * _smooth_step(around / np.percentile(around[region][::7], 80))
    return window


def measure(
    maps: Iterable[Floats], window: Floats, grid: PixelGrid, beam: BeamShape, workspace: Workspace
) -> tuple[Floats, Floats]:
    """k and the power of whitened `maps`, scaled so that white noise gives its variance."""
    shape = fft.padded_shape(window.shape, min(window.shape) // 8)

    def periodogram(image: Floats) -> Floats:
        return np.abs(fft.spectrum_of(image.astype(np.float32), window, shape)) ** 2

    total = np.zeros((shape[0], shape[1] // 2 + 1))
    count = 0
    for one in workspace.map(periodogram, maps):
        total += one.T
        count += 1
    squares = np.square(window, dtype=float)
    energy = float(squares.sum())

    radius = grid.frequencies(shape)
    step = 0.5 / (max(shape) * grid.size)
    ring = np.rint(radius / step).astype(np.intp)
    k = step * np.arange(ring.max() + 2)
    window_power = np.abs(fft.spectrum_of(window.astype(float), None, shape).T, order="C") ** 2
    # Subtracting the level emptied the modes that the window cannot tell from a constant.
    modes = fft.mode_counts(shape) * (window_power < 0.05 * window_power[0, 0])
    in_ring = np.bincount(ring.ravel(), modes.ravel(), len(k))

    def ring_sums(power: Floats) -> Floats:
        return np.bincount(ring.ravel(), (power * modes).ravel(), len(k)).astype(float)

    observed = ring_sums(total / (count * energy))
    observed += 1e-14 * observed.sum() / in_ring.sum() * in_ring
    area = energy**2 / float(np.vdot(squares, squares)) * grid.area
    # Finer detail than this would lengthen Z, and so every transform, for no gain in depth.
    lowest = max(1.2 / math.sqrt(area), 1 / (max(200, 20 * beam.fwhm) * grid.size))
    # The corners of the Fourier plane hold too few modes to be fitted on their own.
    basis = _spline_basis(np.minimum(k, 0.6 / grid.size), lowest, area * count)
    overlap = fft.to_lags(window_power, shape) / energy
    rough_overlap = overlap.astype(np.float32)

    def through_window(power: Floats) -> Floats:
        scale = power.max()
        factor = rough_overlap if scale < _SINGLE_PRECISION_RANGE * power.min() else overlap
        lags = fft.to_lags((power / scale).astype(factor.dtype).take(ring), shape)
        return scale * ring_sums(fft.from_lags(lags * factor, shape))

    # The lowest spline must rest on some modes.
    while (in_ring @ basis[:, 0]) < 1 and basis.shape[1] > 2:
        basis = np.column_stack([basis[:, 0] + basis[:, 1], basis[:, 2:]])
    support = in_ring @ basis
    independent = support / 2 * count * area / (math.prod(shape) * grid.area)
    knots = np.log(observed @ basis / support)
    for _ in range(_ITERATIONS):
        predicted = through_window(np.exp(basis @ knots))
        ratio = observed / np.maximum(predicted, 1e-3 * observed + 1e-300)
        change = np.log((ratio * in_ring) @ basis / support)
        knots += change
        if np.abs(change * np.sqrt(independent)).max() < _SETTLED:
            break
    return k, np.exp(basis @ _regularised(knots, independent))


def _regularised(knots: Floats, modes: Floats) -> Floats:
    """The knots, with the changes towards k = 0, where modes run out, shrunk by their significance.

    A chance dip there would give every source a pedestal as wide as the map.
    """
    knots = knots.copy()
    for index in np.flatnonzero(modes[:-1] < _MODES_PER_KNOT)[::-1]:
        change = knots[index] - knots[index + 1]
        chance = (2 if change > 0 else 4) ** 2 / modes[index]
        knots[index] -= change * min(1, chance / max(change**2, 1e-30))
    return knots


def _spline_basis(k: Floats, lowest: float, area: float) -> Floats:
    """[k, knot]: quadratic B-splines, as dense as the data allow, and flat through k = 0."""
    soft = np.hypot(k, 0.6 * lowest)
    by_modes = _MODES_PER_KNOT / (math.pi * soft * area)
    spacing = np.hypot(np.hypot(lowest, _FINEST_KNOTS * soft), np.minimum(by_modes, 0.7 * soft))
    place = np.concatenate([[0], np.cumsum(np.diff(soft) / spacing[1:])])
    knots = max(2, round(place[-1]))
    offset = np.abs(place[:, None] * knots / place[-1] - np.arange(-1, knots + 2))
    basis = np.where(offset < 0.5, 0.75 - offset**2, np.maximum(1.5 - offset, 0) ** 2 / 2)
    # The outermost splines have too few modes to stand alone.
    basis[:, 1] += basis[:, 0]
    basis[:, -2] += basis[:, -1]
    return basis[:, 1:-1]
