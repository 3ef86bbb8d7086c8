"""What every command that writes products shares."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.outputs import Outputs
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.provenance import History, identity, settings_cards
from aztecfilt.model.settings import Settings
from aztecfilt.report import style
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
class Listing:
    """A table as it was written."""

    table: Table
    header: History

    @property
    def values(self) -> dict[str, Any]:
        return table_formats.header_values(self.header)

    def value(self, keyword: str) -> Any:
        return self.values.get(keyword)


class _Warnings(logging.Handler):
    """Keeps the warnings of the thread that made it."""

    def __init__(self, kept: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._kept, self._thread = kept, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self._kept.append(record.getMessage())


class Job:
    """One command's work. `history` gathers the header cards that its products carry."""

    def __init__(self, settings: Settings, workspace: Workspace, command: str = "") -> None:
        self.settings, self.workspace, self.command = settings, workspace, command
        self.reader = Reader()
        self.history: History = {}
        self.warnings: list[str] = []
        self.figures: dict[str, bytes] = {}
        self.figure_process: FigureProcess | None = None
        self._unfinished: list[Callable[[], None]] = []

    @contextlib.contextmanager
    def keeping_warnings(self) -> Iterator[None]:
        handler, logger = _Warnings(self.warnings), logging.getLogger("aztecfilt")
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)

    def record(self, *groups: str) -> None:
        self.history |= settings_cards(self.settings, groups)

    @contextlib.contextmanager
    def claim(self, *targets: Path, make_folder: bool = False) -> Iterator[Outputs]:
        # The temporary folder is often small, or itself in memory.
        self.workspace.scratch = targets[0].parent
        # The lock on the last target keeps other runs out of this folder too.
        sectors = targets[-1].with_name(f".{targets[-1].name}.aztecfilt-sectors")
        with (
            Outputs(targets, self.reader.paths, self.settings.overwrite, make_folder) as outputs,
            self.workspace.resumable(sectors),
        ):
            yield outputs

    def claim_with_figure(self, target: Path) -> contextlib.AbstractContextManager[Outputs]:
        return self.claim(*[figure_of(target)] * bool(self.settings.plots), target)

    def open_product(self, source: str, kind: str) -> Product:
        product = Product.open(self.reader, source, kind)
        self.history = product.history | {f"IN{kind[:4].upper()}": (source, f"{kind} product")}
        return product

    def write_table(
        self,
        outputs: Outputs,
        target: Path,
        kind: str,
        table: Table,
        summary: History,
        beam: tuple[Sky, float] | None = None,
        name: str = "",
    ) -> tuple[Listing, FitsWriter | None]:
        """Returns the writer too, if the format has room for further HDUs."""
        self.history |= summary
        if beam:
            self.history["BEAMFWHM"] = (beam[1] * beam[0].coordinates.grid.size, "[arcsec]")
        listing = Listing(table, identity(kind) | self.history)
        if table_formats.is_fits(target):
            writer = FitsWriter(outputs.descriptor(target), listing.header)
            writer.table(name or kind.upper(), table, summary)
            return listing, writer
        marks = None
        if beam:
            grid = beam[0].coordinates.grid
            marks = table_formats.Marks(beam[1] * grid.size, grid)
        outputs.write(target, table_formats.as_text(target.suffix, table, listing.header, marks))
        return listing, None

    def report_contents(self, listing: Listing, viewer: "Viewer") -> "Contents":
        from aztecfilt.report.pages import Contents

        return Contents(
            listing.values, listing.table, viewer, self.warnings, self.figures, self.command
        )

    def draw(self, outputs: Outputs, target: Path, figure: Callable[[], "Figure"]) -> None:
        """Write a figure, if `target` was claimed. The report finds it by its file's name.

        With a figure process it is only started, and `finish_figures` writes it.
        """
        if not outputs.holds(target) or not self._has_room_to_draw:
            return
        started = self.figure_process.start(figure) if self.figure_process else None

        def make() -> bytes:
            self.figures[target.name] = (started and started.result()) or style.png(figure())
            return self.figures[target.name]

        self._unfinished.append(functools.partial(write_extra, outputs, target, make))
        if not self.figure_process:
            self.finish_figures()

    @functools.cached_property
    def _has_room_to_draw(self) -> bool:
        if not (enough := self.workspace.memory >= _DRAWING_BYTES):
            log.warning(
                "the figures are left out, since they need --max-memory %dMB or more; raise it, or "
                "pass --no-plots",
                _DRAWING_BYTES // 10**6,
            )
        return enough

    def finish_figures(self) -> None:
        while self._unfinished:
            self._unfinished.pop(0)()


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
