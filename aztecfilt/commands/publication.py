"""What every command that writes products shares."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.outputs import Outputs, exists
from aztecfilt.io.products import table_formats
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.listing import Listing
from aztecfilt.report import style
from aztecfilt.report.navigation import Parent
from aztecfilt.runtime.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from aztecfilt.report.figure_process import FigureProcess
    from aztecfilt.report.pages import Contents
    from aztecfilt.report.viewer import Viewer

log = logging.getLogger(__name__)

_DRAWING_BYTES = 400_000_000
# matplotlib shares its fonts between threads, and a Dask worker runs several fields at once.
_drawing = threading.RLock()


@dataclass(frozen=True, eq=False)
class Context:
    """What a command runs with. `command` is its line as typed, for the report.

    If it is `unattended`, it may replace the files that such a run wrote, if they are unchanged.
    `parent` is the page in the folder above, if the result is a part of a larger one.
    """

    settings: Settings
    workspace: Workspace
    command: str = ""
    reader: Reader = field(default_factory=Reader)
    unattended: bool = False
    parent: Parent | None = None

    @contextlib.contextmanager
    def claim(self, *targets: Path, make_folder: bool = False) -> Iterator["Publication"]:
        """Enter this before the work, so that a target that is in the way wastes no time."""
        # The temporary folder is often small, or itself in memory.
        self.workspace.scratch = targets[0].parent
        # The lock on the last target keeps other runs out of this folder too.
        sectors = targets[-1].with_name(f".{targets[-1].name}.aztecfilt-sectors")
        with Publication(self, targets, make_folder) as files, self.workspace.resumable(sectors):
            yield files

    def claim_with_figure(self, target: Path) -> contextlib.AbstractContextManager["Publication"]:
        figures = [figure_of(target)] if self.settings.plots else []
        return self.claim(*figures, target)

    @contextlib.contextmanager
    def claim_folder(
        self, folder: Path, products: Sequence[str], pictures: Sequence[str]
    ) -> Iterator["Publication"]:
        """A result's folder, which has pictures unless they are turned off."""
        plots = self.settings.plots is not False
        # An earlier run's pictures must not stay beside new products.
        may_replace = self.settings.overwrite or self.unattended
        pages = (folder / name for name in pictures if name.endswith(".html"))
        stale = not plots and may_replace and any(map(_is_our_report, pages))
        names = [*pictures, *products] if plots or stale else products
        with self.claim(*(folder / name for name in names), make_folder=True) as files:
            if stale:
                files.leave_empty(folder / name for name in pictures)
            yield files

    def check_free(self, products: Iterable[Path]) -> None:
        """So that the last of several folders does not stop the run after the first is done."""
        for path in products:
            if path.exists() and not self.settings.overwrite:
                raise exists(path)


class Publication(Outputs):
    """Claimed files, which may be tables, figures and pages."""

    def __init__(self, context: Context, targets: Sequence[Path], make_folder: bool) -> None:
        overwrite = context.settings.overwrite
        super().__init__(targets, context.reader.paths, overwrite, make_folder, context.unattended)
        self.figure_process: FigureProcess | None = None
        self._context = context
        self._figures: dict[str, bytes] = {}
        self._unfinished: list[Callable[[], None]] = []

    def table(self, target: Path, listing: Listing, name: str = "") -> FitsWriter | None:
        """Returns the writer, if the format has room for further HDUs."""
        if not table_formats.is_fits(target):
            text = table_formats.as_text(
                target.suffix, listing.table, listing.header, listing.marks
            )
            self.write(target, text)
            return None
        writer = FitsWriter(self.descriptor(target), listing.header)
        writer.table(name or listing.kind.upper(), listing.table, listing.summary)
        return writer

    def draw(self, target: Path, figure: Callable[[], "Figure"]) -> None:
        """Write a figure, if `target` was claimed. The report finds it by its file's name.

        With a figure process it is only started, and `finish_figures` writes it.
        """
        if not self.holds(target) or not self._has_room_to_draw:
            return
        started = self.figure_process.start(figure) if self.figure_process else None

        def make() -> bytes:
            self._figures[target.name] = (started and started.result()) or style.png(figure())
            return self._figures[target.name]

        self._unfinished.append(functools.partial(write_extra, self, target, make))
        if not self.figure_process:
            self.finish_figures()

    @functools.cached_property
    def _has_room_to_draw(self) -> bool:
        if not (enough := self._context.workspace.memory >= _DRAWING_BYTES):
            log.warning(
                "the figures are left out, since they need --max-memory %dMB or more; raise it, or "
                "pass --no-plots",
                _DRAWING_BYTES // 10**6,
            )
        return enough

    def finish_figures(self) -> None:
        while self._unfinished:
            self._unfinished.pop(0)()

    def report_contents(
        self, folder: Path, listing: Listing, viewer: "Viewer", warnings: Sequence[str]
    ) -> "Contents":
        from aztecfilt.report.pages import Contents

        self.finish_figures()
        return Contents(
            header=listing.values,
            table=listing.table,
            viewer=viewer,
            warnings=warnings,
            figures=self._figures,
            command=self._context.command,
            parent=self._context.parent,
            folder_name=folder.name,
        )


def write_extra(outputs: Outputs, target: Path, make: Callable[[], bytes]) -> None:
    """Write a figure or a page, if it was claimed. Its failure never costs a product."""
    if not outputs.holds(target):
        return
    try:
        with _drawing:
            outputs.write(target, make())
    except Exception as error:
        log.warning(
            "%s was not made (%s: %s); the products are whole", target, type(error).__name__, error
        )
        log.debug("its traceback", exc_info=True)


def figure_of(target: Path, suffix: str = "") -> Path:
    return target.with_name(f"{target.stem}{suffix}.png")


def _is_our_report(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b'name="generator" content="aztecfilt' in file.read(500)
    return False
