"""`lightcurves`: each band of a download as a season, under the rules of `run FOLDER`."""

import hashlib
import io
import logging
import math
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from aztecfilt.batch.contents import Sighted, files_in
from aztecfilt.batch.download import Download
from aztecfilt.batch.places import has_result
from aztecfilt.batch.plan import Task
from aztecfilt.batch.runner import Batch
from aztecfilt.batch.sorting import Field, as_epochs, sort_maps
from aztecfilt.batch.worker import Outcome
from aztecfilt.io.fitsfiles.reader import Held, matching_maps, split_selector
from aztecfilt.model.errors import AztecfiltError, UsageError, single_epoch
from aztecfilt.model.settings import UNLIKE_BEAMS, Settings
from aztecfilt.runtime.workspace import Workspace

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger(__name__)

# Epochs of one band may differ in beam by a factor of 2, as an interferometer's configurations do.
_SAME_BAND_BEAMS = math.log(2)


class Seasons(Download):
    """A `table` of positions takes the place of a file of them."""

    _COMMAND = "lightcurves"

    def __init__(
        self,
        source: Path | list[Path],
        output: Path | None,
        settings: Settings,
        held: Held | None = None,
        table: "Table | None" = None,
    ) -> None:
        # Maps that were named one by one are meant to be compared.
        self._unnamed_beams = UNLIKE_BEAMS if isinstance(source, Path) else _SAME_BAND_BEAMS
        self._table = table
        if table is not None:
            settings = replace(settings, positions=_name_of(table))
        super().__init__(source, output, settings, held)

    def _sorted(self, files: list[Sighted]) -> tuple[list[Field], list[Sighted]]:
        return sort_maps(as_epochs(files, self._unnamed_beams), _SAME_BAND_BEAMS)

    def seasons(self) -> dict[tuple[str, str], Task]:
        """The task of each field and band that has two maps or more. The plan is logged."""
        self.announce()
        tasks = {}
        lone = []
        for field in self.fields:
            for band, task in self.band_tasks(field).items():
                if not task.members:
                    lone.append(task)
                    continue
                source = f"the epochs in band {band}"
                tasks[field.name, band] = replace(
                    task, source=source, is_season=True, table=self._table
                )
        if not tasks and len(lone) > 1:
            raise AztecfiltError(
                f"{lone[0].source} and {lone[1].source} differ in their place, band, beam or kind "
                "of unit, and no two of the maps agree in all, so there are no epochs to compare; "
                "`aztecfilt info MAP` shows how each is read"
            )
        if not tasks:
            raise single_epoch(lone[0].source)
        for task in lone:
            is_news = task.source in self._contents.fresh or has_result(task.folder)
            level = logging.WARNING if is_news else logging.INFO
            log.log(
                level, "%s is the only epoch of its field and band, so it is left out", task.source
            )
        return tasks

    def update(
        self, workspace: Workspace, jobs: int, command: str
    ) -> tuple[dict[tuple[str, str], Task], dict[Task, Outcome], list[Task]]:
        """The seasons, the outcome of each and of any that is gone, and those that were run."""
        assert self._output
        tasks = self.seasons()
        ran = []

        def report(task: Task, outcome: Outcome, reason: str) -> None:
            ran.append(task)
            log.debug("%s was run since %s", task.name, reason)
            for note in outcome.result["notes"]:
                log.info("%s: %s", task.name, note)
            for warning in outcome.result["warnings"]:
                log.warning("%s: %s", task.name, warning)

        batch = Batch(list(tasks.values()), self._output, command, report)
        with batch.locked(self._settings.overwrite):
            self._make_room()
            outcomes = batch.update(workspace, jobs)[0]
        return tasks, outcomes | dict(self._gone().values()), ran


def maps_or_folder(patterns: Sequence[str], held: Container[Path] = ()) -> Path | list[Path]:
    """What a user has named: one folder, or the files that some names and globs stand for."""
    if len(patterns) == 1 and Path(patterns[0]).is_dir():
        return Path(patterns[0])
    paths = []
    for source in (source for pattern in patterns for source in matching_maps(pattern)):
        name, selector = split_selector(source)
        if selector is not None:
            raise UsageError(
                f"{source} names an HDU, but epochs are whole files; pick a band with --band, or "
                "save that HDU as a file"
            )
        if Path(name).is_dir():
            paths += files_in(Path(name), None)[0]
        elif Path(name).exists() or Path(name) in held:
            paths.append(Path(name))
        else:
            raise AztecfiltError(f"{name} does not exist; check its name")
    return paths


def _name_of(table: "Table") -> str:
    """One that changes with its content, so that other positions make the result stale."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    return f"/table-{hashlib.sha256(text.getvalue().encode()).hexdigest()[:16]}"
