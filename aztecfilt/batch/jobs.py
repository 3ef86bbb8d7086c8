"""The commands that a task stands for."""

from dataclasses import replace
from typing import Any

from aztecfilt.batch.plan import COADD, Task
from aztecfilt.commands import multiband, stages
from aztecfilt.commands.coadd import coadd
from aztecfilt.commands.lightcurves import write_light_curves
from aztecfilt.commands.publication import Context
from aztecfilt.io.columns import unit_of
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.pipeline.coadd_run import about_repeats
from aztecfilt.pipeline.coadd_variables import variables_in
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
    if task.is_season:
        return _season(task, context)
    source = (task.members or [task.source])[0]
    warnings: list[str] = []
    notes = []
    variables = None
    if len(task.members) > 1:
        source = str(target := task.folder / COADD)
        each = task.readings or [settings] * len(task.members)
        with keeping_warnings(warnings):
            coadded = coadd(context, task.members, each, target)
            variables = variables_in(coadded, settings, workspace)
        notes = about_repeats(warnings, coadded.inputs) if task.readings else []
        warnings = [text for text in warnings if text not in notes]
        settings = settings.without_input()
    elif task.members:
        # It was the size of the coadd's pixels, and there is none until a second map comes.
        settings = replace(settings, pixel_size=None)
    map_run = MapRun.open(context.reader, source, settings, workspace, warnings)
    map_run.variables = variables
    stages.write_run(map_run, context, task.folder)
    return result_of(map_run.listed.listing, map_run.warnings) | {"notes": notes}


def _season(task: Task, context: Context) -> dict[str, Any]:
    positions = task.settings.positions if task.table is None else task.table
    run, warnings = write_light_curves(context, task.members, task.readings, positions, task.folder)
    return {"warnings": warnings, "notes": run.notes, "new_variables": run.new_variables}


def result_of(listing: Listing, warnings: list[str]) -> dict[str, Any]:
    values = listing.values
    figures = {key: values[key] for key in _FIGURES if key in values}
    unit = unit_of(listing.table["flux"]) if "flux" in listing.table.colnames else ""
    return figures | {"unit": unit, "warnings": warnings}
