"""`multiband`: each band through the five stages, and then all of them together."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from aztecfilt.commands import stages
from aztecfilt.commands.publication import Context, Publication, write_extra
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.common_grid import common_grid
from aztecfilt.model.errors import UsageError
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.band_join import Joint, ReducedBand, join_bands
from aztecfilt.pipeline.members import Member, read_members
from aztecfilt.report import band_figures, viewer
from aztecfilt.report.navigation import REPORT, Parent
from aztecfilt.runtime.quiet import quietly, warnings_about

log = logging.getLogger(__name__)

CATALOG = "catalog.fits"
JOINT_PICTURES = ("bands.png", "colours.png", REPORT)


def multiband(
    context: Context, sources: Sequence[str], each: Sequence[Settings], folder: Path
) -> Joint:
    """`each` has the settings that a band is run with."""
    with quietly():
        members = read_members(context.reader, sources, each)
    names = _names(members, context.settings)
    common_grid([member.sky.coordinates for member in members])  # It refuses maps that lie apart.
    context.check_free(folder / name / product for name in names for product in stages.PRODUCTS)
    with _claimed(context, folder) as files:
        bands = {}
        warnings = []
        for name, member in zip(names, members, strict=True):
            log.info("band %s:", name)
            own = replace(
                context, settings=member.settings, reader=Reader(member.held), parent=Parent.JOINT
            )
            with warnings_about(f"band {name}"):
                warnings += stages.run(own, member.source, folder / name).warnings
            # From its files, so that the bands' maps are not all in memory at once.
            band = ReducedBand.open(Reader(), folder / name, member.settings)
            bands[name] = replace(band, source=member.source)
        joint = join_bands(bands, context.settings, context.workspace, warnings)
        _write(files, folder, joint)
    _announce(context, folder)
    return joint


def join(context: Context, names: Sequence[str], folder: Path) -> Joint:
    """For bands that have been run already, each in the subfolder of its name."""
    settings = context.settings
    bands = {name: ReducedBand.open(context.reader, folder / name, settings) for name in names}
    with _claimed(context, folder) as files:
        joint = join_bands(bands, settings, context.workspace)
        _write(files, folder, joint)
    _announce(context, folder)
    return joint


def write_joint(joint: Joint, context: Context, folder: Path) -> None:
    with _claimed(context, folder) as files:
        _write(files, folder, joint)


def _claimed(context: Context, folder: Path) -> contextlib.AbstractContextManager[Publication]:
    return context.claim_folder(folder, [CATALOG], JOINT_PICTURES)


def _write(files: Publication, folder: Path, joint: Joint) -> None:
    bands = joint.bands
    catalog = joint.catalog
    units = joint.units
    writer = files.table(folder / CATALOG, joint.listing, "CATALOG")
    assert writer
    writer.image("RESIDUAL", catalog.residual, joint.sky.coordinates.cards)
    writer.table("BANDS", joint.summary, {})
    side_by_side, colours, report = (folder / name for name in JOINT_PICTURES)
    files.draw(
        side_by_side, lambda: band_figures.side_by_side(bands, list(units), catalog, joint.sky)
    )
    files.draw(colours, lambda: band_figures.colours(catalog, bands, units))

    def page() -> bytes:
        from aztecfilt.report.pages import multiband_report

        shown = viewer.of_bands(bands, catalog, joint.sky)
        contents = files.report_contents(folder, joint.listing, shown, joint.warnings)
        calibrations = [band.calibrated.verdict for band in bands]
        return multiband_report(contents, joint.summary, calibrations)

    write_extra(files, report, page)


def _announce(context: Context, folder: Path) -> None:
    if context.settings.plots is not False and (folder / REPORT).exists():
        log.info("joint report: %s", folder / REPORT)


def _names(members: Sequence[Member], settings: Settings) -> tuple[str, ...]:
    for option, given in (("--names", settings.names), ("--colours", settings.colours)):
        if given and len(given) != len(members):
            raise UsageError(
                f"{option} has {len(given)} values, but there are {len(members)} maps; "
                "give one for each, in their order"
            )
    if settings.names:
        return settings.names
    own = tuple(member.band for member in members)
    are_distinct = all(own) and len({name.lower() for name in own}) == len(own)
    return own if are_distinct else tuple(str(n + 1) for n in range(len(own)))
