"""`aztecfilt run FOLDER`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aztecfilt.cli import console
from aztecfilt.cli.options import session
from aztecfilt.model.errors import AztecfiltError

if TYPE_CHECKING:
    from aztecfilt.batch.plan import Task
    from aztecfilt.batch.worker import Outcome

_LEVELS = {"failed": logging.ERROR, "gone": logging.WARNING, "waiting": logging.INFO}


def _about_the_batch(record: logging.LogRecord) -> bool:
    return record.name == "aztecfilt" or record.name.startswith("aztecfilt.batch")


def log_only_the_batch(verbose: bool) -> None:
    """Each field's own log would drown the batch's, which is handed its warnings."""
    if not verbose:
        console.log.handlers[0].addFilter(_about_the_batch)


def report_unfinished(outcomes: dict["Task", "Outcome"]) -> None:
    for task, outcome in outcomes.items():
        if outcome.status != "ok":
            console.log.log(_LEVELS[outcome.status], "%s: %s", task.name, outcome.message)


def run_folder(source: Path, output: Path, options: dict[str, Any]) -> Path | None:
    """Returns the catalog, if there is one field and it is new."""
    with session(options) as (settings, workspace):
        from aztecfilt.batch.download import Download

        log_only_the_batch(options["verbose"])
        download = Download(source, output, settings)
        fields, bands, ran = download.run(workspace, workspace.threads, console.command_line())
    report_unfinished(every := bands | fields)
    if failed := [task.name for task, outcome in every.items() if outcome.status == "failed"]:
        raise AztecfiltError(f"{'; '.join(failed)} failed; the rest is in {output}")
    if download.has_field_folders:
        state = "updated" if ran else "up to date"
        count = f"{len(fields)} field{'s' * (len(fields) > 1)}"
        console.say(f"{count} in {output}, {state}; see {output / 'index.html'}")
    elif all(outcome.status == "ok" for outcome in fields.values()):
        if ran:
            return output / "catalog.fits"
        console.say(f"{output / 'catalog.fits'} is up to date")
    return None
