"""ACT's maps average the sky over their pixels. Other maps with such names do not."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import erf

from tests.io.reading import opened_with
from tests.io.sky import header
from tests.library.tools import gaussian

FWHM = 2.0  # pixels of 30″, as at 220 GHz
CAR = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL2": 0.0}


def on_pixels(arcsec, size, **cards):
    return header(size, **CAR, CDELT1=-arcsec / 3600, CDELT2=arcsec / 3600, **cards)


def pair(folder, name, planes=(3,), pixel=30, **cards):
    cards = on_pixels(pixel, 40, **cards)
    fits.writeto(folder / f"{name}_ivar.fits", np.full((40, 40), 4.0), cards)
    fits.writeto(folder / f"{name}_map.fits", np.ones((*planes, 40, 40)), cards)
    return folder / f"{name}_map.fits"


def amplitude_of_a_unit_point(template):
    edges = np.arange(len(template) + 1) - len(template) / 2
    scale = FWHM / np.sqrt(4 * np.log(2))
    profile = np.diff(erf(edges / scale)) * scale * np.sqrt(np.pi) / 2
    return (np.outer(profile, profile) * template).sum() / (template**2).sum()


@pytest.mark.parametrize("as_image", [False, True])
def test_a_published_beam_gets_the_pixel_window(as_image, tmp_path):
    beam = tmp_path / "beam.fits"
    fits.writeto(beam, gaussian((61, 61), 30, 30, 5 * FWHM), on_pixels(6, 61))
    options = ("--beam", beam) if as_image else ("--fwhm", 60)
    psf = opened_with(pair(tmp_path, "deep56"), *options)[1].psf
    assert amplitude_of_a_unit_point(psf.image) == pytest.approx(1, abs=0.006)
    assert psf.solid_angle == pytest.approx(1.1331 * 60**2, rel=0.003)


def test_a_star_on_the_maps_pixels_has_the_window_already(tmp_path):
    fits.writeto(tmp_path / "star.fits", gaussian((21, 21), 10, 10, 3), on_pixels(30, 21))
    psf = opened_with(pair(tmp_path, "act"), "--beam", tmp_path / "star.fits")[1].psf
    assert psf.image.max() == pytest.approx(1)


def test_a_plain_microkelvin_is_the_cmbs(tmp_path):
    source = pair(tmp_path, "x", (), TELESCOP="act", BUNIT="uK")
    unit = opened_with(source, "--frequency", "150GHz")[0].sky.unit
    assert unit.millijansky == pytest.approx(398.5e3, rel=0.001)  # per steradian


@pytest.mark.parametrize(
    ("name", "form", "unit"),
    [
        ("field", {"pixel": 20}, ""),
        ("compact", {}, ""),
        ("f150", {"TELESCOP": "SPT"}, ""),
        ("f150", {"BUNIT": "Jy/beam"}, "mJy"),
    ],
)
def test_another_projects_pair_gives_only_weights(name, form, unit, tmp_path):
    opened, reduction = opened_with(pair(tmp_path, name, (), **form), "--fwhm", 60)
    assert (opened.roles.layout.name, opened.sky.unit.flux_unit) == ("ivar", unit)
    assert opened.field.weight[:1, :1] == 4
    assert reduction.psf.image.max() == pytest.approx(1)
