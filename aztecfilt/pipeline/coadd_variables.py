"""The sources that vary between the maps of a coadd, whose catalog would list them as steady."""

import logging

import numpy as np

from aztecfilt.epochs.curves import measure_curves
from aztecfilt.fitting.sources import Sources
from aztecfilt.io.maps.common_grid import pixel_map
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.coadd_run import Coadded
from aztecfilt.pipeline.season import compare_season, memory_needed
from aztecfilt.runtime.shelf import Shelf
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


def variables_in(coadded: Coadded, settings: Settings, workspace: Workspace) -> Sources | None:
    """In the coadd's pixels. None if the maps could not be compared; the coadd still stands."""
    grid = coadded.sky.coordinates
    if len(coadded.maps) < 2:
        return None
    if (needed := memory_needed(grid)) > workspace.memory:
        log.warning(
            "the maps were not searched for variable sources, so none has the flag 1024; that "
            "needs --max-memory %dMB or more",
            np.ceil(needed / 1e6),
        )
        return None
    try:
        season = compare_season(coadded.maps, coadded.sky, settings, Shelf(workspace), workspace)
    except AztecfiltError as error:
        log.info("the maps were not searched for variable sources: %s", error)
        return None
    found = season.comparison.variables
    steady = season.comparison.changes.sky_at(found)
    curves = measure_curves(season.comparison, found, steady, np.ones(len(found), bool))
    found = found[curves.is_variable]
    if not len(found):
        return found
    return Sources.at(*pixel_map(season.sky.coordinates, grid)(found.x, found.y))
