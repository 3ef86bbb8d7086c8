"""The commands that a task stands for."""

from dataclasses import replace
from typing import Any

from aztecfilt.batch.plan import COADD, Task
from aztecfilt.coadding.screening import Status
from aztecfilt.io.columns import unit_of
from aztecfilt.model.settings import OPTIONS, Settings
from aztecfilt.pipeline.coadd_job import CoaddJob
from aztecfilt.pipeline.multiband_job import MultibandJob
from aztecfilt.pipeline.stage_job import StageJob
from aztecfilt.runtime.workspace import Workspace

_FIGURES = ("DEPTH", "AREA", "ETA", "DERR", "NSOURCES")


def carry_out(task: Task, workspace: Workspace, command: str) -> dict[str, Any]:
    """Returns what an `Outcome` holds as its result."""
    settings, notes = replace(task.settings, overwrite=True), list[str]()
    job: MultibandJob | StageJob
    if task.bands:
        job = MultibandJob(settings, workspace, command)
        listing, unit = job.join(task.bands, task.folder), ""
    else:
        job, source = _prepared(task, settings, workspace, command, notes)
        listing = job.run(source, task.folder).listing
        unit = unit_of(listing.table["flux"])
    figures = {key: listing.values[key] for key in _FIGURES if key in listing.values}
    return figures | {"unit": unit, "warnings": job.warnings, "notes": notes}


def _prepared(
    task: Task, settings: Settings, workspace: Workspace, command: str, notes: list[str]
) -> tuple[StageJob, str]:
    """The job that runs a field, and its map. A coadd is made first, once it has a second map."""
    if len(task.members) < 2:
        own = replace(settings, pixel_size=None) if task.members else settings
        return StageJob(own, workspace, command), (task.members or [task.source])[0]
    coadd, target = CoaddJob(settings, workspace, command), task.folder / COADD
    with coadd.keeping_warnings():
        each = task.readings or [settings] * len(task.members)
        inputs = coadd.coadd(task.members, each, target, unattended=True)
    if task.readings:
        # An archive often delivers one observation in several reductions.
        repeats = tuple(
            f"{name} is left out" for name in inputs["map"][inputs["status"] == Status.REPEATED]
        )
        notes += [text for text in coadd.warnings if text.startswith(repeats)]
    # The input options describe the members, and not their coadd.
    unset = {
        name: getattr(Settings, name) for name, option in OPTIONS.items() if option.group == "input"
    }
    job = StageJob(replace(settings, **unset), workspace, command)
    job.warnings += [text for text in coadd.warnings if text not in notes]
    return job, str(target)
