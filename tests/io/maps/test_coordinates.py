"""Frames and projections whose positions or beams are easily got wrong."""

import erfa
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from aztecfilt.commands.publication import Publication
from tests.io.reading import as_read
from tests.io.sky import SIGNAL, SIZE, assert_true_sky, catalog_of, header, standard
from tests.library.tools import gaussian, nearest
from tests.support import command, read_table

X, Y = np.array([[35.2, 84.6, 60.0], [50.7, 45.1, 80.4]])


@pytest.fixture(autouse=True)
def only_the_skys_figure(monkeypatch):
    """The others have no coordinates."""
    draw = Publication.draw

    def draw_sky(files, target, figure):
        if target.name == "catalog.png":
            draw(files, target, figure)

    monkeypatch.setattr(Publication, "draw", draw_sky)


def points(path, fwhm_pixels, cards, **more):
    """Three sources of 100 mJy that are round in pixels, on unit noise."""
    image = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    image += sum(100 * gaussian(image.shape, x, y, fwhm_pixels) for x, y in zip(X, Y, strict=True))
    cards.update(BUNIT="mJy/beam", **{"BMAJ": fwhm_pixels * cards["CDELT2"], **more})
    fits.writeto(path, image, cards)
    return path


def found(path, *options):
    catalog = catalog_of(path, *options)
    distance, matched = nearest(catalog, X, Y)
    assert len(catalog) == 3 and distance.max() < 0.1
    np.testing.assert_allclose(matched["flux"], 100, rtol=0.02)
    return matched


@pytest.mark.parametrize("date", [{"MJD-OBS": 52000.0}, {"DATE-OBS": "2001-04-01"}])
def test_apparent_coordinates_are_converted(date, path):
    catalog = found(points(path, 4, header(RADESYS="GAPPT", **date)), "--plots")
    ra, dec = np.radians(WCS(header()).all_pix2world(X, Y, 0))
    true = erfa.atic13(ra + erfa.eo06a(erfa.DJM0, 52000), dec, erfa.DJM0, 52000)[:2]
    apart = SkyCoord(*true, unit="rad").separation(SkyCoord(catalog["ra"], catalog["dec"]))
    assert apart.arcsec.max() < 0.3 and "not made" not in catalog.meta["log"]


@pytest.mark.parametrize("frame", ["GAPPT", "TOPOCENT"])
def test_a_frame_that_cannot_be_converted_is_refused_by_name(frame, path):
    standard(path, cards=header(RADESYS=frame))
    assert frame in command("run", path, "-o", path.parent / "out", status=1).err


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("axes", [("RA---CAR", "DEC--CAR"), ("GLON-CAR", "GLAT-CAR")])
def test_a_cylindrical_map_runs_on_past_180_degrees(axes, sign, path):
    step, column = 0.01, 60 + sign * 18000
    cards = header(CTYPE1=axes[0], CTYPE2=axes[1], CRVAL1=10.0, CRVAL2=0.0, CRPIX1=column)
    cards.update(CDELT1=-step, CDELT2=step)
    catalog = found(points(path, 4, cards), "--plots")
    frame = "icrs" if axes[0].startswith("RA") else "galactic"
    true = SkyCoord(10 - step * (X + 1 - column), step * (Y - 59.5), unit="deg", frame=frame).icrs
    assert true.separation(SkyCoord(catalog["ra"], catalog["dec"])).deg.max() < 0.1 * step
    assert "not made" not in catalog.meta["log"] and (path.parent / "out/catalog.png").exists()

    listed, fluxes = path.with_name("list.csv"), path.with_name("fluxes.fits")
    Table({"ra": true.ra.deg, "dec": true.dec.deg}).write(listed)
    command("photometry", path.parent / "out/calibrated.fits", listed, "-o", fluxes)
    np.testing.assert_allclose(read_table(fluxes)["flux"], 100, rtol=0.02)


@pytest.mark.parametrize(("projection", "step"), [("SIN", 1.1), ("ZEA", 2.0), ("AIT", 3.0)])
@pytest.mark.slow
@pytest.mark.long
def test_pixels_off_the_sky_are_unobserved(projection, step, path):
    cards = header(CTYPE1=f"RA---{projection}", CTYPE2=f"DEC--{projection}", CRVAL2=0.0)
    cards.update(CDELT1=-step, CDELT2=step)
    image = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    # One source is in the middle, where every projection leaves it round, and one is off the sky.
    image += 100 * gaussian(image.shape, 59.5, 59.5, 4) + 500 * gaussian(image.shape, 4, 4, 4)
    cards.update(BUNIT="mJy/beam", BMAJ=4 * step)
    fits.writeto(path, image, cards)
    catalog = catalog_of(path, "--plots")
    assert len(catalog) == 1 and np.hypot(catalog["x"] - 59.5, catalog["y"] - 59.5) < 0.1
    assert catalog["flux"][0] == pytest.approx(100, rel=0.02)
    assert ("stretches the beam" in catalog.meta["log"]) == (projection != "SIN")
    assert np.isfinite(catalog["ra"]).all() and "not made" not in catalog.meta["log"]


@pytest.mark.parametrize("by_flag", [False, True])
def test_a_synthesis_beam_is_fixed_in_pixels_far_from_the_phase_centre(by_flag, path):
    cards = header(CTYPE1="RA---SIN", CTYPE2="DEC--SIN", CRPIX1=-2000.0, CDELT1=-0.02, CDELT2=0.02)
    catalog = found(points(path, 4, cards), *["--fwhm", "0.08deg"] * by_flag)
    assert not catalog["flags"].any() and "stretches" not in catalog.meta["log"]
    stretch = (1 - np.radians(2060 * 0.02) ** 2) ** -0.5
    assert catalog.meta["AREA"] == pytest.approx(SIZE**2 * 0.02**2 * stretch, rel=0.02)


@pytest.mark.parametrize("suffix", ["", "-SIP"])
def test_sip_applies_only_where_the_axes_ask_for_it(suffix, path):
    # A pure shift of two pixels, which the reference pixel undoes if it applies.
    cards = header(CTYPE1="RA---TAN" + suffix, CTYPE2="DEC--TAN" + suffix)
    cards.update(A_ORDER=2, B_ORDER=2, A_0_0=2.0, CRPIX1=60.5 + 2 * bool(suffix))
    catalog = as_read(standard(path, SIGNAL, cards=cards))
    assert_true_sky(catalog)
    assert ("SIP" in catalog.meta["log"].replace(str(path), "")) == (not suffix)
