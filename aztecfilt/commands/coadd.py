"""`coadd`."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from aztecfilt.commands.publication import Context, Publication, figure_of
from aztecfilt.io.products import table_formats
from aztecfilt.model.images import Rows
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.coadd_run import Coadded, Repeats, coadd_maps
from aztecfilt.report import coadd_figures


def coadd(
    context: Context,
    sources: Sequence[str],
    each: Sequence[Settings],
    target: Path,
) -> Coadded:
    """`each` has the settings that a map is read with.

    An unattended coadd makes its folder, and goes on without a map that it cannot read.
    """
    table_formats.check_suffix(target, table_formats.FITS_SUFFIXES)
    repeats = Repeats.open(context.reader, sources, each, context.unattended)
    with _claimed(context, target, context.unattended) as files:
        coadded = coadd_maps(repeats, context.settings, context.workspace)
        coadded.encode(files.descriptor(target))
        files.draw(figure_of(target), lambda: coadd_figures.inputs(coadded.rows))
    return coadded


def write_coadd(content: bytes, rows: Rows, context: Context, target: Path) -> None:
    """One that was made in memory."""
    with _claimed(context, target, make_folder=True) as files:
        files.write(target, content)
        files.draw(figure_of(target), lambda: coadd_figures.inputs(rows))


def _claimed(
    context: Context, target: Path, make_folder: bool
) -> contextlib.AbstractContextManager[Publication]:
    figures = [] if context.settings.plots is False else [figure_of(target)]
    return context.claim(*figures, target, make_folder=make_folder)
