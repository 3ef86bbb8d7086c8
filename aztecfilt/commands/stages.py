"""The five stages, singly and all in one."""

import logging
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from aztecfilt.commands.publication import Context, Publication, figure_of, write_extra
from aztecfilt.filtering.filtered_maps import Filtered, FilteredNoise
from aztecfilt.io.fitsfiles.hdus import StoredRealizations
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter, Postponed
from aztecfilt.io.lists.source_counts import counts_for
from aztecfilt.io.outputs import part_of
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.bright_table import write_bright
from aztecfilt.io.products.calibrated_file import write_calibrated
from aztecfilt.io.products.catalog_file import write_images
from aztecfilt.io.products.filtered_file import write_filtered
from aztecfilt.io.products.noise_tables import write_psd
from aztecfilt.io.products.provenance import identity, settings_cards
from aztecfilt.io.products.psf_file import write_psf
from aztecfilt.io.products.sector_tables import write_sectors
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_run import MapRun
from aztecfilt.pipeline.map_stages import (
    CalibratedMap,
    FilteredMap,
    ListedMap,
    calibrate_map,
    list_sources,
)
from aztecfilt.report import filter_figures, noise_figures, sector_figures, sky_figures, verdict
from aztecfilt.report.navigation import REPORT
from aztecfilt.runtime.quiet import keeping_warnings
from aztecfilt.runtime.workspace import Workspace

if TYPE_CHECKING:
    from aztecfilt.report.figure_process import FigureProcess

log = logging.getLogger(__name__)

PRODUCTS = ("psd.fits", "psf.fits", "filtered.fits", "calibrated.fits", "catalog.fits")
_OF_SECTORS = "sectors.png"
PICTURES = (
    "psd.png", "psf.png", "calibrated.png", _OF_SECTORS, "catalog.png", "catalog_cutouts.png",
    REPORT,
)  # fmt: skip
_MOST_PIXELS_TO_SEND = 10**6  # to a figure process. A larger map takes longer to copy than to draw.


def _opened(context: Context, source: str) -> MapRun:
    return MapRun.open(context.reader, source, context.settings, context.workspace)


def psd(context: Context, source: str, target: Path) -> None:
    map_run = _opened(context, source)
    with context.claim_with_figure(target) as files:
        _write_psd(files, target, map_run)


def psf(context: Context, source: str, target: Path) -> None:
    map_run = _opened(context, source)
    with context.claim_with_figure(target) as files:
        _write_psf(files, target, map_run)


def filter_map(context: Context, source: str, target: Path) -> None:
    map_run = _opened(context, source)
    with context.claim_with_figure(target) as files:
        maps = map_run.filtered
        write_filtered(
            files.descriptor(target), maps.filtered, maps.sky, maps.history, context.workspace
        )
        figure = partial(sky_figures.before_and_after, maps.filtered, None, maps.sky)
        files.draw(figure_of(target), figure)


def calibrate(context: Context, source: str, target: Path) -> None:
    given = FilteredMap.open(context.reader, source)
    with context.claim_with_figure(target) as files:
        maps = calibrate_map(given, context.settings, context.workspace)
        _write_calibrated(files, target, given.filtered, maps)


def findsources(context: Context, source: str, target: Path) -> Listing:
    table_formats.check_suffix(target)
    maps = CalibratedMap.open(context.reader, source)
    counts = counts_for(context.reader, context.settings, maps.sky)
    figures = [figure_of(target), figure_of(target, "_cutouts")] if context.settings.plots else []
    with context.claim(*figures, target) as files:
        listed = list_sources(maps, counts, context.settings, context.workspace)
        _write_catalog(files, target, listed)
    return listed.listing


def run(
    context: Context, source: str, folder: Path, figure_process: "FigureProcess | None" = None
) -> MapRun:
    map_run = _opened(context, source)
    write_run(map_run, context, folder, figure_process)
    return map_run


def write_run(
    map_run: MapRun, context: Context, folder: Path, figure_process: "FigureProcess | None" = None
) -> None:
    """Each product as soon as it is made, unless the run has finished already."""
    psd_path, psf_path, filtered_path, calibrated_path, catalog_path = (
        folder / name for name in PRODUCTS
    )
    with (
        keeping_warnings(map_run.warnings),
        context.claim_folder(folder, PRODUCTS, PICTURES) as files,
    ):
        if math.prod(map_run.sky.coordinates.shape) <= _MOST_PIXELS_TO_SEND:
            files.figure_process = figure_process
        _write_psd(files, psd_path, map_run)
        _write_psf(files, psf_path, map_run)
        later: Postponed = []
        _write_filtered(files, filtered_path, map_run, context.workspace, later)
        filtered = map_run.filtered.filtered
        _write_calibrated(files, calibrated_path, filtered, map_run.calibrated, later)
        listed = _search_while_writing(map_run, later, context.workspace)
        _write_catalog(files, catalog_path, listed)
        write_extra(
            files, folder / REPORT, partial(_report, files, folder, listed, map_run.warnings)
        )
        files.finish_figures()
    log.info("verdict: %s", verdict.errors(listed.listing.values, len(map_run.warnings)))
    if context.settings.plots is not False and (folder / REPORT).exists():
        log.info("report: %s", folder / REPORT)


def _search_while_writing(map_run: MapRun, images: Postponed, workspace: Workspace) -> ListedMap:
    """Large images are slow to write, and the search leaves part of a core idle."""

    def write() -> None:
        for fill in images:
            fill()

    def search() -> ListedMap:
        try:
            return map_run.listed
        except BaseException:
            images.clear()  # A run that is stopped need not wait for the rest.
            raise

    return workspace.alongside(write, search, is_light=True)[1]


def _write_psd(files: Publication, target: Path, map_run: MapRun) -> None:
    found = map_run.psd
    header = identity("psd") | map_run.history | settings_cards(map_run.settings, ["psd"])
    writer = FitsWriter(files.descriptor(target), header)
    write_psd(writer, found.noise, map_run.sky.coordinates)
    write_bright(writer, found.bright)
    write_sectors(writer, found.sectors, map_run.sky.coordinates)
    files.draw(figure_of(target), partial(filter_figures.spectrum, map_run.filter))


def _write_psf(files: Publication, target: Path, map_run: MapRun) -> None:
    write_psf(FitsWriter(files.descriptor(target), identity("psf") | map_run.history), *map_run.psf)
    # The figure alone needs the noise to be measured.
    if files.holds(figure_of(target)):
        files.draw(figure_of(target), partial(filter_figures.profile, map_run.filter))


def _write_filtered(
    files: Publication, target: Path, map_run: MapRun, workspace: Workspace, later: Postponed
) -> None:
    """Realizations that are filtered as they are written are read from this file afterwards."""
    maps = map_run.filtered

    def write(filtered: Filtered) -> None:
        write_filtered(files.descriptor(target), filtered, maps.sky, maps.history, workspace, later)

    def store(filtered: Filtered) -> StoredRealizations:
        write(filtered)
        return StoredRealizations(Reader().open(part_of(target)).named("NOISE"))

    if isinstance(maps.filtered.noise, FilteredNoise):
        map_run.store_noise(store)
    else:
        write(maps.filtered)


def _write_calibrated(
    files: Publication,
    target: Path,
    filtered: Filtered,
    maps: CalibratedMap,
    later: Postponed | None = None,
) -> None:
    calibrated = maps.calibrated
    write_calibrated(files.descriptor(target), calibrated, maps.sky, maps.history, later)
    if files.holds(figure_of(target)):
        noise = noise_figures.realization_counts(filtered, calibrated)
        checks = partial(noise_figures.checks, replace(filtered, noise=None), calibrated, noise)
        files.draw(figure_of(target), checks)
    if calibrated.sectors:
        figure = partial(sector_figures.depth_and_spectra, calibrated, maps.sky)
        files.draw(target.with_name(_OF_SECTORS), figure)


def _write_catalog(files: Publication, target: Path, listed: ListedMap) -> None:
    calibrated = listed.maps.calibrated
    catalog = listed.catalog
    sky = listed.maps.sky
    # First, so that a figure process draws while the table is written.
    files.draw(figure_of(target), partial(sky_figures.before_and_after, calibrated, catalog, sky))
    if len(catalog.x):
        files.draw(figure_of(target, "_cutouts"), partial(sky_figures.cutouts, calibrated, catalog))
    if writer := files.table(target, listed.listing):
        write_images(writer, catalog, calibrated.observation, sky)
        writer.table("DEPTHS", listed.depths, {})


def _report(files: Publication, folder: Path, listed: ListedMap, warnings: list[str]) -> bytes:
    from aztecfilt.report import viewer
    from aztecfilt.report.pages import field_report

    calibrated = listed.maps.calibrated
    min_coverage = listed.listing.values["S_MINCOV"]
    shown = viewer.of_one_band(calibrated, listed.catalog, listed.maps.sky, min_coverage)
    contents = files.report_contents(folder, listed.listing, shown, warnings)
    return field_report(contents, calibrated.verdict, listed.depths)
