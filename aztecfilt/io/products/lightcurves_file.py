"""lightcurves.fits: the tables SOURCES, FLUXES and EPOCHS."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from aztecfilt.epochs.curves import Curves
from aztecfilt.io.columns import column, unit_of
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.outputs import Sink
from aztecfilt.io.products.provenance import History
from aztecfilt.io.products.stored_tables import read_stored_table, round_for_people
from aztecfilt.io.products.table_formats import header_values
from aztecfilt.model.images import Floats, Integers


@dataclass(frozen=True, eq=False)
class CurveTables:
    sources: Table
    fluxes: Table
    epochs: Table

    def encode(self, sink: Sink, header: History) -> None:
        writer = FitsWriter(sink, header)
        writer.table("SOURCES", self.sources, {})
        writer.table("FLUXES", self.fluxes, {})
        writer.table("EPOCHS", self.epochs, {})

    def extremes(self, ids: Integers) -> list[Column]:
        """The lowest and the highest flux of these sources, with their errors."""
        rows = np.searchsorted(self.sources["id"], ids)
        shape = (len(self.sources), len(self.epochs))
        flux = np.reshape(self.fluxes["flux"], shape)[rows]
        error = np.reshape(self.fluxes["flux_err"], shape)[rows]
        unit = unit_of(self.fluxes["flux"])
        columns = []
        for name, epoch in (("lowest", np.nanargmin(flux, 1)), ("highest", np.nanargmax(flux, 1))):
            at = np.arange(len(rows)), epoch
            columns += [column(name, flux[at], unit), column(f"{name}_err", error[at], unit)]
        return columns

    @classmethod
    def read(cls, path: Path) -> "CurveTables":
        """`sources` has the file's cards as its `meta`."""
        reader = Reader()
        sources, cards, _ = read_stored_table(reader, f"{path}[SOURCES]")
        sources.meta = header_values(cards)
        fluxes = read_stored_table(reader, f"{path}[FLUXES]")[0]
        epochs = read_stored_table(reader, f"{path}[EPOCHS]")[0]
        for table in (sources, fluxes, epochs):
            round_for_people(table, sources.meta)
        return cls(sources, fluxes, epochs)


def variability_columns(curves: Curves) -> list[Column]:
    return [
        column("n_epochs", curves.count.astype(np.int32), "", "that have a flux"),
        column("var_v", curves.modulation, "", "standard deviation of the fluxes / mean", ".3g"),
        column("var_eta", curves.reduced_chi2, "", "reduced chi-square about the mean", ".3g"),
        column("var_prob", curves.chance, "", "chance of such a change in a steady field", ".2g"),
    ]


def fluxes_table(ids: Integers, mjd: Floats, curves: Curves, factor: float, unit: str) -> Table:
    """Source by source, and in the order of time. `factor` turns the curves into `unit`."""
    count = len(mjd)
    return Table(
        [
            column("id", np.repeat(ids, count), "", "of the source"),
            column("epoch", np.tile(np.arange(count, dtype=np.int32), len(ids))),
            column("mjd", np.tile(mjd, len(ids)), "d", "modified Julian date", ".4f"),
            column("flux", curves.flux.T.ravel() * factor, unit, "divided by the gain", ".5g"),
            column("flux_err", curves.error.T.ravel() * factor, unit, "without confusion", ".3g"),
            column("flags", curves.flags.T.ravel(), "", "32 if not covered, 8 if spoilt"),
        ]
    )


def epochs_table(
    files: Sequence[str], mjd: Floats, gains: Floats, offsets: Floats, depths: Floats, unit: str
) -> Table:
    """`gains` is [(the gain, its error), epoch], and `offsets` is [epoch, (east, north)]."""
    return Table(
        [
            column("epoch", np.arange(len(files), dtype=np.int32), "", "counted from 0"),
            column("file", np.array(files, str)),
            column("mjd", mjd, "d", "modified Julian date", ".4f"),
            column("gain", gains[0], "", "its fluxes over the epochs' mean", ".3f"),
            column("gain_err", gains[1], "", "1 sigma", ".3f"),
            column("offset_east", offsets[:, 0], "arcsec", "of its sources", ".2f"),
            column("offset_north", offsets[:, 1], "arcsec", "of its sources", ".2f"),
            column("depth", depths, unit, "1 sigma of a point, without confusion", ".3g"),
        ]
    )
