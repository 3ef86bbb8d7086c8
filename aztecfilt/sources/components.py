"""The sources of a model: points, and elliptical Gaussians seen through the template."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aztecfilt.filtering.blur import Gaussians
from aztecfilt.filtering.interpolation import derivatives, scatter
from aztecfilt.model.geometry import BeamShape, as_extents, as_matrices, principal_variances
from aztecfilt.model.images import Floats, Integers, Mask, Shape

# A source's linear parameters are A, A·δx and A·δy, and for a Gaussian A·δ(xx, xy, yy) as well.
# Each is this factor times a derivative of the source, of these orders in y and in x.
POINT, GAUSSIAN = 3, 6
ORDER_Y, ORDER_X = np.array([0, 0, 1, 0, 1, 2]), np.array([0, 1, 0, 2, 1, 0])
FACTOR = np.array([1, 1, 1, 0.5, 1, 0.5])
# Limits on a Gaussian's variance, in units of the beam's. The first lets a source be 30% narrower
# than the template, and the second is a FWHM of 8 beams.
NARROWEST, WIDEST = -0.5, 64.0
# A model is near enough to linear over a move of this share of its FWHM, or of its variance.
_LINEAR_SHIFT, _LINEAR_GROWTH = 0.25, 0.6


@dataclass(frozen=True, eq=False)
class Sources:
    """Positions in the scene's pixels, and total amplitudes of either sign in its units.

    `extent` is each one's own covariance (xx, xy, yy) in pixel², which is zero for a point.
    """

    x: Floats
    y: Floats
    amplitude: Floats
    extent: Floats

    @classmethod
    def points(cls, x: Floats, y: Floats, amplitude: Floats) -> Self:
        return cls(x, y, amplitude, np.zeros((len(x), 3)))

    @classmethod
    def none(cls) -> Self:
        return cls.points(np.empty(0), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Mask | Integers | slice) -> Self:
        return type(self)(*(column[which] for column in self._columns))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._columns, other._columns, strict=True)))

    def __neg__(self) -> Self:
        return replace(self, amplitude=-self.amplitude)

    @property
    def _columns(self) -> tuple[Floats, ...]:
        return self.x, self.y, self.amplitude, self.extent

    def updated(self, which: Mask | Integers, new: Self) -> Self:
        """With `new` in the places `which`."""
        columns = [column.astype(float) for column in self._columns]
        for column, values in zip(columns, new._columns, strict=True):
            column[which] = values
        return type(self)(*columns)

    @property
    def strength(self) -> Floats:
        return np.abs(self.amplitude)

    @property
    def sign(self) -> Floats:
        return np.copysign(1, self.amplitude)

    @cached_property
    def is_gaussian(self) -> Mask:
        return np.any(self.extent != 0, axis=1)

    @property
    def parameters(self) -> int:
        """The most that any of them has."""
        return GAUSSIAN if self.extent.any() else POINT

    @property
    def centres(self) -> Self:
        """Points in their places."""
        return self.points(self.x, self.y, self.amplitude)

    def widths(self, beam: BeamShape) -> Floats:
        """Each one's major axis as the map shows it, over the beam's."""
        return np.sqrt(1 + principal_variances(beam.relative(self.extent))[:, 1].clip(0))

    def impulses(self, shape: Shape, dtype: np.dtype) -> Floats:
        """The image whose convolution with the template is the map of these sources."""
        wide = self.is_gaussian
        image = scatter(shape, self.x[~wide], self.y[~wide], self.amplitude[~wide], dtype)
        if wide.any():
            self._gaussians.add_to(image, self.amplitude[wide])
        return image

    @cached_property
    def _gaussians(self) -> Gaussians:
        wide = self[self.is_gaussian]
        return Gaussians(wide.x, wide.y, wide.extent)

    def overlaps(self, image: Floats, order: int) -> Floats:
        """[source, m, n]: ∂ᵐ/∂yᵐ ∂ⁿ/∂xⁿ of the image, as smoothed by each source's extent."""
        result, wide = derivatives(image, self.x, self.y, order), self.is_gaussian
        if wide.any():
            result[wide] = self._gaussians.derivatives(image, order)
        return result


def gradients(overlaps: Floats, parameters: int) -> Floats:
    """[source, parameter], from the `overlaps` of a residual N."""
    return overlaps[:, ORDER_Y[:parameters], ORDER_X[:parameters]] * FACTOR[:parameters]


def normal_blocks(slopes: Floats, parameters: int) -> Floats:
    """[pair, i, j]: the normal matrix between two sources, from ρ's derivatives at their offset."""
    y, x, factor = ORDER_Y[:parameters], ORDER_X[:parameters], FACTOR[:parameters]
    return slopes[:, y[:, None] + y, x[:, None] + x] * np.outer(factor, factor * (-1) ** (y + x))


def within_limits(extent: Floats, beam: BeamShape) -> Floats:
    root = np.linalg.cholesky(beam.covariance)
    variances, axes = np.linalg.eigh(as_matrices(beam.relative(extent)))
    axes = root @ axes
    return as_extents((axes * variances.clip(NARROWEST, WIDEST)[..., None, :]) @ axes.mT)


def linear_share(change: Floats, extent: Floats, beam: BeamShape) -> Floats:
    """The share of each change of (x, y), or of (x, y, xx, xy, yy), that one step may make."""
    length = beam.widened_distance(change[..., 0], change[..., 1], extent) / _LINEAR_SHIFT
    if change.shape[-1] == GAUSSIAN - 1:
        growth = np.linalg.solve(as_matrices(beam.extent + extent), as_matrices(change[..., 2:]))
        growth = np.sqrt(np.abs((growth * growth.mT).sum(axis=(-2, -1))))
        length = np.maximum(length, growth / _LINEAR_GROWTH)
    return 1 / np.maximum(length, 1)
