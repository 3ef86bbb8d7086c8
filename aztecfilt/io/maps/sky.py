"""Where a map lies and what its unit is, and the columns and fluxes that follow from those."""

import re
from dataclasses import dataclass

import numpy as np
from astropy.table import Column

from aztecfilt.filtering.filter import Filter
from aztecfilt.io.columns import column
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.units import MapUnit
from aztecfilt.model.images import Box, Floats, Plane

OWN_AXIS = "the map's own axis"  # describes the positions of a map that is not on the sky


@dataclass(frozen=True, eq=False)
class Sky:
    """What the numerical stages do not need, but every product carries."""

    coordinates: Coordinates
    unit: MapUnit
    target: str


def flux_factor(map_filter: Filter, sky: Sky) -> float:
    """The factor from a fitted amplitude to a flux."""
    return sky.unit.to_flux(map_filter.psf.solid_angle, map_filter.grid.area)


def position_columns(sky: Sky, x: Floats, y: Floats) -> list[Column]:
    coordinates = sky.coordinates
    if coordinates.is_sky:
        return icrs_columns(*coordinates.icrs(x, y))
    names = [re.sub(r"\W", "", kind.split("-")[0]).lower() for kind in coordinates.types]
    if coordinates.is_projected:
        names.sort(key=lambda name: name.endswith("lat"))
    if names[0] == names[1] or not all(names) or {"x", "y", "ra", "dec"} & set(names):
        names = ["world_x", "world_y"]
    units = list(map(str, coordinates.units))
    return [
        column(name, values, unit, OWN_AXIS, ".6f" if unit in ("deg", "rad") else ".2f")
        for name, values, unit in zip(names, coordinates.world(x, y), units, strict=True)
    ]


def galactic_columns(sky: Sky, x: Floats, y: Floats) -> list[Column]:
    """Galactic longitude and latitude, if those are the map's own axes, and else no columns."""
    is_galactic = any(kind.startswith("GLON") for kind in sky.coordinates.types)
    if not (is_galactic and sky.coordinates.is_sky):
        return []
    longitude, latitude = sky.coordinates.world(x, y)
    return [
        column("glon", longitude % 360, "deg", "galactic longitude", ".6f"),
        column("glat", latitude, "deg", "galactic latitude", ".6f"),
    ]


def icrs_columns(ra: Floats, dec: Floats) -> list[Column]:
    return [column("ra", ra, "deg", "ICRS", ".6f"), column("dec", dec, "deg", "ICRS", ".6f")]


class SkyOnly:
    """A plane that is NaN wherever its pixels have no position, as beyond an all-sky map's rim."""

    def __init__(self, plane: Plane, coordinates: Coordinates) -> None:
        self._plane = plane
        self._coordinates = coordinates
        self.shape = plane.shape
        self.dtype = plane.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        y, x = np.mgrid[Box.of(key, self.shape).slices].astype(float)
        return np.where(self._coordinates.on_sky(x, y), self._plane[key], np.nan)
