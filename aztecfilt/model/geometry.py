"""Pixels and beams as they lie on the sky. Vectors and matrices are ordered (x, y)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aztecfilt.model.images import Floats, Shape

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# Solid angle of a Gaussian of unit peak and unit FWHM.
GAUSSIAN_AREA = math.pi / (4 * math.log(2))


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """`matrix` turns a pixel offset (x, y) into arcsec (east, north).

    It holds where the beam is defined. The map's own pixels cover `stretch` times as much sky.
    """

    matrix: Floats
    stretch: float = 1.0

    @classmethod
    def square(cls, arcsec: float) -> "PixelGrid":
        return cls(np.diag([-float(arcsec), float(arcsec)]))

    @property
    def area(self) -> float:
        """The area of one pixel, in arcsec²."""
        return abs(float(np.linalg.det(self.matrix)))

    @property
    def sky_area(self) -> float:
        """What one pixel adds to the area searched, in arcsec²."""
        return self.area * self.stretch

    @property
    def size(self) -> float:
        """Side of the square pixel of equal area, in arcsec."""
        return math.sqrt(self.area)

    def distance(self, dx: Floats, dy: Floats) -> Floats:
        """Length of a pixel offset, in arcsec."""
        (a, b), (c, d) = self.matrix
        return np.hypot(a * dx + b * dy, c * dx + d * dy)

    def frequencies(self, shape: Shape) -> Floats:
        """|k| in cycles per arcsec on the half-plane of a real transform."""
        (a, b), (c, d) = np.linalg.inv(self.matrix).T
        kx, ky = np.fft.rfftfreq(shape[1]), np.fft.fftfreq(shape[0])[:, None]
        return np.sqrt((a * kx + b * ky) ** 2 + (c * kx + d * ky) ** 2)


@dataclass(frozen=True, eq=False)
class BeamShape:
    """The Gaussian that matches a template's core. `covariance` is in pixel²."""

    covariance: Floats

    @cached_property
    def fwhm(self) -> float:
        """Geometric mean of the two axes, in pixels."""
        return FWHM_PER_SIGMA * float(np.linalg.det(self.covariance)) ** 0.25

    @cached_property
    def axes(self) -> tuple[float, float]:
        """FWHM of the minor and the major axis, in pixels."""
        minor, major = FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(self.covariance))
        return float(minor), float(major)

    @property
    def area(self) -> float:
        """The Gaussian's solid angle, in pixels."""
        return GAUSSIAN_AREA * self.fwhm**2

    def pixels(self, beams: float) -> int:
        """A half-width in pixels that holds this many FWHM in every direction."""
        return math.ceil(beams * self.axes[1])

    def distance(self, dx: Floats, dy: Floats) -> Floats:
        """Length of a pixel offset, in FWHM along its direction."""
        a, b, c = self._metric
        return np.sqrt(a * dx**2 + 2 * b * dx * dy + c * dy**2)

    @cached_property
    def _metric(self) -> Floats:
        return as_extents(self._whitening.T @ self._whitening / FWHM_PER_SIGMA**2)

    def in_beams(self, x: Floats, y: Floats) -> Floats:
        """Pixel positions as [point, 2], stretched so that their distances are in FWHM."""
        return (self._whitening / FWHM_PER_SIGMA @ np.array([x, y])).T

    @cached_property
    def _whitening(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @cached_property
    def extent(self) -> Floats:
        return as_extents(self.covariance)

    def relative(self, extent: Floats) -> Floats:
        """Covariances (xx, xy, yy) in the frame where the beam's is the unit matrix."""
        return extent @ self._to_relative

    @cached_property
    def _to_relative(self) -> Floats:
        return as_extents(self._whitening @ as_matrices(np.eye(3)) @ self._whitening.T)

    def widened_distance(self, dx: Floats, dy: Floats, extent: Floats) -> Floats:
        """As `distance`, in the FWHM of the beam convolved with a Gaussian of this extent."""
        xx, xy, yy = (self.extent[n] + extent[..., n] for n in range(3))
        square = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2)
        return np.sqrt(square) / FWHM_PER_SIGMA

    def gaussian(self, width: float = 1.0, reach: float = 1.6) -> Floats:
        """A stamp of unit peak, `width` times the beam's size, out to `reach` of its own FWHM."""
        return 0.5 ** (2 * self.distance(*offsets(self.pixels(reach * width))) / width) ** 2


def offsets(half: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Whole x and y offsets from a stamp's middle, which serve as indices and as distances."""
    steps = np.arange(-half, half + 1)
    return steps[None, :], steps[:, None]


def centred(stamp: Floats, half: int) -> Floats:
    """An odd-sized stamp, cut or padded about its middle to ±`half` pixels."""
    if 2 * half >= min(stamp.shape):
        stamp = np.pad(stamp, [(max(0, half - length // 2),) * 2 for length in stamp.shape])
    y, x = (length // 2 for length in stamp.shape)
    return stamp[y - half : y + half + 1, x - half : x + half + 1].copy()


def as_matrices(extent: Floats) -> Floats:
    """Matrices [..., 2, 2] from extents, which are covariances given as (xx, xy, yy)."""
    return extent[..., [[0, 1], [1, 2]]]


def as_extents(matrices: Floats) -> Floats:
    return matrices[..., [0, 0, 1], [0, 1, 1]]


def principal_variances(extent: Floats) -> Floats:
    """The variances along the minor and the major axis, as [..., 2]."""
    xx = extent[..., :1]
    xy = extent[..., 1:2]
    yy = extent[..., 2:]
    middle = (xx + yy) / 2
    spread = np.sqrt(np.square((xx - yy) / 2) + np.square(xy))
    return np.concatenate([middle - spread, middle + spread], axis=-1)
