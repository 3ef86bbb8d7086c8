"""`multiband`: each band through the five stages, and then all of them together."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.io.fitsfiles.reader import split_selector
from aztecfilt.io.maps.common_grid import common_grid, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.sky import Sky, flux_factor
from aztecfilt.io.products.calibrated_file import read_calibrated
from aztecfilt.io.products.catalog_file import read_fitted
from aztecfilt.io.products.multiband_file import bands_table, joint_cards, joint_table
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.provenance import observed_in_all, readable
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Rows
from aztecfilt.model.settings import Settings
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog, find_jointly
from aztecfilt.multiband.pointing import aligned
from aztecfilt.pipeline.job import Job, Listing, write_extra
from aztecfilt.pipeline.members import Member, read_members
from aztecfilt.pipeline.stage_job import PRODUCTS, REPORT, StageJob, is_our_report
from aztecfilt.report import band_figures, viewer
from aztecfilt.runtime.quiet import quietly, warnings_about

log = logging.getLogger(__name__)

JOINT_PICTURES = ("bands.png", "colours.png", REPORT)
_SURE_SNR = 5


@dataclass(frozen=True, eq=False)
class _Run:
    """A band that has been through the five stages. `cards` are those of its catalog."""

    source: str
    settings: Settings
    calibrated: Calibrated
    fitted: Rows
    sky: Sky
    cards: dict[str, Any]


class MultibandJob(Job):
    def multiband(self, sources: Sequence[str], each: Sequence[Settings], folder: Path) -> Listing:
        """`each` has the settings that a band is run with."""
        with quietly():
            members = read_members(sources, each)
        names = self._names(members)
        grid = common_grid([member.sky.coordinates for member in members])
        for path in (path for member in members for path in member.paths):
            self.reader.note(path)
        self._check_free([folder / name / product for name in names for product in PRODUCTS])
        runs = (self._run_band(*pair, folder) for pair in zip(names, members, strict=True))
        return self._join(names, runs, grid, folder)

    def join(self, names: Sequence[str], folder: Path) -> Listing:
        """For bands that have been run already, each in the subfolder of its name."""
        runs = [self._stored_band(folder / name) for name in names]
        return self._join(names, runs, common_grid([run.sky.coordinates for run in runs]), folder)

    def _join(
        self, names: Sequence[str], made: Iterable[_Run], grid: Coordinates, folder: Path
    ) -> Listing:
        target, report = folder / "catalog.fits", folder / REPORT
        pictures, plots = (
            [folder / name for name in JOINT_PICTURES],
            self.settings.plots is not False,
        )
        stale = not plots and self.settings.overwrite and is_our_report(report)
        with self.claim(*pictures * (plots or stale), target, make_folder=True) as outputs:
            outputs.leave_empty(pictures * stale)
            runs = list(made)
            sky, bands = replace(runs[0].sky, coordinates=grid), [_band(run, grid) for run in runs]
            sources = [run.source for run in runs]
            with self.keeping_warnings():
                bands = aligned(bands, names, grid.grid, self.settings.align)
            if any(run.settings.counts for run in runs):
                log.info("--counts deboosts only each band's own catalog")
            with quietly():  # Each band has warned already.
                distortion = distortion_of(grid, per_pixel=False)
            catalog = find_jointly(bands, grid.shape, distortion, self.settings, self.workspace)
            with self.keeping_warnings():
                _check_signs(catalog, sources)
            units = {name: run.sky.unit.flux_unit for name, run in zip(names, runs, strict=True)}
            fwhm = min(band.beam.fwhm for band in bands) * grid.grid.size
            rescaled = any(run.calibrated.verdict.rescaled for run in runs)
            self.history = observed_in_all([run.cards for run in runs])
            self.history |= {"RESCALED": (rescaled, "in any band"), "BEAMFWHM": (fwhm, "[arcsec]")}
            self.record("findsources", "multiband", "align")
            table = joint_table(_with_sizes_on_sky(catalog, runs, grid), sky, fwhm, units)
            listing, writer = self.write_table(
                outputs, target, "multiband", table, joint_cards(catalog, sky), name="CATALOG"
            )
            assert writer
            writer.image("RESIDUAL", catalog.residual, grid.cards)
            writer.table("BANDS", summary := bands_table(catalog, bands, sources, sky, units), {})
            self.draw(
                outputs, pictures[0], lambda: band_figures.side_by_side(bands, names, catalog, sky)
            )
            self.draw(outputs, pictures[1], lambda: band_figures.colours(catalog, bands, units))

            def page() -> bytes:
                from aztecfilt.report.pages import multiband_report

                shown = viewer.of_bands(bands, units, catalog, sky)
                return multiband_report(self.report_contents(listing, shown), summary)

            write_extra(outputs, report, page)
        if plots and report.exists():
            log.info("joint report: %s", report)
        return listing

    def _names(self, members: Sequence[Member]) -> tuple[str, ...]:
        for option, given in (
            ("--names", self.settings.names),
            ("--colours", self.settings.colours),
        ):
            if given and len(given) != len(members):
                raise UsageError(
                    f"{option} has {len(given)} values, but there are {len(members)} maps; "
                    "give one for each, in their order"
                )
        own = tuple(member.band for member in members)
        distinct = all(own) and len({name.lower() for name in own}) == len(own)
        return self.settings.names or (
            own if distinct else tuple(str(n + 1) for n in range(len(own)))
        )

    def _check_free(self, products: list[Path]) -> None:
        """So that the last band's folder does not stop the run after the first is done."""
        for path in products:
            if path.exists() and not self.settings.overwrite:
                raise AztecfiltError(f"{path} exists; pass --overwrite to replace it, or change -o")

    def _run_band(self, name: str, member: Member, folder: Path) -> _Run:
        log.info("band %s:", name)
        job = StageJob(member.settings, self.workspace, self.command)
        with warnings_about(f"band {name}"):
            reduced = job.run(member.source, folder / name)
        self.warnings += job.warnings
        found = reduced.calibrated, reduced.catalog.fitted, reduced.sky, reduced.listing.values
        return _Run(member.source, member.settings, *found)

    def _stored_band(self, folder: Path) -> _Run:
        product = Product.open(self.reader, str(folder / "calibrated.fits"), "calibrated")
        file = self.reader.open(folder / "catalog.fits")
        cards = {key: readable(file.primary.card(key)[0]) for key in file.primary}
        found = read_calibrated(product), read_fitted(file), product.sky, cards
        return _Run(split_selector(str(cards["INMAP"]))[0], self.settings, *found)


def _check_signs(catalog: JointCatalog, sources: Sequence[str]) -> None:
    snr = catalog.entries["flux"] / catalog.entries["flux_error"]
    for source, own in zip(sources, snr.T, strict=True):
        if (negative := np.sum(own < -_SURE_SNR)) > max(1, np.sum(own > _SURE_SNR)):
            log.warning(
                "%d sources of the other bands are clearly negative in %s; check that map's sign",
                negative,
                source,
            )


def _with_sizes_on_sky(
    catalog: JointCatalog, runs: Sequence[_Run], joint: Coordinates
) -> JointCatalog:
    rows = catalog.entries.copy()
    for band, own in enumerate(run.sky.coordinates for run in runs if len(rows)):
        x, y = pixel_map(joint, own)(rows["x"], rows["y"])
        rows["size"][:, band] = own.sizes_on_sky(x, y, rows["size"][:, band])
    return replace(catalog, entries=rows)


def _band(run: _Run, joint: Coordinates) -> Band:
    own = run.sky.coordinates
    to_joint = np.linalg.solve(joint.grid.matrix, own.grid.matrix)
    return Band(
        run.calibrated,
        run.fitted,
        run.cards["AREA"] * 3600**2,
        run.settings,
        pixel_map(joint, own),
        pixel_map(own, joint),
        BeamShape(to_joint @ run.calibrated.filter.psf.shape.covariance @ to_joint.T),
        flux_factor(run.calibrated.filter, run.sky),
        run.cards["DEPTH"],
    )
