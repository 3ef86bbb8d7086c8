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
import scipy.fft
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
_WORTH_SHARING = 5  # blocks; fewer are done before another thread has woken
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


def run_chain(
    shape: tuple[int, ...],
    dtype: DTypeLike,
    image: Floats | Mask,
    times: Floats | None,
    steps: Sequence[Step],
) -> None:
    """Pass `image × times`, padded to the grid `shape`, through the steps. The last keeps it.

    Between steps the image exists only as the transforms of its rows, stored column by column. It
    is worked in blocks that stay in a core's cache, and those are shared with any idle threads.
    """
    (height, width), complex_type = image.shape, np.result_type(dtype, 1j)
    store = _room("store", (max(len(step.transfer) for step in steps), height), complex_type)
    row_blocks = _blocks(height, (shape[1] // 2 + 1) * complex_type.itemsize)

    def own_rows() -> _Rows:
        return _cached(_Rows, (row_blocks[0].stop, shape[1]), dtype)

    def start(rows: slice) -> None:
        own = own_rows()
        block = own.values[: rows.stop - rows.start, :width]
        if times is None:
            block[...] = image[rows]
        else:
            np.multiply(image[rows], times[rows], out=block, casting="same_kind")
        own.put(store[: len(steps[0].transfer), rows], width)

    def convolve(step: Step, count: int, columns: slice) -> None:
        own = _cached(_Columns, (count, shape[0]), complex_type)
        own.convolve(store[columns], step.transfer[columns])

    def go_on(step: Step, following: Step | None, rows: slice) -> None:
        own = own_rows()
        step.then(own.take(store[: len(step.transfer), rows])[:, :width], rows)
        if following:
            own.put(store[: len(following.transfer), rows], width)

    _each(start, row_blocks)
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        blocks = _blocks(len(step.transfer), shape[0] * complex_type.itemsize)
        _each(functools.partial(convolve, step, blocks[0].stop), blocks)
        _each(functools.partial(go_on, step, following), row_blocks)


@functools.lru_cache(maxsize=512)
def _blocks(lines: int, bytes_a_line: int) -> list[slice]:
    """Even blocks, since a plan transforms a whole one. Their few sizes can share their plans."""
    count = math.ceil(lines / max(8, _BLOCK_BYTES // bytes_a_line))
    step = 4 * math.ceil(lines / count / 4)
    return [slice(start, min(start + step, lines)) for start in range(0, lines, step)]


def _each(function: Callable[[slice], None], blocks: list[slice]) -> None:
    if len(blocks) >= _WORTH_SHARING:
        shared(function, blocks)
    else:
        for block in blocks:
            function(block)


class _Block:
    """Plans between two arrays. All of one thread's blocks use the same memory."""

    nbytes = _CACHED_BYTES // 200  # what the plans take

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, frequencies: int) -> None:
        self.values = _room("values", shape, dtype)
        self._spectra = _room("spectra", (shape[0], frequencies), np.result_type(dtype, 1j))
        self._forward, self._inverse = (
            _plan(self.values, self._spectra, -1, forward) for forward in (True, False)
        )


class _Rows(_Block):
    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype, shape[1] // 2 + 1)

    def put(self, stored: Transform, width: int) -> None:
        columns, count = stored.shape
        self.values[:, width:] = self.values[count:] = 0
        self._forward.execute()
        stored[...] = self._spectra[:count, :columns].T

    def take(self, stored: Transform) -> Floats:
        columns, count = stored.shape
        self._spectra[:count, :columns] = stored.T
        self._spectra[:, columns:] = self._spectra[count:] = 0
        self._inverse.execute()
        return self.values[:count]


class _Columns(_Block):
    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype, shape[1])

    def convolve(self, stored: Transform, factor: Transform) -> None:
        count, height = stored.shape
        self.values[:count, :height] = stored
        self.values[:, height:] = self.values[count:] = 0
        self._forward.execute()
        self._spectra[:count] *= factor
        self._inverse.execute()
        stored[...] = self.values[:count, :height]


def _room(use: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """This thread's memory for one use, as rows an odd number of cache lines apart.

    Those do not alias. It holds whatever its last user left.
    """
    stride = (-(-shape[1] * np.dtype(dtype).itemsize // 64) | 1) * 64
    if len(getattr(_per_thread, use, ())) < (size := shape[0] * stride):
        setattr(_per_thread, use, pyfftw.empty_aligned(max(size, 2 * _BLOCK_BYTES), "u1", n=64))
    return getattr(_per_thread, use)[:size].view(dtype).reshape(shape[0], -1)[:, : shape[1]]


def _plan(values: Floats, spectra: Transform, axis: int, forward: bool) -> pyfftw.FFTW:
    return pyfftw.FFTW(
        *((values, spectra) if forward else (spectra, values)),
        axes=(axis,),
        direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
        flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
        threads=1,
    )


def _cached(kind: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    # Each kind has its own cache, so that a large grid cannot push out the blocks' plans.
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


def transfer_of(
    stamp: Floats | Mask, shape: tuple[int, ...], dtype: DTypeLike, trim: bool = False
) -> Transform:
    """[kx, ky]: what convolves with a stamp. `trim` drops the columns that hold only rounding."""
    # Not through `plan`, whose buffers for a whole grid would cost more than the transform.
    rows = scipy.fft.rfft(_about_origin((stamp / math.prod(shape)).astype(dtype), shape[1]))
    columns = rows[:, : passed_columns(rows) if trim else None].T
    return scipy.fft.fft(_about_origin(columns, shape[0]), overwrite_x=True)


def _about_origin(rows: NDArray[Any], length: int) -> NDArray[Any]:
    """Rows of an odd length, each with its middle at the start of a ring of this `length`."""
    half, rings = rows.shape[1] // 2, np.zeros((len(rows), length), rows.dtype)
    rings[:, : half + 1], rings[:, length - half :] = rows[:, half:], rows[:, :half]
    return rings


def to_lags(power: Floats, shape: Shape) -> Floats:
    """The correlation that has a half-plane of `power`. It is even, so half of its rows will do."""
    return scipy.fft.irfft(scipy.fft.ihfft(power, axis=0), shape[1], overwrite_x=True)


def from_lags(correlation: Floats, shape: Shape) -> Floats:
    return scipy.fft.hfft(scipy.fft.rfft(correlation), shape[0], axis=0, overwrite_x=True)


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
    run_chain(grid, dtype, image, None, [Step(transfer, into(result))])
    return result


def smooth(image: Floats | Mask, stamp: Floats) -> Floats:
    return correlate(image, stamp / stamp.sum())
