"""`multiband`: each band through the five stages, and then all of them together."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aztecfilt.io.maps.common_grid import common_grid, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky, flux_factor
from aztecfilt.io.products.multiband_file import bands_table, joint_cards, joint_table
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.settings import Settings
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog, find_jointly
from aztecfilt.multiband.pointing import aligned
from aztecfilt.pipeline.job import Job, Listing, write_extra
from aztecfilt.pipeline.members import Member, read_members
from aztecfilt.pipeline.stage_job import PRODUCTS, REPORT, Reduced, StageJob, is_our_report
from aztecfilt.report import band_figures, viewer
from aztecfilt.runtime.quiet import quietly, warnings_about

log = logging.getLogger(__name__)

_FIGURES = ("bands.png", "colours.png")
_SURE_SNR = 5


class MultibandJob(Job):
    def multiband(self, sources: Sequence[str], each: Sequence[Settings], folder: Path) -> Listing:
        """`each` has the settings that a band is run with."""
        with quietly():
            members = read_members(sources, each)
        names, target, report = self._names(members), folder / "catalog.fits", folder / REPORT
        grid = common_grid([member.sky.coordinates for member in members])
        sky = Sky(grid, members[0].sky.unit, members[0].sky.target)
        for path in (path for member in members for path in member.paths):
            self.reader.note(path)
        pictures, plots = (
            [folder / name for name in (*_FIGURES, REPORT)],
            self.settings.plots is not False,
        )
        stale = not plots and self.settings.overwrite and is_our_report(report)
        self._check_free([folder / name / product for name in names for product in PRODUCTS])
        with self.claim(*pictures * (plots or stale), target, make_folder=True) as outputs:
            outputs.leave_empty(pictures * stale)
            runs = [self._run_band(*pair, folder) for pair in zip(names, members, strict=True)]
            bands = [
                _band(run, member.settings, grid) for run, member in zip(runs, members, strict=True)
            ]
            with self.keeping_warnings():
                bands = aligned(bands, names, grid.grid, self.settings.align)
            if any(member.settings.counts for member in members):
                log.info("--counts deboosts only each band's own catalog")
            catalog = find_jointly(bands, grid.shape, self.settings, self.workspace)
            with self.keeping_warnings():
                _check_signs(catalog, members)
            units = {name: run.sky.unit.flux_unit for name, run in zip(names, runs, strict=True)}
            fwhm = min(band.beam.fwhm for band in bands) * grid.grid.size
            rescaled = any(run.calibrated.verdict.rescaled for run in runs)
            self.history = {"OBJECT": sky.target or None, "RESCALED": (rescaled, "in any band")}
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

                shown = viewer.of_bands(bands, names, catalog, sky)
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

    def _run_band(self, name: str, member: Member, folder: Path) -> Reduced:
        log.info("band %s:", name)
        job = StageJob(member.settings, self.workspace, self.command)
        with warnings_about(f"band {name}"):
            reduced = job.run(member.source, folder / name)
        self.warnings += job.warnings
        return reduced


def _check_signs(catalog: JointCatalog, members: Sequence[Member]) -> None:
    snr = catalog.entries["flux"] / catalog.entries["flux_error"]
    for member, own in zip(members, snr.T, strict=True):
        if (negative := np.sum(own < -_SURE_SNR)) > max(1, np.sum(own > _SURE_SNR)):
            log.warning(
                "%d sources of the other bands are clearly negative in %s; check that map's sign",
                negative,
                member.source,
            )


def _with_sizes_on_sky(
    catalog: JointCatalog, runs: Sequence[Reduced], joint: Coordinates
) -> JointCatalog:
    rows = catalog.entries.copy()
    for band, own in enumerate(run.sky.coordinates for run in runs if len(rows)):
        x, y = pixel_map(joint, own)(rows["x"], rows["y"])
        rows["size"][:, band] = own.sizes_on_sky(x, y, rows["size"][:, band])
    return replace(catalog, entries=rows)


def _band(run: Reduced, settings: Settings, joint: Coordinates) -> Band:
    own, model = run.sky.coordinates, run.calibrated.model
    to_joint = np.linalg.solve(joint.grid.matrix, own.grid.matrix)
    return Band(
        run.calibrated,
        run.catalog,
        settings,
        pixel_map(joint, own),
        pixel_map(own, joint),
        BeamShape(to_joint @ model.psf.shape.covariance @ to_joint.T),
        flux_factor(model, run.sky),
        run.listing.value("DEPTH"),
    )
