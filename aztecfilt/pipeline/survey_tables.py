"""The tables that follow a catalog: completeness and counts."""

import logging
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.crowding import SPARSE
from aztecfilt.io.columns import unit_of
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.products.completeness_file import (
    completeness_cards,
    completeness_in,
    completeness_table,
    further_tables,
)
from aztecfilt.io.products.counts_file import counts_table
from aztecfilt.io.products.provenance import History, check_kind, search_settings, settings_cards
from aztecfilt.io.products.stored_tables import read_stored_table, stated_fwhm
from aztecfilt.io.products.table_formats import header_values
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import Settings, flag
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.completeness import Completeness, measure_completeness
from aztecfilt.survey.counts import beams_per_source, default_edges, number_counts
from aztecfilt.survey.map_counts import map_counts

log = logging.getLogger(__name__)

_FEWEST_RECOVERED = 100
# The cards that tell two maps apart, each with the relative difference that one map may show.
_SAME_MAP = {"FLDMID1": 1e-9, "FLDMID2": 1e-9, "ETA": 1e-3, "DEPTH": 1e-3}
_MADE_BY = {
    "catalog": "`aztecfilt findsources`, in FITS",
    "completeness": "`aztecfilt completeness`",
}


@dataclass(frozen=True, eq=False)
class NamedTable:
    """One of our tables, as `Listing.as_table` gives it, with its name for messages.

    `history` has its cards with their comments, if it was read from a file.
    """

    name: str
    table: Table
    history: History

    @classmethod
    def open(cls, reader: Reader, argument: str, kind: str) -> Self:
        file = reader.open(path := split_selector(argument)[0])
        check_kind(file, kind, f"make one with {_MADE_BY[kind]}")
        table, history, _ = read_stored_table(reader, path)
        table.meta = header_values(history)
        if file.named("INJECTIONS"):
            table.meta["INJECTIONS"] = read_stored_table(reader, f"{path}[INJECTIONS]")[0]
        return cls(argument, table, history)

    def column(self, name: str) -> Floats:
        if name not in self.table.colnames:
            raise AztecfiltError(f"{self.name} has lost its {name} column; make it again")
        return np.array(self.table[name], float)


def completeness_of(
    maps: CalibratedMap, settings: Settings, workspace: Workspace
) -> tuple[Listing, Completeness]:
    found = measure_completeness(maps.calibrated, maps.flux_factor, settings, workspace)
    listing = Listing(
        "completeness",
        completeness_table(found.by_flux(), maps.flux_unit),
        maps.history | settings_cards(settings, ["findsources", "completeness", "random"]),
        completeness_cards(found),
        further=further_tables(found, maps.flux_unit),
    )
    return listing, found


def counts_of_map(maps: CalibratedMap, settings: Settings, workspace: Workspace) -> Listing:
    rows = map_counts(maps.calibrated, maps.flux_factor, settings, workspace)
    history = maps.history | settings_cards(settings, ["counts", "min_coverage"])
    return Listing("counts", counts_table(rows, maps.flux_unit), history)


def counts_of_catalog(catalog: NamedTable, injected: NamedTable, settings: Settings) -> Listing:
    completeness = completeness_in(injected.table.meta, injected.name)
    _check_same_search(catalog, injected)
    _check_reach(completeness, injected.name)
    flux = catalog.column("flux")
    false = catalog.table.meta.get("NFALSE", 0.0)
    fwhm = stated_fwhm(catalog.table, catalog.table.meta)
    beams = beams_per_source(len(flux), false, fwhm, completeness.area) if fwhm else math.inf
    if beams < SPARSE:
        log.warning(
            "%s has a source in every %.0f beams, and blends that injections miss can put these "
            "counts off by a factor of two; fit the map itself, with `aztecfilt counts "
            "calibrated.fits`",
            catalog.name,
            beams,
        )
    unit = unit_of(catalog.table["flux"])
    edges = np.array(settings.bins) if settings.bins else default_edges(flux, completeness)
    if edges[0] < completeness.faintest:
        raise AztecfiltError(
            f"--bins starts below {completeness.faintest:.3g} {unit}, the faintest flux in "
            f"{injected.name}; start them higher"
        )
    rows = number_counts(flux, false, completeness, edges, settings.seed)
    history = catalog.history | {"INCAT": catalog.name, "INCOMP": injected.name}
    history |= settings_cards(settings, ["counts", "random"])
    return Listing("counts", counts_table(rows, unit), history)


def _check_reach(completeness: Completeness, name: str) -> None:
    if np.isfinite(completeness.injections["found_flux"]).sum() < _FEWEST_RECOVERED:
        raise AztecfiltError(
            f"{name} holds under {_FEWEST_RECOVERED} recovered sources; make it with more "
            "--injections"
        )
    if np.isnan(completeness.flux_at(0.9)):
        raise AztecfiltError(
            f"{name} does not follow the completeness from low to above 90%; make it again "
            "without --min-flux and --max-flux"
        )


def _check_same_search(catalog: NamedTable, injected: NamedTable) -> None:
    for keyword, tolerance in _SAME_MAP.items():
        first, second = (each.table.meta.get(keyword, 0) for each in (catalog, injected))
        if abs(first - second) > tolerance * abs(first):
            raise AztecfiltError(
                f"{catalog.name} and {injected.name} come from different maps; make both from the "
                "same calibrated product"
            )
    theirs = search_settings(injected.table.meta)
    for name, value in search_settings(catalog.table.meta).items():
        if value != theirs[name]:
            raise AztecfiltError(
                f"{catalog.name} has {flag(name)} {value} but {injected.name} has {theirs[name]}; "
                f"run `aztecfilt completeness` with --like {catalog.name}"
            )
