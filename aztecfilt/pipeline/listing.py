"""A table with the cards that go with it."""

from dataclasses import dataclass, field
from typing import Any

from astropy.table import Table

from aztecfilt.io.products.position_digits import format_positions
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.io.products.table_formats import Marks, header_values


@dataclass(frozen=True, eq=False)
class Listing:
    """`history` says how a table of this `kind` was made, and `summary` what it shows.

    `marks` are given if its rows have positions. `further` tables follow it in a FITS file.
    """

    kind: str
    table: Table
    history: History
    summary: History = field(default_factory=dict)
    marks: Marks | None = None
    further: dict[str, Table] = field(default_factory=dict)

    def __post_init__(self) -> None:
        format_positions(self.table, self.values)

    @property
    def header(self) -> History:
        beam = {"BEAMFWHM": (self.marks.fwhm, "[arcsec]")} if self.marks else {}
        # The history may be that of a table of another kind.
        own = identity(self.kind)
        return own | self.history | self.summary | beam | own

    @property
    def values(self) -> dict[str, Any]:
        return header_values(self.header)

    def as_table(self) -> Table:
        """A copy, whose `meta` has the cards and the further tables."""
        return Table(self.table, meta=self.values | self.further)
