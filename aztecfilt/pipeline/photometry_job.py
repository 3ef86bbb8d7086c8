"""`photometry`: fluxes at a list's positions, and its stacks."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.lists.list_columns import Groups, read_groups, read_hint
from aztecfilt.io.lists.positions import Positions, read_positions
from aztecfilt.io.maps.sky import Sky, flux_factor
from aztecfilt.io.outputs import Outputs
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.calibrated_file import is_level_free, read_calibrated
from aztecfilt.io.products.filter_model import cube_cards
from aztecfilt.io.products.photometry_file import measured_columns, photometry_table, stacks_table
from aztecfilt.io.products.provenance import History, observed_in_all, readable
from aztecfilt.io.products.psf_file import stamp_cards
from aztecfilt.io.products.table_formats import header_values
from aztecfilt.model.images import Box
from aztecfilt.pipeline.band_photometry import StoredBands, side_by_side
from aztecfilt.pipeline.job import Job, Listing, figure_of
from aztecfilt.report import survey_figures
from aztecfilt.runtime.quiet import warnings_about
from aztecfilt.survey.photometry import Photometry
from aztecfilt.survey.stacking import Stack

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Measured:
    """One map's results. The `places` have had any common offset removed."""

    places: Positions
    columns: list[Column]
    summary: History
    stack: Stack | None
    stacks: list[Stack]


class PhotometryJob(Job):
    def run(self, source: str, positions: str, target: Path) -> tuple[Listing, Listing | None]:
        """The table of positions, and that of the groups. `source` may be a result's folder."""
        table_formats.check_suffix(target)
        if Path(source).is_dir():
            if bands := StoredBands.open(self.reader, Path(source)):
                return self._run_bands(bands, positions, target)
            source = str(Path(source) / "calibrated.fits")
        product = self.open_product(source, "calibrated")
        calibrated, sky, settings = read_calibrated(product), product.sky, self.settings
        places, groups = self._read(positions, sky)
        self.record("photometry", "random", "min_coverage")
        extras = [figure_of(target)] * bool(settings.plots and settings.stack)
        if groups:
            extras += [figure_of(target, "_stacks")] * bool(settings.plots)
            extras += [_table_of_groups(target)] * (not table_formats.is_fits(target))
        with self.claim(*extras, target) as outputs:
            found = self._measure(calibrated, sky, places, is_level_free(product), groups)
            table, beam = photometry_table(found.places, found.columns), calibrated.filter.psf.shape
            listing, writer = self.write_table(
                outputs, target, "photometry", table, found.summary, (sky, beam.fwhm)
            )
            if found.stack:
                self._write_stack(outputs, target, writer, found.stack, found.summary)
            if not groups:
                return listing, None
            return listing, self._write_groups(outputs, target, writer, groups, found.stacks)

    def _measure(
        self,
        calibrated: Calibrated,
        sky: Sky,
        places: Positions,
        fit_level: bool,
        groups: Groups | None = None,
    ) -> _Measured:
        settings = replace(self.settings, zero_level="fit" if fit_level else 0.0)
        hint = read_hint(places.own, settings.prior_column) if settings.prior_column else None
        self._factor, self._unit = flux_factor(calibrated.filter, sky), sky.unit.flux_unit
        self._grid, name = sky.coordinates.grid, places.own.path
        photometry = Photometry(calibrated, places.x, places.y, settings, self.workspace)
        places, summary = self._aligned(photometry, places, name)
        stack = photometry.stack() if settings.stack else None
        stacks = photometry.stacks(groups.index)[: len(groups.names)] if groups else []
        measured = photometry.fluxes(hint)
        if (off := np.count_nonzero(measured["flags"] & Flag.OFF_MAP)) == len(measured):
            log.warning(
                "none of the positions in %s lies on the map; check their order and that RA is in "
                "degrees or hh:mm:ss",
                name,
            )
        summary["NOFFMAP"] = (off, "of them off the map")
        if stack:
            summary["STACKFLX"] = (stack.flux * self._factor, f"[{self._unit}] mean flux")
            summary["STACKERR"] = (stack.error * self._factor, f"[{self._unit}] 1 sigma")
            summary["NSTACK"] = (stack.count, "positions stacked")
        columns = measured_columns(measured, self._factor, self._unit)
        return _Measured(places, columns, summary, stack, stacks)

    def measure_map(
        self, calibrated: Calibrated, sky: Sky, positions: str | Table, fit_level: bool
    ) -> tuple[Listing, Table | None]:
        """As `run`, but it writes nothing."""
        places, groups = self._read(positions, sky)
        found = self._measure(calibrated, sky, places, fit_level, groups)
        listing = Listing(photometry_table(found.places, found.columns), found.summary)
        if not groups:
            return listing, None
        return listing, stacks_table(groups.names, found.stacks, self._factor, self._unit)

    def _read(self, positions: str | Table, sky: Sky) -> tuple[Positions, Groups | None]:
        places, column = (
            read_positions(self.reader, positions, sky, self.settings.columns),
            self.settings.stack_by,
        )
        return places, read_groups(places.own, column) if column else None

    def measure_bands(
        self, bands: StoredBands, positions: str | Table
    ) -> tuple[Listing, Table | None]:
        """Every band at the positions, and the table of any stacks."""
        settings = self.settings
        places, groups = self._read(positions, bands.sky)
        names = [*["all"] * settings.stack, *(groups.names if groups else ())]
        columns: dict[str, Iterable[Column]] = {}
        stacked, off = dict(columns), np.ones(len(places.x), bool)
        for name, own in bands.places(places, settings.align).items():
            product = bands.products[name]
            with warnings_about(f"band {name}"):
                found = self._measure(
                    read_calibrated(product), product.sky, own, is_level_free(product), groups
                )
            columns[name], stacks = found.columns, [*filter(None, [found.stack]), *found.stacks]
            stacked[name] = stacks_table(
                np.array(names), stacks, self._factor, self._unit
            ).columns.values()
            off &= Table(found.columns)["flags"] & Flag.OFF_MAP > 0
        summary = {"INPOS": (places.own.path, "positions"), "NOFFMAP": (off.sum(), "off every map")}
        listing = Listing(photometry_table(places, side_by_side(columns)), dict(summary))
        return listing, Table(side_by_side(stacked)) if names else None

    def _run_bands(
        self, bands: StoredBands, positions: str, target: Path
    ) -> tuple[Listing, Listing | None]:
        histories = [header_values(each.history) for each in bands.products.values()]
        self.history = observed_in_all([{k: readable(v) for k, v in h.items()} for h in histories])
        self.record("photometry", "random", "min_coverage")
        is_stacked = bool(self.settings.stack or self.settings.stack_by)
        extras = [_table_of_groups(target)] * (is_stacked and not table_formats.is_fits(target))
        self.reader.note(Path(positions))
        with self.claim(*extras, target) as outputs:
            found, stacks = self.measure_bands(bands, positions)
            fwhm = min(each.number("FWHM", "PSF") for each in bands.products.values())
            beam = bands.sky, fwhm / bands.sky.coordinates.grid.size
            listing, writer = self.write_table(
                outputs, target, "photometry", found.table, found.header, beam
            )
            if stacks is None:
                return listing, None
            self._write_stacks(outputs, target, writer, stacks)
            return listing, Listing(stacks, {})

    def _write_stacks(
        self, outputs: Outputs, target: Path, writer: FitsWriter | None, table: Table
    ) -> None:
        if writer:
            writer.table("STACKS", table, {})
        else:
            self.write_table(outputs, _table_of_groups(target), "stacks", table, {})
            log.info("the groups' fluxes are in %s", _table_of_groups(target))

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
        column = self.settings.stack_by or ""
        named = dict(zip(map(str, groups.names), stacks, strict=True))
        if empty := [name for name, stack in named.items() if not stack.count]:
            log.warning(
                "no position with %s = %s lies above --min-coverage, so that flux is NaN",
                column,
                " or ".join(empty),
            )
        table = stacks_table(groups.names, stacks, self._factor, self._unit)
        self._write_stacks(outputs, target, writer, table)
        if writer:
            images = np.array([stack.image for stack in stacks]) * self._factor
            planes = ((n, Box.whole(image.shape), image) for n, image in enumerate(images))
            cards = cube_cards(self._image_cards(stacks[0]))
            writer.cube("STACK_IMAGES", images.shape, images.dtype, planes, cards)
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
