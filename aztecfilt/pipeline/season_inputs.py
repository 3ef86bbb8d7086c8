"""The maps of a season: each measured by itself, each observation once, in the order of time."""

import logging
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from aztecfilt.io.maps.common_grid import common_grid
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.errors import single_epoch
from aztecfilt.model.settings import UNLIKE_BEAMS
from aztecfilt.pipeline.measured_maps import (
    Measured,
    common_unit,
    examine,
    lattice_for,
    recipe_of,
    repeated,
)
from aztecfilt.pipeline.members import Member, leaving_out_unreadable
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.shelf import Shelf
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


def measure_epochs(
    members: Sequence[Member], notes: list[str], shelf: Shelf, workspace: Workspace
) -> tuple[list[Measured], Sky]:
    """With the grid and the unit that they were measured for. Repeats are told of in `notes`."""
    members = _in_order_of_time(members)
    grid = common_grid([each.sky.coordinates for each in members], must_overlap=False)
    sky = Sky(grid, common_unit(members), members[0].sky.target)
    lattice = lattice_for(members, grid)
    maps = []
    with quietly(logging.WARNING, once=True):
        for member in workspace.track(members, "measure", len(members)):
            with leaving_out_unreadable(member.source, tolerant=True):
                examined = shelf.made(recipe_of(member), partial(examine, member, workspace))
                maps.append(Measured.on(sky, lattice, member, examined))

    left_out: set[int] = set()
    for found, reason in repeated(maps, lattice) if maps else ():
        source = maps[found.worse].member.source
        if left_out & {found.worse, found.better}:
            continue
        if found.is_whole:
            left_out.add(found.worse)
            notes.append(f"{source} is no epoch of its own: {reason}")
        else:
            log.warning(
                "%s is in part no epoch of its own, so consider leaving it out: %s", source, reason
            )
    maps = [each for number, each in enumerate(maps) if number not in left_out]
    if len(maps) < 2:
        raise single_epoch((maps[0].member if maps else members[0]).source)
    _check_beams(maps)
    return maps, sky


def _in_order_of_time(members: Sequence[Member]) -> list[Member]:
    undated = [each.source for each in members if math.isnan(each.mjd)]
    if not undated:
        return sorted(members, key=lambda each: each.mjd)
    log.warning(
        "%s has no date of observation%s, so the epochs are in the order of their files; add "
        "DATE-OBS or MJD-OBS to the headers",
        undated[0],
        f", nor have {len(undated) - 1} more" if len(undated) > 1 else "",
    )
    return list(members)


def _check_beams(maps: Sequence[Measured]) -> None:
    """Where the headers name no band, only the beams can tell that two are mixed."""
    widths = np.array([each.fwhm for each in maps])
    is_named = all(each.member.band or each.member.frequencies for each in maps)
    if not is_named and math.log(widths.max() / widths.min()) > UNLIKE_BEAMS:
        log.warning(
            "%s has a beam of %.3g arcsec and %s one of %.3g, and their headers name no band; if "
            "they are of different bands, colours will pass for changes, so give each band's maps "
            "by themselves",
            maps[int(widths.argmin())].member.source,
            widths.min(),
            maps[int(widths.argmax())].member.source,
            widths.max(),
        )
