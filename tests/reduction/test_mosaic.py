"""Maps of several sectors, against the sources and the noise that were put into them."""

import tempfile

import numpy as np
import pytest
from astropy.io import fits

import aztecfilt
from aztecfilt.catalog.flags import Flag
from tests.library import seams
from tests.library.mosaics import (
    FWHM,
    PIXEL,
    POINT_ERROR,
    points,
    sky_grid,
    small_sectors,
    white,
    write_map,
)
from tests.library.tools import gaussian, nearest
from tests.support import plane, run

SHAPE = (240, 240)
SEAM = 119.5
ALONG = np.array([12, 30, 48, 66, 84, 102, 138, 156, 174, 192, 210, 228.0])
ACROSS = SEAM + np.array([0, 0.3, -0.3, 1, -1, 2.5, -2.5, 0, 6, -6, 0.05, -0.05])
# Points on the upright seam, at the corner, and as a pair with one on each side of the other seam.
X = np.r_[ACROSS, SEAM, 90.2, 90.6]
Y = np.r_[ALONG, SEAM, SEAM - 2.2, SEAM + 2.2]
FLUX = np.full(len(X), 10.0)
BRIGHT = (185.3, SEAM + 0.1, 2000.0)
WIDE = (40.4, SEAM - 0.1, 12.0)
WIDENING = 2.5


def found_in(signal, **options):
    return aztecfilt.find_sources(signal, fwhm=FWHM * PIXEL, wcs=sky_grid(signal.shape), **options)


@pytest.fixture(scope="module")
def seam_map():
    sky = points(SHAPE, X, Y, FLUX) + BRIGHT[2] * gaussian(SHAPE, *BRIGHT[:2], FWHM)
    return white(SHAPE, 1) + sky + WIDE[2] * gaussian(SHAPE, *WIDE[:2], WIDENING * FWHM)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="module")
def mosaic(seam_map, scratch):
    with small_sectors(120), pytest.MonkeyPatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(scratch))
        result = found_in(seam_map, threshold=5, threads=1)
    cores = [model.sector.core for model in result._findings.maps.calibrated.sectors]
    assert [(core.x0, core.y0) for core in cores] == [(0, 0), (120, 0), (0, 120), (120, 120)]
    return result


@pytest.fixture(scope="module")
def undivided(seam_map):
    return found_in(seam_map, threshold=5, threads=1)


def entries_near(catalog, x, y, radius):
    return catalog[np.hypot(catalog["x"] - x, catalog["y"] - y) < radius]


def test_points_on_seams_and_at_a_corner_are_listed_once_with_their_flux(mosaic):
    assert [len(entries_near(mosaic.catalog, *at, FWHM)) for at in np.c_[X, Y]] == [1] * len(X)
    assert len(mosaic.catalog) == len(X) + 2
    distance, found = nearest(mosaic.catalog, X, Y)
    pulls = (found["flux"] - FLUX) / found["flux_err"]
    assert distance.max() < 0.4
    assert abs(pulls.mean()) < 0.8 and np.abs(pulls).max() < 3
    np.testing.assert_allclose(found["flux_err"], POINT_ERROR, rtol=0.1)


def test_a_very_bright_source_on_a_seam_is_listed_once_and_leaves_nothing(mosaic):
    (entry,) = entries_near(mosaic.catalog, *BRIGHT[:2], 10 * FWHM)
    assert entry["flux"] == pytest.approx(BRIGHT[2], abs=3 * POINT_ERROR)
    assert np.abs(mosaic.residual[105:135, 170:200]).max() < 4


def test_a_resolved_source_on_a_seam_is_listed_once_with_its_total_flux(mosaic):
    (entry,) = entries_near(mosaic.catalog, *WIDE[:2], 10 * FWHM)
    assert entry["flags"] & Flag.RESOLVED
    assert entry["flux_total"] == pytest.approx(WIDE[2] * WIDENING**2, rel=0.08)


def test_the_catalog_is_that_of_the_same_map_as_one_sector(mosaic, undivided):
    expected = undivided.catalog
    distance, found = nearest(mosaic.catalog, expected["x"], expected["y"])
    assert len(mosaic.catalog) == len(expected) and distance.max() < 0.1
    apart = np.abs(found["flux_total"] - expected["flux_total"]) / expected["flux_total_err"]
    assert apart.max() < 0.5
    np.testing.assert_array_equal(found["flags"], expected["flags"])


def test_no_row_or_column_of_the_maps_shows_a_seam(mosaic, undivided):
    difference = np.abs(mosaic.residual - undivided.residual)
    for axis in (0, 1):
        # The median, since a noise peak at the threshold may be subtracted in only one of them.
        assert np.median(difference, axis).max() < 0.1
    np.testing.assert_allclose(mosaic.coverage, undivided.coverage, rtol=0.15)


def test_photometry_on_seams_needs_none_of_the_files_that_the_search_used(mosaic, scratch):
    assert not list(scratch.iterdir())
    table = aztecfilt.photometry(mosaic, mosaic.wcs.pixel_to_world(X, Y), threads=1, align=False)
    pulls = (table["flux"] - FLUX) / table["flux_err"]
    assert len(table) == len(X)
    assert abs(pulls.mean()) < 0.8 and np.abs(pulls).max() < 3
    np.testing.assert_allclose(table["flux_err"], POINT_ERROR, rtol=0.1)


@pytest.fixture(scope="module")
def half_striped(tmp_path_factory):
    """The products of a map whose right half has an offset in each row, and twice the noise."""
    folder = tmp_path_factory.mktemp("striped")
    signal = white((200, 400), 2)
    signal[:, 200:] = 2 * signal[:, 200:] + 2 * white((200, 1), 3)
    weight = np.broadcast_to(np.repeat([1, 0.25], 200), signal.shape)
    with small_sectors(200):
        run(write_map(folder / "map.fits", signal, weight), folder, "--threads", 1)
    return folder


def test_halves_of_different_noise_each_have_true_errors_and_the_depth_of_each_alone(half_striped):
    snr, signal = (plane(half_striped / "calibrated.fits", name) for name in ("SNR", "SIGNAL"))
    given = plane(half_striped / "map.fits", "SIGNAL")
    for half in (np.s_[:, :200], np.s_[:, 200:]):
        assert snr[half].std() == pytest.approx(1, abs=0.06)
        # The stripes, if they were left in, would double it.
        assert signal[half].std() == pytest.approx(found_in(given[half]).signal.std(), rel=0.1)


def test_each_half_has_its_own_stored_spectrum(half_striped):
    with fits.open(half_striped / "psd.fits") as hdus:
        assert "ANISOTROPY_1" in hdus and "ANISOTROPY_0" not in hdus


def test_a_row_of_very_bright_sources_hides_none_of_the_fainter_ones(monkeypatch):
    monkeypatch.setattr(seams, "SIDE", 420)
    monkeypatch.setattr(seams, "SEAM", 209.5)
    with small_sectors(210):
        rows = seams.on_seams(0)
    assert set(rows["kind"]) == set(seams.KINDS) and (rows["entries"] == 1).all()
    assert np.abs(rows["pull"]).max() < 4 and rows["pull"].std() == pytest.approx(1, abs=0.35)
