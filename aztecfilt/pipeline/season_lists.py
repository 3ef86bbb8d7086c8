"""The lists that add rows to a season: the user's positions, and the last run's sources."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table
from astropy.time import Time

from aztecfilt.catalog.flags import Flag
from aztecfilt.fitting.sources import Sources
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import Positions, read_positions
from aztecfilt.io.lists.user_tables import plain, simplified
from aztecfilt.io.maps.sky import Sky, position_columns
from aztecfilt.model.images import Mask
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.season import Season
from aztecfilt.runtime.quiet import quietly

_NAME_COLUMNS = ("name", "source", "object", "target", "id", "label", "text")


@dataclass(frozen=True, eq=False)
class Earlier:
    """The last run's `table` of sources, and their `places` on this run's grid."""

    places: Sources
    table: Table

    @property
    def was_variable(self) -> Mask:
        return np.array(self.table["flags"] & Flag.VARIABLE > 0)


def read_listed(
    reader: Reader, given: str | Table, season: Season, settings: Settings
) -> Positions:
    """Any proper motions carry them to the middle of the season."""
    places = read_positions(reader, given, season.sky, settings.columns)
    if not places.motions:
        return places
    dated = season.mjd[np.isfinite(season.mjd)]
    date = Time(np.median(dated), format="mjd").isot if len(dated) else ""
    dx, dy = places.motions.shifts(season.sky.coordinates, date, season.fwhm)
    return replace(places, x=places.x + dx, y=places.y + dy)


def labels_of(listed: Positions) -> list[str]:
    """The list's own names, or else the numbers of its rows, from 1."""
    own = {simplified(each.name): each.values for each in listed.own.columns}
    values = next((own[name] for name in _NAME_COLUMNS if name in own), [""] * len(listed.x))
    return [plain(value) or str(number) for number, value in enumerate(values, 1)]


def read_earlier(last: Table | None, sky: Sky) -> Earlier | None:
    names = [each.name for each in position_columns(sky, np.empty(0), np.empty(0))]
    if not last or not set(names) <= set(last.colnames):
        return None
    with quietly():
        places = read_positions(Reader(), last[names], sky, None)
    return Earlier(Sources.at(places.x, places.y), last)
