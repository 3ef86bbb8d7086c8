"""Tables in the format that a file's name asks for."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from numpy.typing import NDArray

from aztecfilt.io.columns import one_line
from aztecfilt.io.ds9 import corner_comment
from aztecfilt.io.fitsfiles.writer import Header
from aztecfilt.io.lists.pixel_lists import corner_in
from aztecfilt.io.measurements import position_decimals
from aztecfilt.io.products.latex import plain_latex
from aztecfilt.io.products.position_digits import position_errors
from aztecfilt.model.errors import UsageError
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Rows

FITS_SUFFIXES = (".fits", ".fit", ".fts")
TEXT_SUFFIXES = (".ecsv", ".csv", ".vot", ".tex", ".reg")
_LABELS = ("name", "id", "source_id", "row")  # The first of these columns names the regions.
_REGION_DECIMALS = 8  # at least, since the sizes are in degrees too
_UCDS = {
    "name": "meta.id;meta.main",
    "ra": "pos.eq.ra;meta.main",
    "dec": "pos.eq.dec;meta.main",
    "glon": "pos.galactic.lon",
    "glat": "pos.galactic.lat",
    "x": "pos.cartesian.x;instr.det",
    "y": "pos.cartesian.y;instr.det",
    "pos_err": "stat.error;pos",
    "match_radius": "stat.error;pos.angDistance",
    "flux": "phot.flux.density",
    "flux_err": "stat.error;phot.flux.density",
    "snr": "stat.snr",
    "flags": "meta.code.qual",
}


class Marks(NamedTuple):
    """What DS9's regions need to know: the beam's FWHM in arcsec, and the map's pixels."""

    fwhm: float
    grid: PixelGrid


def check_suffix(path: Path, allowed: Sequence[str] = FITS_SUFFIXES + TEXT_SUFFIXES) -> None:
    if path.suffix.lower() not in allowed:
        raise UsageError(f"cannot tell the format of {path}; end its name in {', '.join(allowed)}")


def is_fits(path: Path) -> bool:
    return path.suffix.lower() in FITS_SUFFIXES


def header_values(header: Header) -> dict[str, Any]:
    values = {key: entry[0] if isinstance(entry, tuple) else entry for key, entry in header.items()}
    return {
        k: v.item() if isinstance(v, np.generic) else v for k, v in values.items() if v is not None
    }


def as_text(suffix: str, table: Table, header: Header, marks: Marks | None = None) -> bytes:
    """The table in the format of one of `TEXT_SUFFIXES`."""
    suffix = suffix.lower()
    title = one_line(header_values(header).get("OBJECT", ""))
    exact = Table(table, meta=header_values(header))
    for values in exact.itercols():
        values.format = None
    if suffix == ".vot":
        return _votable(exact)
    if suffix == ".reg":
        text = _regions(table, title, marks or Marks(0.0, PixelGrid.square(1)))
        if "ra" not in table.colnames and (corner := corner_in(exact.meta)):
            text = text.replace("\n", f"\n{corner_comment(*map(int, corner))}\n", 1)
    elif suffix == ".tex":
        text = plain_latex(table, title)
    elif suffix == ".csv":
        text = _written(Table(list(map(_escaped, table.itercols())), names=table.colnames), "csv")
    else:
        text = _written(exact, "ecsv")
    return text.encode(errors="backslashreplace")


def _written(table: Table, format: str, **options: object) -> str:
    stream = io.StringIO()
    table.write(stream, format=f"ascii.{format}", **options)
    return stream.getvalue()


def _escaped(values: Column) -> NDArray[Any]:
    """A column with a quote before any text that a spreadsheet would run as a formula."""
    if values.dtype.kind != "U":
        return values.data
    risky = re.compile(r"[=@\t\r]|[-+](?![\d.:\sdhms]*$)")
    return np.array(["'" + text if risky.match(text) else text for text in values], str)


def _votable(table: Table) -> bytes:
    from astropy.io import votable

    stream = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # It objects to units outside the VO's list.
        document = votable.from_table(table)
        for field in document.get_first_table().fields:
            field.ucd = _UCDS.get(field.name, field.ucd)
            field.ref = "icrs" if field.name in ("ra", "dec") else field.ref
        if "ra" in table.colnames:
            frame = votable.tree.CooSys(ID="icrs", system="ICRS")
            document.resources[0].coordinate_systems.append(frame)
        for key, value in table.meta.items():
            text = one_line(value).encode(errors="replace").decode()
            document.get_first_table().infos.append(votable.tree.Info(name=key, value=text))
        document.to_xml(stream)
    return stream.getvalue()


def _regions(table: Table, title: str, marks: Marks) -> str:
    import regions

    table = Table(table)
    table["row"] = np.arange(1, len(table) + 1)
    on_sky = "ra" in table.colnames
    first, second = ("ra", "dec") if on_sky else ("x", "y")
    table = table[np.isfinite(table[first] + table[second])]
    if on_sky:
        centres = SkyCoord(table["ra"], table["dec"], unit="deg")
        circle = regions.CircleSkyRegion
        ellipse = regions.EllipseSkyRegion
        unit = u.arcsec
    else:
        centres = regions.PixCoord(table["x"], table["y"])
        circle = regions.CirclePixelRegion
        ellipse = regions.EllipsePixelRegion
        unit = 1
    shapes = []
    for centre, (major, minor, angle) in zip(centres, _outlines(table, marks), strict=True):
        if np.isnan(angle):
            shapes.append(circle(centre, major * unit))
        else:
            shapes.append(ellipse(centre, 2 * major * unit, 2 * minor * unit, angle * u.deg))
    plain = str.maketrans("{};", "(),")
    labels = next(table[name] for name in _LABELS if name in table.colnames)
    for shape, label in zip(shapes, labels, strict=True):
        shape.meta["text"] = one_line(label).translate(plain)
    errors = position_errors(table, {"BEAMFWHM": marks.fwhm})
    decimals = max(position_decimals(errors), _REGION_DECIMALS)
    text = regions.Regions(shapes).serialize(format="ds9", precision=decimals)
    text = text or "# Region file format: DS9\n"
    return text.replace("\n", f"\n# {title.translate(plain)}".rstrip() + "\n", 1)


def _outlines(table: Table, marks: Marks) -> Floats:
    """Each row's two semi-axes and DS9's angle, which is NaN for a circle.

    The semi-axes are the FWHM as the map shows them: in arcsec on the sky, and else in pixels.
    """
    names = ("size_major", "size_minor", "size_pa")
    unknown = np.full(len(table), np.nan)
    major, minor, angle = (np.ma.filled(table.columns.get(n, unknown), np.nan) for n in names)
    axes = np.hypot(np.nan_to_num([major, minor]), marks.fwhm)
    if "ra" in table.colnames:
        # DS9 counts from west through north.
        return np.column_stack([*axes, angle + 90])
    turn = np.radians(angle)
    dx, dy = np.linalg.inv(marks.grid.matrix) @ [np.sin(turn), np.cos(turn)]
    return np.column_stack([*axes / marks.grid.size, np.degrees(np.arctan2(dy, dx))])


def table_of(rows: Rows, units: Mapping[str, str]) -> Table:
    """`units` maps patterns for the columns' names to their units."""
    table = Table(rows)
    for name, values in table.columns.items():
        values.unit = next(
            (unit or None for key, unit in units.items() if re.fullmatch(key, name)), None
        )
        values.format = ".4g" if values.dtype.kind == "f" else None
    return table
