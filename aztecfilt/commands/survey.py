"""`completeness` and `counts`. With no `target`, they write nothing."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from aztecfilt.commands.publication import Context, figure_of
from aztecfilt.io.columns import unit_of
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.provenance import search_settings
from aztecfilt.model.errors import UsageError
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.pipeline.survey_tables import (
    NamedTable,
    completeness_of,
    counts_of_catalog,
    counts_of_map,
)
from aztecfilt.report import survey_figures


def settings_like(reader: Reader, catalog: str) -> dict[str, object]:
    """The finder's settings that a catalog was made with."""
    return search_settings(NamedTable.open(reader, catalog, "catalog").table.meta)


def completeness(context: Context, maps: CalibratedMap, target: Path | None) -> Listing:
    work = partial(completeness_of, maps, context.settings, context.workspace)
    if target is None:
        return work()[0]
    table_formats.check_suffix(target, table_formats.FITS_SUFFIXES)
    with context.claim_with_figure(target) as files:
        listing, found = work()
        writer = files.table(target, listing)
        assert writer
        for name, table in listing.further.items():
            writer.table(name, table, {})
        files.draw(figure_of(target), lambda: survey_figures.completeness(found, maps.flux_unit))
    return listing


def open_for_counts(
    reader: Reader, source: str, has_completeness: bool
) -> CalibratedMap | NamedTable:
    """A calibrated product, or a catalog if its completeness is known."""
    kind = reader.open(split_selector(source)[0]).primary.text("AZKIND")
    if kind == "catalog" and not has_completeness:
        raise UsageError(
            f"{source} is a catalog, so it needs --completeness; or give calibrated.fits in its "
            "place, to fit the map itself"
        )
    if kind == "calibrated" and has_completeness:
        raise UsageError(
            f"{source} is a map, whose fit needs no --completeness; leave that out, or give the "
            "catalog"
        )
    if has_completeness:
        return NamedTable.open(reader, source, "catalog")
    return CalibratedMap.open(reader, source)


def counts(context: Context, source: str, completeness: str | None, target: Path) -> Listing:
    given = open_for_counts(context.reader, source, bool(completeness))
    if isinstance(given, CalibratedMap):
        return map_counts(context, given, target)
    assert completeness
    injected = NamedTable.open(context.reader, completeness, "completeness")
    return catalog_counts(context, given, injected, target)


def map_counts(context: Context, maps: CalibratedMap, target: Path | None) -> Listing:
    work = partial(counts_of_map, maps, context.settings, context.workspace)
    return _counts(context, work, target)


def catalog_counts(
    context: Context, catalog: NamedTable, injected: NamedTable, target: Path | None
) -> Listing:
    return _counts(context, partial(counts_of_catalog, catalog, injected, context.settings), target)


def _counts(context: Context, work: Callable[[], Listing], target: Path | None) -> Listing:
    if target is None:
        return work()
    table_formats.check_suffix(
        target, (*table_formats.FITS_SUFFIXES, ".ecsv", ".csv", ".vot", ".tex")
    )
    with context.claim_with_figure(target) as files:
        listing = work()
        files.table(target, listing)
        table = listing.table
        figure = partial(survey_figures.counts, table.as_array(), unit_of(table["flux"]))
        files.draw(figure_of(target), figure)
    return listing
