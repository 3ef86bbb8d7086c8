"""A batch from start to end: what is due, where it runs, and what is written about it."""

import contextlib
import copy
import functools
import logging
import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import astuple, dataclass, replace
from pathlib import Path

from aztecfilt.batch import state
from aztecfilt.batch.plan import COADD, INDEX, MERGED, SUMMARY, Task
from aztecfilt.batch.worker import Outcome, merged_fields, process, still_copying
from aztecfilt.io.ledger import Ledger
from aztecfilt.io.outputs import try_lock
from aztecfilt.model.errors import AztecfiltError, BusyError
from aztecfilt.model.file_names import CURVES
from aztecfilt.runtime.workers import Lost, Workers
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# It stays after the run, and so also marks the folder as a batch's.
_LOCK = ".aztecfilt-batch"
_MERGED_FILES = (SUMMARY, MERGED, INDEX)


def _log_result(task: Task, outcome: Outcome, reason: str) -> None:
    log.info("%s: %d listed; run since %s", task.name, outcome.result["NSOURCES"], reason)
    for warning in outcome.result["warnings"]:
        log.info("%s: note: %s", task.name, warning)


def _standing(task: Task, inputs: state.Signatures, refresh: bool) -> str | Outcome:
    """The reason to run a field, or else its outcome."""
    if (stamp := state.Stamp.load(task.folder)) is None:
        return "it is new, or its last run did not finish"
    before = copy.deepcopy(stamp)
    if reason := stamp.reason_to_run(state.settings_of(task), task.plots, inputs):
        return reason
    edited = [path for path in stamp.altered_outputs() if path.exists()]
    if edited and task.settings.overwrite:
        return f"{edited[0].name} was changed"
    if refresh and stamp != before:
        stamp.save()
    return Outcome("ok", _kept_as_edited(edited) if edited else "", stamp.result)


def _kept_as_edited(paths: list[Path]) -> str:
    return (
        f"{paths[0]} was changed after it was written, and is kept as it is; to have it made anew, "
        "move it away or pass --overwrite"
    )


def with_last_result(outcome: Outcome, task: Task) -> Outcome:
    """A field that waits for a copy keeps its place in the merged catalog meanwhile."""
    stamp = state.Stamp.load(task.folder) if outcome.status == "waiting" else None
    is_whole = stamp and not any(path.name == MERGED for path in stamp.altered_outputs())
    return replace(outcome, result=stamp.result) if stamp and is_whole else outcome


def adopt_merged(folder: Path) -> None:
    """The first releases kept no record of these files, but wrote the index last."""
    is_older = not Ledger(folder).exists and not (folder / state.STAMP).exists()
    if is_older and all((folder / name).is_file() for name in _MERGED_FILES):
        if b'name="generator" content="aztecfilt' not in (folder / INDEX).read_bytes():
            return
        paths = dict.fromkeys(folder / name for name in _MERGED_FILES)
        state.vouch(folder, state.as_old_as(folder / INDEX, paths))


@dataclass(frozen=True)
class Batch:
    """`report` is told of each field that has run well, and why it ran."""

    tasks: list[Task]
    folder: Path
    command: str
    report: Callable[[Task, Outcome, str], None] = _log_result

    def plan(self, refresh: bool = False) -> tuple[dict[Task, str], dict[Task, Outcome]]:
        """The fields to run, each with its reason, and the outcome of all others.

        With `refresh`, the stamps note any file that was only touched.
        """
        inputs = {task: state.signatures(task.inputs()) for task in self.tasks}
        reasons = {}
        settled = {}
        for task in self.tasks:
            if refresh:
                state.adopt(task.folder)
            if task.awaited:
                settled[task] = Outcome("waiting", f"no map matches {task.source} yet")
            elif isinstance(found := _standing(task, inputs[task], refresh), str):
                reasons[task] = found
            else:
                settled[task] = found
        copying = state.unsettled(
            {p: s for task in reasons if not task.bands for p, s in inputs[task].items()}
        )
        for task in list(reasons):
            if paths := sorted(copying & inputs[task].keys()):
                settled[task] = with_last_result(still_copying(paths), task)
                del reasons[task]
        return reasons, settled

    def run(
        self, workspace: Workspace, jobs: int, overwrite: bool
    ) -> tuple[dict[Task, Outcome], int]:
        """Every field's outcome, and how many were run. `workspace` is what the jobs share."""
        with self.locked(overwrite):
            outcomes, ran = self.update(workspace, jobs)
            self.write_results(outcomes, overwrite)
        return outcomes, ran

    def update(self, workspace: Workspace, jobs: int) -> tuple[dict[Task, Outcome], int]:
        """As `run`, under a lock that is held already, and with no summary."""
        due, outcomes = self.plan(refresh=True)
        for task, outcome in outcomes.items():
            if outcome.status == "ok" and outcome.message:
                log.warning("%s: %s", task.name, outcome.message)
        with contextlib.closing(self._execute(list(due), workspace, jobs)) as results:
            for task, outcome in workspace.track(results, "fields", len(due)):
                outcomes[task] = with_last_result(outcome, task)
                if outcome.status == "ok":
                    self.report(task, outcome, due[task])
        return {task: outcomes[task] for task in self.tasks}, len(due)

    def write_results(self, outcomes: dict[Task, Outcome], overwrite: bool) -> bool:
        """The summary, the merged catalog and the index. Returns whether they were out of date."""
        rows = [[task.name, task.source, *astuple(each)] for task, each in outcomes.items()]
        made_from = {"rows": rows}
        catalogs = state.signatures(task.folder / MERGED for task in merged_fields(outcomes))
        adopt_merged(self.folder)
        stamp = state.Stamp.load(self.folder)
        is_merged = stamp and stamp.settings.keys() == made_from.keys()
        if stamp and is_merged and not stamp.reason_to_run(made_from, False, catalogs):
            if not (edited := stamp.altered_outputs()):
                return False
            if not overwrite:
                log.warning("%s", _kept_as_edited(edited))
                return False
        from aztecfilt.batch.results import write_results

        inputs = [path for task in self.tasks for path in task.inputs()]
        outputs = [self.folder / name for name in _MERGED_FILES]
        write_results(self.folder, outcomes, inputs, self.command, overwrite, unattended=True)
        state.Stamp.of_run(self.folder, made_from, False, catalogs, outputs, {}).save()
        return True

    def _execute(
        self, due: list[Task], workspace: Workspace, jobs: int
    ) -> Generator[tuple[Task, Outcome], None, None]:
        if not due:
            return
        if jobs > workspace.threads and not workspace.scheduler:
            log.info(
                "only %d CPUs are allowed, so that is how many fields run at once",
                workspace.threads,
            )
        jobs = min(jobs, workspace.threads, len(due))

        def job_for(task: Task) -> Callable[[], Outcome]:
            settings = task.settings
            if not workspace.scheduler:
                threads = min(settings.threads or workspace.threads, workspace.threads // jobs)
                memory = (settings.max_memory or workspace.memory) // jobs
                settings = replace(settings, threads=threads, max_memory=memory)
            return functools.partial(process, replace(task, settings=settings), self.command)

        with Workers(jobs, "processes", workspace.scheduler) as workers:
            for task, outcome in workers.run(job_for, due):
                if isinstance(outcome, Lost):
                    message = f"{task.source}: {outcome.cause}; try a lower --max-memory"
                    outcome = Outcome("failed", message)
                assert outcome
                yield task, outcome

    def _targets(self) -> Iterator[Path]:
        from aztecfilt.commands.stages import PRODUCTS

        for task in self.tasks:
            if task.is_season:
                yield task.folder / CURVES
                continue
            yield from (self.folder / name for name in _MERGED_FILES)
            yield from (task.folder / name for name in PRODUCTS)
            if len(task.members) > 1:
                yield task.folder / COADD

    @contextlib.contextmanager
    def locked(self, overwrite: bool) -> Iterator[None]:
        lock = self.folder / _LOCK
        if not (overwrite or lock.exists()):
            for target in self._targets():
                if target.exists():
                    raise AztecfiltError(
                        f"{target} exists, and no batch made it; pass --overwrite, or change -o"
                    )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor = try_lock(lock)
        except OSError as error:
            raise AztecfiltError(
                f"cannot write to {self.folder}: {error.strerror}; change -o"
            ) from None
        if descriptor is None:
            raise BusyError(f"another batch is running in {self.folder}; wait for it, or change -o")
        try:
            yield
        finally:
            os.close(descriptor)
