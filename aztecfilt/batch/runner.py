"""A batch from start to end: what is due, where it runs, and what is written about it."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from aztecfilt.batch import state
from aztecfilt.batch.plan import COADD, INDEX, MERGED, SUMMARY, Task
from aztecfilt.batch.worker import Outcome, process, still_copying
from aztecfilt.io.outputs import try_lock
from aztecfilt.model.errors import AztecfiltError, BusyError
from aztecfilt.runtime.workers import Lost, Workers
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# It stays after the run, and so also marks the folder as one that batches may rewrite.
_LOCK = ".aztecfilt-batch"


def _log_result(task: Task, outcome: Outcome, reason: str) -> None:
    log.info("%s: %d listed; run since %s", task.name, outcome.result["NSOURCES"], reason)
    for warning in outcome.result["warnings"]:
        log.info("%s: note: %s", task.name, warning)


@dataclass(frozen=True)
class Batch:
    """`report` is told of each field that has run well, and why it ran."""

    tasks: list[Task]
    folder: Path
    command: str
    report: Callable[[Task, Outcome, str], None] = _log_result

    def plan(self, refresh: bool = False) -> tuple[dict[Task, str], dict[Task, Outcome]]:
        """The fields to run, each with its reason, and the outcome of all others."""
        sizes = {task: state.sizes(task.inputs()) for task in self.tasks}
        reasons = {task: state.reason_to_run(task, sizes[task], refresh) for task in self.tasks}
        copying = state.unsettled(
            {p: s for t in self.tasks if reasons[t] and not t.bands for p, s in sizes[t].items()}
        )
        due, settled = {}, {}
        for task, reason in reasons.items():
            if task.awaited:
                settled[task] = Outcome("waiting", f"no map matches {task.source} yet")
            elif reason is None:
                settled[task] = Outcome(
                    "ok", result=(state.load_stamp(task.folder) or {})["result"]
                )
            elif paths := sorted(copying & sizes[task].keys()):
                settled[task] = still_copying(paths)
            else:
                due[task] = reason
        return due, settled

    def run(
        self, workspace: Workspace, jobs: int, overwrite: bool
    ) -> tuple[dict[Task, Outcome], int]:
        """Every field's outcome, and how many were run. `workspace` is what the jobs share."""
        with self.locked(overwrite):
            outcomes, ran = self.update(workspace, jobs)
            self.write_results(outcomes)
        return outcomes, ran

    def update(self, workspace: Workspace, jobs: int) -> tuple[dict[Task, Outcome], int]:
        """As `run`, under a lock that is held already, and with no summary."""
        due, outcomes = self.plan(refresh=True)
        with contextlib.closing(self._execute(list(due), workspace, jobs)) as results:
            for task, outcome in workspace.track(results, "fields", len(due)):
                outcomes[task] = outcome
                if outcome.status == "ok":
                    self.report(task, outcome, due[task])
        return {task: outcomes[task] for task in self.tasks}, len(due)

    def write_results(self, outcomes: dict[Task, Outcome]) -> None:
        from aztecfilt.batch.results import write_results

        write_results(
            self.folder, outcomes, [p for t in self.tasks for p in t.inputs()], self.command
        )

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

    @contextlib.contextmanager
    def locked(self, overwrite: bool) -> Iterator[None]:
        lock = self.folder / _LOCK
        if not (overwrite or lock.exists()):
            from aztecfilt.commands.stages import PRODUCTS

            targets = [self.folder / name for name in (SUMMARY, MERGED, INDEX)]
            for target in targets + [
                task.folder / name
                for task in self.tasks
                for name in (*PRODUCTS, *[COADD] * (len(task.members) > 1))
            ]:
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
