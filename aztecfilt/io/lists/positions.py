"""Lists of positions, turned into a map's pixels."""

import itertools
import logging
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Column

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.user_tables import (
    UserColumn,
    UserTable,
    is_blank,
    is_fits_file,
    join_sexagesimal,
    plain,
    read_user_table,
    simplified,
)
from aztecfilt.io.maps.sky import Sky, icrs_columns, position_columns
from aztecfilt.io.text import read_text
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats

log = logging.getLogger(__name__)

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
_SEXAGESIMAL = re.compile(
    r"[-+]?\d+\s*[:hd°\s]\s*\d+(?:[.,]\d*)?(?:\s*[:m'′\s]\s*(?:\d+(?:[.,]\d*)?)?)?\s*(?:s|\"|″|'')?"
)
_REGION = re.compile(
    r"^\s*(?:\w+\s*;\s*)?[-+]?(?:\w+ )?(?:circle|point|ellipse|box|annulus|[eb]?panda)"
    r"\s*[( ]\s*[-+\d]",
    re.MULTILINE,
)


@dataclass(frozen=True, eq=False)
class Positions:
    """`x` and `y` are NaN where a row has none.`place` holds its columns of world coordinates.

    `own` holds the user's other columns.
    """

    x: Floats
    y: Floats
    place: list[Column]
    own: UserTable


def read_positions(
    reader: Reader, argument: str, sky: Sky, chosen: tuple[str, ...] | None
) -> Positions:
    """`chosen` names the two columns, where the file leaves that open."""
    path = Path(argument)
    if path.is_file() and not is_fits_file(path) and _REGION.search(text := read_text(path)):
        reader.note(path)
        return _from_regions(argument, text, sky)
    axes = dict(_AXES)
    if not sky.coordinates.is_sky:
        own_axes = position_columns(sky, np.empty(0), np.empty(0))
        axes["own"] = (simplified(own_axes[0].name), simplified(own_axes[1].name))
        axes = {"own": axes.pop("own"), **axes}
    axes["pixel"] = _PIXELS

    def is_header(names: list[str]) -> bool:
        wanted = [*axes.values(), *([tuple(map(simplified, chosen))] if chosen else [])]
        return any(
            all(any(re.fullmatch(p, simplified(n)) for n in names) for p in pair) for pair in wanted
        )

    table = read_user_table(reader, argument, is_header)
    if not table.places:
        raise AztecfiltError(f"{argument} holds no rows; there is nothing to measure")
    if not table.has_header and not chosen:
        table = _with_sexagesimal_joined(table)
    frame, pair = _pick(table, axes, chosen, sky)
    log.info(
        "positions: %s and %s of %s, as %s coordinates", pair[0].name, pair[1].name, argument, frame
    )
    x, y, place = _locate(table, frame, pair, sky)
    # The columns of the position come back in standard form, so under the same name they are not
    # kept.
    returned = {column.name for column in place} | ({"x", "y"} if frame == "pixel" else set())
    own = [table.typed(c) for c in table.columns if not (c in pair and c.name.lower() in returned)]
    return Positions(x, y, place, replace(table, columns=own))


def _with_sexagesimal_joined(table: UserTable) -> UserTable:
    rows = [
        join_sexagesimal(list(row)) for row in zip(*(c.values for c in table.columns), strict=True)
    ]
    if {len(row) for row in rows} != {len(table.columns) - 4}:
        return table
    columns = [UserColumn(f"col{n}", np.array(v)) for n, v in enumerate(zip(*rows, strict=True), 1)]
    return UserTable(table.path, columns, table.places, has_header=False)


def _pick(
    table: UserTable, axes: dict[str, tuple[str, str]], chosen: tuple[str, ...] | None, sky: Sky
) -> tuple[str, tuple[UserColumn, UserColumn]]:
    default = "equatorial" if sky.coordinates.is_sky else "own"
    names = ", ".join(column.name for column in table.columns)
    remedy = "name the two with --columns RA,DEC"
    if chosen:
        known = {key: c for n, c in enumerate(table.columns, 1) for key in (str(n), c.name.lower())}
        if not all(name.lower() in known for name in chosen):
            raise AztecfiltError(
                f"{table.path} has the columns {names}, not {' and '.join(chosen)}; {remedy}"
            )
        first, second = (known[name.lower()] for name in chosen)
        named = (
            frame for frame, pair in axes.items() if re.fullmatch(pair[0], simplified(first.name))
        )
        return next(named, default), (first, second)
    if not table.has_header:
        if len(table.columns) == 2:
            return default, (table.columns[0], table.columns[1])
        fitting = [
            pair for pair in itertools.pairwise(table.columns) if _lands(table, default, pair, sky)
        ]
        if len(fitting) == 1:
            return default, fitting[0]
        raise AztecfiltError(
            f"{table.path} has no header that names RA and Dec, and its values do not show which "
            "they are; add a first line such as 'name ra dec', or give --columns 2,3"
        )
    for frame, patterns in axes.items():
        firsts, seconds = (
            [c for c in table.columns if re.fullmatch(p, simplified(c.name))] for p in patterns
        )
        if firsts and seconds:
            # Sexagesimal columns are often rounded copies of the decimal ones.
            options = sorted(
                zip(firsts, seconds, strict=False), key=lambda pair: _is_sexagesimal(pair[0])
            )
            places = np.array([_locate(table, frame, pair, sky)[:2] for pair in options])
            if (np.abs(places - places[0]) > 1).any() or len(firsts) != len(seconds):
                rivals = ", ".join(column.name for column in (*firsts, *seconds))
                raise AztecfiltError(
                    f"{table.path} gives differing positions in {rivals}; {remedy}"
                )
            return frame, options[0]
    raise AztecfiltError(f"{table.path} has the columns {names}, and none is RA and Dec; {remedy}")


def _lands(table: UserTable, frame: str, pair: tuple[UserColumn, UserColumn], sky: Sky) -> bool:
    try:
        x, y, _ = _locate(table, frame, pair, sky)
    except AztecfiltError:
        return False
    height, width = sky.coordinates.shape
    return bool(((x > -1) & (x < width) & (y > -1) & (y < height)).any())


def _is_sexagesimal(column: UserColumn) -> bool:
    return column.values.dtype.kind == "U" and any(
        _SEXAGESIMAL.fullmatch(plain(v)) for v in column.values
    )


def _degrees(table: UserTable, column: UserColumn, is_ra: bool) -> Floats:

    label = simplified(column.name)
    if not _is_sexagesimal(column):
        cells = (
            np.char.rstrip(column.values, "°d")
            if column.values.dtype.kind == "U"
            else column.values
        )
        values = table.numbers(UserColumn(column.name, cells), comma_is_decimal=True)
        if is_ra and (
            column.unit in ("h", "hourangle", "hours") or re.search(r"[a0]h(ours?)?$", label)
        ):
            return 15 * values
        return (
            values * units.Unit(column.unit).to("deg")
            if column.unit in ("rad", "arcmin", "arcsec")
            else values
        )
    values = np.full(len(column.values), np.nan)
    for row, cell in enumerate(map(plain, column.values)):
        if is_blank(cell):
            continue
        parts = re.findall(r"[-+]?\d+(?:[.,]\d*)?", cell)
        in_hours = is_ra and len(parts) > 1 and not re.search("[d°]", cell)
        try:
            if not (_SEXAGESIMAL.fullmatch(cell) or re.fullmatch(r"[-+]?[\d.,]+", cell)):
                raise ValueError(cell)
            with warnings.catch_warnings(action="ignore"):
                values[row] = Angle(
                    ":".join(parts).replace(",", "."), "hourangle" if in_hours else "deg"
                ).deg
        except ValueError:
            form = "hh:mm:ss.s" if is_ra else "±dd:mm:ss"
            raise table.fault(
                row, column, f"which is neither degrees nor {form}; mend that row"
            ) from None
    return values


def _locate(
    table: UserTable, frame: str, pair: tuple[UserColumn, UserColumn], sky: Sky
) -> tuple[Floats, Floats, list[Column]]:
    if frame in ("pixel", "own"):
        x, y = (table.numbers(column, comma_is_decimal=True) for column in pair)
        x, y = sky.coordinates.pixels(x, y) if frame == "own" else (x, y)
        return x, y, position_columns(sky, x, y)

    longitude, latitude = (
        _degrees(table, pair[0], frame == "equatorial"),
        _degrees(table, pair[1], False),
    )
    for column, values, limit in ((pair[0], longitude, 360), (pair[1], latitude, 90)):
        if len(wrong := np.flatnonzero(np.abs(values) > limit)):
            raise table.fault(
                wrong[0], column, f"beyond {limit} degrees; check the columns' order and unit"
            )
    old = re.search("1950|fk4", simplified(pair[0].name))
    system = "galactic" if frame == "galactic" else "fk4" if old else "icrs"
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


def _targets_only(text: str) -> str:
    """One shape for each place that the user marked, in the spelling that the library reads."""
    text = re.sub(r"(?i)\b(?:box)?(?:circle|box|diamond|cross|x|arrow) +point\b", "point", text)
    drawings = "text|vector|ruler|compass|projection|line"
    text = re.sub(rf"(?im)(^|;)[ \t]*(?:# *)?[-+]?(?:{drawings})[ \t]*[( ] *[-+\d].*$", r"\1", text)
    # The library makes a region of every ring. All have one centre, so a point serves.
    rings = r"(?i)\b(?:annulus|ellipse|box|[eb]?panda)[ \t]*[( ] *([^\s,]+)[ ,]+([^\s,)]+)[^#;|\n]*"
    return re.sub(rings, r"point(\1,\2) ", text.replace("−", "-"))


def _from_regions(name: str, text: str, sky: Sky) -> Positions:
    from regions import Regions

    try:
        # The library skips what it cannot read with only a warning, but no row may be lost.
        with warnings.catch_warnings(record=True, action="always") as skipped:
            regions = list(Regions.parse(_targets_only(text), format="ds9"))
        lost = [str(w.message) for w in skipped or () if "skipping" in str(w.message).lower()]
        if lost or not all(hasattr(region, "center") for region in regions):
            raise ValueError(lost[0] if lost else "one of its shapes has no centre")
        if not (regions := [region for region in regions if region.meta.get("include", True)]):
            raise ValueError("all of them are excluded")
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise AztecfiltError(
            f"cannot read the regions in {name} ({error}); save circles or points, in fk5, icrs or "
            "image"
        ) from None
    labels = [str(region.meta.get("text", "")) for region in regions]
    places = [f"region {number}" for number in range(1, len(regions) + 1)]
    own = UserTable(name, [UserColumn("name", np.array(labels))] * any(labels), places)
    centres = [region.center for region in regions]
    if all(hasattr(centre, "icrs") for centre in centres):
        degrees = np.array([(c.icrs.ra.deg, c.icrs.dec.deg) for c in centres])
        return Positions(*_on_sky(name, SkyCoord(*degrees.T, unit="deg"), sky), own)
    if any(hasattr(centre, "icrs") for centre in centres):
        raise AztecfiltError(f"{name} mixes sky and image regions; save them all in one system")
    x, y = np.array([centre.xy for centre in centres], float).T
    return Positions(x, y, position_columns(sky, x, y), own)
