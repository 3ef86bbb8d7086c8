"""The rows of a season: the steady sky's sources, the variables, and the user's own places.

Places too near to be told apart share one row. A row keeps its id and name from run to run.
"""


import numpy as np

from aztecfilt.detection.significance import CLOSEST_PAIR, POSITION_ERROR
from aztecfilt.epochs.chance import departures
from aztecfilt.epochs.comparison import Comparison
from aztecfilt.fitting.neighbours import near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Integers, Rows
from aztecfilt.model.records import Catalog

NONE = -1
# `entry`, `listed` and `earlier` are its rows in the steady sky's catalog, in the user's list and
# in the last run's table, or `NONE`. `found` marks one that the search for variables has found.
ROW = np.dtype(
    [("x", float), ("y", float), ("entry", int), ("listed", int), ("earlier", int), ("found", bool)]
)
_AGREEING_SIGMAS = 3.0


def season_rows(
    catalog: Catalog,
    comparison: Comparison,
    pixel_size: float,
    listed: Sources,
    earlier: Sources,
    keep_earlier: bool,
) -> Rows:
    beam = comparison.changes.beam
    rows = _rows_at(Sources.at(catalog.x, catalog.y))
    rows["entry"] = np.arange(len(rows))

    variables = comparison.variables
    rows, joined = _joined(rows, variables, beam)
    rows["found"][joined] = True
    entry_error = np.append(catalog.position_error / pixel_size, np.inf)[rows["entry"][joined]]
    error = _position_errors(comparison)
    apart = np.hypot(rows["x"][joined] - variables.x, rows["y"][joined] - variables.y)
    # What varies in a blend need not lie at its centre.
    is_better = (error < entry_error) | (apart > _AGREEING_SIGMAS * np.hypot(error, entry_error))
    _move(rows, joined[is_better], variables[is_better])

    rows, joined = _joined(rows, listed, beam)
    rows["listed"][joined] = np.arange(len(listed))
    _move(rows, joined, listed)

    count = len(rows)
    rows, joined = _joined(rows, earlier, beam)
    rows["earlier"][joined] = np.arange(len(earlier))
    return rows if keep_earlier else rows[:count]


def places_of(rows: Rows) -> Sources:
    """One with no position lies far off any map."""
    return Sources.at(np.nan_to_num(rows["x"], nan=-1e6), np.nan_to_num(rows["y"], nan=-1e6))


def ids_of(rows: Rows, earlier: Integers) -> Integers:
    """A new row gets a number above all the last run's ids, which are `earlier`."""
    is_known = rows["earlier"] != NONE
    ids = np.zeros(len(rows), np.int32)
    highest = 0
    if is_known.any():
        ids[is_known] = earlier[rows["earlier"][is_known]]
        highest = earlier.max()
    ids[~is_known] = highest + 1 + np.arange(np.count_nonzero(~is_known))
    return ids


def _rows_at(places: Sources) -> Rows:
    rows = np.zeros(len(places), ROW)
    rows["x"] = places.x
    rows["y"] = places.y
    rows[["entry", "listed", "earlier"]] = (NONE, NONE, NONE)
    return rows


def _move(rows: Rows, which: Integers, places: Sources) -> None:
    rows["x"][which] = places.x
    rows["y"][which] = places.y


def _joined(rows: Rows, places: Sources, beam: BeamShape) -> tuple[Rows, Integers]:
    """The rows with these places among them, and each place's row. The nearest pairs go first."""
    own = places_of(rows)
    given = places_of(_rows_at(places))
    place, row, apart = near(given.x, given.y, own.x, own.y, beam, CLOSEST_PAIR)
    joined = np.full(len(places), NONE)
    taken = set()
    for pair in np.argsort(apart, kind="stable"):
        if joined[place[pair]] == NONE and row[pair] not in taken:
            joined[place[pair]] = row[pair]
            taken.add(row[pair])
    is_new = joined == NONE
    joined[is_new] = len(rows) + np.arange(np.count_nonzero(is_new))
    return np.concatenate([rows, _rows_at(places[is_new])]), joined


def _position_errors(comparison: Comparison) -> Floats:
    """Of the variables, in pixels, from the significance of their changes."""
    changes = comparison.changes
    samples = changes.sample(comparison.variables)
    fitted = [each.variables.change for each in changes.epochs if each.variables]
    chi2 = departures(np.reshape(fitted, samples.flux.shape), samples.variance)[0]
    return POSITION_ERROR * changes.beam.fwhm / np.sqrt(np.maximum(chi2, 1))
