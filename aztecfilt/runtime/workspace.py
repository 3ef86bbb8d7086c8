"""The resources that a computation may use: threads, memory and a progress display."""

import collections
import contextlib
import logging
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, WritablePlane
from aztecfilt.model.settings import Settings
from aztecfilt.runtime import helpers, machine, startup
from aztecfilt.runtime.journal import Journal
from aztecfilt.runtime.planes import split, strips
from aztecfilt.runtime.scratch import ScratchPlane
from aztecfilt.runtime.workers import Workers

log = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[Iterable[Any], str, int | None], Iterable[Any]]

# What memory goes on, measured by benchmarks/speed.py with some to spare.
_PROGRAM_BYTES, _THREAD_BYTES = 150_000_000, 20_000_000
_BYTES_OF_PLANES = 64  # for each pixel of the map
_WINDOW_BYTES, _WINDOW_BYTES_A_THREAD = 100, 25  # for each cell of a padded tile
_SAMPLE_BYTES = 260  # for each pixel of the part on which the noise is measured
_SECTOR_BYTES = 240  # for each pixel of a sector that is searched in one tile
_MOSAIC_SHARE = 0.1  # of the memory: the most that the three planes of a whole mosaic take
# A larger map is a mosaic. Its planes are read only a few times, so a disk serves as well.
_MOST_PIXELS_IN_MEMORY = 8_000_000
_TIGHT_BYTES, _ROOMY_BYTES = 7 * 10**8, 4 * 10**9
# Larger transforms fall out of the caches, and lose more than the tiles' margins cost.
_FASTEST_SIDE = 1700
_STRIP_PIXELS = 1 << 18  # Ten doubles for each are a thread's bytes.
_THREAD_NAME = "aztecfilt-worker"


def _fastest_side(margin: int) -> int:
    return max(_FASTEST_SIDE, 8 * margin)


def _smallest_side(margin: int) -> int:
    return max(margin, 64)


def _padded_cells(shape: tuple[int, ...], side: int, margin: int) -> int:
    """Of one tile. The margin lies inside the map, and the transforms' padding beyond it."""
    return math.prod(min(length, side + 2 * margin) + margin for length in shape)


def _on_the_pool() -> bool:
    return threading.current_thread().name.startswith(_THREAD_NAME)


class Workspace:
    """Passed to every stage. Results do not depend on the number of threads."""

    def __init__(
        self,
        threads: int | None = None,
        memory: int | None = None,
        progress: Progress | None = None,
        scheduler: str | None = None,
    ) -> None:
        self.scheduler = scheduler
        self.memory = memory or machine.allowed_memory() // 2
        # The default is half of what there is, so to pass it by a little does no harm.
        self._limit = memory or 2 * self.memory
        self._said_too_low, self._sure_to_do = False, 0.0
        if startup.is_ours():
            machine.reuse_freed_memory(self.memory // 8 if self.memory >= _TIGHT_BYTES else 0)
        # Left to itself, it takes no more threads than leave most of the memory to the map.
        affordable = max(1, self.memory // (8 * _THREAD_BYTES))
        self.threads = threads or min(machine.allowed_cpus(), max(2, affordable))
        self.scratch: Path | None = None
        self.journal = Journal(None)
        self._workers: Workers | None = None
        self._given_memory = memory
        self._progress = progress
        # The pool outlives each stage so that its threads keep their FFT plans.
        self._pool = ThreadPoolExecutor(self.threads, _THREAD_NAME) if self.threads > 1 else None

    @classmethod
    def of(cls, settings: Settings, progress: Progress | None = None) -> Self:
        return cls(settings.threads, settings.max_memory, progress, settings.scheduler)

    def __enter__(self) -> Self:
        self._lent_before = helpers.lend((self._pool, self.threads - 1) if self._pool else None)
        return self

    def __exit__(self, *exception: object) -> None:
        helpers.lend(self._lent_before)
        if self._workers:
            self._workers.stop()
        self.journal.remove()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    @contextlib.contextmanager
    def resumable(self, place: Path) -> Iterator[None]:
        """Inside, finished sectors are kept in this folder until the work ends."""
        outer = self.journal
        self.journal = Journal(place)
        try:
            with self.journal.until_done():
                yield
        finally:
            self.journal = outer

    def workers_for(
        self, sectors: int, pixels: int, load: float
    ) -> tuple[Workers, int, int | None]:
        """As many as can each hold a sector of so many pixels whole, and their threads and memory.

        They are kept for the next stage, since a new process is slow to start.
        """
        each = _PROGRAM_BYTES + _THREAD_BYTES + pixels * (_BYTES_OF_PLANES + _SECTOR_BYTES * load)
        available = int((1 - _MOSAIC_SHARE) * self.memory) - self._overhead
        count = max(1, min(self.threads, int(available // each)))
        if self._workers and self._workers.count != count:
            self._workers.stop()
            self._workers = None
        # A new process would run a user's script again, so a script or a notebook gets threads.
        kind: Literal["processes", "threads"] = "processes" if startup.is_ours() else "threads"
        self._workers = self._workers or Workers(count, kind, self.scheduler)
        if self.scheduler:
            return self._workers, 1, self._given_memory
        busy = min(count, sectors)
        return self._workers, self.threads // busy, available // busy

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """`map` on the threads, in order, holding only a few items at a time."""
        if self._pool is None or _on_the_pool() or helpers.is_sharing():
            yield from map(function, items)
            return
        pending: collections.deque[Future[R]] = collections.deque()
        for item in items:
            pending.append(self._pool.submit(function, item))
            if len(pending) > self.threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def over_tiles(
        self,
        function: Callable[[Box], R],
        shape: tuple[int, ...],
        margin: int,
        load: float = 1,
        label: str = "",
        longest: int | None = None,
        within: Box | None = None,
    ) -> list[R]:
        """The function of each of the `tiles`, with as many at once as the memory holds."""
        tiles = self.tiles(shape, margin, load, longest)
        if within:
            tiles = [part for tile in tiles if all((part := tile.overlap(within)).shape)]
        cells = max(math.prod(box.grown(2 * margin).shape) for box in tiles)
        # A tile that has one thread to itself needs no room for the others.
        each = cells * load * (_WINDOW_BYTES + _WINDOW_BYTES_A_THREAD)
        at_once = min(self.threads, len(tiles), int(self._free_memory(shape) // each))
        results: Iterable[R] = map(function, tiles)
        if self._pool and 2 * at_once > max(self.threads, 2):
            results = self._in_turn(self._pool, function, tiles, at_once)
        return list(self.track(results, label, len(tiles)) if label else results)

    def fill(self, plane: WritablePlane, values: Callable[[Box], Floats]) -> WritablePlane:
        """Give each pixel a value that needs no neighbours."""

        def fill_strip(box: Box) -> None:
            plane[box.slices] = values(box)

        list(self.map(fill_strip, strips(plane.shape, _STRIP_PIXELS)))
        return plane

    @staticmethod
    def _in_turn(
        pool: ThreadPoolExecutor, function: Callable[[T], R], items: list[T], at_once: int
    ) -> Iterator[R]:
        room = threading.Semaphore(at_once)

        def work(item: T) -> R:
            with room:
                return function(item)

        return pool.map(work, items)

    @property
    def has_spare_memory(self) -> bool:
        """Whether to keep what a later stage would otherwise work out again."""
        return self.memory >= _ROOMY_BYTES

    @property
    def has_room(self) -> bool:
        """Whether a second piece of work can go on beside the first."""
        return self.threads > 1 and self.has_spare_memory

    def alongside(
        self, aside: Callable[[], T], work: Callable[[], R], is_light: bool = False
    ) -> tuple[T, R]:
        """Both results. `aside` needs no other thread, and gets one if it is light or has room."""
        if not (self._pool and (is_light or self.has_room)) or _on_the_pool():
            return aside(), work()
        started = self._pool.submit(aside)
        try:
            result = work()
        finally:
            # It may be writing to a file that an error would close.
            wait([started])
        return started.result(), result

    def track(self, items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
        return (
            self._progress(items, label, total) if self._progress and not _on_the_pool() else items
        )

    def _planes_fit(self, shape: tuple[int, ...]) -> bool:
        pixels = math.prod(shape)
        has_room = pixels * _BYTES_OF_PLANES <= (self.memory - self._overhead) / 3
        return has_room and pixels <= _MOST_PIXELS_IN_MEMORY

    @property
    def _overhead(self) -> int:
        return _PROGRAM_BYTES + self.threads * _THREAD_BYTES

    def plane(self, shape: tuple[int, ...], dtype: DTypeLike) -> WritablePlane:
        """A map-sized image of zeros: in memory if all such fit, and else in the scratch folder."""
        if self._planes_fit(shape):
            return np.zeros(shape, dtype)
        return ScratchPlane(shape, dtype, self.scratch)

    def store(self, shape: tuple[int, ...], dtype: np.dtype) -> WritablePlane:
        """As `plane`, for a single large array that is kept with a result."""
        if math.prod(shape) * dtype.itemsize <= (self.memory - self._overhead) / 4:
            return np.zeros(shape, dtype)
        return ScratchPlane(shape, dtype, self.scratch)

    def _free_memory(self, shape: tuple[int, ...]) -> int:
        planes = self._planes_fit(shape) * math.prod(shape) * _BYTES_OF_PLANES
        return self.memory - self._overhead - planes

    def _cell_bytes(self, load: float = 1) -> int:
        return math.ceil((_WINDOW_BYTES + self.threads * _WINDOW_BYTES_A_THREAD) * load)

    def _remedy(self, needed: float) -> str:
        fewer = ", or use fewer --threads" if self.threads > 2 else ""
        needed = max(needed, self._sure_to_do)
        return f"give --max-memory {math.ceil(needed / 1e7) * 10}MB or more{fewer}"

    def warn_if_over(self, needed: float, is_measured: bool = False) -> None:
        """Say, once, that the work takes these bytes, if the limit is below them.

        A forecast has some to spare, so the limit may be kept after all.
        """
        if needed > self._limit and not self._said_too_low:
            self._said_too_low = True
            log.warning(
                "a memory limit of %.4g MB is too low for this map, and %s exceeded; %s",
                self._limit / 1e6,
                "was" if is_measured else "may be",
                self._remedy(needed),
            )

    def expect_margin(self, shape: tuple[int, ...], margin: int) -> None:
        """No later stage will need a wider one. A limit that we suggest then serves them all."""
        cells = _padded_cells(shape, _smallest_side(margin), margin)
        self._sure_to_do = max(self._sure_to_do, self._enough_for(cells))

    def _enough_for(self, cells: int, load: float = 1) -> float:
        return self._overhead + 1.5 * cells * self._cell_bytes(load)

    def check_room(self, shape: tuple[int, ...], sample: int) -> None:
        """Before any work: is there room to measure the noise on `sample` pixels at once?"""
        self._largest_window(shape, sample)
        self.warn_if_over(self._overhead + sample * _SAMPLE_BYTES)

    def _largest_window(self, shape: tuple[int, ...], needed: int, load: float = 1) -> int:
        """The most pixels that may be worked on at once, which is `needed` or more.

        `load` is the work's memory over that of one filter in single precision. It is known only
        once the noise is measured, so it may bring a warning, but does not end the run.
        """
        cost, free = self._cell_bytes(load), self._free_memory(shape)
        if free >= needed * cost:
            return free // cost
        enough = self._enough_for(needed, load)
        if free < needed * self._cell_bytes():
            raise AztecfiltError(
                f"a memory limit of {self.memory / 1e6:.4g} MB is too small for one tile of this "
                f"map; {self._remedy(enough)}"
            )
        self.warn_if_over(enough)
        return int(1.5 * needed)

    def tiles(
        self, shape: tuple[int, ...], margin: int, load: float = 1, longest: int | None = None
    ) -> list[Box]:
        """Boxes that cover the map, each small enough to work on with a margin on every side."""
        smallest = _smallest_side(margin)
        allowed = self._largest_window(shape, _padded_cells(shape, smallest, margin), load)
        side = min(max(shape), max(smallest, longest or _fastest_side(margin)))
        while _padded_cells(shape, side, margin) > allowed:
            side = max(smallest, int(0.9 * side))
        return split(shape, side)

    @staticmethod
    def side_by_side(box: Box, margin: int) -> list[Box]:
        """The box in parts of its whole height, none too wide for a quick transform."""
        parts = split(box.shape, box.shape[0], _fastest_side(margin))
        return [part.moved(box.x0, box.y0) for part in parts]

    def wide_tiles(self, shape: tuple[int, ...], margin: int, load: float = 1) -> list[Box]:
        """`tiles` of whole rows, which a file gives and takes in one piece, if there is room."""
        tiles = self.tiles(shape, margin, load)
        room = self._free_memory(shape) // self._cell_bytes(load) // (shape[1] + margin)
        height = min(room - 3 * margin, max(_FASTEST_SIDE**2 // shape[1], 8 * margin))
        return split(shape, height, shape[1]) if len(tiles) > 1 and height > 4 * margin else tiles
