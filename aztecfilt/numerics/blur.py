"""Impulses that are spread into elliptical Gaussians, and the transpose of that.

An extent is a Gaussian's covariance (xx, xy, yy) in pixel². At zero these functions are `scatter`
and `derivatives`. A slightly negative one sharpens, for a source narrower than the template.
"""

import collections
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft2, rfft2

from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Floats, Integers, Transform
from aztecfilt.numerics.interpolation import BORDER, tap_weights

_REACH_SIGMAS = 4.2  # A stamp reaches this many σ from its Gaussian's centre.
# Sharpening levels off at e to this power, so that it cannot raise what the template rejects.
_MOST_SHARPENING = 2.5
_HIGHEST_ORDER = 2  # of the derivatives
_STACK_CELLS = 1 << 16  # This many pixels are transformed at a time, which fit a core's cache.
_SIZES = np.outer(2 ** np.arange(4, 14), [2, 3]).ravel()  # a stamp's possible sides: 32, 48, 64, …

_Slices = tuple[slice, slice]


def attenuation(exponent: Floats) -> Floats:
    """exp(−exponent): a Gaussian's transform, where the exponent is kᵀΣk/2."""
    if exponent.min(initial=0) < 0:
        excess = np.square(np.minimum(exponent, 0) / _MOST_SHARPENING)
        exponent = exponent / np.sqrt(np.sqrt(1 + excess * excess))
    # The exponent is capped, since denormal numbers are slow.
    return np.exp(-np.minimum(exponent, 30))


@functools.cache
def _stencils(size: int) -> tuple[Transform, Floats, Floats]:
    """Each tap's phase, and k and k² as the taps see them.

    Unlike k itself those are smooth across the Nyquist frequency, so a narrow Gaussian is compact.
    """
    taps, weights = tap_weights(np.zeros(1), 2)
    phases = np.exp(2j * np.pi * np.outer(taps[0], np.fft.fftfreq(size)))
    _, slope, bend = weights[0] @ phases
    centred = (phases * (-1.0) ** np.arange(size)).astype(np.complex64)
    return centred, slope.imag.astype(np.float32), -bend.real.astype(np.float32)


@functools.lru_cache(maxsize=64)
def _exponents(rows: int, columns: int) -> Floats:
    """[(xx, xy, yy), frequency]: kᵀΣk/2 for each unit extent, on a real transform's half plane."""
    _, slope_y, bend_y = _stencils(rows)
    _, slope_x, bend_x = _stencils(columns)
    half = columns // 2 + 1
    terms = (bend_x[:half] / 2, np.outer(slope_y, slope_x[:half]), bend_y[:, None] / 2)
    return np.array(np.broadcast_arrays(*terms)).reshape(3, -1)


@dataclass(frozen=True, eq=False)
class _Stack:
    """Gaussians whose stamps have one shape, and start at `corners`, as [point, (y, x)].

    `along_x` and `along_y` are the transforms of the interpolation's weights, which place each
    Gaussian within its pixel. They are [point, derivative, frequency].
    """

    members: Integers
    corners: list[list[int]]
    shape: tuple[int, int]
    transform: Floats
    along_x: Transform
    along_y: Transform

    def overlaps(self, shape: tuple[int, ...]) -> Iterator[tuple[_Slices, _Slices]]:
        """The pixels that each stamp shares with an image, in the image and in the stamp."""
        height, width = shape
        rows, columns = self.shape
        for y, x in self.corners:
            y0, x0 = max(y, 0), max(x, 0)
            y1 = max(min(y + rows, height), y0)
            x1 = max(min(x + columns, width), x0)
            yield (slice(y0, y1), slice(x0, x1)), (slice(y0 - y, y1 - y), slice(x0 - x, x1 - x))


class Gaussians:
    """Gaussians of these extents at these positions, which are transformed in stacks."""

    def __init__(self, x: Floats, y: Floats, extent: Floats) -> None:
        self._places = np.array([y, x])
        self._extent = extent

    @functools.cached_property
    def _stacks(self) -> list[_Stack]:
        # Sharpening along one axis spreads along both.
        sharpening = principal_variances(self._extent)[:, :1].clip(max=0)
        variances = self._extent[:, [2, 0]] - 2 * sharpening
        needed = 2 * (BORDER + _REACH_SIGMAS * np.sqrt(variances.clip(0)))
        # Few distinct sizes, each a quick one to transform.
        sizes = _SIZES[np.searchsorted(_SIZES, needed)]
        along_y, along_x = tap_weights(self._places, _HIGHEST_ORDER)[1].astype(np.float32)
        corners = np.floor(self._places).astype(int).T - sizes // 2
        extent = self._extent.astype(np.float32)
        stacks = []
        by_size = collections.defaultdict(list)
        for index, size in enumerate(sizes.tolist()):
            by_size[tuple(size)].append(index)
        for (rows, columns), these in by_size.items():
            batch = max(1, _STACK_CELLS // (rows * columns))
            half = columns // 2 + 1
            for start in range(0, len(these), batch):
                members = np.array(these[start : start + batch])
                transform = attenuation(extent[members] @ _exponents(rows, columns))
                stacks.append(
                    _Stack(
                        members,
                        corners[members].tolist(),
                        (rows, columns),
                        transform.reshape(-1, rows, half),
                        along_x[members] @ _stencils(columns)[0][:, :half],
                        along_y[members] @ _stencils(rows)[0],
                    )
                )
        return stacks

    def add_to(self, image: Floats, amplitude: Floats) -> None:
        """Add the Gaussians to an image, in place. Each sums to its amplitude."""
        for stack in self._stacks:
            amplitudes = amplitude[stack.members, None, None].astype(image.dtype)
            scaled = stack.along_y[:, :1].conj().mT * amplitudes
            stamps = irfft2(stack.transform * scaled * stack.along_x[:, :1].conj())
            for stamp, (outer, inner) in zip(stamps, stack.overlaps(image.shape), strict=True):
                image[outer] += stamp[inner]

    def derivatives(self, image: Floats, order: int) -> Floats:
        """[point, m, n]: ∂ᵐ/∂yᵐ ∂ⁿ/∂xⁿ of the image, as smoothed by each point's Gaussian."""
        result = np.empty((len(self._extent), _HIGHEST_ORDER + 1, _HIGHEST_ORDER + 1))
        for stack in self._stacks:
            patches = np.zeros((len(stack.members), *stack.shape), image.dtype)
            for patch, (outer, inner) in zip(patches, stack.overlaps(image.shape), strict=True):
                patch[inner] = image[outer]
            spectra = rfft2(patches, norm="forward")
            spectra *= stack.transform
            # The half plane stands for the whole.
            along_x = stack.along_x.copy()
            along_x[..., 1:-1] *= 2
            result[stack.members] = (stack.along_y @ spectra @ along_x.mT).real
        return result[:, : order + 1, : order + 1]
