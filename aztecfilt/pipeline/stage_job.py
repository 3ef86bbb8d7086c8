"""The five stages, singly and all in one."""

import contextlib
import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, FilteredNoise
from aztecfilt.io.fitsfiles.hdus import StoredRealizations
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter, Postponed
from aztecfilt.io.lists.source_counts import counts_for
from aztecfilt.io.maps.opening import open_field
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.outputs import Outputs, part_of
from aztecfilt.io.products import provenance, table_formats
from aztecfilt.io.products.bright_table import write_bright
from aztecfilt.io.products.calibrated_file import (
    calibrated_cards,
    read_calibrated,
    write_calibrated,
)
from aztecfilt.io.products.catalog_file import catalog_cards, catalog_table, write_images
from aztecfilt.io.products.filtered_file import filtered_cards, read_filtered, write_filtered
from aztecfilt.io.products.noise_tables import write_psd
from aztecfilt.io.products.provenance import identity, settings_cards
from aztecfilt.io.products.psd_file import read_psd
from aztecfilt.io.products.psf_file import read_psf, write_psf
from aztecfilt.io.products.same_field import footprint
from aztecfilt.io.products.sector_tables import write_sectors
from aztecfilt.model.counts_models import LogCounts
from aztecfilt.model.records import Catalog
from aztecfilt.pipeline.job import Job, Listing, figure_of, write_extra
from aztecfilt.pipeline.reduction import Reduction, list_sources
from aztecfilt.reduction.mean_square import SquaredInPassing
from aztecfilt.reduction.mosaic_calibration import calibrate_sectors
from aztecfilt.report import filter_figures, noise_figures, sector_figures, sky_figures, verdict

log = logging.getLogger(__name__)

PRODUCTS = ("psd.fits", "psf.fits", "filtered.fits", "calibrated.fits", "catalog.fits")
REPORT = "report.html"
_MOST_PIXELS_TO_SEND = 10**6  # to a figure process. A larger map takes longer to copy than to draw.
_OF_SECTORS = "sectors.png"
PICTURES = (
    "psd.png", "psf.png", "calibrated.png", _OF_SECTORS, "catalog.png", "catalog_cutouts.png",
    REPORT,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Reduced:
    """All that a run has made."""

    listing: Listing
    filtered: Filtered
    calibrated: Calibrated
    catalog: Catalog
    sky: Sky


class StageJob(Job):
    def psd(self, source: str, target: Path) -> None:
        reduction, sky = self._open_field(source)
        with self.claim_with_figure(target) as outputs:
            self._write_psd(outputs, target, reduction, sky)

    def psf(self, source: str, target: Path) -> None:
        reduction, _ = self._open_field(source)
        with self.claim_with_figure(target) as outputs:
            self._write_psf(outputs, target, reduction)

    def filter(self, source: str, target: Path) -> None:
        reduction, sky = self._open_field(source)
        with self.claim_with_figure(target) as outputs:
            self._write_filtered(outputs, target, reduction.filtered, sky)

    def calibrate(self, source: str, target: Path) -> None:
        product = self.open_product(source, "filtered")
        with self.claim_with_figure(target) as outputs:
            filtered = read_filtered(product)
            calibrated = calibrate_sectors(filtered, self.settings, self.workspace)
            self._write_calibrated(outputs, target, filtered, calibrated, product.sky)

    def findsources(self, source: str, target: Path) -> Listing:
        table_formats.check_suffix(target)
        product = self.open_product(source, "calibrated")
        counts = counts_for(self.reader, self.settings, product.sky)
        figures = [figure_of(target), figure_of(target, "_cutouts")] * bool(self.settings.plots)
        with self.claim(*figures, target) as outputs:
            calibrated = read_calibrated(product)
            catalog = list_sources(calibrated, product.sky, self.settings, self.workspace)
            return self._write_catalog(outputs, target, calibrated, catalog, product.sky, counts)

    def run(self, source: str, folder: Path) -> Reduced:
        psd, psf, filtered_path, calibrated_path, catalog = products = [
            folder / n for n in PRODUCTS
        ]
        pictures, report = [folder / name for name in PICTURES], folder / REPORT
        plots = self.settings.plots is not False
        # An earlier run's pictures must not stay beside new products.
        stale = not plots and self.settings.overwrite and is_our_report(report)
        with self.keeping_warnings():
            reduction, sky = self._open_field(source)
            counts = counts_for(self.reader, self.settings, sky)
            with self.claim(*pictures * (plots or stale), *products, make_folder=True) as outputs:
                outputs.leave_empty(pictures * stale)
                self._write_psd(outputs, psd, reduction, sky)
                self._write_psf(outputs, psf, reduction)
                later: Postponed = []
                filtered = self._stored(outputs, filtered_path, reduction.filtered, sky, later)
                calibrated = calibrate_sectors(filtered, self.settings, self.workspace)
                self._write_calibrated(outputs, calibrated_path, filtered, calibrated, sky, later)
                found = self._search_while_writing(calibrated, sky, later)
                listing = self._write_catalog(outputs, catalog, calibrated, found, sky, counts)
                write_extra(outputs, report, lambda: self._report(listing, calibrated, found, sky))
                self.finish_figures()
        log.info("verdict: %s", verdict.errors(listing.values, len(self.warnings)))
        if plots and report.exists():
            log.info("report: %s", report)
        return Reduced(listing, filtered, calibrated, found, sky)

    def reduce(self, source: str) -> Reduced:
        """As `run`, but it writes nothing."""
        reduction, sky = self._open_field(source)
        counts = counts_for(self.reader, self.settings, sky)
        filtered, (calibrated, found) = reduction.filtered, reduction.complete(sky)
        self.record("psd", "filter", "calibrate", "findsources", "deboost")
        self.history |= filtered_cards(filtered) | calibrated_cards(calibrated, sky)
        table = catalog_table(found, calibrated.filter, sky, counts)
        listing = Listing(table, identity("catalog") | self.history | catalog_cards(found))
        return Reduced(listing, filtered, calibrated, found, sky)

    def _stored(
        self, outputs: Outputs, target: Path, filtered: Filtered, sky: Sky, later: Postponed
    ) -> Filtered:
        """Write the maps. Their realizations are then read back, and not filtered again."""
        if not isinstance(filtered.noise, FilteredNoise):
            self._write_filtered(outputs, target, filtered, sky, later)
            return filtered
        noise = SquaredInPassing(filtered.noise, filtered, self.workspace)
        self._write_filtered(outputs, target, replace(filtered, noise=noise), sky, later)
        cube = Reader().open(part_of(target)).named("NOISE")
        return replace(filtered, noise=StoredRealizations(cube), noise_square=noise.mean_square)

    def _search_while_writing(self, calibrated: Calibrated, sky: Sky, images: Postponed) -> Catalog:
        """Large images are slow to write, and the search leaves part of a core idle."""

        def write() -> None:
            for fill in images:
                fill()

        def search() -> Catalog:
            try:
                return list_sources(calibrated, sky, self.settings, self.workspace)
            except BaseException:
                images.clear()  # A run that is stopped need not wait for the rest.
                raise

        return self.workspace.alongside(write, search, is_light=True)[1]

    def _report(
        self, listing: Listing, calibrated: Calibrated, catalog: Catalog, sky: Sky
    ) -> bytes:
        from aztecfilt.report import viewer
        from aztecfilt.report.pages import field_report

        contents = self.report_contents(listing, viewer.of_one_band(calibrated, catalog, sky))
        self.finish_figures()
        return field_report(contents, calibrated.verdict)

    def _open_field(self, source: str) -> tuple[Reduction, Sky]:
        settings = self.settings
        opened = open_field(self.reader, source, settings)
        psf = read_psf(self.reader, settings.psf, opened) if settings.psf else None
        psd = read_psd(self.reader, settings.psd, opened) if settings.psd else None
        self.history = provenance.inputs(opened) | dict(footprint(opened.sky))
        self.record("input", "products", "psf")
        if math.prod(opened.field.signal.shape) > _MOST_PIXELS_TO_SEND:
            self.figure_process = None
        return Reduction(opened.field, settings, self.workspace, psf, psd), opened.sky

    def _write_psd(self, outputs: Outputs, target: Path, reduction: Reduction, sky: Sky) -> None:
        header = identity("psd") | self.history | settings_cards(self.settings, ["psd"])
        noise, bright = reduction.separated
        writer = FitsWriter(outputs.descriptor(target), header)
        write_psd(writer, noise.stored(), sky.coordinates)
        write_bright(writer, bright)
        write_sectors(writer, reduction.sector_models, sky.coordinates)
        self.draw(outputs, figure_of(target), partial(filter_figures.spectrum, reduction.filter))

    def _write_psf(self, outputs: Outputs, target: Path, reduction: Reduction) -> None:
        writer = FitsWriter(outputs.descriptor(target), identity("psf") | self.history)
        # Preparing the observation refuses a map that no later stage could use.
        write_psf(writer, reduction.psf, reduction.observation.grid)
        # The figure alone needs the noise to be measured.
        if outputs.holds(figure_of(target)):
            self.draw(outputs, figure_of(target), partial(filter_figures.profile, reduction.filter))

    def _write_filtered(
        self,
        outputs: Outputs,
        target: Path,
        filtered: Filtered,
        sky: Sky,
        later: Postponed | None = None,
    ) -> None:
        self.record("psd", "filter")
        self.history |= filtered_cards(filtered)
        descriptor = outputs.descriptor(target)
        write_filtered(descriptor, filtered, sky, self.history, self.workspace, later)
        self.draw(
            outputs, figure_of(target), partial(sky_figures.before_and_after, filtered, None, sky)
        )

    def _write_calibrated(
        self,
        outputs: Outputs,
        target: Path,
        filtered: Filtered,
        calibrated: Calibrated,
        sky: Sky,
        later: Postponed | None = None,
    ) -> None:
        self.record("calibrate")
        self.history |= calibrated_cards(calibrated, sky)
        log.info(
            "depth: %s",
            verdict.depth(table_formats.header_values(self.history), sky.unit.flux_unit),
        )
        write_calibrated(outputs.descriptor(target), calibrated, sky, self.history, later)
        if outputs.holds(figure_of(target)):
            noise = noise_figures.realization_counts(filtered, calibrated)
            checks = partial(noise_figures.checks, replace(filtered, noise=None), calibrated, noise)
            self.draw(outputs, figure_of(target), checks)
        if calibrated.sectors:
            figure = partial(sector_figures.depth_and_spectra, calibrated, sky)
            self.draw(outputs, target.with_name(_OF_SECTORS), figure)

    def _write_catalog(
        self,
        outputs: Outputs,
        target: Path,
        calibrated: Calibrated,
        catalog: Catalog,
        sky: Sky,
        counts: LogCounts | None,
    ) -> Listing:
        # First, so that a figure process draws while the table is written.
        self.draw(
            outputs,
            figure_of(target),
            partial(sky_figures.before_and_after, calibrated, catalog, sky),
        )
        if len(catalog.x):
            self.draw(
                outputs,
                figure_of(target, "_cutouts"),
                partial(sky_figures.cutouts, calibrated, catalog),
            )
        self.record("findsources", "deboost")
        columns, summary = (
            catalog_table(catalog, calibrated.filter, sky, counts),
            catalog_cards(catalog),
        )
        listing, writer = self.write_table(
            outputs, target, "catalog", columns, summary, (sky, calibrated.filter.psf.shape.fwhm)
        )
        if writer:
            write_images(writer, catalog, calibrated.observation, sky)
        return listing


def is_our_report(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b'name="generator" content="aztecfilt' in file.read(500)
    return False
