"""Where a map's pixels lie on the sky, and what shape they have there."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import (
    TETE,
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    SkyCoord,
    angular_separation,
    position_angle,
)
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Box, Floats, Mask, Rows

_CELESTIAL = re.compile(r"(RA--|DEC-|[A-Z]LON|[A-Z]LAT)-[A-Z]{3}.*")


@contextlib.contextmanager
def _offline() -> Iterator[None]:
    """Keep astropy from fetching the Earth's orientation, which does not matter at its centre."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Where a map's pixels lie. Pixels count from 0."""

    cards: dict[str, Any]
    shape: tuple[int, ...]
    label: str

    def cut_to(self, box: Box) -> "Coordinates":
        moved = {"CRPIX1": self.cards["CRPIX1"] - box.x0, "CRPIX2": self.cards["CRPIX2"] - box.y0}
        return Coordinates(self.cards | moved, box.shape, self.label)

    @property
    def types(self) -> tuple[str, str]:
        return self.cards["CTYPE1"], self.cards["CTYPE2"]

    @property
    def is_projected(self) -> bool:
        return all(_CELESTIAL.fullmatch(kind) for kind in self.types)

    @property
    def is_sky(self) -> bool:
        """Whether positions can be given in ICRS."""
        return self.is_projected and self.types[self._longitude][:4] in ("RA--", "GLON", "ELON")

    @property
    def _is_cylindrical(self) -> bool:
        return self.is_projected and self.types[0][5:8] in ("CAR", "CEA", "MER")

    @property
    def _is_synthesis(self) -> bool:
        """Whether the projection is an interferometer's, whose beam is the same at every pixel."""
        return self.is_projected and self.types[0][5:8] in ("SIN", "NCP")

    @property
    def stretches_the_beam(self) -> bool:
        return self.is_projected and not self._is_synthesis

    @property
    def _longitude(self) -> int:
        """Which axis is the longitude, counted from 0."""
        return self.wcs.wcs.lng if self.is_projected else 0

    def _fault(self, cause: object) -> AztecfiltError:
        reason = str(cause).strip().splitlines()[-1].rstrip(".")
        return AztecfiltError(
            f"{self.label} has an unusable WCS ({reason}); mend its header, or give --pixel-size "
            "to work without one"
        )

    @property
    def units(self) -> list[u.UnitBase]:
        """The units of the two values that `world` gives."""
        units = list(self.wcs.wcs.cunit)
        if not all(unit.is_equivalent(u.deg) for unit in units):
            given = " and ".join(self.cards[f"CUNIT{axis}"] for axis in "12")
            raise self._fault(f"its axes are in {given}, not in angles")
        return units

    @cached_property
    def wcs(self) -> WCS:
        try:
            with warnings.catch_warnings(action="ignore"):
                wcs = WCS(fits.Header(self.cards), fix=False)
                wcs.wcs.set()
                if self._is_cylindrical:
                    # Such maps run on past 180° from their reference, where wcslib would stop.
                    wcs.wcs.bounds_check(False, False)
        except (ValueError, KeyError, MemoryError) as error:
            raise self._fault(error) from None
        return wcs

    def world(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Longitude and latitude in degrees in the map's own frame, or else its two linear axes."""
        values = self.wcs.all_pix2world(x, y, 0)
        return values[self._longitude], values[1 - self._longitude]

    def _radians(self, x: Floats, y: Floats) -> list[Floats]:
        return [unit.to(u.rad, v) for unit, v in zip(self.units, self.world(x, y), strict=True)]

    def _frame(self) -> BaseCoordinateFrame:
        name = self.cards.get("RADESYS")
        ecliptic = self.types[self._longitude].startswith("ELON")
        if name == "GAPPT" and not ecliptic:
            if "MJD-OBS" not in self.cards:
                raise self._fault("RADESYS is GAPPT, and apparent coordinates need a DATE-OBS")
            return TETE(obstime=Time(self.cards["MJD-OBS"], format="mjd"))
        if name not in (None, "ICRS", "FK5", "FK4", "FK4-NO-E"):
            raise self._fault(f"RADESYS is {name}, a frame that cannot be turned into ICRS")
        if ecliptic:
            return BarycentricMeanEcliptic(equinox=f"J{self.cards.get('EQUINOX', 2000)}")
        return wcs_to_celestial_frame(self.wcs)

    def check_frame(self) -> None:
        """Refuse a frame that cannot be converted to ICRS now, and not after the work."""
        if self.is_sky:
            self._frame()

    def icrs(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        world = self.world(x, y)
        if not len(x) or (self.cards.get("RADESYS"), self.types[0][:2]) == ("ICRS", "RA"):
            return world
        with _offline():
            sky = SkyCoord(*world, unit="deg", frame=self._frame()).icrs
        return sky.ra.deg, sky.dec.deg

    def position_angle(self, x: Floats, y: Floats, angle: Floats) -> Floats:
        """Convert angles from degrees east of `grid`'s north to east of ICRS's, at these pixels."""
        known = np.isfinite(angle)
        result = angle.copy()
        if self.is_sky and known.any():
            x, y = x[known], y[known]
            turn = np.radians(angle[known])
            matrix = self.grid.matrix / self.grid.size
            dx, dy = np.linalg.solve(matrix, [np.sin(turn), np.cos(turn)])
            ends = np.radians([*self.icrs(x, y), *self.icrs(x + dx, y + dy)])
            result[known] = position_angle(*ends).deg % 180
        return result

    def pixels(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The inverse of `world`."""
        ordered = (second, first) if self._longitude else (first, second)
        known = np.isfinite(first + second)
        result = np.full((2, len(first)), np.nan)
        if known.any():
            values = [each[known] for each in ordered]
            with warnings.catch_warnings(action="ignore"):
                result[:, known] = self.wcs.all_world2pix(*values, 0, quiet=True)
        if self._is_cylindrical:
            # wcslib answers within 180° of the reference. The turn nearest the map is wanted.
            scale = self.wcs.pixel_scale_matrix
            turns = np.rint(scale[self._longitude] @ (result - np.c_[list(self.middle)]) / 360)
            result -= 360 * np.outer(np.linalg.inv(scale)[:, self._longitude], turns)
        return result[0], result[1]

    def pixels_of_icrs(self, where: SkyCoord) -> tuple[Floats, Floats]:
        with _offline():
            own = where.transform_to(self._frame()).spherical
        return self.pixels(own.lon.deg, own.lat.deg)

    def local_matrix(self, x: Floats | float, y: Floats | float) -> Floats:
        """The arcsec of a one-pixel step at these pixels, as [..., (east, north), (x, y)]."""
        # The pixel itself, and then half a step to each side along x and along y.
        x = np.add.outer(x, [0, 0.5, -0.5, 0, 0])
        y = np.add.outer(y, [0, 0, 0, 0.5, -0.5])
        first, second = self._radians(x, y)
        if self.is_projected:
            pairs = (first[..., :1], second[..., :1], first, second)
            apart = angular_separation(*pairs)
            angle = position_angle(*pairs).rad
            first, second = apart * np.sin(angle), apart * np.cos(angle)
        plane = u.rad.to(u.arcsec, np.stack([first, second], axis=-2))
        return plane[..., [1, 3]] - plane[..., [2, 4]]

    def sizes_on_sky(self, x: Floats, y: Floats, sizes: Rows) -> Rows:
        """Convert `SIZE` rows from `grid` to the local scale and shear, and to ICRS's north."""
        if not len(sizes):
            return sizes
        result = sizes.copy()
        change = self.local_matrix(x, y) @ np.linalg.inv(self.grid.matrix)
        result["limit"] *= np.sqrt(np.abs(np.linalg.det(np.nan_to_num(change))))
        known = np.isfinite(sizes["angle"] + change.sum(axis=(1, 2)))
        own = sizes[known]
        change = change[known]
        turn = np.radians(sizes["angle"][known])
        axes = np.array([[np.sin(turn), np.cos(turn)], [np.cos(turn), -np.sin(turn)]]).T
        directions, widths, _ = np.linalg.svd(
            change @ (axes * np.c_[own["major"], own["minor"]][:, None])
        )
        stretch = np.linalg.norm(change @ axes, axis=1)
        for axis, name in enumerate(("major", "minor")):
            result[name][known] = widths[:, axis] * (own[name] > 0)
            result[f"{name}_error"][known] *= stretch[:, axis]
        east, north = np.linalg.solve(change, directions[:, :, :1])[:, :, 0].T
        result["angle"][known] = np.degrees(np.arctan2(east, north)) % 180
        result["angle"] = self.position_angle(x, y, result["angle"])
        return result

    @cached_property
    def _probes(self) -> tuple[Floats, Floats, Mask]:
        """A coarse grid of pixels, and which of them lie on the sky."""
        x, y = np.meshgrid(*(np.linspace(0, length - 1, 33) for length in self.shape[::-1]))
        return x, y, self.on_sky(x, y)

    def on_sky(self, x: Floats, y: Floats) -> Mask:
        return np.isfinite(self.world(x, y)[1])

    @property
    def leaves_the_sky(self) -> bool:
        return not self._probes[2].all()

    @property
    def middle(self) -> tuple[float, float]:
        """The mean x and y of the part of the map that lies on the sky."""
        x, y, on_sky = self._probes
        if not on_sky.any():
            raise self._fault("none of its pixels lies on the sky")
        return float(x[on_sky].mean()), float(y[on_sky].mean())

    @cached_property
    def grid(self) -> PixelGrid:
        """The pixels where the beam is defined: at the phase centre, or else the map's middle."""
        matrix = self.local_matrix(*self.middle)
        if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > 1e3:
            raise self._fault("its pixels have no area")
        if not self._is_synthesis:
            return PixelGrid(matrix)
        centre = self.local_matrix(self.cards["CRPIX1"] - 1, self.cards["CRPIX2"] - 1)
        return PixelGrid(centre, abs(float(np.linalg.det(matrix) / np.linalg.det(centre))))

    def separation(self, other: "Coordinates", x: Floats, y: Floats) -> float:
        """The largest distance, in arcsec, between where the two put these pixels."""
        if self.is_projected != other.is_projected:
            return np.inf
        if self.is_sky and other.is_sky and self.cards != other.cards:
            ours = list(np.radians(self.icrs(x, y)))
            theirs = list(np.radians(other.icrs(x, y)))
        else:
            ours = self._radians(x, y)
            theirs = other._radians(x, y)
        if self.is_projected:
            return u.rad.to(u.arcsec, np.nan_to_num(angular_separation(*ours, *theirs)).max())
        return u.rad.to(u.arcsec, np.hypot(*np.subtract(ours, theirs)).max())
