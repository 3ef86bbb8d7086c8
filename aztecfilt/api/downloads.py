"""`run` of a folder or a list of maps, in memory. It follows the plan that the command would."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from aztecfilt.api.findings import Findings
from aztecfilt.batch.download import Download
from aztecfilt.batch.jobs import result_of
from aztecfilt.batch.plan import COADD, MERGED, SUMMARY, Task
from aztecfilt.batch.results import merged_listing, write_results
from aztecfilt.batch.sorting import Field
from aztecfilt.batch.worker import Outcome
from aztecfilt.commands.coadd import write_coadd
from aztecfilt.commands.publication import Context
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.in_memory import path_in_memory
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Rows
from aztecfilt.pipeline.band_join import ReducedBand, join_bands
from aztecfilt.pipeline.coadd_run import Repeats, about_repeats, coadd_maps
from aztecfilt.pipeline.coadd_variables import variables_in
from aztecfilt.pipeline.map_run import MapRun
from aztecfilt.runtime.quiet import keeping_warnings, warnings_about


def reduce_download(download: Download, context: Context) -> Findings:
    download.announce()
    parts = {}
    outcomes = {}
    for field in download.fields:
        parts[field.name], task, outcome = _reduce_field(download, field, context)
        outcomes[task] = outcome
    if len(parts) == 1:
        return next(iter(parts.values()))
    catalogs = {name: part.catalog for name, part in parts.items()}
    catalog = merged_listing(catalogs, context.command).as_table()
    return Findings(catalog, None, (partial(_write_fields, outcomes),), (MERGED, SUMMARY), parts)


def _reduce_field(
    download: Download, field: Field, context: Context
) -> tuple[Findings, Task, Outcome]:
    """With the task that gives its catalog, and what the summary says of that."""
    tasks = download.band_tasks(field)
    runs = {}
    bands = {}
    parts = {}
    for band, task in tasks.items():
        with _errors_about(task.name), warnings_about(task.name):
            source, runs[band], parts[band] = _reduce_band(task, context)
        bands[band] = ReducedBand.of(source, runs[band])
    if len(tasks) == 1:
        result = result_of(runs[band].listed.listing, runs[band].warnings)
        return parts[band], task, Outcome("ok", result=result)
    warnings = [text for run in runs.values() for text in run.warnings]
    with _errors_about(field.name):
        joint = join_bands(bands, context.settings, context.workspace, warnings)
    outcome = Outcome("ok", result=result_of(joint.listing, joint.warnings))
    return Findings.of_bands(joint, parts), download.join_task(field.name, list(tasks)), outcome


def _reduce_band(task: Task, context: Context) -> tuple[str, MapRun, Findings]:
    """With the name of the map that was run. Repeats are coadded first."""
    reader = Reader(task.held)
    workspace = context.workspace
    if not task.members:
        run = MapRun.open(reader, task.source, task.settings, workspace).finish()
        return task.source, run, Findings.of_map(run)
    warnings: list[str] = []
    with keeping_warnings(warnings):
        repeats = Repeats.open(reader, task.members, task.readings, tolerant=True)
        coadded = coadd_maps(repeats, task.settings, workspace)
        variables = variables_in(coadded, task.settings, workspace)
    notes = about_repeats(warnings, coadded.inputs)
    warnings = [text for text in warnings if text not in notes]
    content = coadded.content()
    path = path_in_memory(content, COADD)
    settings = task.settings.without_input()
    run = MapRun.open(Reader({path: content}), str(path), settings, workspace, warnings)
    run.variables = variables
    run.finish()
    writer = partial(_write_coadd, content, coadded.rows)
    return str(path), run, Findings.of_map(run).with_file(COADD, writer)


@contextlib.contextmanager
def _errors_about(name: str) -> Iterator[None]:
    try:
        yield
    except AztecfiltError as error:
        raise AztecfiltError(f"{name}: {error}") from None


def _write_coadd(content: bytes, rows: Rows, context: Context, folder: Path) -> None:
    write_coadd(content, rows, context, folder / COADD)


def _write_fields(outcomes: Mapping[Task, Outcome], context: Context, folder: Path) -> None:
    there = {replace(task, folder=folder / task.name): each for task, each in outcomes.items()}
    write_results(folder, there, [], context.command, context.settings.overwrite)
