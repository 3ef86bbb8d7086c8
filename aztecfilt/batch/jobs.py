"""The commands that a task stands for."""

from dataclasses import replace
from typing import Any

from aztecfilt.batch.plan import COADD, Task
from aztecfilt.commands import multiband, stages
from aztecfilt.commands.coadd import coadd
from aztecfilt.commands.publication import Context
from aztecfilt.io.columns import unit_of
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.pipeline.coadd_run import about_repeats
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_run import MapRun
from aztecfilt.runtime.quiet import keeping_warnings
from aztecfilt.runtime.workspace import Workspace

_FIGURES = ("DEPTH", "AREA", "ETA", "DERR", "NSOURCES")


def carry_out(task: Task, workspace: Workspace, command: str) -> dict[str, Any]:
    """Returns what an `Outcome` holds as its result."""
    settings = task.settings
    context = Context(
        settings, workspace, command, Reader(task.held), unattended=True, parent=task.parent
    )
    if task.bands:
        joint = multiband.join(context, task.bands, task.folder)
        return result_of(joint.listing, joint.warnings)
    source = (task.members or [task.source])[0]
    warnings: list[str] = []
    notes = []
    if len(task.members) > 1:
        source = str(target := task.folder / COADD)
        each = task.readings or [settings] * len(task.members)
        with keeping_warnings(warnings):
            inputs = coadd(context, task.members, each, target)
        notes = about_repeats(warnings, inputs) if task.readings else []
        warnings = [text for text in warnings if text not in notes]
        settings = settings.without_input()
    elif task.members:
        # It was the size of the coadd's pixels, and there is none until a second map comes.
        settings = replace(settings, pixel_size=None)
    map_run = MapRun.open(context.reader, source, settings, workspace, warnings)
    stages.write_run(map_run, context, task.folder)
    return result_of(map_run.listed.listing, map_run.warnings) | {"notes": notes}


def result_of(listing: Listing, warnings: list[str]) -> dict[str, Any]:
    values = listing.values
    figures = {key: values[key] for key in _FIGURES if key in values}
    unit = unit_of(listing.table["flux"]) if "flux" in listing.table.colnames else ""
    return figures | {"unit": unit, "warnings": warnings}
