"""Entries at the rim of a map that shows the whole sky, where two far pixels are neighbours."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Integers
from aztecfilt.model.records import Catalog

# In FWHM. A source this near a seam leaves a wing across it, which is fitted as an entry.
_SAME_SOURCE = 1.5
_NUDGE = 0.1  # pixels, the step by which an entry is moved onto the sky


def once_on_the_sky(catalog: Catalog, coordinates: Coordinates, beam: BeamShape) -> Catalog:
    """The catalog with every entry on the sky, and each source that a seam cuts listed once.

    The stronger part of such a source is kept.
    """
    at_edge = np.flatnonzero(catalog.flags & Flag.NEAR_EDGE)
    if not (coordinates.is_projected and len(at_edge)):
        return catalog
    x, y = catalog.x.copy(), catalog.y.copy()
    x[at_edge], y[at_edge] = _nudged(x[at_edge], y[at_edge], coordinates, beam)
    catalog = replace(catalog, x=x, y=y)
    twins = at_edge[_weaker_twins(x[at_edge], y[at_edge], coordinates, beam)]
    return catalog.without(twins)


def _nudged(x: Floats, y: Floats, coordinates: Coordinates, beam: BeamShape) -> Floats:
    """The positions, with any that a fit has put just off the sky moved inwards onto it."""
    places = np.array([x, y])
    inwards = np.array(coordinates.middle)[:, None] - places
    inwards /= np.maximum(np.hypot(*inwards), 1)
    for _ in range(int(beam.pixels(2) / _NUDGE)):
        if not (is_off := ~coordinates.on_sky(*places)).any():
            break
        places += _NUDGE * inwards * is_off
    return places


def _weaker_twins(x: Floats, y: Floats, coordinates: Coordinates, beam: BeamShape) -> Integers:
    """The later entry of each two that are close on the sky, but far apart on the map."""
    longitude, latitude = np.radians(coordinates.world(x, y))
    cosine = np.cos(latitude)
    directions = np.c_[cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)]
    known = np.flatnonzero(np.isfinite(latitude))
    radius = np.radians(_SAME_SOURCE * beam.fwhm * coordinates.grid.size / 3600)
    first, second = known[cKDTree(directions[known]).query_pairs(radius, output_type="ndarray")].T
    apart = beam.distance(x[first] - x[second], y[first] - y[second])
    return second[apart > 3 * _SAME_SOURCE]
