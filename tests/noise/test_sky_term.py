"""Noise of two terms, against closed forms and a dense solve."""

import logging

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import linalg

from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.filtering.filtered_maps import snr_plane
from aztecfilt.io.maps.in_memory import ArrayRealizations
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.records import Field, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.reduction.calibration import calibrate
from aztecfilt.runtime.planes import read
from tests.io.sky import header, standard
from tests.library import sky
from tests.library.sky import FWHM, SkyField
from tests.library.tools import gaussian
from tests.support import command, plane, read_table, run


def stored(field, path, jackknives):
    noise = np.array([field.noise(n + 1) for n in range(jackknives)]) if jackknives else None
    return standard(
        path, field.signal, field.weight, noise, header(field.size), BMAJ=FWHM * 3 / 3600
    )


@pytest.mark.parametrize(
    ("kind", "coverage", "jackknives"),
    [
        ("confusion", "step", 0),
        ("cirrus", "step", 6),
        ("confusion", "smooth", 6),
        ("cirrus", "smooth", 0),
    ],
)
def test_each_half_is_as_deep_as_it_can_be_and_has_true_errors(kind, coverage, jackknives):
    figures = sky.by_half(SkyField(kind, coverage, size=360, seed=3), jackknives)
    for half in ("deep", "shallow"):
        assert figures[f"{half}_width"] == pytest.approx(1, abs=0.05)
        assert figures[f"{half}_scatter"] == pytest.approx(1, abs=0.1)
        assert figures[f"{half}_false"] <= 1


def test_sources_have_true_fluxes_and_positions_under_rough_weights():
    figures = sky.injected(SkyField("cirrus", "smooth", size=440, seed=1, scatter=0.2), 2)
    assert figures["found"] == 1 and figures["poor_fits"] < 0.05 and abs(figures["mean"]) < 0.3
    assert [figures["width"], figures["position_width"]] == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize("coverage", ["step", "smooth"])
def test_the_filter_agrees_with_a_dense_solve_of_the_two_terms(coverage, tmp_path):
    size = 56
    field = SkyField("confusion", coverage, size=size, scatter=0.1)
    steps = np.arange(size)
    # Any further, and denormal numbers slow the solve.
    along = 0.5 ** (2 * np.minimum(abs(steps - steps[:, None]), 4 * FWHM) ** 2 / FWHM**2)
    # White sky through a Gaussian is correlated as one √2 times as wide.
    covariance = np.kron(4 * along, along) + np.diag(1 / field.weight.ravel())
    inner = (steps > 7) & (steps < size - 8)
    inside, templates = np.outer(inner, inner).ravel(), np.kron(*[along[:, inner] ** 2] * 2)
    columns = np.column_stack([field.signal.ravel(), templates])
    whitened = linalg.solve_triangular(np.linalg.cholesky(covariance), columns, lower=True)
    depth = (whitened[:, 1:] ** 2).sum(axis=0)
    exact = whitened[:, 0] @ whitened[:, 1:] / depth

    k, width = np.linspace(0, 0.75, 400), FWHM / 2.35482
    power = 16 * np.pi * width**2 * np.exp(-((2 * np.pi * width * k) ** 2))
    deep = np.percentile(field.weight, 90)
    Table({"K": k / 3, "POWER": np.ones_like(k), "SKY_POWER": deep * power}).write(
        tmp_path / "psd.fits"
    )
    given = ["--psd", tmp_path / "psd.fits", "--zero-level", 0]
    command("filter", stored(field, tmp_path / "map.fits", 0), *given, "-o", tmp_path / "out.fits")
    signal, weight = (
        plane(tmp_path / "out.fits", n).ravel()[inside] for n in ("SIGNAL", "COVERAGE")
    )

    assert np.sqrt(np.mean((signal - exact) ** 2 * depth)) < 0.3
    assert np.median(np.sqrt(depth / weight)) == pytest.approx(1.01, abs=0.02)
    assert 0 < fits.getval(tmp_path / "out.fits", "DERR") < 1e-3

    point = 50 * gaussian((size, size), 29, 30, FWHM)
    fits.update(
        tmp_path / "map.fits", field.signal + point, fits.getheader(tmp_path / "map.fits", 1), 1
    )
    command("filter", tmp_path / "map.fits", *given, "-o", tmp_path / "more.fits")
    added = plane(tmp_path / "more.fits", "SIGNAL") - plane(tmp_path / "out.fits", "SIGNAL")
    assert added[30, 29] == pytest.approx(50, rel=1e-3)


def test_the_products_say_what_was_found_and_the_chain_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = SkyField("confusion", "smooth", size=240)
    field.signal[...] += 60 * gaussian(field.signal.shape, 50.3, 120, FWHM)
    catalog = run(stored(field, tmp_path / "map.fits", 10), tmp_path / "all", "--plots")
    cards, psd = fits.getheader("all/catalog.fits"), read_table("all/psd.fits")
    assert "warning" not in catalog.meta["log"] and cards["LIMITED"] == "sky"
    assert 0.6 < cards["SKYSHARE"] < 0.9 and "its sky" in (tmp_path / "all/report.html").read_text()
    # A sky of variance 4 has 4 times the area of |f|² at k = 0, over unit noise.
    expected = 16 * np.pi * (FWHM / 2.35482) ** 2 * np.percentile(field.weight, 90)
    assert np.interp(0.03 / 3, psd["K"], psd["SKY_POWER"]) == pytest.approx(
        0.9 * expected, rel=0.25
    )
    for line in (
        "psd map.fits -o psd.fits",
        "filter map.fits --psd psd.fits -o filtered.fits",
        "calibrate filtered.fits -o calibrated.fits",
        "findsources calibrated.fits -o catalog.fits",
    ):
        command(*line.split())
    assert read_table("catalog.fits").as_array().tobytes() == catalog.as_array().tobytes()


def reduction(field, noise, workspace, **settings):
    realizations = ArrayRealizations(noise, field.signal.shape) if noise else None
    beam, grid = GaussianBeam.given(FWHM, "FWHM"), PixelGrid.square(1)
    given = Field("signal", field.signal, field.weight, grid, realizations, beam)
    return Reduction(given, Settings(**settings), workspace)


@pytest.mark.parametrize("jackknives", [0, 3])
def test_with_no_sky_the_filter_is_the_papers(jackknives, workspace):
    field = SkyField("none", "smooth", size=240)
    noise = [field.noise(n + 1) for n in range(jackknives)]
    filtered = (reduction(field, noise, workspace, sky=each).filtered for each in ("auto", "none"))
    auto, none = (read(snr_plane(calibrate(each, Settings(), workspace))) for each in filtered)
    np.testing.assert_allclose(auto, none, atol=0.02)


@pytest.mark.parametrize(("kind", "factor"), [("none", 0.5), ("confusion", 0.5), ("confusion", 2)])
def test_wrongly_scaled_realizations_do_not_pass_for_sky(kind, factor, caplog, workspace):
    field = SkyField(kind, "smooth", size=200)
    stages = reduction(field, [factor * field.noise(n) for n in (1, 2, 3)], workspace)
    with caplog.at_level(logging.WARNING):
        assert stages.filter.noise.follows_weights == (kind == "none")
        # With no sky to fit, it is the catalog's residual that shows the scale.
        if kind == "none":
            make_catalog(calibrate(stages.filtered, Settings(), workspace), Settings(), workspace)
    assert "a jackknife is half" in caplog.text


def test_false_sources_along_a_step_in_the_weights_cannot_refuse_the_sky():
    figures = sky.by_half(SkyField("cirrus", "step"), 0)
    assert figures["shallow_scatter"] == pytest.approx(1, abs=0.1)
