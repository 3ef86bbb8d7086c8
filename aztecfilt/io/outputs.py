"""Products that appear whole and together, or not at all.

Each is written to a hidden file beside its target. That file's lock keeps a second run out, and
tells a live run's file from what a killed one left.
"""

import contextlib
import errno
import fcntl
import mmap
import os
import signal
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import numpy as np

from aztecfilt.io.ledger import Ledger, digest_of
from aztecfilt.model.errors import AztecfiltError, BusyError
from aztecfilt.model.images import Floats

Content = bytes | mmap.mmap  # of a whole file
Sink = int | bytearray  # an open file's descriptor, or a file in memory

_SUFFIX = ".aztecfilt-part"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def part_of(target: Path) -> Path:
    return target.with_name(f".{target.name}{_SUFFIX}")


def exists(target: Path) -> AztecfiltError:
    return AztecfiltError(f"{target} exists; pass --overwrite to replace it, or change -o")


def try_lock(path: Path, flags: int = os.O_CREAT) -> int | None:
    """A descriptor that holds the file's lock, or None if another process does."""
    descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW | flags, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have renamed it between our opening and our locking.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except OSError as error:
        if error.errno in _NO_LOCKS_HERE and flags:
            return descriptor
    os.close(descriptor)
    return None


def _clear_leftovers(folder: Path) -> None:
    for path in folder.glob(f".*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            if (descriptor := try_lock(path, 0)) is not None:
                path.unlink()
                os.close(descriptor)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Signals that arrive inside are acted on at the end."""
    caught: list[int] = []
    previous = {}
    with contextlib.suppress(ValueError):  # Only the main thread has handlers.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            previous[number] = signal.signal(number, lambda which, _: caught.append(which))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for which in caught[:1]:
            signal.raise_signal(which)


class Outputs:
    """Claims files in one folder on entry, and publishes those that were written on a clean exit.

    A claimed file that was not written is removed, so no older run's figure sits beside new
    products. An `unattended` run keeps a `Ledger`, and may replace what that vouches for.
    """

    def __init__(
        self,
        targets: Iterable[Path],
        inputs: Iterable[Path],
        overwrite: bool,
        make_folder: bool = False,
        unattended: bool = False,
    ) -> None:
        self._unattended = unattended
        self._targets, self._inputs = list(targets), list(inputs)
        self._overwrite, self._make_folder = overwrite, make_folder
        self._folder = self._targets[0].parent
        self._descriptors: dict[Path, int] = {}
        self._written: list[Path] = []
        self._made: list[Path] = []
        self._left_empty: set[Path] = set()

    def __enter__(self) -> Self:
        try:
            with _uninterrupted():
                self._claim()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def _claim(self) -> None:
        if not self._folder.is_dir():
            if self._folder.exists() or not self._make_folder:
                cause = "is not a folder" if self._folder.exists() else "does not exist"
                raise AztecfiltError(f"{self._folder} {cause}; make that folder, or change -o")
            self._made = [p for p in (self._folder, *self._folder.parents) if not p.exists()]
            self._folder.mkdir(parents=True, exist_ok=True)
        _clear_leftovers(self._folder)
        # In one order, so that of two runs exactly one goes on.
        for target in sorted(self._targets):
            self._descriptors[target] = self._lock(target)
        for target in self._targets:
            self._check(target)

    def _lock(self, target: Path) -> int:
        for _ in range(5):  # Another run's clearing holds the lock for an instant.
            if (descriptor := try_lock(part_of(target))) is not None:
                if os.fstat(descriptor).st_size:
                    os.ftruncate(descriptor, 0)
                return descriptor
            time.sleep(0.02)
        raise BusyError(f"another run is writing {target}; wait for it to end, or change -o")

    def _check(self, target: Path) -> None:
        if not target.exists():
            return
        if any(os.path.exists(source) and target.samefile(source) for source in self._inputs):
            raise AztecfiltError(f"{target} is an input, which is never overwritten; change -o")
        if not target.is_file():
            raise AztecfiltError(f"{target} is not a regular file; give -o the name of a file")
        ledger = Ledger(self._folder) if self._unattended else None
        if self._overwrite or (ledger and ledger.vouches_for(target)):
            return
        if ledger and ledger.has_written(target):
            raise AztecfiltError(
                f"{target} was changed after it was written, so it is not replaced; move it away, "
                "or pass --overwrite"
            )
        raise exists(target)

    def holds(self, target: Path) -> bool:
        return target in self._descriptors and target not in self._left_empty

    def leave_empty(self, targets: Iterable[Path]) -> None:
        self._left_empty.update(targets)

    def descriptor(self, target: Path) -> int:
        """For writing `target`'s content. Until the end, that can be read at `part_of(target)`."""
        self._written.append(target)
        return self._descriptors[target]

    def write(self, target: Path, content: Content) -> None:
        write_at(self._descriptors[target], content, 0)
        self._written.append(target)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with _uninterrupted():
            try:
                if error is None:
                    self._publish()
            except BaseException as failure:
                error = failure
            for target, descriptor in self._descriptors.items():
                with contextlib.suppress(OSError):
                    if os.path.samestat(os.fstat(descriptor), part_of(target).stat()):
                        part_of(target).unlink()
                with contextlib.suppress(OSError):
                    os.close(descriptor)
            if error is not None:
                for folder in self._made:
                    with contextlib.suppress(OSError):
                        folder.rmdir()
        if isinstance(error, OSError):
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "free some space" if full else "check its permissions"
            raise AztecfiltError(
                f"cannot write to {self._folder}: {error.strerror or error}; {remedy}, or change -o"
            ) from None
        if error is not None and kind is None:
            raise error

    def _publish(self) -> None:
        for target in self._written:
            # A network filesystem may report a full disk only when a descriptor is closed.
            os.close(os.dup(self._descriptors[target]))
        if self._unattended:
            # The user may have been at work on them meanwhile.
            for target in self._targets:
                self._check(target)
            Ledger(self._folder).add(
                {each.name: digest_of(part_of(each)) for each in self._written}
            )
        if len(self._targets) > 1:
            # The last product goes first and comes last, so that it vouches for the rest.
            for target in reversed(self._targets):
                target.unlink(missing_ok=True)
        for target in self._targets:
            if target in self._written:
                part_of(target).replace(target)


def write_at(descriptor: Sink, data: Content | Floats, offset: int) -> None:
    view = np.frombuffer(data, np.uint8).data
    if isinstance(descriptor, bytearray):
        end = offset + len(view)
        descriptor.extend(bytes(max(end - len(descriptor), 0)))
        descriptor[offset:end] = view
        return
    while view:
        written = os.pwrite(descriptor, view, offset)
        view, offset = view[written:], offset + written
