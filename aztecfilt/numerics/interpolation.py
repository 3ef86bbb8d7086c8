"""Sub-pixel values and slopes of well-sampled images.

Lagrange polynomials are exact for smooth images, where a windowed sinc has a ripple that would pull
positions. `scatter` is the transpose of `sample`, which makes a fit's gradient exact.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial
from scipy import ndimage, sparse

from aztecfilt.model.images import Box, Floats, Integers, Mask, Shape

TAPS = 16  # pixels along each axis that a value is interpolated from
# Positions must lie this far inside an array.
BORDER = TAPS // 2
_STEPS = np.arange(1 - BORDER, BORDER + 1)
_CHUNK = 512  # points at a time, whose patches then stay in a core's cache


@functools.cache
def _coefficients(order: int) -> Floats:
    """[power, (derivative, tap)] of each weight, as a polynomial in the offset from mid-pixel."""
    if order:
        lower = _coefficients(order - 1)
        return np.hstack([lower, np.pad(polynomial.polyder(lower[:, -TAPS:]), [(0, 1), (0, 0)])])
    nodes = _STEPS - 0.5
    others = [np.delete(nodes, tap) for tap in range(TAPS)]
    numerators = np.array([np.poly(rest)[::-1] for rest in others]).T
    return numerators / (nodes - np.array(others).T).prod(0)


def tap_weights(position: Floats, order: int) -> tuple[Integers, Floats]:
    """Pixel indices [..., tap] and weights [..., derivative, tap] for each coordinate."""
    pixel = np.floor(position)
    powers = np.vander((position - pixel - 0.5).ravel(), TAPS, increasing=True)
    weights = (powers @ _coefficients(order)).reshape(*position.shape, order + 1, TAPS)
    return pixel.astype(int)[..., None] + _STEPS, weights


def derivatives(image: Floats, x: Floats, y: Floats, order: int) -> Floats:
    """[point, m, n] holds ∂ᵐ/∂yᵐ ∂ⁿ/∂xⁿ of the image, for m and n up to `order`."""
    result = np.empty((len(x), order + 1, order + 1))
    for start in range(0, len(x), _CHUNK):
        part = slice(start, start + _CHUNK)
        (columns, rows), (along_x, along_y) = tap_weights(np.array([x[part], y[part]]), order)
        patches = sliding_window_view(image, (TAPS, TAPS))[rows[:, 0], columns[:, 0]]
        result[part] = along_y @ patches.astype(float) @ along_x.mT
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
    patch = np.add.outer(_STEPS * shape[1], _STEPS).ravel()
    for start in range(0, len(x), _CHUNK):
        part = slice(start, start + _CHUNK)
        (columns, rows), (along_x, along_y) = tap_weights(np.array([x[part], y[part]]), 0)
        values = (amplitude[part, None, None] * along_y.mT) @ along_x
        index = np.add.outer(rows[:, BORDER - 1] * shape[1] + columns[:, BORDER - 1], patch)
        np.add.at(image.ravel(), index.ravel(), values.astype(dtype).ravel())
    return image


def sampling_matrix(shape: Shape, x: Floats, y: Floats, dtype: np.dtype) -> sparse.csr_array:
    """[point, pixel], for points that are sampled many times. Its transpose scatters."""
    (columns, rows), (along_x, along_y) = tap_weights(np.array([x, y]), 0)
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

    along_x = moves(dx).transpose(0, 1, 3, 2)
    rows = moves(dy) @ stamp
    pairs = ((0, 0), (0, 1), (1, 0))
    return np.stack([rows[:, m] @ along_x[:, n] for m, n in pairs], axis=1)


def bilinear(image: Floats | Mask, x: Floats, y: Floats) -> Floats:
    """Interpolation for images with edges or kinks, where a high order would ring. It clamps."""
    return ndimage.map_coordinates(image, np.broadcast_arrays(y, x), float, 1, "nearest")


def spread(cells: Floats, side: int, box: Box, first: float | None = None) -> Floats:
    """Interpolate an image of square cells linearly onto the pixels of `box`.

    The middle of the first cell is at the pixel `first`, if that is not the cell's own centre.
    """
    first = (side - 1) / 2 if first is None else first
    y, x = (
        ((np.arange(along.start, along.stop) - first) / side).clip(0, length - 1)
        for along, length in zip(box.slices, cells.shape, strict=True)
    )
    top = int(y.min(initial=len(cells) - 1))
    # Whole rows are the quicker to gather, so they are made while there are few.
    rows = _between(cells[top : int(y.max(initial=0)) + 2].T, x).T
    return _between(np.ascontiguousarray(rows), y - top)


def _between(rows: Floats, at: Floats) -> Floats:
    """Interpolate linearly between rows, at these fractional indices."""
    below = rows.take(at.astype(int), 0, mode="clip")
    above = rows.take(at.astype(int) + 1, 0, mode="clip")
    above -= below
    above *= (at % 1).astype(rows.dtype)[:, None]
    return np.add(below, above, out=above)
