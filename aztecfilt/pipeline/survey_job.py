"""The commands that follow a catalog: completeness and counts."""

import logging
from pathlib import Path

import numpy as np

from aztecfilt.io.fitsfiles.reader import FitsFile, Reader, split_selector
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.sky import flux_factor
from aztecfilt.io.outputs import Outputs
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.calibrated_file import read_calibrated
from aztecfilt.io.products.catalog_file import read_columns
from aztecfilt.io.products.completeness_file import (
    completeness_cards,
    completeness_table,
    read_completeness,
    write_completeness,
)
from aztecfilt.io.products.counts_file import counts_table
from aztecfilt.io.products.provenance import (
    check_kind,
    identity,
    inherited,
    recorded_settings,
    recorded_unit,
)
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Rows
from aztecfilt.model.settings import OPTIONS, flag
from aztecfilt.pipeline.job import Job, Listing, figure_of
from aztecfilt.report import survey_figures
from aztecfilt.survey.completeness import measure_completeness
from aztecfilt.survey.counts import SPARSE, beams_per_source, default_edges, number_counts
from aztecfilt.survey.map_counts import map_counts

log = logging.getLogger(__name__)


class SurveyJob(Job):
    def completeness(self, source: str, target: Path) -> Listing:
        table_formats.check_suffix(target, table_formats.FITS_SUFFIXES)
        product = self.open_product(source, "calibrated")
        calibrated, unit = read_calibrated(product), product.sky.unit.flux_unit
        self.record("findsources", "completeness", "random")
        with self.claim_with_figure(target) as outputs:
            factor = flux_factor(calibrated.filter, product.sky)
            result = measure_completeness(calibrated, factor, self.settings, self.workspace)
            header = identity("completeness") | self.history | completeness_cards(result)
            write_completeness(FitsWriter(outputs.descriptor(target), header), result, unit)
            self.draw(outputs, figure_of(target), lambda: survey_figures.completeness(result, unit))
        return Listing(completeness_table(result.by_flux(), unit), header)

    def counts(self, source: str, completeness: str | None, target: Path) -> Listing:
        table_formats.check_suffix(
            target, (*table_formats.FITS_SUFFIXES, ".ecsv", ".csv", ".vot", ".tex")
        )
        kind = self.reader.open(split_selector(source)[0]).primary.text("AZKIND")
        if kind == "catalog" and not completeness:
            raise UsageError(
                f"{source} is a catalog, so it needs --completeness; or give calibrated.fits in "
                "its place, to fit the map itself"
            )
        if kind == "calibrated" and completeness:
            raise UsageError(
                f"{source} is a map, whose fit needs no --completeness; leave that out, or give "
                "the catalog"
            )
        if completeness:
            return self._catalog_counts(source, completeness, target)
        product = self.open_product(source, "calibrated")
        calibrated, unit = read_calibrated(product), product.sky.unit.flux_unit
        self.record("counts", "min_coverage")
        with self.claim_with_figure(target) as outputs:
            factor = flux_factor(calibrated.filter, product.sky)
            rows = map_counts(calibrated, factor, self.settings, self.workspace)
            return self._write_counts(outputs, target, rows, unit)

    def _write_counts(self, outputs: Outputs, target: Path, rows: Rows, unit: str) -> Listing:
        listing, _ = self.write_table(outputs, target, "counts", counts_table(rows, unit), {})
        self.draw(outputs, figure_of(target), lambda: survey_figures.counts(rows, unit))
        return listing

    def _catalog_counts(self, source: str, completeness: str, target: Path) -> Listing:
        catalog, injected = (self.reader.open(split_selector(p)[0]) for p in (source, completeness))
        check_kind(catalog, "catalog", "make one with `aztecfilt findsources`, in FITS")
        check_kind(injected, "completeness", "make one with `aztecfilt completeness`")
        _check_same_search(catalog, injected)
        result = read_completeness(injected)
        if np.isfinite(result.injections["found_flux"]).sum() < 100:
            raise AztecfiltError(
                f"{completeness} holds under 100 recovered sources; make it with more --injections"
            )
        if np.isnan(result.flux_at(0.9)):
            raise AztecfiltError(
                f"{completeness} does not follow the completeness from low to above 90%; make it "
                "again without --min-flux and --max-flux"
            )
        flux, snr, position_error = read_columns(catalog, "flux", "snr", "pos_err")
        false = catalog.primary.number("NFALSE") or 0.0
        if (beams := beams_per_source(snr, position_error, false, result.area)) < SPARSE:
            log.warning(
                "%s has a source in every %.0f beams, and blends that injections miss can put "
                "these counts off by a factor of two; fit the map itself, with `aztecfilt counts "
                "calibrated.fits`",
                source,
                beams,
            )
        unit = recorded_unit(catalog).flux_unit
        self.history = inherited(catalog.primary) | {"INCAT": source, "INCOMP": completeness}
        self.record("counts", "random")
        with self.claim_with_figure(target) as outputs:
            edges = (
                np.array(self.settings.bins) if self.settings.bins else default_edges(flux, result)
            )
            if edges[0] < result.faintest:
                raise AztecfiltError(
                    f"--bins starts below {result.faintest:.3g} {unit}, the faintest flux in "
                    f"{completeness}; start them higher"
                )
            rows = number_counts(flux, false, result, edges, self.settings.seed)
            return self._write_counts(outputs, target, rows, unit)


def _check_same_search(catalog: FitsFile, injected: FitsFile) -> None:
    files = (catalog, injected)
    for keyword in ("FLDMID1", "FLDMID2", "ETA", "DEPTH"):
        first, second = (file.primary.number(keyword) or 0 for file in files)
        if abs(first - second) > 1e-3 * abs(first) * (keyword in ("ETA", "DEPTH")) + 1e-9 * abs(
            first
        ):
            raise AztecfiltError(
                f"{catalog.path} and {injected.path} come from different maps; make both from the "
                "same calibrated product"
            )
    ours, theirs = (recorded_settings(file.primary) for file in files)
    for name, option in OPTIONS.items():
        if option.group == "findsources" and ours.get(name) != theirs.get(name):
            raise AztecfiltError(
                f"{catalog.path} has {flag(name)} {ours.get(name)} but {injected.path} has "
                f"{theirs.get(name)}; run `aztecfilt completeness` with --like {catalog.path}"
            )


def search_settings(catalog: str) -> dict[str, object]:
    """The finder's settings that a catalog was made with."""
    file = Reader().open(catalog)
    check_kind(file, "catalog", "make one with `aztecfilt findsources`, in FITS")
    recorded = recorded_settings(file.primary).items()
    return {name: value for name, value in recorded if OPTIONS[name].group == "findsources"}
