"""`photometry`: fluxes at a list's positions, and its stacks."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from aztecfilt.commands.publication import Context, Publication, figure_of
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.filter_model import cube_cards
from aztecfilt.io.products.provenance import History
from aztecfilt.io.products.psf_file import stamp_cards
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box
from aztecfilt.pipeline.band_photometry import BandMaps, measure_bands
from aztecfilt.pipeline.list_photometry import ListFluxes, Targets, measure_list, pixels_of
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.report import aperture_figures, survey_figures
from aztecfilt.survey.stacking import Stack

log = logging.getLogger(__name__)


def open_maps(reader: Reader, source: str) -> CalibratedMap | BandMaps:
    """`source` is a calibrated product, or the folder of a result."""
    folder = Path(source)
    if not folder.is_dir():
        return CalibratedMap.open(reader, source)
    if (folder / "catalog.fits").exists():
        file = reader.open(folder / "catalog.fits")
        if file.primary.text("AZKIND") == "merged":
            raise AztecfiltError(f"{folder} holds several fields; give the subfolder of one")
        if file.named("BANDS"):
            return BandMaps.open(reader, folder)
    return CalibratedMap.open(reader, str(folder / "calibrated.fits"))


def photometry(
    context: Context, maps: CalibratedMap | BandMaps, positions: str | Table, target: Path | None
) -> Listing:
    """With no `target`, nothing is written."""
    pixels = maps.pixels() if isinstance(maps, BandMaps) else pixels_of(maps)
    targets = Targets.open(context.reader, positions, maps.sky, pixels, context.settings)

    def measured() -> ListFluxes:
        if isinstance(maps, BandMaps):
            return measure_bands(maps, targets, context.settings, context.workspace)
        return measure_list(maps, targets, context.settings, context.workspace)

    if target is None:
        return measured().listing
    table_formats.check_suffix(target)
    with context.claim(*_beside(target, context, maps), target) as files:
        found = measured()
        writer = files.table(target, found.listing)
        if found.stack and isinstance(maps, CalibratedMap):
            _write_stack(files, target, writer, found.stack, found.listing.summary, maps)
        if "STACKS" in found.listing.further:
            _write_groups(files, target, writer, found.listing)
        if found.stacks and isinstance(maps, CalibratedMap):
            _write_group_images(files, target, writer, found.stacks, context, maps)
        for band, own in _by_band(maps).items():
            _draw_growth(files, _growth_figure(target, band), found.bands.get(band, found), own)
    return found.listing


def _by_band(maps: CalibratedMap | BandMaps) -> dict[str, CalibratedMap]:
    """A single map's band has no name."""
    return maps.maps if isinstance(maps, BandMaps) else {"": maps}


def _growth_figure(target: Path, band: str) -> Path:
    return figure_of(target, f"_growth_{band}" if band else "_growth")


def _draw_growth(files: Publication, path: Path, found: ListFluxes, maps: CalibratedMap) -> None:
    points = np.asarray(found.listing.table["flux"])
    factor = maps.flux_factor
    files.draw(
        path,
        lambda: aperture_figures.curves_of_growth(found.curves, points, factor, maps.flux_unit),
    )


def _beside(target: Path, context: Context, maps: CalibratedMap | BandMaps) -> list[Path]:
    settings = context.settings
    has_bands = isinstance(maps, BandMaps)
    paths = []
    if settings.plots and settings.aperture:
        paths += [_growth_figure(target, band) for band in _by_band(maps)]
    if settings.plots and not has_bands:
        if settings.stack:
            paths.append(figure_of(target))
        if settings.stack_by:
            paths.append(figure_of(target, "_stacks"))
    has_groups = settings.stack_by or (has_bands and settings.stack)
    if has_groups and not table_formats.is_fits(target):
        paths.append(_table_of_groups(target))
    return paths


def _table_of_groups(target: Path) -> Path:
    """A text file holds one table, so the groups get a file beside it."""
    suffix = ".ecsv" if target.suffix.lower() == ".reg" else target.suffix
    return target.with_name(f"{target.stem}_stacks{suffix}")


def _image_cards(shape: tuple[int, ...], maps: CalibratedMap) -> History:
    return {**stamp_cards(shape, maps.sky.coordinates.grid), "BUNIT": maps.flux_unit or None}


def _write_stack(
    files: Publication,
    target: Path,
    writer: FitsWriter | None,
    stack: Stack,
    summary: History,
    maps: CalibratedMap,
) -> None:
    factor = maps.flux_factor
    grid = maps.sky.coordinates.grid
    if writer:
        writer.image("STACK", stack.image * factor, _image_cards(stack.image.shape, maps) | summary)
    files.draw(
        figure_of(target), lambda: survey_figures.stacked(stack, grid, factor, maps.flux_unit)
    )


def _write_groups(
    files: Publication, target: Path, writer: FitsWriter | None, listing: Listing
) -> None:
    table = listing.further["STACKS"]
    if writer:
        writer.table("STACKS", table, {})
    else:
        files.table(_table_of_groups(target), replace(listing, kind="stacks", table=table))
        log.info("the groups' fluxes are in %s", _table_of_groups(target))


def _write_group_images(
    files: Publication,
    target: Path,
    writer: FitsWriter | None,
    stacks: dict[str, Stack],
    context: Context,
    maps: CalibratedMap,
) -> None:
    factor = maps.flux_factor
    grid = maps.sky.coordinates.grid
    if writer:
        images = np.array([stack.image for stack in stacks.values()]) * factor
        planes = ((n, Box.whole(image.shape), image) for n, image in enumerate(images))
        cards = cube_cards(_image_cards(images.shape[1:], maps))
        writer.cube("STACK_IMAGES", images.shape, images.dtype, planes, cards)
    column = context.settings.stack_by or ""
    files.draw(
        figure_of(target, "_stacks"),
        lambda: survey_figures.stacked_groups(stacks, column, grid, factor, maps.flux_unit),
    )
