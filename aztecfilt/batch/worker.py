"""One field's run, wherever it takes place."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aztecfilt.batch import state
from aztecfilt.batch.plan import COADD, MERGED, Task
from aztecfilt.model.errors import AztecfiltError, BusyError
from aztecfilt.runtime.startup import with_roomy_stack
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# A worker of a killed batch may still be writing the field. This is how long to wait for it.
_PATIENCE = 600


@dataclass(frozen=True)
class Outcome:
    """`status` is ok, failed or waiting. `result` holds some cards, a unit and messages."""

    status: str
    message: str = ""
    result: dict[str, Any] = field(default_factory=dict)


def still_copying(paths: Sequence[str]) -> Outcome:
    return Outcome("waiting", f"{paths[0]} is still being written; it waits for the next run")


@with_roomy_stack
def process(task: Task, command: str) -> Outcome:
    """Never raises for a bad field, so that the rest go on."""
    before = state.sizes(task.inputs())
    try:
        result = _run(task, command)
        outcome = Outcome("ok", result=result)
        if state.sizes(task.inputs()) == before:
            state.write_stamp(task, before, _products(task), result)
    except AztecfiltError as error:
        outcome = Outcome("failed", str(error))
    except Exception as error:
        log.debug("the traceback for %s", task.name, exc_info=True)
        outcome = Outcome("failed", f"{task.source}: {type(error).__name__}: {error}")
    after = state.sizes(task.inputs())
    changed = [path for path in before | after if before.get(path) != after.get(path)]
    return still_copying(changed) if changed else outcome


def _products(task: Task) -> list[Path]:
    from aztecfilt.commands.multiband import JOINT_PICTURES
    from aztecfilt.commands.stages import PICTURES, PRODUCTS

    coadd = [COADD, COADD.replace(".fits", ".png")] * (len(task.members) > 1)
    names = (MERGED, *JOINT_PICTURES) if task.bands else (*PRODUCTS, *PICTURES, *coadd)
    return [task.folder / name for name in names if (task.folder / name).exists()]


def _run(task: Task, command: str) -> dict[str, Any]:
    # Imported here, since a run that finds nothing to do needs none of the pipeline.
    from aztecfilt.batch.jobs import carry_out

    settings, deadline = task.settings, time.monotonic() + _PATIENCE
    if (state.load_stamp(task.folder) or {}).get("settings", {}).get(
        "map", task.source
    ) != task.source:
        state.remove_products(task.folder)
    state.clear_stamp(task)
    with Workspace(settings.threads or 1, settings.max_memory) as workspace:
        while True:
            try:
                return carry_out(task, workspace, command)
            except BusyError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)
