"""Shapes on the sky, against a direct test of every pixel with vectors in the shape's frame."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.selection import Selection
from aztecfilt.model.images import Box

SHAPE = (44, 56)
# The axes, the projection, the latitude at the map's middle, and a pixel's two sides in degrees.
MAPS = [
    ("RA--", "DEC-", "TAN", 2, -0.001, 0.001),
    ("GLON", "GLAT", "TAN", 40, -0.001, 0.002),
    ("RA--", "DEC-", "SIN", -75, 0.01, 0.01),
    ("RA--", "DEC-", "CAR", -62, -0.01, 0.01),
    ("GLON", "GLAT", "CAR", 0, -360 / 56, 4),
    ("RA--", "DEC-", "ZEA", 89.9, -0.05, 0.05),
    ("GLON", "GLAT", "AIT", 0, -6, 4),
]


def cards_of(first, second, projection, latitude, dx, dy):
    cards = {"CTYPE1": f"{first}-{projection}", "CTYPE2": f"{second}-{projection}"}
    cards |= {"CRVAL1": 0.01, "CRVAL2": latitude, "CRPIX1": 28.5, "CRPIX2": 22.5}
    cards |= {"CDELT1": dx, "CDELT2": dy, "CUNIT1": "deg", "CUNIT2": "deg"}
    if projection == "CAR":
        cards |= {"CRVAL2": 0, "CRPIX2": 22.5 - latitude / dy}
    return cards | ({"RADESYS": "ICRS"} if first == "RA--" else {})


def drawn(kind, centre, size, vectors, rng):
    """The numbers of a random shape about a unit vector, and which `vectors` lie inside it."""
    east = np.cross([0, 0, 1], centre)
    east /= np.linalg.norm(east)
    north = np.cross(centre, east)

    def degrees(v):
        return [np.degrees(np.arctan2(v[1], v[0])) % 360, np.degrees(np.arcsin(v[2]))]

    if kind == "polygon":
        turns = np.radians(np.arange(5) * 72 + rng.uniform(0, 50, 5))
        sideways = np.outer(np.cos(turns), east) + np.outer(np.sin(turns), north)
        corners = np.cos(np.radians(size)) * centre + np.sin(np.radians(size)) * sideways
        poles = np.cross(corners, np.roll(corners, -1, axis=0))
        return np.ravel([degrees(each) for each in corners]), (vectors @ poles.T > 0).all(axis=-1)
    apart = np.degrees(np.arctan2(np.hypot(vectors @ east, vectors @ north), vectors @ centre))
    if kind == "circle":
        return [*degrees(centre), size], apart < size
    minor = size * rng.uniform(0.4, 0.7)
    angle = rng.uniform(0, 360)
    turn = np.arctan2(vectors @ north, -vectors @ east) - np.radians(angle)
    along, across = apart * np.cos(turn) / size, apart * np.sin(turn) / minor
    if kind == "ellipse":
        return [*degrees(centre), size, minor, angle], np.hypot(along, across) < 1
    return [*degrees(centre), 2 * size, 2 * minor, angle], np.maximum(abs(along), abs(across)) < 1


@pytest.mark.parametrize("number", range(len(MAPS)))
def test_random_shapes_keep_their_size_and_angle_on_the_sky(number, tmp_path):
    rng = np.random.default_rng(number)
    cards = cards_of(*MAPS[number])
    pixels = WCS(fits.Header(cards)).pixel_to_world(*np.indices(SHAPE)[::-1])
    coordinates = Coordinates(cards, SHAPE, "map")
    for frame in ("fk5", "galactic", "icrs"):
        vectors = np.moveaxis(SkyCoord(pixels).transform_to(frame).cartesian.xyz.value, 0, -1)
        for kind in ("circle", "ellipse", "box", "polygon"):
            centre = rng.choice(vectors[np.isfinite(vectors).all(axis=-1)])
            size = rng.uniform(4, 10) * MAPS[number][-1]
            numbers, expected = drawn(kind, centre, size, vectors, rng)
            text = f"{frame}\n{kind}({','.join(f'{each:.12f}' for each in numbers)})\n"
            (path := tmp_path / "shape.reg").write_text(text)
            found = Selection(Reader(), str(path), coordinates).in_box(Box.whole(SHAPE))
            assert expected.sum() > 5, text
            np.testing.assert_array_equal(found, expected, text)
