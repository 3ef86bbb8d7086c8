"""`run FOLDER`: a batch of a download's bands, and then one that joins those of each field."""

import logging
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from aztecfilt.batch import state
from aztecfilt.batch.contents import Contents, Sighted, files_in
from aztecfilt.batch.places import Layout, Place, has_result
from aztecfilt.batch.plan import MERGED, Task, with_absolute_paths
from aztecfilt.batch.runner import Batch, adopt_merged, with_last_result
from aztecfilt.batch.sorting import Field, sort_maps
from aztecfilt.batch.worker import Outcome
from aztecfilt.io.fitsfiles.reader import Held
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import Settings
from aztecfilt.report.navigation import Parent
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


class Download:
    """The plan for a folder, or for a list of files. Without an `output` it cannot be run."""

    _COMMAND = "run"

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
        closed: list[Sighted] = []
        if isinstance(source, Path):
            self._root = source.absolute()
            self._given = f"{self._root} is a folder with"
            paths, closed = files_in(source, output)
        else:
            self._given = "these files hold"
            paths = list(dict.fromkeys(path.absolute() for path in source))
            self._root = Path(os.path.commonpath([path.parent for path in paths] or [Path.cwd()]))
        self._contents = Contents(paths, self._output, self._settings, held)
        fields, self.left_out = self._sorted([*self._contents, *closed])
        usable = [each for each in self._contents if each.outline]
        # Even --overwrite removes no result while its maps may only be out of reach.
        afresh = settings.overwrite and not any(each.is_fault for each in self.left_out)
        memory = self._contents.before
        self._earlier_command = memory.get("command", "run") if memory else self._COMMAND
        if self._earlier_command != self._COMMAND:
            memory = {}  # Those results are of another kind, and stay as they are.
        self._layout = Layout(self._output, fields, memory, afresh)
        self.fields = self._layout.fields
        root = self._root if isinstance(source, Path) else None
        self._stranger = None if settings.overwrite else self._layout.stranger(root, usable)

    def _sorted(self, files: list[Sighted]) -> tuple[list[Field], list[Sighted]]:
        return sort_maps(files)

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
            # A fault needs mending, so cron hears of it every time. The rest is news only once.
            is_news = each.is_fault or (each.is_missed and each.path in self._contents.fresh)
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
            raise AztecfiltError(f"{self._given} no map to run; see what was left out")

    def band_tasks(self, field: Field) -> dict[str, Task]:
        places = self._layout.of_field(field.name)
        tasks = {}
        for band, maps in field.bands.items():
            own = tuple(replace(self._settings, **_hashable(each.options)) for each in maps)
            name = _title(places[band])
            place = self._layout.path(places[band].folder)
            if len(maps) == 1:
                task = Task(name, maps[0].path, place, own[0])
            else:
                members = tuple(each.path for each in maps)
                task = Task(name, f"the maps in band {band}", place, self._settings, members, own)
            tasks[band] = replace(task, held=self._held, parent=_parent(places[band]))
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
        overwrite = self._settings.overwrite
        with first.locked(overwrite):
            self._make_room()
            made, ran = first.update(workspace, jobs)
            gone = self._gone()
            made |= dict(gone.values())
            names = dict.fromkeys(place.field for place in self._layout.places)
            finals = dict(self._final(name, bands.get(name, {}), gone, made) for name in names)
            joins = replace(first, tasks=[task for task, outcome in finals.items() if not outcome])
            joined, more = joins.update(workspace, jobs)
            outcomes = {task: outcome or joined[task] for task, outcome in finals.items()}
            if self.has_field_folders:
                more += replace(first, tasks=list(outcomes)).write_results(outcomes, overwrite)
        return outcomes, made, ran + more

    @property
    def has_field_folders(self) -> bool:
        return any(place.field_folder for place in self._layout.places)

    def _make_room(self) -> None:
        """Bring the earlier results to their places, and remember those."""
        assert self._output
        if self._earlier_command != self._COMMAND and not self._settings.overwrite:
            raise AztecfiltError(
                f"{self._output} is kept up to date by `aztecfilt {self._earlier_command}`; give "
                f"`aztecfilt {self._COMMAND}` a folder of its own with -o"
            )
        if self._stranger:
            raise AztecfiltError(
                f"{self._output} holds the results of other maps, such as {self._stranger}; "
                "change -o, or pass --overwrite to remove them"
            )
        adopt_merged(self._output)
        self._layout.put_in_order()
        places = [asdict(place) for place in self._layout.places]
        self._contents.remember({"places": places, "command": self._COMMAND})

    def _gone(self) -> dict[tuple[str, str], tuple[Task, Outcome]]:
        """The results that have no map now, by their field and band."""
        present = {(field.name, band) for field in self.fields for band in field.bands}
        used = {
            each.path for field in self.fields for maps in field.bands.values() for each in maps
        }
        gone = {}
        for place in self._layout.places:
            if (place.field, place.band) not in present:
                folder = self._layout.path(place.folder)
                source = place.maps[0].path
                fate = "is now part of another result" if source in used else "is gone or unusable"
                message = (
                    f"{source} {fate}, so {folder} is kept as it is, and left out of any merged "
                    "catalog; remove that result if it is no longer wanted"
                )
                task = Task(_title(place), source, folder, self._settings)
                gone[place.field, place.band] = task, Outcome("gone", message)
        return gone

    def _final(
        self,
        field: str,
        tasks: dict[str, Task],
        gone: dict[tuple[str, str], tuple[Task, Outcome]],
        made: dict[Task, Outcome],
    ) -> tuple[Task, Outcome | None]:
        """The task that gives the field's catalog, with its outcome unless a join is due.

        A band that has never been joined costs only itself. A joint catalog never loses one.
        """
        places = self._layout.of_field(field)
        tasks = tasks | {band: gone[field, band][0] for band in places if band not in tasks}
        if any(place.folder == place.field_folder for place in places.values()):
            (task,) = tasks.values()
            return task, made[task]
        good = [band for band, task in tasks.items() if made[task].status == "ok"]
        join = self.join_task(field, good or list(tasks))
        stamp = state.Stamp.load(join.folder) if has_result(join.folder) else None
        joined = {Path(path).parent.name for path in stamp.inputs} if stamp else set()
        lacking = [band for band in tasks if band not in good and (band in joined or not good)]
        if not lacking:
            return join, None
        statuses = [made[tasks[band]].status for band in lacking]
        status = next(each for each in ("failed", "gone", "waiting") if each in statuses)
        band = lacking[statuses.index(status)]
        fate = f"{join.folder / MERGED} is not made" + " again" * bool(stamp)
        return join, with_last_result(Outcome(status, f"{fate} without its band {band}"), join)

    def join_task(self, field: str, bands: list[str]) -> Task:
        folder = self._layout.path(next(iter(self._layout.of_field(field).values())).field_folder)
        source = f"the bands {', '.join(bands)}"
        parent = Parent.INDEX if self.has_field_folders else None
        return Task(field, source, folder, self._settings, bands=tuple(bands), parent=parent)


def _parent(place: Place) -> Parent | None:
    if place.folder != place.field_folder:
        return Parent.JOINT
    return Parent.INDEX if place.field_folder else None


def _title(place: Place) -> str:
    return (
        place.field if place.folder == place.field_folder else f"{place.field}, band {place.band}"
    )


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
