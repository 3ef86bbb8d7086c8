"""One field's run, wherever it takes place."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aztecfilt.batch import state
from aztecfilt.batch.plan import COADD, MERGED, Task
from aztecfilt.io.ledger import Ledger
from aztecfilt.model.errors import AztecfiltError, BusyError
from aztecfilt.model.file_names import CURVES, CURVES_PAGE
from aztecfilt.runtime.startup import with_roomy_stack
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# A worker of a killed batch may still be writing the field. This is how long to wait for it.
_PATIENCE = 600


@dataclass(frozen=True)
class Outcome:
    """`status` is ok, failed, waiting or gone. `result` holds some cards, a unit and messages.

    A field that waits has the result of its last run, if there was one.
    """

    status: str
    message: str = ""
    result: dict[str, Any] = field(default_factory=dict)


def merged_fields(outcomes: Mapping[Task, Outcome]) -> list[Task]:
    return [task for task, outcome in outcomes.items() if outcome.result]


def still_copying(paths: Sequence[str]) -> Outcome:
    return Outcome("waiting", f"{paths[0]} is still being written; it waits for the next run")


@with_roomy_stack
def process(task: Task, command: str) -> Outcome:
    """Never raises for a bad field, so that the rest go on."""
    before = state.signatures(task.inputs())
    try:
        result = _run(task, command)
        outcome = Outcome("ok", result=result)
        products = _products(task)
        # What only the result that was replaced had must not pass for a part of this one.
        own = [path for path in Ledger(task.folder).files if _is_of_its_kind(path, task)]
        state.remove_unchanged(set(own) - set(products))
        if state.signatures(task.inputs()) == before:
            settings = state.settings_of(task)
            state.Stamp.of_run(task.folder, settings, task.plots, before, products, result).save()
    except AztecfiltError as error:
        outcome = Outcome("failed", str(error))
    except Exception as error:
        log.debug("the traceback for %s", task.name, exc_info=True)
        outcome = Outcome("failed", f"{task.source}: {type(error).__name__}: {error}")
    after = state.signatures(task.inputs())
    changed = [path for path in before | after if before.get(path) != after.get(path)]
    return still_copying(changed) if changed else outcome


def _is_of_its_kind(path: Path, task: Task) -> bool:
    return (path.name in (CURVES, CURVES_PAGE)) == task.is_season


def _products(task: Task) -> list[Path]:
    from aztecfilt.commands.multiband import JOINT_PICTURES
    from aztecfilt.commands.stages import PICTURES, PRODUCTS

    coadd = [COADD, COADD.replace(".fits", ".png")] * (len(task.members) > 1)
    names = (MERGED, *JOINT_PICTURES) if task.bands else (*PRODUCTS, *PICTURES, *coadd)
    if task.is_season:
        names = (CURVES, CURVES_PAGE)
    return [task.folder / name for name in names if (task.folder / name).exists()]


def _run(task: Task, command: str) -> dict[str, Any]:
    # Imported here, since a run that finds nothing to do needs none of the pipeline.
    from aztecfilt.batch.jobs import carry_out

    settings, deadline = task.settings, time.monotonic() + _PATIENCE
    with Workspace(settings.threads or 1, settings.max_memory) as workspace:
        while True:
            try:
                return carry_out(task, workspace, command)
            except BusyError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)
