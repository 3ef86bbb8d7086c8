"""D at every pixel, to a stated accuracy.

    D(p) = Σ_x r(x) h_x(x − p),      h_x(u) = f(u) Σ_d f(u + d) Z(d) r(x + d)

is a correlation whose kernel h_x changes from pixel to pixel. Because f is smooth, the kernels of
one map span few dimensions. In an orthonormal basis a_m of those,

    D = Σ_m a_m ⋆ (r · (b_m ⋆ r)),      b_m = Z · ((a_m f) ⋆ f).

The basis grows in rounds, from the kernels of sampled pixels, until D agrees with exact values.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.filtering.patches import Patches
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Integers, Mask, Transform
from aztecfilt.numerics import fft
from aztecfilt.runtime.workspace import Workspace

# A little below the 5% that is promised, so that the promise holds up to its contour.
VERIFIED_COVERAGE = 0.03
# The stop rule aims this far under the tolerance, to leave room for pixels that it did not see.
_MARGIN = 0.5
_FIRST_TERMS = 6
_MOST_TERMS = 1500
_STOP_PIXELS = 64
_SUSPECTS = 16
_CHECK_PIXELS = 128


@dataclass(frozen=True, eq=False)
class Denominator:
    """`error` is the largest relative error found, on pixels that steered the work or not."""

    values: Floats
    error: float
    terms: int


def rough_denominator(weight: Floats, kernels: Kernels) -> Floats:
    """One convolution: exact for white noise, and up to tens of percent off on rough coverage."""
    return kernels.uniform_denominator * fft.smooth(weight, kernels.template**2)


def denominator(
    weight: Floats, verified: Mask, kernels: Kernels, tolerance: float, workspace: Workspace
) -> Denominator:
    """D for relative weights near 1, refined until it meets `tolerance` at `verified`."""
    weight = weight.astype(kernels.dtype, copy=False)
    rough = rough_denominator(weight, kernels)
    if not verified.any():
        verified = (weight > 0) & (rough >= 0.5 * rough[weight > 0].max(initial=0))
        if not verified.any():
            return Denominator(np.zeros_like(rough), 0.0, 0)
    patches = Patches(np.sqrt(weight), kernels, workspace)
    picker = _PixelPicker(weight, rough / kernels.uniform_denominator, verified)
    tests = _TestPixels(patches)
    if kernels.reach == 0:
        return Denominator(rough, tests.add(picker.mixed(_CHECK_PIXELS), rough), 1)

    series = _Series(patches, workspace)
    values = rough
    suspects = np.empty(0, int)
    history = []
    idle = 0
    widely = False
    tests.add(picker.mixed(_STOP_PIXELS), values)
    for _ in workspace.track(itertools.count(), "D"):
        count = max(_FIRST_TERMS, series.terms // 2)
        learnt = picker.kernels_to_learn(patches, (2 * count + 8) << idle, suspects, widely)
        added = series.extend(learnt, count)
        widely = 2 * added < count
        previous = values
        values = series.total()
        # D is least settled where the last terms moved it most.
        suspects = picker.largest(np.abs(values - previous) / np.maximum(rough, 1e-30), _SUSPECTS)
        if (error := tests.error(values)) <= 2 * tolerance:
            error = tests.add(suspects, values)
        if error <= _MARGIN * tolerance:
            error = tests.add(picker.mixed(_CHECK_PIXELS), values)
            if error <= tolerance:
                return Denominator(values, error, series.terms)
        suspects = np.concatenate([suspects, tests.worst(values, _SUSPECTS)])
        history.append(error)
        at_rounding = error < 1e3 * np.finfo(kernels.dtype).eps and error > 0.7 * min(
            history[:-2], default=math.inf
        )
        idle = 0 if added else idle + 1
        if idle == 3 or at_rounding or series.terms >= _MOST_TERMS:
            break
    return Denominator(values, tests.add(picker.mixed(_CHECK_PIXELS), values), series.terms)


class _TestPixels:
    """Flat indices of pixels, with the exact D at each."""

    def __init__(self, patches: Patches) -> None:
        self._patches = patches
        self._pixels = np.empty(0, int)
        self._exact = np.empty(0)

    def add(self, pixels: Integers, values: Floats) -> float:
        pixels = np.setdiff1d(pixels, self._pixels)
        self._pixels = np.concatenate([self._pixels, pixels])
        self._exact = np.concatenate([self._exact, self._patches.exact_denominator(pixels)])
        return self.error(values)

    def _errors(self, values: Floats) -> Floats:
        return np.abs(values.ravel()[self._pixels] / self._exact - 1)

    def error(self, values: Floats) -> float:
        return float(self._errors(values).max())

    def worst(self, values: Floats, count: int) -> Integers:
        return self._pixels[np.argsort(self._errors(values))[-count:]]


class _Lottery:
    """Draws flat indices in proportion to an image of odds: first a row, then a pixel of it."""

    def __init__(self, odds: Floats) -> None:
        self._odds = odds
        self._rows = np.cumsum(odds.sum(axis=1), dtype=float)
        self.total = self._rows[-1]

    def draw(self, random: np.random.Generator, count: int) -> Integers:
        rows = np.searchsorted(self._rows, random.random(count) * self.total, side="right")
        along = np.cumsum(self._odds[rows], axis=1, dtype=float)
        columns = (along <= random.random((count, 1)) * along[:, -1:]).sum(axis=1)
        return rows * self._odds.shape[1] + columns


class _PixelPicker:
    """Chooses pixels, with a bias to rims, steps and holes. Seeded, so that runs repeat."""

    def __init__(self, weight: Floats, smoothed: Floats, verified: Mask) -> None:
        self._random = np.random.default_rng(0)
        self._weight = weight
        self._verified = verified
        self._smoothed = np.maximum(smoothed, smoothed[verified].min())
        # Where a pixel's weight is unlike that of its surroundings, or the coverage runs out.
        contrast = np.minimum(np.abs(weight / np.maximum(smoothed, 1e-12) - 1), 1)
        self._unevenness = (contrast + 1e-3) ** 2 * (weight > 0)
        self._anywhere = _Lottery(verified.astype(np.float32))
        self._uneven = _Lottery(self._unevenness * contrast * verified / np.sqrt(self._smoothed))

    def mixed(self, count: int) -> Integers:
        """Half anywhere in the verified region, and half where the coverage is uneven."""
        lotteries = (self._anywhere, self._uneven if self._uneven.total else self._anywhere)
        return np.concatenate([each.draw(self._random, count // 2) for each in lotteries])

    def largest(self, score: Floats, count: int) -> Integers:
        """The highest verified pixel of each of the highest of about 16 × 16 cells."""
        rows, columns = (-(-length // 16) for length in score.shape)
        padded = np.full((16 * rows, 16 * columns), -1, score.dtype)
        np.copyto(padded[: score.shape[0], : score.shape[1]], score, where=self._verified)
        cells = padded.reshape(16, rows, 16, columns).swapaxes(1, 2).reshape(256, -1)
        heights = cells.max(axis=1)
        best = np.argsort(heights)[-count:]
        best = best[heights[best] >= 0]
        y, x = np.divmod(cells[best].argmax(axis=1), columns)
        return (best // 16 * rows + y) * score.shape[1] + best % 16 * columns + x

    def kernels_to_learn(
        self, patches: Patches, count: int, suspects: Integers, widely: bool
    ) -> Floats:
        """Kernels h_x of pixels all over and around `suspects`, scaled by their effect on D.

        Once the likeliest pixels teach little that is new, they are drawn more `widely`.
        """
        parts = [self.mixed(count if not len(suspects) else count // 2)]
        template = np.abs(patches.kernels.template)
        shape = self._weight.shape
        for suspect in suspects:
            # Its error comes from uneven pixels anywhere under its template, verified or not.
            y, x = divmod(int(suspect), shape[1])
            whole = Box(y, y + 1, x, x + 1).grown(patches.kernels.half)
            box = whole.clipped(shape)
            likely = template[box.within(whole)] * (self._unevenness[box.slices] + 0.02)
            odds = _Lottery(likely**0.25 if widely else likely)
            rows, columns = np.divmod(
                odds.draw(self._random, -(-count // (2 * len(suspects)))), box.shape[1]
            )
            parts.append((rows + box.y0) * shape[1] + columns + box.x0)
        pixels = np.concatenate(parts)
        effect = np.sqrt(self._weight.ravel()[pixels]) / self._smoothed.ravel()[pixels]
        return patches.local_kernels(pixels) * effect[:, None]


class _Series:
    """The sum of the terms so far, kept in Fourier space."""

    def __init__(self, patches: Patches, workspace: Workspace) -> None:
        self._patches = patches
        self._workspace = workspace
        self._root = patches.root
        kernels = patches.kernels
        padding = max(kernels.half, patches.lags)
        self._grid = fft.padded_shape(self._root.shape, padding)
        self._root_spectrum = fft.spectrum_of(self._root, None, self._grid)
        # Each a_m is f times something as smooth as f, so it passes twice f's band at most.
        band = len(fft.transfer_of(kernels.template, self._grid, kernels.dtype, trim=True))
        self._sum = np.zeros_like(self._root_spectrum[: 2 * band])
        self._basis = np.empty((0, kernels.template.size), kernels.dtype)
        self._unexplained = self._basis

    @property
    def terms(self) -> int:
        return len(self._basis)

    def extend(self, local_kernels: Floats, count: int) -> int:
        """Add up to `count` terms that best explain the kernels seen so far."""
        size = np.linalg.norm(local_kernels, axis=1).max()
        pool = np.concatenate([self._unexplained, self._without_basis(local_kernels)])
        strengths, mixes = np.linalg.eigh((pool @ pool.T).astype(float))
        epsilon = float(np.finfo(pool.dtype).eps)
        floor = max(10 * epsilon * strengths[-1], (3 * epsilon * float(size)) ** 2)
        order = np.flatnonzero(strengths > floor)[::-1]
        directions = mixes[:, order[: 3 * count]].T.astype(pool.dtype) @ pool
        self._unexplained = directions[count:]
        if not len(order):
            return 0
        new = self._without_basis(directions[:count]).astype(float)
        new /= np.linalg.norm(new, axis=1)[:, None]
        new = (np.linalg.inv(np.linalg.cholesky(new @ new.T)) @ new).astype(pool.dtype)
        self._basis = np.concatenate([self._basis, new])
        self._unexplained = self._without_basis(self._unexplained)
        for term in self._workspace.map(self._term, new):
            self._sum += term
        return len(new)

    def _without_basis(self, vectors: Floats) -> Floats:
        for _ in range(2):  # One pass leaves rounding errors along the basis.
            vectors = vectors - (vectors @ self._basis.T) @ self._basis
        return vectors

    def _term(self, direction: Floats) -> Transform:
        kernels = self._patches.kernels
        outer = direction.reshape(kernels.template.shape)
        inner = self._patches.overlap(outer * kernels.template)
        inner = inner * centred(kernels.inverse_correlation, self._patches.lags)
        grid = self._grid
        root = self._root
        columns = len(self._sum)
        # A flipped stamp turns convolution into correlation.
        spectrum = fft.transfer_of(inner[::-1, ::-1], grid, root.dtype)
        spectrum *= self._root_spectrum
        product = fft.spectrum_of(fft.image_of(spectrum, grid, root.shape), root, grid, columns)
        product *= fft.transfer_of(outer[::-1, ::-1], grid, root.dtype, columns=columns)
        return product

    def total(self) -> Floats:
        return fft.image_of(self._sum, self._grid, self._root.shape)
