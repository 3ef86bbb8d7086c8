"""Proper motions, and the epoch at which a list gives its positions."""

import logging
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time

from aztecfilt.io.lists.user_tables import UserColumn, UserTable, plain, simplified
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Mask

log = logging.getLogger(__name__)

_COSTLY_SHIFT = 0.1  # FWHM. A shift this large takes 1.4% from a flux.
_LIKELY_YEARS = 30.0  # between a catalog and a map, where either has no date
_YEARS = (1800, 2200)  # An epoch beyond these is some other number.
_MJDS = (15_000, 90_000)  # from 1900 to 2100
_HIPPARCOS_EPOCH = 1991.25
_RATE = u.mas / u.yr

# Patterns for simplified names, which may end in a unit, as ``pmRA (mas/yr)`` does.
_UNIT_IN_NAME = r"(?:(mas|arcsec)(?:per)?(?:yr|year|a)1?)?"
_EAST = rf"(?:coords?|skycoord|sky)?(?:pm|mu)(?:ra|alpha)(?:cosdec?|cosdelta)?{_UNIT_IN_NAME}"
_NORTH = rf"(?:coords?|skycoord|sky)?(?:pm|mu)(?:de|dec|delta){_UNIT_IN_NAME}"
_REFERENCE_EPOCH = r".*(?:ref|pos|coo)epoch(?:yr)?"
_ANY_EPOCH = r"(?:epoch|ep|eppos|obstime)(?:yr)?"
_EPOCH_IN_TEXT = re.compile(r"\bep(?:och)?\s*[=:]?\s*J?(\d{4}(?:\.\d+)?)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Motions:
    """The list `name`'s ICRS positions in degrees, and its motions in mas a year.

    `epoch` is in Julian years, and NaN where it is unknown. `is_guess` marks one that only a
    column's name suggests.
    """

    name: str
    ra: Floats
    dec: Floats
    east: Floats
    north: Floats
    epoch: Floats
    is_guess: Mask

    def shifts(self, coordinates: Coordinates, date: str, fwhm: float) -> Floats:
        """How many of a map's pixels each row has moved by the map's `date`, as [(x, y), row].

        `fwhm` is the beam's, in arcsec.
        """
        year = _year_of(date)
        speed = np.hypot(self.east, self.north) / 1000
        start = np.array(coordinates.pixels_of_icrs(SkyCoord(self.ra, self.dec, unit="deg")))
        shifts = np.zeros_like(start)
        rows = (speed > 0) & np.isfinite(self.epoch + year + start.sum(axis=0))
        if rows.any():
            end = coordinates.pixels_of_icrs(self._at(year, rows))
            shifts[:, rows] = np.array(end) - start[:, rows]
            epochs = np.unique(self.epoch[rows])
            log.info(
                "proper motions: %d of the positions in %s are moved from %s to %.2f, the map's "
                "DATE-OBS, by up to %.2f arcsec",
                rows.sum(),
                self.name,
                f"{epochs[0]:g}" if len(epochs) == 1 else "their epochs",
                year,
                (speed * np.abs(year - self.epoch))[rows].max(),
            )
        reach = speed * _LIKELY_YEARS
        middle = (np.c_[list(coordinates.shape[::-1])] - 1) / 2
        is_near = (np.abs(start - middle) < middle + reach / coordinates.grid.size).all(axis=0)
        self._warn_of_doubt(is_near & (reach > _COSTLY_SHIFT * fwhm), speed, year)
        return shifts

    def _at(self, year: float, rows: Mask) -> SkyCoord:
        stars = SkyCoord(
            self.ra[rows] * u.deg,
            self.dec[rows] * u.deg,
            pm_ra_cosdec=self.east[rows] * _RATE,
            pm_dec=self.north[rows] * _RATE,
        )
        with warnings.catch_warnings(action="ignore"):  # ERFA remarks that it has no distances.
            moved = stars.apply_space_motion(dt=(year - self.epoch[rows]) * u.yr)
        return SkyCoord(moved.ra, moved.dec)

    def _warn_of_doubt(self, is_fast: Mask, speed: Floats, year: float) -> None:
        """Warn of the rows whose motion could matter, if their epoch or the map's is unsure."""
        add_epoch = "add a column ref_epoch, such as 2016.0 for Gaia DR3 or 2000.0 for SIMBAD"
        if np.isnan(year):
            doubtful = is_fast
            cause = "the map has no DATE-OBS, so they are not moved"
            remedy = "add that card to the map and run it again, or list positions at its date"
        elif (doubtful := is_fast & np.isnan(self.epoch)).any():
            cause = "their epoch is unknown, so they are not moved"
            remedy = add_epoch
        else:
            doubtful = is_fast & self.is_guess
            cause = "their epoch is not stated, so it is taken as 2000.0 from the column's name"
            remedy = add_epoch
        if doubtful.any():
            log.warning(
                "%d of the positions in %s have proper motions of up to %.2g arcsec a year, but "
                "%s, and their fluxes may be too low; %s",
                doubtful.sum(),
                self.name,
                speed[doubtful].max(),
                cause,
                remedy,
            )


def read_motions(
    table: UserTable, longitude: UserColumn, ra: Floats, dec: Floats
) -> Motions | None:
    """The list's proper motions, if it has any. `longitude` is the column from which `ra` came."""
    east = _column(table, _EAST, r"pos\.pm;pos\.eq\.ra")
    north = _column(table, _NORTH, r"pos\.pm;pos\.eq\.dec")
    if not (east and north):
        if alone := east or north:
            log.warning(
                "%s has only one part of a proper motion, %s, so its positions are not moved; "
                "give both pmra and pmdec",
                table.path,
                alone.name,
            )
        return None
    # Seconds of time count along the equator. Angles, by every modern catalog, include cos(dec).
    if re.fullmatch(r"(m?s)\s*(/\s*(yr|a)|[. ](yr|a)-1)", east.unit.strip()):
        in_seconds = u.Unit(re.split(r"\W", east.unit.strip())[0]).to(u.s)
        eastward = _numbers(table, east) * in_seconds * 15_000 * np.cos(np.radians(dec))
    else:
        eastward = _rates(table, east, _EAST)
    northward = _rates(table, north, _NORTH)
    return Motions(table.path, ra, dec, eastward, northward, *_epochs(table, longitude))


def _column(table: UserTable, pattern: str, ucd: str = "") -> UserColumn | None:
    named = [each for each in table.columns if re.fullmatch(pattern, simplified(each.name))]
    declared = [each for each in table.columns if ucd and re.match(ucd, each.ucd)]
    return next((each for each in named + declared if each.values.ndim == 1), None)


def _numbers(table: UserTable, column: UserColumn) -> Floats:
    """A column's numbers, with 0 for a blank, since a galaxy has no motion."""
    return np.nan_to_num(table.numbers(column), posinf=0, neginf=0)


def _rates(table: UserTable, column: UserColumn, pattern: str) -> Floats:
    """A column's motions in mas a year, which is also the unit of one that states none."""
    named = re.fullmatch(pattern, simplified(column.name))
    stated = column.unit.strip() or f"{(named and named[1]) or 'mas'}/yr"
    unit = u.Unit(re.sub(r"\byear\b", "yr", stated.replace("**", "")), parse_strict="silent")
    if not unit.is_equivalent(_RATE):
        raise AztecfiltError(
            f"{table.path}: {column.name} is in {column.unit}, which is no proper motion; give it "
            "a unit such as mas/yr"
        )
    return np.asarray(_numbers(table, column) * unit.to(_RATE))


def _epochs(table: UserTable, longitude: UserColumn) -> tuple[Floats, Mask]:
    """Each row's epoch, from the surest source that has one, and where that is a guess."""
    name = simplified(longitude.name)
    names = {simplified(each.name) for each in table.columns}
    described = _EPOCH_IN_TEXT.search(longitude.description)
    # VizieR moves a catalog's positions to 2000 in _RAJ2000, and in RAJ2000 beside RA_ICRS.
    is_computed = bool(re.match(r"_RA(J2000|.icrs)", longitude.name)) or (
        name == "raj2000" and "raicrs" in names
    )
    is_hipparcos = "hip" in names and bool(re.search("icrs|deg|rad", name))
    sources = [
        _year_of(described[1]) if described else np.nan,
        2000.0 if is_computed else np.nan,
        _years_in(table, _REFERENCE_EPOCH),
        _year_of(longitude.epoch),
        _years_in(table, _ANY_EPOCH),
        _year_of(table.cards.get("REF_EPOCH") or table.cards.get("REFEPOCH")),
        2000.0 if "mainid" in names else np.nan,  # SIMBAD's tables
        _HIPPARCOS_EPOCH if is_hipparcos and not names & {"source", "sourceid"} else np.nan,
    ]
    epoch = np.full(len(table.places), np.nan)
    for source in sources:
        epoch = np.where(np.isnan(epoch), source, epoch)
    # J2000 is strictly an equinox, though most often the epoch too.
    is_guess = np.isnan(epoch) & ("2000" in name)
    return np.where(is_guess, 2000.0, epoch), is_guess


def _years_in(table: UserTable, pattern: str) -> Floats | float:
    if not (column := _column(table, pattern)):
        return np.nan
    values, rows = np.unique(column.values, return_inverse=True)
    return np.array([_year_of(value) for value in values])[rows]


def _year_of(moment: Any) -> float:
    """The Julian year of 2016.0, J2016, an MJD, a JD or an ISO date. NaN for anything else."""
    text = plain(moment).replace(",", ".")
    try:
        if not re.fullmatch(r"[JB]?\d+(\.\d*)?", text):
            return float(Time(text, scale="tt").jyear)
    except ValueError:
        return np.nan
    number = float(text.lstrip("JB"))
    for day in (number, number - 2_400_000.5):
        if _MJDS[0] < day < _MJDS[1]:
            return float(Time(day, format="mjd", scale="tt").jyear)
    return number if _YEARS[0] < number < _YEARS[1] else np.nan
