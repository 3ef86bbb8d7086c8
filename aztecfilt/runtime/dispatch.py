"""One function on every sector of a map: wherever there are workers, and never twice."""

import collections
import contextlib
import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from aztecfilt.model.errors import WorkerLostError
from aztecfilt.model.sectors import Sector
from aztecfilt.runtime.journal import digest_of
from aztecfilt.runtime.quiet import Message, recorded
from aztecfilt.runtime.workers import Lost
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

R = TypeVar("R")
# A function with all of its arguments but the workspace. It must be pure, and fit to be pickled.
SectorJob = Callable[[Workspace], R]


def run_sectors(
    job_for: Callable[[Sector], SectorJob[R]],
    sectors: Sequence[Sector],
    workspace: Workspace,
    name: str,
    label: str,
    load: float = 1,
) -> list[R]:
    """The results in order. `name` is the map's, and `load` is as for `Workspace.tiles`."""
    if not sectors:
        return []
    journal = workspace.journal
    pixels = max(math.prod(sector.box.shape) for sector in sectors)
    workers, threads, memory = workspace.workers_for(len(sectors), pixels, load)
    level = logging.getLogger("aztecfilt").getEffectiveLevel()
    scratch = None if workspace.scheduler else workspace.scratch
    digests: dict[Sector, bytes] = {}
    reused = []

    def ready_job(sector: Sector) -> Callable[[], tuple[R, list[Message]]] | None:
        job = job_for(sector)
        digests[sector] = digest_of(job)
        if journal.holds(digests[sector]):
            reused.append(sector)
            return None
        if workers.is_the_caller:
            return partial(_with_messages, job, workspace)
        return partial(_in_worker, job, threads, memory, scratch, level)

    lost = {}
    with contextlib.closing(workers.run(ready_job, sectors)) as results:
        for sector, result in workspace.track(results, f"{label}: sectors", len(sectors)):
            if isinstance(result, Lost):
                lost[sector] = result
            elif result is not None:
                journal.add(digests[sector], result)
    for sector, result in lost.items():
        raise WorkerLostError(
            f"{sector} of {name} failed twice, since {result.cause}; try a lower --max-memory. "
            "The finished sectors are kept for the same command"
        )
    if reused:
        log.info("%s: %d of %d sectors were done already", label, len(reused), len(sectors))
    values, messages = zip(*(journal[digests[sector]] for sector in sectors), strict=True)
    _log_once(dict(zip(sectors, messages, strict=True)))
    return list(values)


def _with_messages(job: SectorJob[R], workspace: Workspace) -> tuple[R, list[Message]]:
    messages: list[Message] = []
    with recorded(messages):
        return job(workspace), messages


def _in_worker(
    job: SectorJob[R], threads: int, memory: int | None, scratch: Path | None, level: int
) -> tuple[R, list[Message]]:
    logger = logging.getLogger("aztecfilt")
    if not logger.isEnabledFor(level):
        logger.setLevel(level)
    with Workspace(threads, memory) as workspace:
        workspace.scratch = scratch
        return _with_messages(job, workspace)


def _log_once(messages: dict[Sector, list[Message]]) -> None:
    """Details are given for each sector. Anything else is said for the first that has it."""
    by_kind: dict[str, dict[Sector, Message]] = collections.defaultdict(dict)
    for sector, own in messages.items():
        for message in own:
            if message.level <= logging.DEBUG:
                logging.getLogger(message.logger).debug(
                    "sector %d: %s", sector.number, message.text
                )
            else:
                by_kind[message.kind].setdefault(sector, message)
    for alike in by_kind.values():
        first = next(iter(alike.values()))
        logging.getLogger(first.logger).log(
            first.level, "%s (in %d of %d sectors)", first.text, len(alike), len(messages)
        )
