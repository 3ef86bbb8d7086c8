"""FFTW's plans, and each thread's memory for them. This is the only module that knows pyFFTW.

Every plan is a batch of 1-D transforms along rows. Laid out so, estimated plans are as fast as
measured 2-D ones, cost nothing to make, and round alike on every run.
"""

import collections
import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from aztecfilt.model.images import Floats, Integers, Mask, Transform
from aztecfilt.runtime.startup import hiding

# Where Dask is installed, pyFFTW loads all of it for an interface that we do not use.
with hiding("dask"):
    import pyfftw

BLOCK_BYTES = 1 << 18  # Three of these sit in a core's own cache.
_CACHED_BYTES = 12 << 20  # Each thread keeps this much of each kind of plan.
_PLAN_BYTES = 32 << 10  # about what a plan itself takes
_per_thread = threading.local()


class RealFFT:
    """Plans and aligned buffers for one grid, or for a stack of `shape[0]` grids.

    Neither direction is normalised. Results are views of the buffers, valid until the next call.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = shape
        complex_type = np.result_type(dtype, 1j)
        self.real = pyfftw.empty_aligned(shape, dtype)
        self._rows = pyfftw.empty_aligned((*shape[:-1], shape[-1] // 2 + 1), complex_type)
        # Columns are transformed as rows, which is three times as fast.
        self._columns = pyfftw.empty_aligned(self._rows.mT.shape, complex_type)
        self._spectra = pyfftw.empty_aligned(self._rows.mT.shape, complex_type)
        self.spectrum = self._spectra.mT
        self.nbytes = 4 * self.real.nbytes
        self._plans: dict[tuple[int | None, bool], pyfftw.FFTW] = {}

    def _execute(self, rows: int | None, forward: bool) -> None:
        """Transform the first `rows`, or with None all of the columns."""
        if (rows, forward) not in self._plans:
            along_x = self.real[..., :rows, :], self._rows[..., :rows, :]
            arrays = (self._columns, self._spectra) if rows is None else along_x
            self._plans[rows, forward] = _plan(*arrays, forward)
        self._plans[rows, forward].execute()

    def forward(self, image: Floats | Mask | Integers, times: Floats | None = None) -> Transform:
        """Transform `image × times`, padded with zeros."""
        rows, width = image.shape[-2:]
        target = self.real[..., :rows, :width]
        if times is None:
            target[...] = image
        else:
            np.multiply(image, times, out=target, casting="same_kind")
        self.real[..., :rows, width:] = 0
        self._execute(rows, True)
        self._columns[..., :rows] = self._rows[..., :rows, :].mT
        self._columns[..., rows:] = 0
        self._execute(None, True)
        return self.spectrum

    def inverse(self, shape: tuple[int, ...]) -> Floats:
        """The corner `shape` of the inverse of `spectrum`."""
        rows, width = shape[-2:]
        self._execute(None, False)
        self._rows[..., :rows, :] = self._columns[..., :rows].mT
        self._execute(rows, False)
        return self.real[..., :rows, :width]

    def of_stamp(self, stamp: Floats) -> Transform:
        """Transform an odd-sized stamp whose middle pixel is the origin."""
        wrap_rows(stamp, self.real[: len(stamp)])
        self._execute(len(stamp), True)
        wrap_rows(self._rows[: len(stamp)].T, self._columns)
        self._execute(None, True)
        return self.spectrum

    def to_stamp(self, spectrum: Transform | Floats, half: int) -> Floats:
        """The normalised inverse of `spectrum`, within `half` pixels of the origin."""
        self.spectrum[...] = spectrum
        lags = np.arange(-half, half + 1)
        return self.inverse(self.shape).take(lags, 0).take(lags, 1) / math.prod(self.shape)


class _Block:
    """Plans between two arrays. All of one thread's blocks use the same memory."""

    nbytes = _PLAN_BYTES

    def __init__(self, values: NDArray[Any], spectra: Transform) -> None:
        self.values = values
        self._spectra = spectra
        self._forward = _plan(values, spectra, forward=True)
        self._inverse = _plan(values, spectra, forward=False)


class RowBlock(_Block):
    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        spectra = thread_memory("spectra", (shape[0], shape[1] // 2 + 1), np.result_type(dtype, 1j))
        super().__init__(thread_memory("values", shape, dtype), spectra)

    def put(self, stored: Transform, width: int) -> None:
        """Transform the first `width` of each row of `values`, and write that to `stored`."""
        columns, count = stored.shape
        self.values[:, width:] = 0
        self.values[count:] = 0
        self._forward.execute()
        stored[...] = self._spectra[:count, :columns].T

    def take(self, stored: Transform) -> Floats:
        """The rows whose transforms are `stored`."""
        columns, count = stored.shape
        self._spectra[:count, :columns] = stored.T
        self._spectra[:, columns:] = 0
        self._spectra[count:] = 0
        self._inverse.execute()
        return self.values[:count]


class ColumnBlock(_Block):
    """Its lines have no space between them, so that numpy multiplies them in one run."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        values = thread_memory("values", (1, math.prod(shape)), dtype).reshape(shape)
        spectra = thread_memory("spectra", (1, math.prod(shape)), dtype).reshape(shape)
        super().__init__(values, spectra)

    def forward(self, lines: Transform, origin: int = 0) -> Transform:
        """Transform lines that are padded with zeros. What lies before the `origin` wraps round."""
        count, height = lines.shape
        values = self.values
        after = height - origin
        before = values.shape[1] - origin
        values[:count, :after] = lines[:, origin:]
        values[:, after:before] = 0
        values[count:] = 0
        if origin:
            values[:count, before:] = lines[:, :origin]
        self._forward.execute()
        return self._spectra[:count]

    def inverse(self, spectra: Transform | None = None) -> Transform:
        """The inverse of these spectra, or else of what `forward` returned."""
        if spectra is not None:
            self._spectra[: len(spectra)] = spectra
            self._spectra[len(spectra) :] = 0
        self._inverse.execute()
        return self.values


def thread_memory(use: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """This thread's memory for one use. It holds whatever its last user left.

    Its rows are an odd number of 64-byte cache lines apart, so that they do not alias in the cache.
    """
    cache_lines = math.ceil(shape[1] * np.dtype(dtype).itemsize / 64) | 1
    stride = cache_lines * 64
    if len(getattr(_per_thread, use, ())) < (size := shape[0] * stride):
        setattr(_per_thread, use, pyfftw.empty_aligned(max(size, 2 * BLOCK_BYTES), "u1", n=64))
    return getattr(_per_thread, use)[:size].view(dtype).reshape(shape[0], -1)[:, : shape[1]]


def _plan(values: Floats, spectra: Transform, forward: bool) -> pyfftw.FFTW:
    source, target = (values, spectra) if forward else (spectra, values)
    return pyfftw.FFTW(
        source,
        target,
        axes=(-1,),
        direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
        flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
        threads=1,
    )


def cached(kind: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """This thread's `kind(shape, dtype)`, from a cache that drops the least recently used."""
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
    return cached(RealFFT, shape, dtype)


def wrap_rows(rows: NDArray[Any], rings: NDArray[Any]) -> None:
    """Put each row, of an odd length, on a ring of zeros, with its middle at the ring's start."""
    half = rows.shape[1] // 2
    length = rings.shape[1]
    rings[:, half + 1 :] = 0
    rings[:, : half + 1] = rows[:, half:]
    rings[:, length - half :] = rows[:, :half]
