"""Sub-pixel values and slopes of well-sampled images.

Lagrange polynomials are exact for smooth images, where a windowed sinc has a ripple that would pull
positions. `scatter` is the transpose of `sample`, which makes a fit's gradient exact.
"""

import functools

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage, sparse

from aztecfilt.model.images import Box, Floats, Integers, Mask, Shape

TAPS = 16
# Positions must lie this far inside an array.
BORDER = TAPS // 2
_STEPS = np.arange(1 - BORDER, BORDER + 1)
_CHUNK = 4096


@functools.cache
def _coefficients(derivative: int) -> Floats:
    """[power, tap] of each tap's weight, as a polynomial in the offset from mid-pixel."""
    nodes = _STEPS - 0.5
    columns = []
    for tap, node in enumerate(nodes):
        others = np.delete(nodes, tap)
        basis = polynomial.polyfromroots(others) / np.prod(node - others)
        columns.append(polynomial.polyder(basis, derivative))
    return np.array(columns).T


def tap_weights(position: Floats, order: int) -> tuple[Integers, Floats]:
    """Pixel indices [point, tap] and weights [point, derivative, tap] along one axis."""
    pixel = np.floor(position)
    powers = np.vander(position - pixel - 0.5, TAPS, increasing=True)
    weights = [powers[:, : TAPS - n] @ _coefficients(n) for n in range(order + 1)]
    return pixel.astype(int)[:, None] + _STEPS, np.stack(weights, axis=1)


def derivatives(image: Floats, x: Floats, y: Floats, order: int) -> Floats:
    """[point, m, n] holds ∂ᵐ/∂yᵐ ∂ⁿ/∂xⁿ of the image, for m and n up to `order`."""
    result = np.empty((len(x), order + 1, order + 1))
    patches = np.lib.stride_tricks.sliding_window_view(image, (TAPS, TAPS))
    for start in range(0, len(x), _CHUNK):
        part = slice(start, start + _CHUNK)
        columns, along_x = tap_weights(x[part], order)
        rows, along_y = tap_weights(y[part], order)
        result[part] = along_y @ patches[rows[:, 0], columns[:, 0]] @ along_x.transpose(0, 2, 1)
    return result


def sample(image: Floats, x: Floats, y: Floats) -> Floats:
    """The image at any positions, taken as zero beyond its edges."""
    x, y = np.broadcast_arrays(x, y)
    inside = (x > -1) & (x < image.shape[1]) & (y > -1) & (y < image.shape[0])
    values = np.zeros(x.shape)
    padded = np.pad(image, TAPS)
    values[inside] = derivatives(padded, x[inside] + TAPS, y[inside] + TAPS, 0)[:, 0, 0]
    return values


def scatter(shape: Shape, x: Floats, y: Floats, amplitude: Floats, dtype: np.dtype) -> Floats:
    """An image of band-limited impulses: convolving it with f puts f at each position."""
    image = np.zeros(shape, dtype)
    for start in range(0, len(x), _CHUNK):
        part = slice(start, start + _CHUNK)
        (columns, along_x), (rows, along_y) = tap_weights(x[part], 0), tap_weights(y[part], 0)
        values = amplitude[part, None, None] * along_y.mT * along_x
        index = rows[:, :, None] * shape[1] + columns[:, None, :]
        np.add.at(image.ravel(), index.ravel(), values.astype(dtype).ravel())
    return image


def sampling_matrix(shape: Shape, x: Floats, y: Floats, dtype: np.dtype) -> sparse.csr_array:
    """[point, pixel], for points that are sampled many times. Its transpose scatters."""
    (columns, along_x), (rows, along_y) = tap_weights(x, 0), tap_weights(y, 0)
    values = along_y.mT.astype(dtype) * along_x.astype(dtype)
    index = (rows * shape[1]).astype(np.int32)[:, :, None] + columns.astype(np.int32)[:, None, :]
    starts = np.arange(len(x) + 1, dtype=np.int32) * TAPS**2
    return sparse.csr_array((values.ravel(), index.ravel(), starts), (len(x), shape[0] * shape[1]))


def shifted(stamp: Floats, dx: Floats, dy: Floats) -> Floats:
    """[point, 3, y, x]: the stamp moved by under a pixel, and its slopes with that move."""
    size = len(stamp)
    lag = np.arange(size)[:, None] - np.arange(size)

    def moves(offset: Floats) -> Floats:
        pixels, weights = tap_weights(offset, 1)
        table = np.zeros((len(offset), 2 * (size + TAPS), 2), stamp.dtype)
        table[np.arange(len(offset))[:, None], pixels] = weights.transpose(0, 2, 1)
        return np.ascontiguousarray(table.transpose(0, 2, 1)[:, :, lag])

    along_x, rows = moves(dx).transpose(0, 1, 3, 2), moves(dy) @ stamp
    pairs = ((0, 0), (0, 1), (1, 0))
    return np.stack([rows[:, m] @ along_x[:, n] for m, n in pairs], axis=1)


def bilinear(image: Floats | Mask, x: Floats, y: Floats) -> Floats:
    """For images with edges or kinks, where a high order would ring. Clamps at the rim."""
    return ndimage.map_coordinates(image, np.broadcast_arrays(y, x), float, 1, "nearest")


def spread(cells: Floats, side: int, box: Box) -> Floats:
    """The pixels of `box`, linearly between the middles of square cells, one axis at a time."""
    for axis, pixels in enumerate(np.ogrid[box.slices]):
        at = ((pixels.ravel() + 0.5) / side - 0.5).clip(0, cells.shape[axis] - 1)
        low, share = at.astype(int), (at % 1).astype(cells.dtype).reshape(pixels.shape)
        below, above = (cells.take(low + step, axis, mode="clip") for step in (0, 1))
        cells = below + share * (above - below)
    return cells


class CellPlane:
    """The plane of this shape that `spread` gives."""

    def __init__(self, cells: Floats, side: int, shape: tuple[int, ...]) -> None:
        self._cells, self._side, self.shape, self.dtype = cells, side, shape, cells.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        return spread(self._cells, self._side, Box.of(key, self.shape))
