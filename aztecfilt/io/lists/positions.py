"""Lists of positions, turned into a map's pixels."""

import itertools
import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table

from aztecfilt.io.ds9 import Shape, corner_cards, holds_regions, read_shapes
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.angles import degrees, equatorial_frame, is_sexagesimal, with_parts_joined
from aztecfilt.io.lists.motions import Motions, read_motions
from aztecfilt.io.lists.pixel_lists import ProductPixels
from aztecfilt.io.lists.table_files import read_user_table, table_in_memory
from aztecfilt.io.lists.text_tables import join_sexagesimal
from aztecfilt.io.lists.user_tables import UserColumn, UserTable, simplified
from aztecfilt.io.maps.sky import Sky, icrs_columns, position_columns
from aztecfilt.io.text import is_fits_file, read_text
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats

log = logging.getLogger(__name__)

# What may follow the name of an axis: its frame, its unit or its format.
_NOTES = (
    r"(?:icrs|fk[45]|[jb]?2000|b?1950|deg(?:rees?)?|d|h(?:ours?)?|hms|dms|hhmmss+|ddmmss+|sex|str)*"
)
# Patterns for the simplified names of each frame's two columns, in order of preference.
_AXES = {
    "equatorial": (
        rf"(?:coords?|skycoord|sky)?(?:ra|alpha|rightascension){_NOTES}",
        rf"(?:coords?|skycoord|sky)?(?:de|dec|decl|delta|declination){_NOTES}",
    ),
    "galactic": (r"(?:glon|l|lii)(?:deg)?", r"(?:glat|b|bii)(?:deg)?"),
}
_PIXELS = (r"x(?:pix|pixel|centroid)?", r"y(?:pix|pixel|centroid)?")
_UCDS = {
    "equatorial": (r"pos[._]eq[._]ra", r"pos[._]eq[._]dec"),
    "galactic": (r"pos[._]gal(actic)?[._]lon", r"pos[._]gal(actic)?[._]lat"),
}


@dataclass(frozen=True, eq=False)
class Positions:
    """A list in a map's pixels. `x` and `y` are NaN where a row has no position.

    `place` holds the columns of world coordinates, and `own` the user's other columns.
    """

    x: Floats
    y: Floats
    place: list[Column]
    own: UserTable
    motions: Motions | None = None


def read_positions(
    reader: Reader,
    given: str | Table,
    sky: Sky,
    chosen: tuple[str, ...] | None,
    pixels: ProductPixels | None = None,
) -> Positions:
    """Read a list. `chosen` names the two columns of the position, if the user has given them.

    Without `pixels`, a list in pixels is taken to be in those of `sky`.
    """
    argument = given if isinstance(given, str) else "the table of positions"
    path = Path(argument)
    if isinstance(given, str) and path.is_file() and not is_fits_file(path):
        text = read_text(path)
        if holds_regions(text):
            reader.note(path)
            return _from_regions(reader, argument, text, sky, pixels)
    axes = dict(_AXES)
    if not sky.coordinates.is_sky:
        own_axes = position_columns(sky, np.empty(0), np.empty(0))
        own_names = (simplified(own_axes[0].name), simplified(own_axes[1].name))
        axes = {"own": own_names, **axes}
    axes["pixel"] = _PIXELS

    def is_header(names: list[str]) -> bool:
        wanted: list[tuple[str, ...]] = list(axes.values())
        if chosen:
            wanted.append(tuple(map(simplified, chosen)))
        return any(
            all(any(re.fullmatch(p, simplified(n)) for n in names) for p in pair) for pair in wanted
        )

    if isinstance(given, str):
        table = read_user_table(reader, argument, is_header)
    else:
        table = table_in_memory(given, argument)
    if not table.places:
        raise AztecfiltError(f"{argument} holds no rows; there is nothing to measure")
    if not table.has_header and not chosen:
        table = _with_sexagesimal_joined(table)
    elif table.has_header and not (chosen and chosen[0].isdecimal()):
        table = with_parts_joined(table, *_AXES["equatorial"])
    frame, pair = _pick(table, axes, chosen, sky)
    log.info(
        "positions: %s and %s of %s, as %s coordinates", pair[0].name, pair[1].name, argument, frame
    )
    x, y, place = _locate(table, frame, pair, sky)
    if frame == "pixel" and pixels:
        x, y = pixels.place(argument, np.array([x, y]), table.cards)
        place = position_columns(sky, x, y)
    # The position comes back in standard columns, so the user's of the same names are dropped.
    returned = {column.name for column in place} | ({"x", "y"} if frame == "pixel" else set())
    own = [table.typed(c) for c in table.columns if not (c in pair and c.name.lower() in returned)]
    motions = read_motions(table, pair[0], place[0].data, place[1].data) if frame in _AXES else None
    return Positions(x, y, place, replace(table, columns=own), motions)


def _with_sexagesimal_joined(table: UserTable) -> UserTable:
    rows = [
        join_sexagesimal(list(row)) for row in zip(*(c.values for c in table.columns), strict=True)
    ]
    if {len(row) for row in rows} != {len(table.columns) - 4}:
        return table
    columns = [UserColumn(f"col{n}", np.array(v)) for n, v in enumerate(zip(*rows, strict=True), 1)]
    return replace(table, columns=columns)


def _pick(
    table: UserTable, axes: dict[str, tuple[str, str]], chosen: tuple[str, ...] | None, sky: Sky
) -> tuple[str, tuple[UserColumn, UserColumn]]:
    """The frame of the list's positions, and their two columns."""
    names = ", ".join(column.name for column in table.columns)
    remedy = "name the two with --columns RA,DEC"
    if chosen:
        known = {key: c for n, c in enumerate(table.columns, 1) for key in (str(n), c.name.lower())}
        if not all(name.lower() in known for name in chosen):
            raise AztecfiltError(
                f"{table.path} has the columns {names}, not {' and '.join(chosen)}; {remedy}"
            )
        pair = known[chosen[0].lower()], known[chosen[1].lower()]
        named = (frame for frame in axes if _on_axis([pair[0]], frame, 0, axes))
        return next(named, "") or _frame_by_place(table, pair, sky), pair
    if not table.has_header:
        pairs = list(itertools.pairwise(table.columns))
        if len(pairs) > 1:
            pairs = [pair for pair in pairs if _frames_on_map(table, pair, sky)]
        if len(pairs) == 1:
            return _frame_by_place(table, pairs[0], sky), pairs[0]
        raise AztecfiltError(
            f"{table.path} has no header that names RA and Dec, and its values do not show which "
            "they are; add a first line such as 'name ra dec', or give --columns 2,3"
        )
    for frame in axes:
        firsts = _on_axis(table.columns, frame, 0, axes)
        seconds = _on_axis(table.columns, frame, 1, axes)
        if firsts and seconds:
            # Sexagesimal columns are often rounded copies of the decimal ones.
            options = sorted(
                zip(firsts, seconds, strict=False), key=lambda pair: is_sexagesimal(pair[0])
            )
            places = np.array([_locate(table, frame, pair, sky)[:2] for pair in options])
            if (np.abs(places - places[0]) > 1).any() or len(firsts) != len(seconds):
                rivals = ", ".join(column.name for column in (*firsts, *seconds))
                raise AztecfiltError(
                    f"{table.path} gives differing positions in {rivals}; {remedy}"
                )
            return frame, options[0]
    raise AztecfiltError(f"{table.path} has the columns {names}, and none is RA and Dec; {remedy}")


def _on_axis(
    columns: list[UserColumn], frame: str, axis: int, axes: dict[str, tuple[str, str]]
) -> list[UserColumn]:
    """The columns that hold this coordinate. What the file declares counts for more than a name."""

    def holds(column: UserColumn) -> bool:
        if re.match(r"pos[._](eq|gal|ecl|supergal)", column.ucd):
            return frame in _UCDS and bool(re.match(_UCDS[frame][axis], column.ucd))
        if column.frame.lower() == "galactic" and frame in _UCDS:
            names = (*(pair[axis] for pair in _AXES.values()), ("lon", "lat")[axis])
            return frame == "galactic" and bool(
                re.fullmatch("|".join(names), simplified(column.name))
            )
        if frame == "pixel" and re.match("deg|arc|rad", column.unit):
            return False
        return bool(re.fullmatch(axes[frame][axis], simplified(column.name)))

    found = list(filter(holds, columns))
    return [column for column in found if "main" in column.ucd] or found


def _frames_on_map(table: UserTable, pair: tuple[UserColumn, UserColumn], sky: Sky) -> list[str]:
    frames = _AXES if sky.coordinates.is_sky else ["own"]
    return [frame for frame in frames if _lies_on_map(table, frame, pair, sky)]


def _frame_by_place(table: UserTable, pair: tuple[UserColumn, UserColumn], sky: Sky) -> str:
    """The frame of columns that do not say what they are: the one that puts them on the map."""
    if not sky.coordinates.is_sky:
        return "own"
    if is_sexagesimal(pair[0]):
        return "equatorial"
    if len(frames := _frames_on_map(table, pair, sky)) > 1:
        raise AztecfiltError(
            f"{table.path} does not say whether {pair[0].name} and {pair[1].name} are equatorial "
            "or galactic, and both lie on the map; name them ra and dec, or glon and glat"
        )
    # If neither does, the caller says that no position lies on the map.
    return frames[0] if frames else "equatorial"


def _lies_on_map(
    table: UserTable, frame: str, pair: tuple[UserColumn, UserColumn], sky: Sky
) -> bool:
    try:
        x, y, _ = _locate(table, frame, pair, sky)
    except AztecfiltError:
        return False
    height, width = sky.coordinates.shape
    return bool(((x > -1) & (x < width) & (y > -1) & (y < height)).any())


def _locate(
    table: UserTable, frame: str, pair: tuple[UserColumn, UserColumn], sky: Sky
) -> tuple[Floats, Floats, list[Column]]:
    """The map's x and y for two columns in this frame, and the columns of world coordinates."""
    if frame in ("pixel", "own"):
        x, y = (table.numbers(column, comma_is_decimal=True) for column in pair)
        x, y = sky.coordinates.pixels(x, y) if frame == "own" else (x, y)
        return x, y, position_columns(sky, x, y)

    longitude = degrees(table, pair[0], frame == "equatorial")
    latitude = degrees(table, pair[1], False)
    for column, values, limit in ((pair[0], longitude, 360), (pair[1], latitude, 90)):
        if len(wrong := np.flatnonzero(np.abs(values) > limit)):
            raise table.fault(
                wrong[0], column, f"beyond {limit} degrees; check the columns' order and unit"
            )
    system = "galactic" if frame == "galactic" else equatorial_frame(table, pair[0])
    return _on_sky(table.path, SkyCoord(longitude, latitude, unit="deg", frame=system).icrs, sky)


def _on_sky(name: str, where: SkyCoord, sky: Sky) -> tuple[Floats, Floats, list[Column]]:
    if not sky.coordinates.is_sky:
        own = " and ".join(
            column.name for column in position_columns(sky, np.empty(0), np.empty(0))
        )
        raise AztecfiltError(
            f"{name} holds sky positions, but the map has none; give {own}, or x and y"
        )
    place = icrs_columns(where.ra.deg, where.dec.deg)
    return *sky.coordinates.pixels_of_icrs(where), place


def _from_regions(
    reader: Reader, name: str, text: str, sky: Sky, pixels: ProductPixels | None
) -> Positions:
    shapes = read_shapes(name, text)
    targets = [shape for shape in shapes if shape.is_included and not shape.is_background]
    if not targets:
        raise AztecfiltError(
            f"{name} marks no target, once excluded and background regions are left out; save "
            "circles or points, in fk5, icrs or image"
        )
    if others := len(shapes) - len(targets):
        log.info("excluded or background regions in %s: %d; they are no targets", name, others)
    labels = [shape.name for shape in targets]
    columns = [UserColumn("name", np.array(labels))] if any(labels) else []
    own = UserTable(name, columns, [shape.place.rpartition(", ")[2] for shape in targets])
    if all(shape.is_on_sky for shape in targets):
        return Positions(*_on_sky(name, _sky_centres(targets), sky), own)
    if len({shape.system for shape in targets}) > 1:
        raise AztecfiltError(
            f"{name} mixes {' and '.join(sorted({shape.system for shape in targets}))} regions; "
            "save them all in one system"
        )
    x, y = np.array([shape.centre().xy for shape in targets], float).T
    if pixels and targets[0].system == "physical":
        x, y = pixels.place_physical(reader, name, np.array([x, y]))
    elif pixels:
        x, y = pixels.place(name, np.array([x, y]), corner_cards(text))
    return Positions(x, y, position_columns(sky, x, y), own)


def _sky_centres(shapes: list[Shape]) -> SkyCoord:
    """The shapes' centres in ICRS. Each system's are converted together, which is far quicker."""
    icrs = np.empty((2, len(shapes)))
    for system in {shape.system for shape in shapes}:
        rows = [row for row, shape in enumerate(shapes) if shape.system == system]
        centres = [shapes[row].centre() for row in rows]
        angles = np.array([(each.data.lon.deg, each.data.lat.deg) for each in centres])
        where = SkyCoord(*angles.T, unit="deg", frame=centres[0].frame.name).icrs
        icrs[:, rows] = where.ra.deg, where.dec.deg
    return SkyCoord(*icrs, unit="deg")
