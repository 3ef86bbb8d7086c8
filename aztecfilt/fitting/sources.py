"""The sources of a model: points, and elliptical Gaussians seen through the template."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aztecfilt.fitting.correlation import ORDERS
from aztecfilt.model.geometry import BeamShape, as_extents, as_matrices, principal_variances
from aztecfilt.model.images import Floats, Integers, Mask, Shape
from aztecfilt.numerics.blur import Gaussians
from aztecfilt.numerics.interpolation import derivatives, scatter

# A source's values are A, x, y, xx, xy and yy. These are how many of them, from the first, make up
# a flux, a point and a Gaussian.
FLUX = 1
POINT = 3
GAUSSIAN = 6
POSITION = slice(FLUX, POINT)
EXTENT = slice(POINT, GAUSSIAN)
# The model is linear in δA, A·δx, A·δy and A·δ(xx, xy, yy), which are called its linear parameters.
# The image that each one multiplies is FACTOR times a derivative of the source's image, of the
# orders ORDER_Y and ORDER_X.
FACTOR = np.array([1, 1, 1, 0.5, 1, 0.5])
ORDER_Y, ORDER_X = np.array(ORDERS[:GAUSSIAN]).T
# Limits on a Gaussian's own variance, in units of the beam's.
NARROWEST = -0.3  # A source may be 16% narrower than the template.
WIDEST = 64.0  # a FWHM of 8 beams


@dataclass(frozen=True, eq=False)
class Sources:
    """`values` is [source, (A, x, y, xx, xy, yy)], in a scene's unit and pixels.

    A is the total amplitude, of either sign. The last three are the extent: the source's own
    covariance in pixel², which is zero for a point.
    """

    values: Floats

    @classmethod
    def at(
        cls, x: Floats, y: Floats, amplitude: Floats | float = 1.0, extent: Floats | float = 0.0
    ) -> Self:
        values = np.empty((len(x), GAUSSIAN))
        values[:, 0] = amplitude
        values[:, 1] = x
        values[:, 2] = y
        values[:, EXTENT] = extent
        return cls(values)

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, GAUSSIAN)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Mask | Integers | slice) -> Self:
        return type(self)(self.values[which])

    def __add__(self, other: Self) -> Self:
        return type(self)(np.concatenate([self.values, other.values]))

    def __neg__(self) -> Self:
        return self.with_amplitude(-self.amplitude)

    def with_amplitude(self, amplitude: Floats | float) -> Self:
        return self.at(self.x, self.y, amplitude, self.extent)

    def with_extent(self, extent: Floats | float) -> Self:
        return self.at(self.x, self.y, self.amplitude, extent)

    def shifted(self, dx: Floats | float, dy: Floats | float) -> Self:
        return self.at(self.x + dx, self.y + dy, self.amplitude, self.extent)

    @property
    def amplitude(self) -> Floats:
        return self.values[:, 0]

    @property
    def x(self) -> Floats:
        return self.values[:, 1]

    @property
    def y(self) -> Floats:
        return self.values[:, 2]

    @property
    def extent(self) -> Floats:
        return self.values[:, EXTENT]

    @property
    def pixels(self) -> tuple[Integers, Integers]:
        """The row and the column of each, which index an image."""
        return np.rint(self.y).astype(int), np.rint(self.x).astype(int)

    @property
    def sign(self) -> Floats:
        return np.copysign(1, self.amplitude)

    @cached_property
    def is_gaussian(self) -> Mask:
        return np.asarray(self.extent.any(axis=1))

    def widths(self, beam: BeamShape) -> Floats:
        """Each source's major axis as the map shows it, over the beam's."""
        return np.sqrt(1 + principal_variances(beam.relative(self.extent))[:, 1].clip(0))

    def impulses(self, shape: Shape, dtype: np.dtype) -> Floats:
        """The image whose convolution with the template is the map of these sources."""
        wide = self.is_gaussian
        image = scatter(shape, self.x[~wide], self.y[~wide], self.amplitude[~wide], dtype)
        if wide.any():
            self.gaussians.add_to(image, self.amplitude[wide])
        return image

    @cached_property
    def gaussians(self) -> Gaussians:
        wide = self[self.is_gaussian]
        return Gaussians(wide.x, wide.y, wide.extent)

    def gradients(self, numerator: Floats, count: int = GAUSSIAN) -> Floats:
        """JᵀW r for the first `count` linear parameters of each source, given N of a residual r."""
        order = int(ORDER_Y[:count].max())
        wide = self.is_gaussian
        slopes = np.empty((len(self), order + 1, order + 1))
        slopes[~wide] = derivatives(numerator, self.x[~wide], self.y[~wide], order)
        if wide.any():
            slopes[wide] = self.gaussians.derivatives(numerator, order)
        return slopes[:, ORDER_Y[:count], ORDER_X[:count]] * FACTOR[:count]


# For each two linear parameters, the derivative of ρ that is their overlap: their orders add.
_SUMMED_ORDERS = np.array(
    [[ORDERS.index((m + p, n + q)) for p, q in ORDERS[:GAUSSIAN]] for m, n in ORDERS[:GAUSSIAN]]
)
# These signs turn derivatives with respect to a pair's first source into those for its second.
MIRROR = (-1.0) ** (ORDER_Y + ORDER_X)
_BLOCK_FACTORS = np.outer(FACTOR, FACTOR * MIRROR)


def normal_blocks(slopes: Floats, count: int) -> Floats:
    """JᵀWJ between two sources' linear parameters, as [pair, i, j].

    `slopes` are the derivatives of ρ at each pair's offset.
    """
    return slopes[:, _SUMMED_ORDERS[:count, :count]] * _BLOCK_FACTORS[:count, :count]


def positive_definite(blocks: Floats) -> Floats:
    """The blocks with each eigenvalue made positive, after scaling them to a unit diagonal."""
    scale = np.sqrt(np.abs(blocks.diagonal(0, 1, 2)))[:, None]
    values, vectors = np.linalg.eigh(blocks / scale / scale.mT)
    return (vectors * np.maximum(np.abs(values), 1e-7)[:, None]) @ vectors.mT * scale * scale.mT


def within_limits(extent: Floats, beam: BeamShape, widest: Floats | float = WIDEST) -> Floats:
    """The extents, with their principal variances clipped between `NARROWEST` and `widest`.

    `widest` is in units of the beam's variance, and may be [source, (minor, major)].
    """
    variances = principal_variances(beam.relative(extent))
    limits = np.broadcast_to(widest, variances.shape)
    extent = extent.copy()
    if (outside := (variances[:, 0] < NARROWEST) | (variances > limits).any(axis=1)).any():
        variances, axes = np.linalg.eigh(as_matrices(beam.relative(extent[outside])))
        axes = np.linalg.cholesky(beam.covariance) @ axes
        variances = variances.clip(NARROWEST, limits[outside])
        extent[outside] = as_extents((axes * variances[:, None]) @ axes.mT)
    return extent
