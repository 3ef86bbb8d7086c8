"""Errors of positions among blends, on skies that are drawn here and measured by the search."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import KDTree

from aztecfilt.catalog.blended_sky import COUNTED_SNR, SEARCHED_AREA, BlendedSky, Counts
from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.catalog.position_errors import blend_shift, matching_counts, shift_in
from aztecfilt.io.products.stored_tables import stated_fwhm
from aztecfilt.model.settings import Settings
from tests.library import mosaics
from tests.library.confused import DeepField
from tests.library.tools import gaussian
from tests.support import command, read_table, run
from tests.survey.test_confused_sky import galaxies

RAYLEIGH_95 = np.sqrt(-2 * np.log(0.05))


def offsets_from_galaxies(sky, x, y):
    """In arcsec, from the brightest within 0.75 FWHM."""
    true = np.c_[sky.x, sky.y]
    around = KDTree(true).query_ball_point(np.c_[x, y], 0.75 * sky.fwhm / sky.pixel)
    brightest = [max(each, key=sky.flux.__getitem__) for each in around]
    return np.hypot(*(np.c_[x, y] - true[brightest]).T) * sky.pixel


def assert_errors_hold(distance, error, radius):
    assert len(distance) > 100
    assert 0.8 < np.sqrt(np.mean((distance / error) ** 2) / 2) < 1.25
    assert 0.9 < np.mean(distance < radius) < 0.985


@pytest.fixture(scope="module")
def confused(workspace):
    sky = galaxies(170)
    seen = sky.observed(workspace)
    return sky, seen, make_catalog(seen, Settings(), workspace)


@pytest.fixture(scope="module")
def white_sky():
    """Under white noise, ρ is a Gaussian √2 times as wide as the beam, which is four cells."""
    return BlendedSky(gaussian((65, 65), 32, 32, 4 * np.sqrt(2)), 0.5)


def test_errors_hold_among_clustered_galaxies_where_the_fits_own_do_not(confused):
    sky, _, catalog = confused
    distance = offsets_from_galaxies(sky, catalog.x, catalog.y)
    assert_errors_hold(distance, catalog.position_error, catalog.match_radius)
    fitted = catalog.fitted
    rows = KDTree(np.c_[fitted["x"], fitted["y"]]).query(np.c_[catalog.x, catalog.y])[1]
    assert np.mean(distance < RAYLEIGH_95 * fitted["position_error"][rows]) < 0.85


def test_a_slight_change_of_the_entries_makes_a_slight_change_of_the_errors(confused):
    _, seen, catalog = confused
    changed = catalog.fitted.copy()
    changed["amplitude"] *= 1 + 1e-6
    first, second = (blend_shift(seen, rows) for rows in (catalog.fitted, changed))
    assert first.added.min() > 0
    np.testing.assert_allclose(first.added, second.added, rtol=2e-3)


def test_nothing_is_added_where_the_noise_model_has_ruled_out_a_sky(confused):
    _, seen, catalog = confused
    assert not blend_shift(replace(seen, sky_share=0.0), catalog.fitted).added.any()


def test_a_sparse_map_keeps_the_fits_errors(workspace):
    random = np.random.default_rng(3)
    x, y = random.uniform(10, 140, (2, 30))
    flux = random.uniform(8, 40, 30)
    seen = DeepField(x, y, flux, flux, 150, 18.0, 6.0, 2.0).observed(workspace)
    catalog = make_catalog(seen, Settings(), workspace)
    assert len(catalog.x) > 25
    assert np.isin(catalog.position_error, catalog.fitted["position_error"]).all()
    np.testing.assert_allclose(catalog.match_radius, RAYLEIGH_95 * catalog.position_error)


def test_lone_bright_galaxies_in_the_mock_have_condons_error(white_sky):
    """Condon 1997: the error per axis is FWHM / (S/N) / √(4 ln 2)."""
    assert white_sky.formal_error == pytest.approx((4 * np.log(2)) ** -0.5, rel=1e-3)
    # With so flat a slope, nearly all of them are far above the noise.
    counts = Counts(0.004, 0.1, 0.0)
    patches = [white_sky.patch(counts, seed, 10.0) for seed in range(6)]
    in_errors = np.hstack([each.distances * each.heights for each in patches])
    in_errors /= white_sky.formal_error
    assert np.nanmedian(in_errors) == pytest.approx(np.sqrt(2 * np.log(2)), rel=0.12)


def test_the_counts_are_those_of_the_galaxies_and_not_of_their_peaks(white_sky):
    true = white_sky.allowed(0.01, 2.0)
    peaks = np.hstack([white_sky.patch(true, seed, COUNTED_SNR).heights for seed in range(10, 16)])
    found = matching_counts(white_sky, peaks, 6 * SEARCHED_AREA)
    assert len(peaks) / (6 * SEARCHED_AREA) > 1.3 * true.density
    assert found.density == pytest.approx(true.density, rel=0.25)
    expected = shift_in(white_sky, true).at(np.array([5.0]))
    np.testing.assert_allclose(shift_in(white_sky, found).at(np.array([5.0])), expected, rtol=0.2)


@pytest.mark.slow
@pytest.mark.long
def test_errors_hold_on_a_mosaic(tmp_path):
    sky = galaxies(160, seed=1)
    path = mosaics.write_map(tmp_path / "map.fits", *sky.planes(), pixel=sky.pixel)
    with mosaics.small_sectors(100):
        catalog = run(path, tmp_path / "out", "--threads", 1)
    assert catalog.colnames[-1] == "match_radius" and catalog["match_radius"].unit == "arcsec"
    assert len(Table.read(tmp_path / "out/calibrated.fits", "SECTORS")) > 1
    distance = offsets_from_galaxies(sky, catalog["x"], catalog["y"])
    assert_errors_hold(distance, catalog["pos_err"], catalog["match_radius"])


@pytest.mark.slow
@pytest.mark.long
def test_errors_hold_for_two_bands_of_one_confused_sky(tmp_path):
    sky = galaxies(120, seed=2)
    colour = np.random.default_rng(0).lognormal(0, 0.3, len(sky.flux))
    # The same field on pixels that are 4/3 as wide.
    x, y = (np.array([sky.x, sky.y]) - 59.5) * 0.75 + 44.5
    red = replace(sky, x=x, y=y, flux=sky.flux * colour, size=90, fwhm=24.0, pixel=8.0, seed=9)
    paths = [
        mosaics.write_map(tmp_path / f"{number}.fits", *each.planes(), pixel=each.pixel)
        for number, each in enumerate((sky, red))
    ]
    command("multiband", *paths, "--no-plots", "--threads", 1, "-o", tmp_path / "out")
    catalog = read_table(tmp_path / "out/catalog.fits")
    places = mosaics.sky_grid((120, 120), 6.0).world_to_pixel_values(catalog["ra"], catalog["dec"])
    distance = offsets_from_galaxies(sky, *places)
    assert_errors_hold(distance, catalog["pos_err"], catalog["match_radius"])


def test_a_tables_beam_is_its_cards_before_that_of_its_errors():
    table = Table({"pos_err": [2.4, 1.2], "snr": [5.0, 10.0]})
    assert stated_fwhm(table, {"BEAMFWHM": 18.0}) == 18
    assert stated_fwhm(table, {}) == pytest.approx(20)
    assert stated_fwhm(table[:0], {}) is None
