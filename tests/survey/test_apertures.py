"""Sums in apertures, against skies whose flux within a radius is known in closed form."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

import aztecfilt
from tests.library.mosaics import small_sectors
from tests.library.tools import gaussian
from tests.support import command, plane, read_table, run

SHAPE = (200, 200)
FWHM = 4.0  # pixels
PIXEL = 2.0  # arcsec
RADIUS = 16.0  # pixels
STAR = (60.3, 70.6)
LONE = (140.4, 140.2)


def reduced(image, **options):
    usual = {"fwhm": FWHM * PIXEL, "pixel_size": PIXEL, "unit": "mJy/beam", "threads": 1}
    return aztecfilt.find_sources(image, **usual | options)


def measured(result, places, radius=RADIUS):
    x, y = np.transpose(places)
    table = Table({"x": x, "y": y})
    return aztecfilt.photometry(result, table, aperture=radius * PIXEL * u.arcsec, threads=1)


def white(seed=0):
    return np.random.default_rng(seed).normal(size=SHAPE)


def shell(x, y, flux):
    """A thin ring of 9 pixels' radius, which is nothing like a Gaussian."""
    rows, columns = np.indices(SHAPE)
    image = np.exp(-((np.hypot(columns - x, rows - y) - 9) ** 2) / (2 * 2.5**2))
    return image * flux * gaussian(SHAPE, *LONE, FWHM).sum() / image.sum()


@pytest.fixture(scope="module")
def field():
    """A star of 300 in a shell of 60, and a point of 100 with a neighbour of 200 in its disc."""
    image = 300 * gaussian(SHAPE, *STAR, FWHM) + shell(*STAR, 60)
    image += 100 * gaussian(SHAPE, *LONE, FWHM) + 200 * gaussian(SHAPE, 150, 143, FWHM)
    return image + white() + 40


@pytest.fixture(scope="module")
def result(field):
    return reduced(field)


def test_an_aperture_holds_the_shell_and_not_the_neighbour_or_the_background(result):
    star, lone = rows = measured(result, [STAR, LONE])
    assert star["flux"] == pytest.approx(300, abs=5)
    assert star["flux_aperture"] == pytest.approx(360, abs=3 * star["flux_aperture_err"])
    assert lone["flux_aperture"] == pytest.approx(100, abs=3 * lone["flux_aperture_err"])
    assert lone["flux_neighbours"] == pytest.approx(200, rel=0.02)
    assert rows["flux_aperture"].unit == "mJy"
    # White noise in a disc, and in a ring of 1.5 times its area, over the beam's area.
    expected = np.sqrt(np.pi * RADIUS**2 * (1 + 1 / 1.5)) / (1.1331 * FWHM**2)
    assert star["flux_aperture_err"] == pytest.approx(expected, rel=0.2)


def test_in_a_map_per_pixel_small_gaps_are_filled_and_large_ones_give_no_number(field):
    image = field.copy()
    image[np.random.default_rng(1).random(SHAPE) < 0.06] = np.nan
    image[:, 154:] = np.nan
    star, cut, off = measured(reduced(image, unit="mJy/pixel"), [STAR, (148, 60), (300, 20)])
    assert star["flux_aperture"] == pytest.approx(360 * 1.1331 * FWHM**2, rel=0.015)
    assert star["flags"] & 2
    assert np.isnan([cut["flux_aperture"], cut["flux_aperture_err"], off["flux_aperture"]]).all()
    assert np.isfinite(cut["flux"]) and cut["flags"] & 2


def test_errors_hold_under_correlated_noise_and_uneven_weights():
    k = np.hypot(np.fft.fftfreq(SHAPE[0])[:, None], np.fft.rfftfreq(SHAPE[1]))
    red = np.fft.irfft2(np.fft.rfft2(white(2)) * np.sqrt(1 + 30 / (1 + (k / 0.04) ** 2)))
    sigma = np.linspace(1, 2, SHAPE[1]) * np.ones(SHAPE)
    places = np.random.default_rng(3).uniform(15, 185, (200, 2))
    rows = measured(reduced(red * sigma, coverage=sigma**-2), places, radius=8)
    pulls = rows["flux_aperture"] / rows["flux_aperture_err"]
    assert abs(pulls.mean()) < 0.25
    for half in (places[:, 0] < 100, places[:, 0] >= 100):
        assert pulls[half].std() == pytest.approx(1, abs=0.2)


def test_the_command_draws_the_curves_and_refuses_a_radius_off_the_map(small_field, tmp_path):
    folder = small_field.parent
    read_table(folder / "catalog.fits")[:2]["x", "y"].write(tmp_path / "list.csv")
    arguments = ("photometry", folder, tmp_path / "list.csv", "-o", tmp_path / "fluxes.fits")
    assert "--aperture" in command(*arguments, "--aperture", "2deg", status=1).err
    outcome = command(*arguments, "--aperture", "0.5arcmin", "--plots")
    assert "negative ring" in outcome.err and "flux_aperture" in outcome.out
    assert fits.getval(tmp_path / "fluxes.fits", "S_APERT") == 30
    assert (tmp_path / "fluxes_growth.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.long
def test_a_real_map_has_no_envelopes_and_its_empty_apertures_scatter_as_they_say(
    real_data, tmp_path
):
    catalog = run(min(real_data.glob("pacs/*_1312_*")), tmp_path, "--threads", 1)
    assert len(catalog) > 50 and np.mean(catalog["flags"] & 2048 > 0) < 0.02
    y, x = np.nonzero(plane(tmp_path / "calibrated.fits", "FRACTION") > 0.1)
    some = np.random.default_rng(5).integers(len(x), size=200)
    rows = aztecfilt.photometry(tmp_path, Table({"x": x[some], "y": y[some]}), aperture=35)
    low, middle, high = np.percentile(
        rows["flux_aperture"] / rows["flux_aperture_err"], [16, 50, 84]
    )
    assert abs(middle) < 0.2 and (high - low) / 2 == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_an_aperture_across_the_seams_of_a_mosaic_is_whole():
    middle = (99.7, 99.2)
    image = 300 * gaussian(SHAPE, *middle, FWHM) + shell(*middle, 60) + white(4)
    with small_sectors(100):
        mosaic = reduced(image)
    assert mosaic.catalog.meta["NSECTORS"] == 4
    # Its ring reaches beyond the margin of any one sector.
    (row,) = measured(mosaic, [middle], radius=40)
    distance = np.hypot(*(np.indices(SHAPE)[::-1] - np.reshape(middle, (2, 1, 1))))
    ring = (distance > 50) & (distance < 70)
    plain = (image - image[ring].mean())[distance < 40].sum() / (1.1331 * FWHM**2)
    assert row["flux_aperture"] == pytest.approx(plain, abs=1.5)
    expected = np.sqrt(np.pi * 40**2 * (1 + 1 / 1.5)) / (1.1331 * FWHM**2)
    assert row["flux_aperture_err"] == pytest.approx(expected, rel=0.25)
