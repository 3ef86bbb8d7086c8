"""`run FOLDER`: a batch of a download's bands, and then one that joins those of each field."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from aztecfilt.batch import state
from aztecfilt.batch.contents import Contents, Sighted, files_in
from aztecfilt.batch.plan import INDEX, MERGED, SUMMARY, Task, with_absolute_paths
from aztecfilt.batch.runner import Batch
from aztecfilt.batch.sorting import Field, sort_maps
from aztecfilt.batch.worker import Outcome
from aztecfilt.io.fitsfiles.reader import Held
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


class Download:
    """The plan for a folder, or for a list of files. Without an `output` it cannot be run."""

    def __init__(
        self,
        source: Path | list[Path],
        output: Path | None,
        settings: Settings,
        held: Held | None = None,
    ) -> None:
        self._settings = with_absolute_paths(settings)
        self._output = output and output.absolute()
        self._held = held
        if isinstance(source, Path):
            self._root, paths = source.absolute(), files_in(source, output)
        else:
            paths = list(dict.fromkeys(path.absolute() for path in source))
            self._root = Path(os.path.commonpath([path.parent for path in paths] or [Path.cwd()]))
        self._contents = Contents(paths, self._output, self._settings, held)
        self.fields, self.left_out = sort_maps(self._contents)

    def _name(self, each: Sighted) -> str:
        return os.path.relpath(each.path, self._root)

    def plan(self) -> Iterator[tuple[int, str]]:
        """Its lines, each with the level at which it is logged."""
        count, fields = (
            sum(len(maps) for f in self.fields for maps in f.bands.values()),
            self.fields,
        )
        yield logging.INFO, f"plan: {_some(count, 'map')} of {_some(len(fields), 'field')}"
        for field in fields:
            for band, maps in field.bands.items():
                which = f"band {band}" if band else "of no known band, and so run alone"
                yield logging.INFO, f"  {field.name}, {which}: {', '.join(map(self._name, maps))}"
        for each in self.left_out:
            # From cron, a fault is news only once.
            is_news = each.is_fault and each.path in self._contents.fresh
            name, reason = self._name(each), each.reason.replace(f"{self._root}/", "")
            text = reason if reason.startswith(name) else f"{name}: {reason}"
            yield logging.WARNING if is_news else logging.INFO, f"left out: {text}"

    def summary(self) -> dict[str, object]:
        return {
            "folder": str(self._root),
            "fields": {
                field.name: {
                    band: list(map(self._name, maps)) for band, maps in field.bands.items()
                }
                for field in self.fields
            },
            "left_out": {self._name(each): each.reason for each in self.left_out},
        }

    def announce(self) -> None:
        for level, line in self.plan():
            log.log(level, "%s", line)
        if not self.fields:
            raise AztecfiltError(
                f"{self._root} is a folder with no map to run; see what was left out"
            )

    def folder_of(self, field: Field) -> Path:
        output = self._output or Path()
        return output / field.name if len(self.fields) > 1 else output

    def band_tasks(self, field: Field) -> dict[str, Task]:
        folder, tasks = self.folder_of(field), {}
        for band, maps in field.bands.items():
            own = tuple(replace(self._settings, **_hashable(each.options)) for each in maps)
            name, place = f"{field.name}, band {band}", folder / band
            if len(field.bands) == 1:
                name, place = field.name, folder
            if len(maps) == 1:
                task = Task(name, maps[0].path, place, own[0])
            else:
                members = tuple(each.path for each in maps)
                task = Task(name, f"the maps in band {band}", place, self._settings, members, own)
            tasks[band] = replace(task, held=self._held)
        return tasks

    def run(
        self, workspace: Workspace, jobs: int, command: str
    ) -> tuple[dict[Task, Outcome], dict[Task, Outcome], int]:
        """The outcome of each field and of each band, and how many of those were run."""
        assert self._output
        self.announce()
        bands = {field.name: self.band_tasks(field) for field in self.fields}
        # The largest go first, so that the cores finish together.
        size = {
            bands[field.name][band]: sum(each.pixels for each in maps)
            for field in self.fields
            for band, maps in field.bands.items()
        }
        first = Batch(sorted(size, key=lambda task: -size[task]), self._output, command, _report)
        folders = {task.folder for task in size} | set(map(self.folder_of, self.fields))
        with first.locked(self._settings.overwrite):
            self._clear_outdated(folders)
            self._contents.remember(folders)
            made, ran = first.update(workspace, jobs)
            finals = [self._final_task(field, bands[field.name], made) for field in self.fields]
            joins = replace(first, tasks=[task for task in finals if task.bands])
            joined, more = joins.update(workspace, jobs)
            outcomes = {task: (made | joined)[task] for task in finals}
            if len(outcomes) > 1 and (ran + more or self._is_index_stale(folders)):
                replace(first, tasks=finals).write_results(outcomes)
        return outcomes, made, ran + more

    def _final_task(self, field: Field, bands: dict[str, Task], made: dict[Task, Outcome]) -> Task:
        """The one that gives the field's catalog. A band that has failed costs only itself."""
        good = {band: task for band, task in bands.items() if made[task].status == "ok"}
        if len(bands) == 1 or not good:
            return next(iter(bands.values()))
        return self.join_task(field, list(good))

    def join_task(self, field: Field, bands: list[str]) -> Task:
        source = f"the bands {', '.join(bands)}"
        return Task(field.name, source, self.folder_of(field), self._settings, bands=tuple(bands))

    def _is_index_stale(self, folders: set[Path]) -> bool:
        assert self._output
        before = {self._output / each for each in self._contents.folders}
        return before != folders or not (self._output / SUMMARY).exists()

    def _clear_outdated(self, folders: set[Path]) -> None:
        """The products of fields and bands that are gone would pass for current ones."""
        assert self._output
        before = {self._output / each for each in self._contents.folders}
        for folder in sorted(before - folders, reverse=True):
            state.remove_products(folder)
            with contextlib.suppress(OSError):
                folder.rmdir()
        if self._output in folders and before and self._output not in before:
            for name in (SUMMARY, MERGED, INDEX):
                (self._output / name).unlink(missing_ok=True)


def _report(task: Task, outcome: Outcome, reason: str) -> None:
    result = outcome.result
    log.info("%s: %s", task.name, _some(result["NSOURCES"], "source"))
    log.debug("%s was run since %s", task.name, reason)
    for note in result.get("notes", ()):
        log.info("%s: %s", task.name, note)
    for warning in result["warnings"]:
        log.warning("%s: %s", task.name, warning)


def _hashable(options: dict[str, object]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in options.items()}


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
