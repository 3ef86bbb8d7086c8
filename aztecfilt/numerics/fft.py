"""Real 2-D transforms and convolutions, worked in blocks that stay in a core's cache.

Each transform is two batches of 1-D ones. That lets it skip rows that are only padding, and columns
that a template cannot pass.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from aztecfilt.model.images import Floats, Mask, Shape, Transform
from aztecfilt.numerics.plans import (
    BLOCK_BYTES,
    ColumnBlock,
    RowBlock,
    cached,
    thread_memory,
    wrap_rows,
)
from aztecfilt.runtime.helpers import shared

# Fast sizes are a power of two times one of these, whose measured cost along an axis is given.
_ODD_FACTORS = {1: 1.0, 5: 1.0, 25: 1.04, 3: 1.08, 15: 1.15, 7: 1.17, 9: 1.17}
_WORTH_SHARING = 5  # blocks. Fewer are done before another thread has woken.


def fast_size(length: int) -> int:
    """The size, of at least this length, that is quickest to transform."""
    costs = {}
    for odd, cost in _ODD_FACTORS.items():
        size = odd << max(3, math.ceil(math.log2(length / odd)))
        costs[size] = size * cost
    return min(costs, key=lambda size: costs[size])


def coarse_size(length: int) -> int:
    """One of three fast sizes to an octave, for many small grids that should share their plans."""
    eighth = 1 << max(0, math.ceil(math.log2(length)) - 3)
    return next(n * eighth for n in (5, 6, 8) if n * eighth >= length)


def padded_shape(shape: tuple[int, ...], padding: int) -> Shape:
    """A fast grid on which a stamp of half-width `padding` fits, and does not wrap."""
    rows, columns = (fast_size(max(length, padding + 1) + padding) for length in shape)
    return rows, columns


class Step(NamedTuple):
    """One convolution of a chain, and what is then done in place to each block of its rows."""

    transfer: Transform  # from `transfer_of`
    then: Callable[[Floats, slice], object]


def run_chain(
    shape: tuple[int, ...],
    dtype: DTypeLike,
    image: Floats | Mask,
    times: Floats | None,
    steps: Sequence[Step],
) -> None:
    """Pass `image × times`, padded to the grid `shape`, through the steps.

    The last step's `then` must store the result, as `into` does.

    Between steps the image exists only as the transforms of its rows, stored column by column. It
    is worked in blocks that stay in a core's cache, and those are shared with any idle threads.
    """
    store = _Store(shape, dtype, image.shape, max(len(step.transfer) for step in steps))
    store.fill(image, times, len(steps[0].transfer))
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        store.convolve(step.transfer)
        store.pass_to(step.then, len(step.transfer), len(following.transfer) if following else 0)


def spectrum_of(
    image: Floats, times: Floats | None, shape: Shape, columns: int | None = None
) -> Transform:
    """[kx, ky]: the first `columns` of the transform of `image × times`, padded to `shape`."""
    columns = columns or shape[1] // 2 + 1
    store = _Store(shape, image.dtype, image.shape, columns)
    store.fill(image, times, columns)
    return _along_columns(store.lines, shape[0], 0)


def image_of(spectrum: Transform, shape: Shape, corner: tuple[int, ...]) -> Floats:
    """A `corner` of the image on the grid `shape` that has this [kx, ky]. It is not normalised."""
    image = np.empty(corner, spectrum.real.dtype)
    store = _Store(shape, image.dtype, corner, len(spectrum))
    store.invert(spectrum)
    store.pass_to(into(image), len(spectrum))
    return image


class _Store:
    """The transforms of an image's rows, as `lines` of [kx, y]. A thread has one at a time."""

    def __init__(
        self, grid: tuple[int, ...], dtype: DTypeLike, shape: tuple[int, ...], columns: int
    ) -> None:
        self._grid = grid
        self._dtype = dtype
        self._width = shape[1]
        self.lines = thread_memory("store", (columns, shape[0]), np.result_type(dtype, 1j))
        self._row_blocks = _blocks(shape[0], (grid[1] // 2 + 1) * self.lines.itemsize)

    def _own_rows(self) -> RowBlock:
        return cached(RowBlock, (self._row_blocks[0].stop, self._grid[1]), self._dtype)

    def fill(self, image: Floats | Mask, times: Floats | None, columns: int) -> None:
        def fill_rows(rows: slice) -> None:
            own = self._own_rows()
            block = own.values[: rows.stop - rows.start, : self._width]
            if times is None:
                block[...] = image[rows]
            else:
                np.multiply(image[rows], times[rows], out=block, casting="same_kind")
            own.put(self.lines[:columns, rows], self._width)

        _each(fill_rows, self._row_blocks)

    def pass_to(self, then: Callable[[Floats, slice], object], columns: int, kept: int = 0) -> None:
        """Give `then` each block of rows, and store again `kept` columns of what it leaves."""

        def pass_rows(rows: slice) -> None:
            own = self._own_rows()
            then(own.take(self.lines[:columns, rows])[:, : self._width], rows)
            if kept:
                own.put(self.lines[:kept, rows], self._width)

        _each(pass_rows, self._row_blocks)

    def convolve(self, transfer: Transform) -> None:
        def convolve_columns(own: ColumnBlock, columns: slice) -> None:
            lines = self.lines[columns]
            spectra = own.forward(self.lines[columns])
            spectra *= transfer[columns]
            lines[...] = own.inverse()[: len(lines), : lines.shape[1]]

        _each_of_columns(convolve_columns, transfer.shape, self.lines.dtype)

    def invert(self, spectrum: Transform) -> None:
        def invert_columns(own: ColumnBlock, columns: slice) -> None:
            lines = self.lines[columns]
            lines[...] = own.inverse(spectrum[columns])[: len(lines), : lines.shape[1]]

        _each_of_columns(invert_columns, spectrum.shape, self.lines.dtype)


def _along_columns(lines: Transform, length: int, origin: int) -> Transform:
    """[kx, ky] from [kx, y], which is padded to this `length` and has y = 0 at `origin`."""
    spectrum = np.empty((len(lines), length), lines.dtype)

    def transform(own: ColumnBlock, columns: slice) -> None:
        spectrum[columns] = own.forward(lines[columns], origin)

    _each_of_columns(transform, spectrum.shape, lines.dtype)
    return spectrum


def _each_of_columns(
    function: Callable[[ColumnBlock, slice], None], shape: tuple[int, ...], dtype: np.dtype
) -> None:
    blocks = _blocks(shape[0], shape[1] * dtype.itemsize)
    own_shape = (blocks[0].stop, shape[1])
    _each(lambda columns: function(cached(ColumnBlock, own_shape, dtype), columns), blocks)


@functools.lru_cache(maxsize=512)
def _blocks(lines: int, bytes_a_line: int) -> list[slice]:
    """The lines, cut into blocks of one size, since a plan transforms a whole block.

    The size is a multiple of 4, so that few plans are needed.
    """
    count = math.ceil(lines / max(8, BLOCK_BYTES // bytes_a_line))
    step = 4 * math.ceil(lines / count / 4)
    return [slice(start, min(start + step, lines)) for start in range(0, lines, step)]


def _each(function: Callable[[slice], None], blocks: list[slice]) -> None:
    if len(blocks) >= _WORTH_SHARING:
        shared(function, blocks)
    else:
        for block in blocks:
            function(block)


def transfer_of(
    stamp: Floats | Mask,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    trim: bool = False,
    columns: int | None = None,
) -> Transform:
    """The first `columns` of a stamp's transfer function, as [kx, ky].

    `trim` drops the columns that hold only rounding.
    """
    rings = np.empty((len(stamp), shape[1]), dtype)
    wrap_rows(stamp / math.prod(shape), rings)
    rows = scipy.fft.rfft(rings)
    lines = rows[:, : passed_columns(rows) if trim else columns].T
    return _along_columns(lines, shape[0], len(stamp) // 2)


def to_lags(power: Floats, shape: Shape) -> Floats:
    """The correlation that has a half-plane of `power`. It is even, so half of its rows will do."""
    return scipy.fft.irfft(scipy.fft.ihfft(power, axis=0), shape[1], overwrite_x=True)


def from_lags(correlation: Floats, shape: Shape) -> Floats:
    """The inverse of `to_lags`."""
    return scipy.fft.hfft(scipy.fft.rfft(correlation), shape[0], axis=0, overwrite_x=True)


def passed_columns(spectrum: Transform) -> int:
    """How many columns of a spectrum hold more than single precision's rounding."""
    if spectrum.dtype == np.complex128:
        return spectrum.shape[1]
    height = np.abs(spectrum).max(axis=0)
    return int(np.flatnonzero(height > 1e-5 * height.max())[-1]) + 1


def into(result: Floats, times: Floats | None = None) -> Callable[[Floats, slice], object]:
    """The `then` of a chain's last step, which stores each block, `times` a factor, in `result`."""
    if times is None:
        return lambda block, rows: np.copyto(result[rows], block)
    return lambda block, rows: np.multiply(
        block, times[rows], out=result[rows], casting="same_kind"
    )


def mode_counts(shape: Shape) -> Floats:
    """How many modes of the full plane each column of the half-plane stands for."""
    column = np.arange(shape[1] // 2 + 1)
    return np.where((column == 0) | (2 * column == shape[1]), 1.0, 2.0)


def correlate(image: Floats | Mask, stamp: Floats | Mask) -> Floats:
    """Σ_u stamp(u) image(p + u) at every pixel p, with zeros beyond the edges."""
    dtype = np.result_type(image.dtype, np.float32)
    grid = padded_shape(image.shape, max(stamp.shape) // 2)
    result = np.empty(image.shape, dtype)
    transfer = transfer_of(stamp[::-1, ::-1], grid, dtype, trim=True)
    run_chain(grid, dtype, image, None, [Step(transfer, into(result))])
    return result


def smooth(image: Floats | Mask, stamp: Floats) -> Floats:
    return correlate(image, stamp / stamp.sum())
