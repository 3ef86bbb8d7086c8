"""`lightcurves`, and what it returns."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

from aztecfilt.api.maps import Map, named_maps
from aztecfilt.api.options import PathLike, as_path, context_of
from aztecfilt.api.tables import as_list
from aztecfilt.batch.plan import Task
from aztecfilt.batch.seasons import Seasons, maps_or_folder
from aztecfilt.commands.publication import Context
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.products.lightcurves_file import CurveTables
from aztecfilt.model import command_settings
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.file_names import CURVES
from aztecfilt.pipeline.light_curves import light_curves
from aztecfilt.pipeline.members import read_members
from aztecfilt.runtime.shelf import Shelf

log = logging.getLogger(__name__)


class LightCurves:
    """The three tables of lightcurves.fits.

    If the maps are of several fields or bands, each table has the rows of all of them, and starts
    with the columns `field` and `band`. An `id` or an `epoch` then counts within those.

    Attributes:
        sources: A row for each source, with its mean flux and how much it varies.
        fluxes: A row for each source and epoch.
        epochs: A row for each map, with its date, gain, pointing and depth.
    """

    def __init__(self, seasons: Mapping[tuple[str, str], CurveTables]) -> None:
        self.sources = _joined({key: each.sources for key, each in seasons.items()})
        self.fluxes = _joined({key: each.fluxes for key, each in seasons.items()})
        self.epochs = _joined({key: each.epochs for key, each in seasons.items()})

    def __repr__(self) -> str:
        return f"<LightCurves: {len(self.sources)} sources in {len(self.epochs)} epochs>"


def _joined(tables: Mapping[tuple[str, str], Table]) -> Table:
    if len(tables) == 1:
        return next(iter(tables.values()))
    parts = []
    for (field, band), table in tables.items():
        where = [
            column("field", np.full(len(table), field)),
            column("band", np.full(len(table), band)),
        ]
        parts.append(Table([*where, *table.itercols()]))
    return vstack(parts, metadata_conflicts="silent")


def lightcurves(
    maps: Map | Sequence[Map],
    output: PathLike | None = None,
    *,
    positions: Table | SkyCoord | PathLike | None = None,
    trust_calibration: bool | None = None,
    overwrite: bool | None = None,
    plots: bool | None = None,
    **options: Any,
) -> LightCurves:
    """Find what varies between the maps of a field, as `aztecfilt lightcurves` does.

    Args:
        maps: Two or more, in any form that `run` takes, or a glob or a folder.
        output: A folder for lightcurves.fits and its page. A second call adds the maps that are
            new. Default: nothing is written.
        positions: Places to measure too, in any form that `photometry` takes.
        trust_calibration: Take each map's flux scale as exact, and fit no gains.
        overwrite: Replace the results in `output`, even if they are of other maps.
        plots: False leaves the page out of `output`.
        **options: Any other option of the command, spelled as in a config file: ``fwhm=18``.

    Returns:
        The Tables `sources`, `fluxes` and `epochs`, as attributes.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    listed = None if positions is None else as_list(positions)
    table = listed if isinstance(listed, Table) else None
    options |= {
        "positions": listed if table is None else None,
        "trust_calibration": trust_calibration,
    }
    options |= {"overwrite": overwrite, "plots": plots}
    folder = as_path(output)
    names, reader = named_maps(maps)
    groups = command_settings.LIGHTCURVES
    with context_of("lightcurves", options, groups, bool(folder), reader) as context:
        context = replace(context, command=f"aztecfilt.lightcurves({names!r})")
        given = maps_or_folder([os.path.expanduser(name) for name in names], reader.held)
        seasons = Seasons(given, folder, context.settings, reader.held, table)
        if folder:
            return LightCurves(_in_folder(seasons, context))
        tasks = seasons.seasons()
        return LightCurves({key: _in_memory(task, context) for key, task in tasks.items()})


def _in_memory(task: Task, context: Context) -> CurveTables:
    reader = Reader(task.held)
    workspace = context.workspace
    members = read_members(reader, task.members, task.readings, tolerant=True)
    positions = task.settings.positions if task.table is None else task.table
    run = light_curves(members, positions, None, reader, task.settings, Shelf(workspace), workspace)
    for note in run.notes:
        log.info("%s", note)
    return run.tables


def _in_folder(seasons: Seasons, context: Context) -> dict[tuple[str, str], CurveTables]:
    # In this process, since a new one would run the caller's script again.
    tasks, outcomes, _ = seasons.update(context.workspace, 1, context.command)
    for task, outcome in outcomes.items():
        if outcome.status == "gone":
            log.warning("%s: %s", task.name, outcome.message)
        elif outcome.status != "ok":
            raise AztecfiltError(f"{task.name}: {outcome.message}")
    return {key: CurveTables.read(task.folder / CURVES) for key, task in tasks.items()}
