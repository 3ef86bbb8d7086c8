"""Sources as Fourier modes, on a patch where the coverage is taken as even.

There χ² is a sum over modes, weighted by P(k) = |f̃|²/V², and a Gaussian source is a product.
"""

import functools

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.blur import attenuation
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Integers, Transform
from aztecfilt.runtime.planes import read

# Half the patch's side, in FWHM. It holds the widest Gaussian out to 3.5σ.
PATCH_RADIUS = 12
# A patch with a quarter of the modes holds as much of a source of up to this width, in beams.
SMALL_PATCH_RADIUS, SMALL_SOURCE = 6, 3.0
# Modes under this share of the highest P change no error by as much as 1%.
_FAINTEST_MODE = 1e-4
_TAPERED_SHARE = 0.2  # of the radius; the taper keeps the patch's rim from leaking into its modes
_HIGHEST_ORDER = 4  # between two extents
_CHUNK = 64  # rows at a time, which then stay in a core's cache


class Modes:
    """`power` is [level, mode], and each level's sums to 1. `k` is [axis, mode], in rad/pixel."""

    def __init__(self, levels: tuple[Kernels, ...], radius_fwhm: int) -> None:
        self.beam = levels[0].beam
        self._half = half = self.beam.pixels(radius_fwhm)
        size = 2 * half + 1
        lags = np.arange(-half, half + 1)
        stamps = [centred(each.response / each.uniform_denominator, half) for each in levels]
        power = np.fft.rfft2(np.fft.ifftshift(stamps, axes=(1, 2))).real.clip(0)
        kx, ky = np.meshgrid(*(2 * np.pi * f(size) for f in (np.fft.rfftfreq, np.fft.fftfreq)))
        radius = np.einsum("iyx,ij,jyx->yx", [kx, ky], self.beam.covariance, [kx, ky])
        passed = (power > _FAINTEST_MODE * power.max(axis=(1, 2), keepdims=True)).any(axis=0)
        kept = radius <= radius[passed].max()
        self.k = np.stack([kx[kept], ky[kept]]).astype(np.float32)
        self._counts = (fft.mode_counts((size, size)) / size**2 * kept)[kept].astype(np.float32)
        self.power = power[:, kept].astype(np.float32) * self._counts
        self.power /= self.power.sum(axis=1, keepdims=True)

        # Few of a well-sampled patch's modes pass, so two small matrices beat an FFT.
        rows, columns = kept.any(axis=1), kept.any(axis=0)
        taper = np.sin(np.pi / 2 * np.minimum((1 - abs(lags) / half) / _TAPERED_SHARE, 1)) ** 2
        along_y = taper * np.exp(-1j * np.outer(ky[rows, 0], lags))
        along_x = taper[:, None] * np.exp(-1j * np.outer(lags, kx[0, columns]))
        self._along_y = along_y.astype(np.complex64)
        self._along_x = along_x.astype(np.complex64).view(np.float32)
        self._kept = kept[np.ix_(rows, columns)]

        m, n = np.indices((_HIGHEST_ORDER + 1,) * 2).reshape(2, -1)
        factors = 1j ** (m + n) * self.k[1][:, None] ** m * self.k[0][:, None] ** n
        self._even, self._odd = factors.real.astype(np.float32), -factors.imag.astype(np.float32)
        self._squares = np.stack([self.k[0] ** 2 / 2, self.k[0] * self.k[1], self.k[1] ** 2 / 2])
        self._of_points = self.derivatives(self.power)

    def of_patches(self, image: Floats, column: Integers, row: Integers) -> Transform:
        """[patch, mode] of an image around these pixels, weighted as `power` is."""
        result = np.empty((len(row), len(self._counts)), np.complex64)
        for index, (x, y) in enumerate(zip(column.tolist(), row.tolist(), strict=True)):
            patch = read(image, Box(y, y + 1, x, x + 1).grown(self._half)).astype(np.float32)
            result[index] = (self._along_y @ (patch @ self._along_x).view(np.complex64))[self._kept]
        return result * self._counts

    def envelope(self, extent: Floats) -> Floats:
        """[source, mode]: the transform of a unit source at the origin."""
        return attenuation(extent.astype(np.float32) @ self._squares)

    def phase(self, x: Floats, y: Floats) -> Transform:
        """[point, mode]: exp(ik·x)."""
        angle = np.column_stack([x, y]).astype(np.float32) @ self.k
        result = np.empty(angle.shape, np.complex64)
        result.real, result.imag = np.cos(angle), np.sin(angle)
        return result

    def derivatives(self, spectra: Floats | Transform) -> Floats:
        """[row, m, n]: ∂ᵐ/∂yᵐ ∂ⁿ/∂xⁿ at the origin of the images that have these modes."""
        sums = np.ascontiguousarray(spectra.real) @ self._even
        if np.iscomplexobj(spectra):
            sums += np.ascontiguousarray(spectra.imag) @ self._odd
        return sums.reshape(len(spectra), _HIGHEST_ORDER + 1, _HIGHEST_ORDER + 1).astype(float)

    def correlation(self, mix: Floats, extent: Floats, offset: Floats | None = None) -> Floats:
        """`derivatives` of ρ, smoothed by each extent, at each (x, y) of `offset`, or else at 0.

        `mix` is [level, row]: the share of each level in ρ.
        """
        # At 0, that of points is only a mix of the levels' own.
        result = np.einsum("lr,lmn->rmn", mix, self._of_points)
        others = np.flatnonzero(extent.any(axis=1) | (offset is not None))
        for start in range(0, len(others), _CHUNK):
            part = others[start : start + _CHUNK]
            spectra = self.mixed_power(mix[:, part]) * self.envelope(extent[part])
            result[part] = self.derivatives(
                spectra if offset is None else spectra * self.phase(*offset[part].T)
            )
        return result

    def mixed_power(self, mix: Floats) -> Floats:
        return mix.T.astype(np.float32) @ self.power


modes_of = functools.lru_cache(maxsize=8)(Modes)
