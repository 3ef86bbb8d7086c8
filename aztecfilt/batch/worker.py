"""One field's run, wherever it takes place."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from aztecfilt.batch import state
from aztecfilt.batch.plan import Task
from aztecfilt.io.columns import unit_of
from aztecfilt.model.errors import AztecfiltError, BusyError
from aztecfilt.model.settings import OPTIONS, Settings
from aztecfilt.pipeline.coadd_job import CoaddJob
from aztecfilt.pipeline.stage_job import PRODUCTS, REPORT, StageJob
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

FIGURES = ("DEPTH", "AREA", "ETA", "DERR", "NSOURCES")
_COADD = "field.fits"
# A worker of a killed batch may still be writing the field. This is how long to wait for it.
_PATIENCE = 600


@dataclass(frozen=True)
class Outcome:
    """`status` is ok, failed or waiting. `result` holds `FIGURES`, the flux unit and warnings."""

    status: str
    message: str = ""
    result: dict[str, Any] = field(default_factory=dict)


def still_copying(paths: Sequence[str]) -> Outcome:
    return Outcome("waiting", f"{paths[0]} is still being written; it waits for the next run")


def process(task: Task, command: str) -> Outcome:
    """Never raises for a bad field, so that the rest go on."""
    before = state.sizes(task.inputs())
    try:
        result = _run(task, command)
        outcome = Outcome("ok", result=result)
        if state.sizes(task.inputs()) == before:
            products = [task.folder / name for name in (*PRODUCTS, REPORT, _COADD)]
            state.write_stamp(task, before, [path for path in products if path.exists()], result)
    except AztecfiltError as error:
        outcome = Outcome("failed", str(error))
    except Exception as error:
        log.debug("the traceback for %s", task.name, exc_info=True)
        outcome = Outcome("failed", f"{task.source}: {type(error).__name__}: {error}")
    after = state.sizes(task.inputs())
    changed = [path for path in before | after if before.get(path) != after.get(path)]
    return still_copying(changed) if changed else outcome


def _run(task: Task, command: str) -> dict[str, Any]:
    settings, deadline = replace(task.settings, overwrite=True), time.monotonic() + _PATIENCE
    state.clear_stamp(task)
    with Workspace(settings.threads or 1, settings.max_memory) as workspace:
        while True:
            try:
                job, source = _prepared(task, settings, workspace, command)
                listing = job.run(source, task.folder).listing
                break
            except BusyError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)
    unit = unit_of(listing.table["flux"])
    return {key: listing.value(key) for key in FIGURES} | {"unit": unit, "warnings": job.warnings}


def _prepared(
    task: Task, settings: Settings, workspace: Workspace, command: str
) -> tuple[StageJob, str]:
    """The job that runs a field, and its map. A coadd is made first, once it has a second map."""
    if len(task.members) < 2:
        own = replace(settings, pixel_size=None) if task.members else settings
        return StageJob(own, workspace, command), (task.members or [task.source])[0]
    coadd, target = CoaddJob(settings, workspace, command), task.folder / _COADD
    with coadd.keeping_warnings():
        coadd.coadd(task.members, [settings] * len(task.members), target, unattended=True)
    # The input options describe the members, and not their coadd.
    unset = {
        name: getattr(Settings, name) for name, option in OPTIONS.items() if option.group == "input"
    }
    job = StageJob(replace(settings, **unset), workspace, command)
    job.warnings += coadd.warnings
    return job, str(target)
