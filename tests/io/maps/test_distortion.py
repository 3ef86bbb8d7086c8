"""Wide maps, across which the projection changes the beam."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import signal

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.products.filter_model import read_model
from aztecfilt.io.products.product import Product
from aztecfilt.model.images import Box
from tests.library.tools import nearest
from tests.library.varying import round_on_sky
from tests.support import command, plane, read_table, run

STEP = 0.1  # degrees


def wide(path, projection, shape, reference, unit="mJy/beam", correlated=False, seed=0, gap=12):
    """Points of 100 mJy along a diagonal, in a beam of 3.5 pixels at the reference."""
    cards = fits.Header({"BUNIT": unit, "BMAJ": 3.5 * STEP})
    for axis, name, pixel in zip("12", ("RA---", "DEC--"), reference, strict=True):
        cards.update(
            {f"CTYPE{axis}": name + projection, f"CRPIX{axis}": pixel, f"CDELT{axis}": STEP}
        )
    x, y = (np.linspace(25.3, length - 25.6, 8) for length in shape[::-1])
    random = np.random.default_rng(seed)
    image = 100 * round_on_sky(cards, shape, x, y, 3.5 * STEP) + 0.5 * random.normal(size=shape)
    if correlated:
        image += signal.fftconvolve(random.normal(size=shape), np.ones((9, 9)) / 20, "same")
    if unit == "mJy/pixel":
        latitude = np.radians(WCS(cards).all_pix2world(*np.indices(shape)[::-1], 0)[1])
        image *= np.cos(latitude) / (1.1331 * 3.5**2)
    image[shape[0] // 2 + 20 :, :gap] = np.nan
    fits.writeto(path, image, cards)
    return x, y


@pytest.mark.parametrize(
    ("projection", "shape", "reference", "unit"),
    [
        ("CAR", (600, 90), (45.0, 1.0), "mJy/beam"),
        ("CAR", (600, 90), (45.0, 600.0), "mJy/pixel"),
        ("TAN", (200, 200), (-100.0, -50.0), "mJy/beam"),
    ],
)
def test_points_keep_their_flux_and_stay_points(projection, shape, reference, unit, tmp_path):
    x, y = wide(tmp_path / "map.fits", projection, shape, reference, unit)
    catalog = run(tmp_path / "map.fits", tmp_path, "--threshold", 5)
    apart, found = nearest(catalog, x, y)
    assert len(catalog) == len(x) and apart.max() < 0.05 and not any(found["flags"] & 128)
    np.testing.assert_allclose(found["flux"], 100, rtol=0.015)
    assert "stretches" not in catalog.meta["log"]


@pytest.fixture(scope="module")
def northern(tmp_path_factory):
    folder = tmp_path_factory.mktemp("northern")
    wide(folder / "map.fits", "CAR", (600, 90), (45.0, 1.0), correlated=True)
    return folder, run(folder / "map.fits", folder, "--threshold", 5)


def test_the_denominator_is_the_response_to_the_local_template(northern):
    path = northern[0] / "calibrated.fits"
    _, map_filter = read_model(Product.open(Reader(), str(path), "calibrated"))
    linear, stored = map_filter.on(Box(0, 600, 0, 90)), plane(path, "DENOM")
    assert len(linear.parts) > 3 and linear.kernels.reach > 0
    # Inland, at the map's edge and beside its gap, at nodes and between them.
    places = zip(range(5, 600, 25), [45, 0, 12, 89] * 6, strict=True)
    observed = [place for place in places if stored[place]]
    assert len(observed) > 18
    for y, x in observed:
        impulse = np.zeros(stored.shape, np.float32)
        impulse[y, x] = 1
        assert linear.response(impulse)[y, x] == pytest.approx(stored[y, x], rel=1e-3)


def test_the_area_and_the_position_errors_are_those_on_the_sky(northern):
    catalog = northern[1]
    widths = np.where(np.arange(600) < 320, 90, 78)
    area = (widths * np.cos(np.radians(STEP * np.arange(600)))).sum() * STEP**2
    assert catalog.meta["AREA"] == pytest.approx(area, rel=0.005)
    # On the sky the beam is the same everywhere, and so is this.
    assert np.ptp(np.log(catalog["pos_err"] * catalog["snr"])) < 0.15


def test_counts_are_per_area_on_the_sky(northern, tmp_path):
    folder, catalog = northern
    command("counts", folder / "calibrated.fits", "--bins", "50,200", "-o", tmp_path / "n.fits")
    density = read_table(tmp_path / "n.fits")["cumulative"][0]
    # Sources are also counted from just beyond the edges, which is 2% of so narrow a map.
    assert 1.02 * density * catalog.meta["AREA"] == pytest.approx(8, rel=0.01)


def test_the_joint_area_of_two_bands_is_that_on_the_sky(tmp_path):
    maps = [tmp_path / "a.fits", tmp_path / "b.fits"]
    for seed, path in enumerate(maps):
        wide(path, "CAR", (600, 60), (30.0, 1.0), seed=seed, gap=0)
    command("multiband", *maps, "-o", tmp_path, "--no-plots")
    area = (60 * np.cos(np.radians(STEP * np.arange(600)))).sum() * STEP**2
    assert read_table(tmp_path / "catalog.fits").meta["AREA"] == pytest.approx(area, rel=0.005)


def test_photometry_uses_the_stored_templates(northern, tmp_path):
    folder, catalog = northern
    Table(catalog["ra", "dec"], meta={}).write(tmp_path / "list.csv")
    command(
        "photometry", folder / "calibrated.fits", tmp_path / "list.csv", "-o", tmp_path / "f.fits"
    )
    np.testing.assert_allclose(read_table(tmp_path / "f.fits")["flux"], catalog["flux"], rtol=0.005)
