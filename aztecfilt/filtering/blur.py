"""Impulses that are spread into elliptical Gaussians, and the transpose of that.

An extent is a Gaussian's covariance (xx, xy, yy) in pixel². At zero these functions are `scatter`
and `derivatives`. A slightly negative one sharpens, for a source narrower than the template.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft2, rfft2

from aztecfilt.filtering.interpolation import BORDER, tap_weights
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Box, Floats, Integers, Transform
from aztecfilt.runtime.planes import read

_REACH_SIGMAS = 4.2
# Sharpening levels off at e to this power, so that it cannot raise what the template rejects.
_MOST_SHARPENING = 2.5
_HIGHEST_ORDER = 2
_STACK_CELLS = 1 << 18


def attenuation(exponent: Floats) -> Floats:
    """exp(−exponent): a Gaussian's transform, where the exponent is kᵀΣk/2."""
    if exponent.min(initial=0) < 0:
        excess = np.square(np.minimum(exponent, 0) / _MOST_SHARPENING)
        exponent = exponent / np.sqrt(np.sqrt(1 + excess * excess))
    # Capped, since denormal numbers are slow.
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


@dataclass(frozen=True, eq=False)
class _Stack:
    """Gaussians whose stamps have one size. The `along` hold [point, derivative, frequency]."""

    members: Integers
    boxes: list[Box]
    transform: Floats
    along_x: Transform
    along_y: Transform


class Gaussians:
    def __init__(self, x: Floats, y: Floats, extent: Floats) -> None:
        self._x, self._y, self._extent = x, y, extent

    @functools.cached_property
    def _stacks(self) -> list[_Stack]:
        sigma = np.sqrt(np.abs(principal_variances(self._extent)).max(axis=1))
        needed = 2 * (BORDER + _REACH_SIGMAS * sigma)
        # Few distinct sizes, each a quick one to transform.
        octave = 2 ** np.ceil(np.log2(needed)).astype(int)
        sizes = np.where(4 * needed <= 3 * octave, 3 * octave // 4, octave)
        along_x, along_y = (
            tap_weights(v, _HIGHEST_ORDER)[1].astype(np.float32) for v in (self._x, self._y)
        )
        pixels, stacks = np.floor([self._y, self._x]).astype(int).T, []
        for size in np.unique(sizes).tolist():
            phases, slope, bend = _stencils(size)
            half, these = size // 2, np.flatnonzero(sizes == size)
            depth = max(1, _STACK_CELLS // size**2)
            for members in np.split(these, range(depth, len(these), depth)):
                xx, xy, yy = self._extent[members].T.astype(np.float32)[:, :, None, None]
                exponent = xx / 2 * bend[: half + 1] + yy / 2 * bend[:, None]
                exponent += xy * np.outer(slope, slope[: half + 1])
                boxes = [
                    Box(y, y + size, x, x + size) for y, x in (pixels[members] - half).tolist()
                ]
                shifts = (along_x[members] @ phases[:, : half + 1], along_y[members] @ phases)
                stacks.append(_Stack(members, boxes, attenuation(exponent), *shifts))
        return stacks

    def add_to(self, image: Floats, amplitude: Floats) -> None:
        """Each Gaussian sums to its amplitude."""
        for stack in self._stacks:
            shift = stack.along_y[:, :1].conj().mT * stack.along_x[:, :1].conj()
            stamps = irfft2(stack.transform * shift)
            for box, stamp, height in zip(
                stack.boxes, stamps, amplitude[stack.members], strict=True
            ):
                inside = box.clipped(image.shape)
                image[inside.slices] += float(height) * stamp[inside.within(box)]

    def derivatives(self, image: Floats, order: int) -> Floats:
        """[point, m, n]: ∂ᵐ/∂yᵐ ∂ⁿ/∂xⁿ of the image, as smoothed by each point's Gaussian."""
        result = np.empty((len(self._x), _HIGHEST_ORDER + 1, _HIGHEST_ORDER + 1))
        for stack in self._stacks:
            spectra = rfft2([read(image, box) for box in stack.boxes], norm="forward")
            spectra *= stack.transform
            spectra[..., 1:-1] *= 2
            result[stack.members] = (stack.along_y @ spectra @ stack.along_x.mT).real
        return result[:, : order + 1, : order + 1]
