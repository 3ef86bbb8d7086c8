"""A resolved source in a cutout that lies far from its projection's reference point."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from tests.io.sky import header
from tests.support import command, read_table, run


def test_sizes_have_the_scale_and_the_shear_of_their_own_place(tmp_path):
    # 30° from the phase centre of a galactic SIN image, whose beam is fixed in pixels.
    axes = {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN", "RADESYS": None, "CRVAL2": 10.0}
    cards = header(**axes, CRPIX1=-24000.0, CRPIX2=-25000.0, BUNIT="mJy/beam", BMAJ=12 / 3600)
    pixels = WCS(cards).pixel_to_world(*np.indices((120, 120))[::-1]).icrs
    apart, turn = (
        pixels[60, 60].separation(pixels).arcsec,
        pixels[60, 60].position_angle(pixels).rad,
    )
    along, across = apart * np.cos(turn - np.radians(70)), apart * np.sin(turn - np.radians(70))
    source = ndimage.gaussian_filter(
        1000 / 16 ** ((along / 30) ** 2 + (across / 18) ** 2), 4 / 2.355
    )
    paths = [tmp_path / f"{n}.fits" for n in (0, 1)]
    for seed, path in enumerate(paths):
        fits.writeto(path, source + np.random.default_rng(seed).normal(size=source.shape), cards)
    command("multiband", *paths, "--no-plots", "-o", tmp_path / "bands")
    for row, band in (
        (run(paths[0], tmp_path / "one")[0], ""),
        (read_table(tmp_path / "bands/catalog.fits")[0], "_2"),
    ):
        found = [row[f"size_{name}{band}"] for name in ("major", "minor", "pa")]
        assert found == pytest.approx([30, 18, 70], abs=0.6)
