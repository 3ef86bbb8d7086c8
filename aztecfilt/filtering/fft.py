"""Real 2-D transforms. This is the only module that knows pyFFTW.

Each transform is two batches of 1-D plans. That lets it skip rows that are only padding and columns
that a template cannot pass. With rows spaced to avoid cache aliasing, estimated plans are as fast
as measured 2-D ones, cost nothing to make, and round alike on every run.
"""

import collections
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from aztecfilt.model.images import Floats, Integers, Mask, Shape, Transform
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.startup import hiding

# Where Dask is installed, pyFFTW loads all of it for an interface that we do not use.
with hiding("dask"):
    import pyfftw

# Fast sizes are a power of two times one of these, whose measured cost along an axis is given.
_ODD_FACTORS = {1: 1.0, 5: 1.0, 25: 1.04, 3: 1.08, 15: 1.15, 7: 1.17, 9: 1.17}
_BLOCK_BYTES = 1 << 18  # Three of these sit in a core's own cache.
_CACHED_BYTES = 6 << 20
_WORTH_SHARING = 9  # blocks; fewer are done before another thread has woken
_per_thread = threading.local()


def fast_size(length: int) -> int:
    sizes = {
        odd << max(3, math.ceil(math.log2(length / odd))): c for odd, c in _ODD_FACTORS.items()
    }
    return min(sizes, key=lambda size: size * sizes[size])


def coarse_size(length: int) -> int:
    """One of three fast sizes to an octave, for many small grids that should share their plans."""
    eighth = 1 << max(0, math.ceil(math.log2(length)) - 3)
    return next(n * eighth for n in (5, 6, 8) if n * eighth >= length)


def padded_shape(shape: tuple[int, ...], padding: int) -> Shape:
    """A fast grid on which a stamp of half-width `padding` fits, and does not wrap."""
    rows, columns = (fast_size(max(length, padding + 1) + padding) for length in shape)
    return rows, columns


class RealFFT:
    """Plans and aligned buffers for one grid, or for a stack of `shape[0]` grids.

    Neither direction is normalised. Results are views of the buffers, valid until the next call.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = shape
        self.columns = shape[-1] // 2 + 1
        stride = (self.columns + 7) // 16 * 16 + 8  # an odd number of cache lines
        self.real = pyfftw.zeros_aligned(shape, dtype)
        self._buffer = pyfftw.zeros_aligned((*shape[:-1], stride), np.result_type(dtype, 1j))
        self.spectrum = self._buffer[..., : self.columns]
        self.nbytes = 2 * self.real.nbytes
        self._plans: dict[tuple[int, int, bool], pyfftw.FFTW] = {}

    def _execute(self, axis: int, count: int, forward: bool) -> None:
        """Transform the first `count` rows (axis -1) or columns (axis -2)."""
        if (axis, count, forward) not in self._plans:
            if axis == -1:
                arrays = [self.real[..., :count, :], self.spectrum[..., :count, :]]
            else:
                arrays = [self._buffer[..., :count]] * 2
            self._plans[axis, count, forward] = _plan(arrays[0], arrays[1], axis, forward)
        self._plans[axis, count, forward].execute()

    def _along_y(self, columns: int | None, forward: bool) -> None:
        # An even count lets FFTW use SIMD; the spare columns of the buffer hold zeros.
        self._execute(-2, -(-(columns or self.columns) // 8) * 8, forward)

    def forward(
        self,
        image: Floats | Mask | Integers,
        times: Floats | None = None,
        columns: int | None = None,
    ) -> Transform:
        """Transform `image × times`, padded with zeros. Returns the first `columns` columns."""
        rows, width = image.shape[-2:]
        target = self.real[..., :rows, :width]
        if times is None:
            target[...] = image
        else:
            np.multiply(image, times, out=target, casting="same_kind")
        self.real[..., :rows, width:] = 0
        self._execute(-1, rows, True)
        self._buffer[..., rows:, :] = 0
        self._along_y(columns, True)
        return self.spectrum[..., :columns]

    def inverse(self, shape: tuple[int, ...], columns: int | None = None) -> Floats:
        """The corner `shape` of the inverse of `spectrum`, taken as zero beyond `columns`."""
        rows, width = shape[-2:]
        self._along_y(columns, False)
        if columns:
            self._buffer[..., :rows, columns:] = 0
        self._execute(-1, rows, False)
        return self.real[..., :rows, :width]

    def of_stamp(self, stamp: Floats, columns: int | None = None) -> Transform:
        """Transform an odd-sized stamp whose middle pixel is the origin."""
        half_y, half_x = (length // 2 for length in stamp.shape)
        rows = self.real[: stamp.shape[0]]
        rows[...] = 0
        rows[:, : half_x + 1] = stamp[:, half_x:]
        rows[:, self.shape[1] - half_x :] = stamp[:, :half_x]
        self._execute(-1, stamp.shape[0], True)
        done = self.spectrum[: stamp.shape[0], :columns].copy()
        self._buffer[...] = 0
        self.spectrum[: half_y + 1, :columns] = done[half_y:]
        self.spectrum[self.shape[0] - half_y :, :columns] = done[:half_y]
        self._along_y(columns, True)
        return self.spectrum[:, :columns]

    def to_stamp(self, spectrum: Transform | Floats, half: int) -> Floats:
        """The normalised inverse of `spectrum`, within `half` pixels of the origin."""
        self.spectrum[...] = spectrum
        lags = np.arange(-half, half + 1)
        return self.inverse(self.shape)[np.ix_(lags, lags)] / math.prod(self.shape)


class Step(NamedTuple):
    """One convolution of a chain, and what is then done in place to each block of its rows."""

    transfer: Transform  # from `transfer_of`
    then: Callable[[Floats, slice], object]


class Chain:
    """Successive convolutions on one grid, worked in blocks that stay in a core's cache.

    Between steps the image exists only as the transforms of its rows, stored column by column.
    The blocks of a large grid are shared with any idle threads.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape, self._dtype = shape, dtype
        self._store = _spaced((shape[1] // 2 + 1, shape[0]), np.result_type(dtype, 1j))
        self.nbytes = self._store.nbytes

    def run(self, image: Floats | Mask, times: Floats | None, steps: Sequence[Step]) -> None:
        """Pass `image × times`, padded with zeros, through the steps. The last keeps the result."""
        (height, width), store, own = image.shape, self._store, self._buffers()

        def start(rows: slice) -> None:
            buffers = self._buffers()
            block = buffers.rows[: rows.stop - rows.start, :width]
            if times is None:
                block[...] = image[rows]
            else:
                np.multiply(image[rows], times[rows], out=block, casting="same_kind")
            buffers.put(store[: len(steps[0].transfer), rows], width)

        def convolve(step: Step, columns: slice) -> None:
            self._buffers().convolve(store[columns, :height], step.transfer[columns])

        def go_on(step: Step, following: Step | None, rows: slice) -> None:
            buffers = self._buffers()
            step.then(buffers.take(store[: len(step.transfer), rows])[:, :width], rows)
            if following:
                buffers.put(store[: len(following.transfer), rows], width)

        self._each(start, height, len(own.rows))
        for step, following in zip(steps, [*steps[1:], None], strict=True):
            self._each(functools.partial(convolve, step), len(step.transfer), len(own.lines))
            self._each(functools.partial(go_on, step, following), height, len(own.rows))

    def _buffers(self) -> "_Buffers":
        return _cached(_Buffers, self._shape, self._dtype)

    def _each(self, function: Callable[[slice], None], length: int, step: int) -> None:
        blocks = [slice(start, min(start + step, length)) for start in range(0, length, step)]
        if len(blocks) >= _WORTH_SHARING:
            shared(function, blocks)
        else:
            for block in blocks:
                function(block)


class _Buffers:
    """One thread's room and plans for a block of rows, and for a block of columns."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        height, width = shape
        complex_type, columns = np.result_type(dtype, 1j), width // 2 + 1
        rows = min(height, max(8, _BLOCK_BYTES // (complex_type.itemsize * columns)))
        lines = min(columns, max(8, _BLOCK_BYTES // (complex_type.itemsize * height)))
        self.rows, self._row_spectra = (
            _spaced((rows, width), dtype),
            _spaced((rows, columns), complex_type),
        )
        self.lines, self._line_spectra = (_spaced((lines, height), complex_type) for _ in range(2))
        self._row_plans = _plan_pair(self.rows, self._row_spectra)
        self._line_plans = _plan_pair(self.lines, self._line_spectra)
        self.nbytes = 2 * (self.rows.nbytes + self.lines.nbytes)

    def put(self, stored: Transform, width: int) -> None:
        columns, count = stored.shape
        self.rows[:, width:] = self.rows[count:] = 0
        self._row_plans[0].execute()
        stored[...] = self._row_spectra[:count, :columns].T

    def take(self, stored: Transform) -> Floats:
        columns, count = stored.shape
        self._row_spectra[:count, :columns] = stored.T
        self._row_spectra[:, columns:] = self._row_spectra[count:] = 0
        self._row_plans[1].execute()
        return self.rows[:count]

    def convolve(self, stored: Transform, factor: Transform) -> None:
        count, height = stored.shape
        self.lines[:count, :height] = stored
        self.lines[:, height:] = self.lines[count:] = 0
        self._line_plans[0].execute()
        self._line_spectra[:count] *= factor
        self._line_plans[1].execute()
        stored[...] = self.lines[:count, :height]


def _spaced(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Aligned zeros whose rows are an odd number of cache lines apart, and so do not alias."""
    line = 64 // np.dtype(dtype).itemsize
    stride = (-(-shape[-1] // line) | 1) * line
    return pyfftw.zeros_aligned((*shape[:-1], stride), dtype, n=64)[..., : shape[-1]]


def _plan_pair(values: Floats, spectra: Transform) -> tuple[pyfftw.FFTW, pyfftw.FFTW]:
    return _plan(values, spectra, -1, True), _plan(values, spectra, -1, False)


def _plan(values: Floats, spectra: Transform, axis: int, forward: bool) -> pyfftw.FFTW:
    return pyfftw.FFTW(
        *((values, spectra) if forward else (spectra, values)),
        axes=(axis,),
        direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
        flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
        threads=1,
    )


def _cached(kind: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    # Each kind has its own cache, so that a large grid's store cannot push out its buffers.
    cache = vars(_per_thread).setdefault(kind.__name__, collections.OrderedDict())
    key = (shape, np.dtype(dtype))
    if key not in cache:
        while sum(old.nbytes for old in cache.values()) > _CACHED_BYTES:
            cache.popitem(last=False)
        cache[key] = kind(shape, dtype)
    cache.move_to_end(key)
    return cache[key]


def plan(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> RealFFT:
    """This thread's transform for a grid, made on first use."""
    return _cached(RealFFT, shape, dtype)


def chain(shape: tuple[int, ...], dtype: DTypeLike) -> Chain:
    return _cached(Chain, shape, dtype)


def transfer_of(
    stamp: Floats | Mask, shape: tuple[int, ...], dtype: DTypeLike, trim: bool = False
) -> Transform:
    """[kx, ky]: what convolves with a stamp. `trim` drops the columns that hold only rounding."""
    spectrum = plan(shape, dtype).of_stamp(stamp / math.prod(shape))
    return spectrum[:, : passed_columns(spectrum) if trim else None].T.copy()


def passed_columns(spectrum: Transform) -> int:
    if spectrum.dtype == np.complex128:
        return spectrum.shape[1]
    height = np.abs(spectrum).max(axis=0)
    return int(np.flatnonzero(height > 1e-5 * height.max())[-1]) + 1


def into(result: Floats, times: Floats | None = None) -> Callable[[Floats, slice], object]:
    """The end of a chain."""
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
    grid, result = padded_shape(image.shape, max(stamp.shape) // 2), np.empty(image.shape, dtype)
    transfer = transfer_of(stamp[::-1, ::-1], grid, dtype, trim=True)
    chain(grid, dtype).run(image, None, [Step(transfer, into(result))])
    return result


def smooth(image: Floats | Mask, stamp: Floats) -> Floats:
    return correlate(image, stamp / stamp.sum())
