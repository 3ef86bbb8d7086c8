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
from aztecfilt.model.images import Floats, Integers, Mask, Rows
from aztecfilt.model.records import Catalog

NONE = -1
# `error` is that of a detected source's position, in pixels.
# `entry`, `listed` and `earlier` are its rows in the steady sky's catalog, in the user's list and
# in the last run's table, or `NONE`. `found` marks one that the search for variables has found.
ROW = np.dtype(
    [
        *((name, float) for name in ("x", "y", "error")),
        *((name, int) for name in ("entry", "listed", "earlier")),
        ("found", bool),
    ]
)
_AGREEING_SIGMAS = 3.0
_MISLISTED = 0.3  # FWHM. A list's astrometry may differ from the maps' by so much.


def season_rows(
    catalog: Catalog,
    comparison: Comparison,
    pixel_size: float,
    listed: Sources,
    earlier: Sources,
    was_variable: Mask,
) -> Rows:
    """The rows of the last run that nothing else takes come last. `was_variable` is for those."""
    beam = comparison.changes.beam
    rows = _rows_at(Sources.at(catalog.x, catalog.y))
    rows["entry"] = np.arange(len(rows))
    rows["error"] = catalog.position_error / pixel_size

    variables = comparison.variables
    rows, joined = _joined(rows, variables, _pairs(rows, variables, beam))
    rows["found"][joined] = True
    entry_error = rows["error"][joined]
    error = _position_errors(comparison)
    apart = np.hypot(rows["x"][joined] - variables.x, rows["y"][joined] - variables.y)
    # What varies in a blend need not lie at its centre.
    is_better = (error < entry_error) | (apart > _AGREEING_SIGMAS * np.hypot(error, entry_error))
    _move(rows, joined[is_better], variables[is_better])
    rows["error"][joined[is_better]] = error[is_better]

    rows = _with_listed(rows, listed, beam)
    place, row, apart = _pairs(rows, earlier, beam)
    # Where two rows share a place, a variable keeps the id of the one that varied.
    order = apart + (rows["found"][row] != was_variable[place])
    rows, joined = _joined(rows, earlier, (place, row, order))
    rows["earlier"][joined] = np.arange(len(earlier))
    return rows


def _with_listed(rows: Rows, listed: Sources, beam: BeamShape) -> Rows:
    """A source is measured at its listed place only if that agrees with its own position."""
    place, row, apart = _pairs(rows, listed, beam)
    allowed = _AGREEING_SIGMAS * rows["error"] / beam.fwhm
    is_same = apart < np.maximum(allowed[row], _MISLISTED)
    rows, joined = _joined(rows, listed, (place[is_same], row[is_same], apart[is_same]))
    rows["listed"][joined] = np.arange(len(listed))
    off = np.hypot(rows["x"][joined] - listed.x, rows["y"][joined] - listed.y)
    agrees = off < _AGREEING_SIGMAS * rows["error"][joined]
    _move(rows, joined[agrees], listed[agrees])
    return rows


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
    rows["error"] = np.inf
    rows[["entry", "listed", "earlier"]] = (NONE, NONE, NONE)
    return rows


def _move(rows: Rows, which: Integers, places: Sources) -> None:
    rows["x"][which] = places.x
    rows["y"][which] = places.y


def _pairs(rows: Rows, places: Sources, beam: BeamShape) -> tuple[Integers, Integers, Floats]:
    """A place, a row that is too near to be told from it, and their distance in FWHM."""
    own = places_of(rows)
    given = places_of(_rows_at(places))
    return near(given.x, given.y, own.x, own.y, beam, CLOSEST_PAIR)


def _joined(
    rows: Rows, places: Sources, pairs: tuple[Integers, Integers, Floats]
) -> tuple[Rows, Integers]:
    """The rows with these places among them, and each place's row. The nearest pairs go first."""
    place, row, apart = pairs
    joined = np.full(len(places), NONE)
    taken = set()
    for pair in np.lexsort((place, apart)):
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
