"""--mask and --within."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.opening import open_field
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.planes import read
from tests.io.sky import FLUXES, NOISE, SIGNAL, SIZE, SOURCES, catalog_of, header, standard

CIRCLE = f'icrs; circle({SOURCES[0].ra.deg},{SOURCES[0].dec.deg},60")\n'
APART = WCS(header()).pixel_to_world(*np.indices((SIZE, SIZE))[::-1]).separation(SOURCES[0]).arcsec


def opened(path, **settings):
    return open_field(
        Reader(), str(standard(path)), Settings(**{k: str(v) for k, v in settings.items()})
    )


def regions(path, text):
    path.with_name("chosen.reg").write_text(text)
    return path.with_name("chosen.reg")


def test_a_mask_blanks_its_regions_but_not_what_they_exclude(path):
    hole = CIRCLE.replace("circle", "-circle").replace("60", "20")
    signal = read(
        opened(path, mask=regions(path, CIRCLE + hole + "image; box(100,20,5,3,0)\n")).field.signal
    )
    expected = ~np.isfinite(SIGNAL) | ((APART < 60) & (APART > 20))
    expected[18:21, 97:102] = True
    assert np.count_nonzero(np.isnan(signal) != expected) <= 4


@pytest.mark.parametrize("coarser", [False, True])
def test_a_fits_mask_may_have_pixels_of_its_own(coarser, path):
    cards, chosen = header(), APART < 60
    if coarser:
        cards = header(SIZE // 3, CDELT1=3 * cards["CDELT1"], CDELT2=3 * cards["CDELT2"])
        chosen = chosen[1::3, 1::3].repeat(3, 0).repeat(3, 1)
    fits.writeto(
        mask := path.with_name("mask.fits"),
        chosen[1::3, 1::3] * 1 if coarser else chosen * 1,
        cards,
    )
    signal = read(opened(path, mask=mask).field.signal)
    np.testing.assert_array_equal(np.isnan(signal), chosen | ~np.isfinite(SIGNAL))


def test_within_cuts_every_plane_alike(path):
    found = opened(path, within=regions(path, CIRCLE))
    part, field = found.part, found.field
    assert field.signal.shape == field.weight.shape == part.shape and max(part.shape) <= 41
    np.testing.assert_array_equal(
        next(field.noise.planes(Box.whole(part.shape))), NOISE[0][part.slices]
    )
    assert (
        found.sky.coordinates.wcs.pixel_to_world(0, 0)
        .separation(WCS(header()).pixel_to_world(part.x0, part.y0))
        .arcsec
        < 1e-6
    )


def test_the_two_share_out_the_sources(path):
    chosen = regions(standard(path), CIRCLE)
    np.testing.assert_allclose(catalog_of(path, "--mask", chosen)["flux"], FLUXES[1:], rtol=0.01)
    np.testing.assert_allclose(catalog_of(path, "--within", chosen)["flux"], FLUXES[:1], rtol=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('icrs; circle(180,-58,60")', "covers no pixel"),
        ("image; point(5,5)", "none of them has an area"),
        ("not a region", "cannot use the regions"),
    ],
)
def test_regions_that_choose_nothing_are_refused(text, cause, path):
    with pytest.raises(AztecfiltError, match=cause):
        opened(path, within=regions(path, text + "\n"))


@pytest.mark.parametrize(
    "shape", ['circle(0,58,sixty")', "circle(0,58)", "circle(0,58,20p)", "panda(0,58,0,90,1,0,1,1)"]
)
def test_an_unreadable_shape_stops_with_its_line(shape, path):
    with pytest.raises(AztecfiltError, match=r"chosen\.reg, line 2"):
        opened(path, mask=regions(path, f"{CIRCLE}{shape}\n"))


@pytest.mark.parametrize(
    "text",
    [
        "image; box(20,30,5,3)",
        "physical; box(140,80,10,6)",
        "# INX0=7 INY0=9\nimage; box(13,21,5,3)",
    ],
)
def test_pixel_regions_may_count_from_another_image(text, path):
    standard(path, LTM1_1=0.5, LTM2_2=0.5, LTV1=-50, LTV2=-10)
    field = open_field(Reader(), str(path), Settings(mask=str(regions(path, text)))).field
    expected = ~np.isfinite(SIGNAL)
    expected[28:31, 17:22] = True
    np.testing.assert_array_equal(np.isnan(read(field.signal)), expected)


@pytest.mark.parametrize("good_is_one", [True, False])
def test_a_mask_that_takes_most_of_the_data_is_warned_of(good_is_one, path, caplog):
    good = APART < 60
    standard(path, np.where(good, SIGNAL, np.nan))
    fits.writeto(mask := path.with_name("mask.fits"), (good == good_is_one) * 1, header())
    open_field(Reader(), str(path), Settings(mask=str(mask)))
    assert ("removes 100%" in caplog.text and "--within" in caplog.text) == good_is_one
