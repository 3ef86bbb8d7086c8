"""`photometry`: fluxes at a list's positions, and its stacks."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.lists.list_columns import Groups, read_groups, read_hint
from aztecfilt.io.lists.positions import Positions, read_positions
from aztecfilt.io.maps.sky import flux_factor
from aztecfilt.io.outputs import Outputs
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.calibrated_file import read_calibrated
from aztecfilt.io.products.filter_model import cube_cards
from aztecfilt.io.products.photometry_file import photometry_table, stacks_table
from aztecfilt.io.products.provenance import History, recorded_settings
from aztecfilt.io.products.psf_file import stamp_cards
from aztecfilt.model.images import Box
from aztecfilt.pipeline.job import Job, Listing, figure_of
from aztecfilt.report import survey_figures
from aztecfilt.survey.photometry import Photometry
from aztecfilt.survey.stacking import Stack

log = logging.getLogger(__name__)


class PhotometryJob(Job):
    def run(self, source: str, positions: str, target: Path) -> tuple[Listing, Listing | None]:
        """The table of positions, and that of the groups."""
        table_formats.check_suffix(target)
        product = self.open_product(source, "calibrated")
        calibrated, sky, settings = read_calibrated(product), product.sky, self.settings
        # A level that the user has fixed stays so.
        level = recorded_settings(product.file.primary).get("zero_level", "fit")
        settings = replace(settings, zero_level="fit" if level == "fit" else 0.0)
        places = read_positions(self.reader, positions, sky, settings.columns)
        hint = read_hint(places.own, settings.prior_column) if settings.prior_column else None
        groups = read_groups(places.own, settings.stack_by) if settings.stack_by else None
        self._factor, self._unit = flux_factor(calibrated.model, sky), sky.unit.flux_unit
        self._grid = sky.coordinates.grid
        self.record("photometry", "random", "min_coverage")
        extras = [figure_of(target)] * bool(settings.plots and settings.stack)
        if groups:
            extras += [figure_of(target, "_stacks")] * bool(settings.plots)
            extras += [_table_of_groups(target)] * (not table_formats.is_fits(target))
        with self.claim(*extras, target) as outputs:
            photometry = Photometry(calibrated, places.x, places.y, settings, self.workspace)
            places, summary = self._aligned(photometry, places, positions)
            stack = photometry.stack() if settings.stack else None
            stacks = photometry.stacks(groups.index) if groups else []
            measured = photometry.fluxes(hint)
            if (off := np.count_nonzero(measured["flags"] & Flag.OFF_MAP)) == len(measured):
                log.warning(
                    "none of the positions in %s lies on the map; check their order and that RA is "
                    "in degrees or hh:mm:ss",
                    positions,
                )
            summary["NOFFMAP"] = (off, "of them off the map")
            if stack:
                summary["STACKFLX"] = (stack.flux * self._factor, f"[{self._unit}] mean flux")
                summary["STACKERR"] = (stack.error * self._factor, f"[{self._unit}] 1 sigma")
                summary["NSTACK"] = (stack.count, "positions stacked")
            columns = photometry_table(places, measured, self._factor, self._unit)
            beam = sky, calibrated.model.psf.shape.fwhm
            listing, writer = self.write_table(
                outputs, target, "photometry", columns, summary, beam
            )
            if stack:
                self._write_stack(outputs, target, writer, stack, summary)
            if not groups:
                return listing, None
            return listing, self._write_groups(outputs, target, writer, groups, stacks)

    def _aligned(
        self, photometry: Photometry, places: Positions, name: str
    ) -> tuple[Positions, History]:
        offset, align = photometry.common_offset(), self.settings.align
        east, north = self._grid.matrix @ offset
        if offset.any():
            log.warning(
                "the map's sources lie %+.2f arcsec east and %+.2f north of the positions in "
                "%s; %s",
                east,
                north,
                name,
                "all are moved by that (--no-align keeps them)"
                if align
                else "their fluxes are too low unless you allow --align",
            )
        if offset.any() and align:
            places = replace(places, x=places.x + offset[0], y=places.y + offset[1])
            photometry.move(offset)
        if (align or not offset.any()) and (apart := photometry.misplacement()):
            log.warning(
                "most bright sources lie about %.2f beams from their positions in %s, which takes "
                "%.0f%% or more from their fluxes; check that those have enough digits, and that "
                "pixels are counted from 0",
                apart,
                name,
                100 * (1 - 0.25 ** (apart**2)),
            )
        return places, {
            "INPOS": (name, "positions"),
            "OFFEAST": (east, "[arcsec] common offset of the sources found"),
            "OFFNORTH": north,
        }

    def _image_cards(self, stack: Stack) -> History:
        return {**stamp_cards(stack.image.shape, self._grid), "BUNIT": self._unit or None}

    def _write_stack(
        self,
        outputs: Outputs,
        target: Path,
        writer: FitsWriter | None,
        stack: Stack,
        summary: History,
    ) -> None:
        if writer:
            writer.image("STACK", stack.image * self._factor, self._image_cards(stack) | summary)
        self.draw(
            outputs,
            figure_of(target),
            lambda: survey_figures.stacked(stack, self._grid, self._factor, self._unit),
        )

    def _write_groups(
        self,
        outputs: Outputs,
        target: Path,
        writer: FitsWriter | None,
        groups: Groups,
        stacks: list[Stack],
    ) -> Listing:
        stacks, column = stacks[: len(groups.names)], self.settings.stack_by or ""
        named = dict(zip(map(str, groups.names), stacks, strict=True))
        if empty := [name for name, stack in named.items() if not stack.count]:
            log.warning(
                "no position with %s = %s lies above --min-coverage, so that flux is NaN",
                column,
                " or ".join(empty),
            )
        table = stacks_table(groups.names, stacks, self._factor, self._unit)
        if writer:
            writer.table("STACKS", table, {})
            images = np.array([stack.image for stack in stacks]) * self._factor
            planes = ((n, Box.whole(image.shape), image) for n, image in enumerate(images))
            cards = cube_cards(self._image_cards(stacks[0]))
            writer.cube("STACK_IMAGES", images.shape, images.dtype, planes, cards)
        else:
            self.write_table(outputs, _table_of_groups(target), "stacks", table, {})
            log.info("the groups' fluxes are in %s", _table_of_groups(target))
        self.draw(
            outputs,
            figure_of(target, "_stacks"),
            lambda: survey_figures.stacked_groups(
                named, column, self._grid, self._factor, self._unit
            ),
        )
        return Listing(table, {})


def _table_of_groups(target: Path) -> Path:
    """A text file holds one table, so the groups get a file beside it."""
    suffix = ".ecsv" if target.suffix.lower() == ".reg" else target.suffix
    return target.with_name(f"{target.stem}_stacks{suffix}")
