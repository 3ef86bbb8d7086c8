"""Resolved sources, limits on the rest, and the check of the beam."""

import logging

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from regions import EllipseSkyRegion, Regions
from scipy.optimize import least_squares

from aztecfilt import AztecfiltError
from aztecfilt.io.products.mock_files import mock_sky
from tests.library import sizes
from tests.library.tools import analyse, gaussian, mock
from tests.support import command, run


def ellipse(shape, x, y, total, xx, xy, yy, beam_variance):
    dy, dx = np.indices(shape) - np.array([y, x])[:, None, None]
    xx, yy = xx + beam_variance, yy + beam_variance
    determinant = xx * yy - xy**2
    exponent = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / determinant
    return total * beam_variance / np.sqrt(determinant) * np.exp(-exponent / 2)


@pytest.mark.slow
@pytest.mark.long
def test_ellipses_under_red_noise_have_true_totals_sizes_and_errors():
    figures = sizes.size_figures(3)
    assert figures["one_entry"] == 1 and figures["resolved"] > 0.9
    assert abs(figures["total_pull_mean"]) < 0.3 and figures["size_error"] < 0.05
    widths = [figures[f"{name}_pull_width"] for name in ("total", "size", "angle")]
    assert widths == pytest.approx([1, 1, 1], abs=0.2)
    assert figures["points_resolved"] <= 0.03


@pytest.mark.slow
@pytest.mark.long
def test_the_limit_covers_sources_too_small_to_resolve():
    assert sizes.limit_coverage(2)["covered"] >= 0.95


def test_a_gaussian_on_uneven_coverage_matches_an_independent_fit():
    shape, variance, random = (90, 90), (5 / 2.3548) ** 2, np.random.default_rng(1)
    weight = random.uniform(0.5, 1.5, shape) * np.where(np.arange(90) < 46, 0.4, 1.5)
    truth = np.array([44.3, 45.6, 90, 14, 5, 7])
    data, *noise = random.normal(size=(41, *shape)) / np.sqrt(weight)
    data += ellipse(shape, *truth, variance)
    fit = least_squares(
        lambda p: ((ellipse(shape, *p, variance) - data) * np.sqrt(weight)).ravel(), truth
    )
    error = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[2, 2])
    field = mock(size=90, fwhm=15, beam="gaussian", realizations=0)

    (found,) = analyse(field, data, coverage=weight, noise=noise, zero_level=0, threshold=5).catalog

    assert found["flux_total"] == pytest.approx(fit.x[2], abs=0.25 * error)
    assert found["flux_total_err"] == pytest.approx(error, rel=0.1)
    axes = 3 * 2.3548 * np.sqrt(np.linalg.eigvalsh(fit.x[[[3, 4], [4, 5]]]))
    assert [found["size_minor"], found["size_major"]] == pytest.approx(axes, rel=0.02)


@pytest.mark.slow
@pytest.mark.long
def test_a_faint_point_beside_a_bright_wide_source_is_found():
    results = [sizes.companion(seed) for seed in range(10)]
    assert sum(each["found"] for each in results) >= 9
    assert not any(each["extra"] for each in results)


def test_a_ring_is_flagged_and_gives_no_confident_point():
    field = mock(size=160, fwhm=12, beam="gaussian", coverage="uniform", sources=0, realizations=4)
    ring = 150 * (gaussian((160, 160), 80, 80, 9) - 1.2 * gaussian((160, 160), 80, 80, 6))
    catalog = analyse(field, field.signal + ring, threshold=5).catalog
    assert len(catalog) and (catalog["flags"] & 8).all()


@pytest.mark.parametrize("fwhm", [7, 25])
def test_the_fitted_beam_is_the_true_one(fwhm):
    assert sizes.fitted_width(0, fwhm) == pytest.approx(1, abs=0.03)


def test_an_empty_map_has_no_beam_to_fit():
    field = mock(size=100, fwhm=12, sources=0, realizations=0)
    with pytest.raises(AztecfiltError, match="no isolated source"):
        analyse(field, kernel=None, fwhm="fit")


@pytest.mark.parametrize(("given", "warns"), [(12, False), (10.5, True), (13.5, True)])
def test_a_wrong_beam_is_reported_with_the_width_that_fits(given, warns, caplog):
    field = mock(size=200, fwhm=12, beam="gaussian", sources=12, min_flux=12, realizations=3)
    with caplog.at_level(logging.WARNING):
        catalog = analyse(field, kernel=None, fwhm=given).catalog
    assert ("--fwhm 1" in caplog.text) == warns
    assert catalog.meta["SRCMAJ"] == pytest.approx(12, rel=0.05)


def test_the_angle_and_the_region_lie_along_the_source_on_the_sky(tmp_path):
    field = mock(size=120, fwhm=12, beam="gaussian", coverage="uniform", sources=0, realizations=0)
    header = fits.Header(mock_sky(field).coordinates.cards | {"CROTA2": 25.0, "BUNIT": "mJy/beam"})
    signal = field.signal + ellipse((120, 120), 60, 60, 600, 12, 9, 12, (4 / 2.3548) ** 2)
    fits.writeto(tmp_path / "map.fits", signal, header)
    found = run(tmp_path / "map.fits", tmp_path, "--fwhm", 12)[0]
    command("findsources", tmp_path / "calibrated.fits", "-o", tmp_path / "sources.reg")

    middle, end = WCS(header).pixel_to_world([60, 61], [60, 61])
    assert found["size_pa"] == pytest.approx(middle.position_angle(end).deg % 180, abs=2)
    region = Regions.read(tmp_path / "sources.reg")[0]
    assert isinstance(region, EllipseSkyRegion)
    assert region.to_pixel(WCS(header)).angle.to_value("deg") % 180 == pytest.approx(45, abs=2)


def test_a_very_bright_source_that_fits_well_hides_no_neighbour():
    field = mock(
        size=160,
        fwhm=12,
        beam="gaussian",
        spectrum="white",
        coverage="uniform",
        sources=0,
        realizations=3,
    )
    x, y, flux = np.array([[80.2, 96, 80, 68], [80.4, 80, 96, 70], [15_000, 45, 15, 8]])
    catalog = analyse(field, field.signal + field.sky(x, y, flux), threshold=5).catalog
    np.testing.assert_allclose(catalog["flux"], flux, atol=2)
