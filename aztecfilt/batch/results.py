"""The batch's own products: the summary, the merged catalog and the index."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from aztecfilt.batch.plan import INDEX, MERGED, SUMMARY, Task
from aztecfilt.batch.worker import Outcome, merged_fields
from aztecfilt.commands.publication import write_extra
from aztecfilt.io.columns import column, unit_of
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.outputs import Outputs
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.io.products.stored_tables import read_catalog
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.pipeline.listing import Listing
from aztecfilt.report.navigation import REPORT

log = logging.getLogger(__name__)


def summary_table(outcomes: Mapping[Task, Outcome]) -> Table:
    results = [outcome.result for outcome in outcomes.values()]

    def figure(name: str, key: str, unit: str, description: str, form: str) -> Column:
        return column(
            name, np.array([r.get(key, math.nan) for r in results], float), unit, description, form
        )

    def text(name: str, values: list[str], description: str = "") -> Column:
        return column(
            name, np.array([" ".join(value.split()) for value in values], str), "", description
        )

    notes = [o.message or "; ".join(o.result.get("warnings", ())) for o in outcomes.values()]
    return Table(
        [
            text("field", [task.name for task in outcomes]),
            text(
                "status",
                [outcome.status for outcome in outcomes.values()],
                "ok, failed, waiting or gone",
            ),
            figure("sources", "NSOURCES", "", "entries in its catalog", ".0f"),
            figure("depth", "DEPTH", "", "median flux error where best covered", ".3g"),
            text("unit", [result.get("unit", "") for result in results], "of the depth"),
            figure("area", "AREA", "deg2", "searched", ".3g"),
            figure("eta", "ETA", "", "the factor that calibrated D", ".3g"),
            figure("d_error", "DERR", "", "largest measured relative error of D", ".1e"),
            text("message", notes, "why it failed or waits, or its warnings"),
        ]
    )


def _merged(catalogs: Mapping[str, Table]) -> Table:
    """A column that a field lacks is NaN. Where fields differ in a unit, each row says its own."""
    tables = list(catalogs.values())
    lengths = [len(table) for table in tables]
    columns = [column("field", np.repeat(np.array(list(catalogs), str), lengths))]
    for name in dict.fromkeys(name for table in tables for name in table.colnames):
        parts = [table.columns.get(name, np.full(len(table), np.nan)) for table in tables]
        units = [unit_of(part) if isinstance(part, Column) else None for part in parts]
        distinct = {unit for unit in units if unit is not None}
        values = np.concatenate(list(map(np.asarray, parts)))
        columns.append(column(name, values, min(distinct) if len(distinct) == 1 else ""))
        if len(distinct) > 1:
            each = np.repeat([unit or "" for unit in units], lengths)
            columns.append(column(f"{name}_unit", each))
    return Table(columns)


def merged_listing(catalogs: Mapping[str, Table], command: str) -> Listing:
    cards: History = {"NFIELDS": (len(catalogs), "good fields"), "COMMAND": command}
    return Listing("merged", _merged(catalogs), cards)


def _catalogs(tasks: list[Task]) -> dict[str, Table]:
    """A user may have changed one beyond use."""
    catalogs = {}
    for task in tasks:
        try:
            catalogs[task.name] = read_catalog(task.folder / MERGED)
        except AztecfiltError as error:
            log.warning("%s is left out of the merged catalog: %s", task.name, error)
    return catalogs


def write_results(
    folder: Path,
    outcomes: Mapping[Task, Outcome],
    inputs: list[Path],
    command: str,
    overwrite: bool,
    unattended: bool = False,
) -> None:
    good = merged_fields(outcomes)
    summary = summary_table(outcomes)

    def index() -> bytes:
        from aztecfilt.report.pages import batch_index

        shown = [task in good and (task.folder / REPORT).exists() for task in outcomes]
        links = [
            f"{task.name}/{REPORT}" if show else None
            for task, show in zip(outcomes, shown, strict=True)
        ]
        return batch_index(summary, links, command)

    targets = [folder / name for name in (INDEX, MERGED, SUMMARY)]
    with Outputs(targets, inputs, overwrite, unattended=unattended) as outputs:
        merged = merged_listing(_catalogs(good), command)
        FitsWriter(outputs.descriptor(folder / MERGED), merged.header).table(
            "CATALOG", merged.table, {}
        )
        maps = column("map", np.array([task.source for task in outcomes], str))
        outputs.write(
            folder / SUMMARY,
            table_formats.as_text(".ecsv", Table([*summary.itercols(), maps]), identity("summary")),
        )
        write_extra(outputs, folder / INDEX, index)
