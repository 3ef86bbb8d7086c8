"""`lightcurves`, for one field and band."""

import logging
from collections.abc import Sequence
from pathlib import Path

from astropy.table import Table

from aztecfilt.commands.publication import Context, write_extra
from aztecfilt.io.products.lightcurves_file import CurveTables
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.file_names import CURVES, CURVES_PAGE, EPOCH_CACHE
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.light_curves import LightCurveRun, light_curves
from aztecfilt.pipeline.members import Member, read_members
from aztecfilt.runtime.quiet import keeping_warnings
from aztecfilt.runtime.shelf import Shelf

log = logging.getLogger(__name__)


def write_light_curves(
    context: Context,
    sources: Sequence[str],
    each: Sequence[Settings],
    positions: str | Table | None,
    folder: Path,
) -> tuple[LightCurveRun, list[str]]:
    """`each` has the settings that a map is read with. Returns the warnings too."""
    settings = context.settings
    workspace = context.workspace
    target = folder / CURVES
    page = folder / CURVES_PAGE
    warnings: list[str] = []
    with keeping_warnings(warnings):
        members = read_members(context.reader, sources, each, tolerant=True)
        with context.claim_folder(folder, [CURVES], [CURVES_PAGE]) as files:
            last = _last_result(target)
            if last and not settings.overwrite:
                _warn_of_lost_epochs(last, members)
            with Shelf.in_folder(folder / EPOCH_CACHE, workspace) as shelf:
                run = light_curves(
                    members,
                    positions,
                    last and last.sources,
                    context.reader,
                    settings,
                    shelf,
                    workspace,
                )
            run.tables.encode(files.descriptor(target), run.header)

            def draw_page() -> bytes:
                from aztecfilt.report.curves_page import curves_page

                return curves_page(
                    run.tables, run.shown, run.cutouts, warnings, run.notes, context.command
                )

            write_extra(files, page, draw_page)
    return run, warnings


def _last_result(path: Path) -> CurveTables | None:
    """A file that may be replaced, but is damaged or of another kind, has no ids to keep."""
    try:
        last = CurveTables.read(path)
    except AztecfiltError:
        return None
    is_whole = {"id", "name", "flags"} <= set(last.sources.colnames)
    return last if is_whole and "file" in last.epochs.colnames else None


def _warn_of_lost_epochs(last: CurveTables, members: Sequence[Member]) -> None:
    """A file that was only moved or renamed is known by its date."""
    files = {each.source for each in members}
    dates = {each.mjd for each in members}
    for epoch in last.epochs:
        if epoch["file"] not in files and epoch["mjd"] not in dates:
            log.warning(
                "%s is gone or unusable, so its epoch is no longer in the light curves; put it "
                "back to have it again",
                epoch["file"],
            )
