"""From repeat observations to the content of their coadd's file."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from astropy.table import Table

from aztecfilt.coadding.coadd import Coadd
from aztecfilt.coadding.screening import Status
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.outputs import Sink
from aztecfilt.io.products.coadd_file import inputs_table, write_coadd
from aztecfilt.io.products.provenance import History, observed_in_all, settings_cards
from aztecfilt.model.images import Rows
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.coadd_inputs import unread_rows
from aztecfilt.pipeline.coaddition import Coaddition
from aztecfilt.pipeline.measured_maps import Measured
from aztecfilt.pipeline.members import Member, read_members
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Repeats:
    """`members` are those of the `sources` that can be read: all, unless it is `tolerant`."""

    sources: Sequence[str]
    members: Sequence[Member]
    tolerant: bool

    @classmethod
    def open(
        cls, reader: Reader, sources: Sequence[str], each: Sequence[Settings], tolerant: bool
    ) -> "Repeats":
        """`each` has the settings that a map is read with."""
        # Here the pixel size is the result's.
        readings = [replace(own, pixel_size=None) for own in each]
        return cls(sources, read_members(reader, sources, readings, tolerant), tolerant)


@dataclass(frozen=True, eq=False)
class Coadded:
    """`rows` and the table `inputs` have a row for each source, also if it was left out.

    `maps` are those that were used.
    """

    coadd: Coadd
    rows: Rows
    inputs: Table
    fingerprints: list[int]
    sky: Sky
    history: History
    maps: list[Measured]

    def encode(self, sink: Sink) -> None:
        write_coadd(sink, self.coadd, self.inputs, self.fingerprints, self.sky, self.history)

    def content(self) -> bytes:
        """As a map in memory, which is read as any other is."""
        self.encode(content := bytearray())
        return bytes(content)


def coadd_maps(repeats: Repeats, settings: Settings, workspace: Workspace) -> Coadded:
    members = repeats.members
    work = Coaddition(members, settings, workspace, repeats.tolerant)
    coadd, maps = work.run()
    if len(coadd.stack) and not coadd.jackknives.are_measurable:
        log.warning(
            "the maps overlap too little to give jackknives, so their coadd has none, and its "
            "noise will be measured on the map itself"
        )
    rows = unread_rows(len(repeats.sources))
    rows[np.isin(repeats.sources, [member.source for member in members])] = coadd.inputs
    used = compress(members, coadd.inputs["status"] == Status.USED)
    history = settings_cards(settings, ["coadd", "align", "pixel_size"])
    return Coadded(
        coadd,
        rows,
        inputs_table(rows, repeats.sources, work.sky),
        [fingerprint for member in used for fingerprint in member.fingerprints],
        work.sky,
        history | observed_in_all([member.observed for member in members]),
        maps,
    )


def about_repeats(warnings: Sequence[str], inputs: Table) -> list[str]:
    """Those that need not alarm: an archive often has one observation in several reductions."""
    repeated = inputs["map"][inputs["status"] == Status.REPEATED]
    starts = tuple(f"{name} is left out" for name in repeated)
    return [text for text in warnings if text.startswith(starts)]
