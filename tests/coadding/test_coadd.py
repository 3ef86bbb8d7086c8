"""Repeat observations, from the sums to the command."""

import shutil

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from aztecfilt.coadding.alignment import compare
from aztecfilt.coadding.matching import Sightings
from aztecfilt.coadding.regridding import Regridding
from aztecfilt.coadding.weighted_mean import WeightedMean
from aztecfilt.model.images import Box
from aztecfilt.runtime.workspace import Workspace
from tests.io.products.test_validity import assert_valid
from tests.library import combining
from tests.library.real import positions
from tests.library.tools import gaussian
from tests.support import command, plane, run

SKY = SkyCoord(150.0 + np.array([0, 0.012, -0.015]), 2.0 + np.array([0, 0.013, -0.006]), unit="deg")


def write_map(
    path, seed, rms=1.0, pixel=3.0, fwhm=12.0, frame="icrs", gain=1.0, level=0.0, **cards
):
    """Three sources of 100 mJy, drawn from their separations on the sky."""
    side, middle = round(330 / pixel), SKY[0].transform_to(frame).spherical
    kinds = ("RA---TAN", "DEC--TAN") if frame == "icrs" else ("GLON-TAN", "GLAT-TAN")
    header = fits.Header({"BMAJ": fwhm / 3600, "BUNIT": "mJy/beam"})
    for n, kind, value, sign in zip("12", kinds, (middle.lon, middle.lat), (-1, 1), strict=True):
        header.update({f"CTYPE{n}": kind, f"CRVAL{n}": value.deg, f"CRPIX{n}": 55.0 * 3 / pixel})
        header[f"CDELT{n}"] = sign * pixel / 3600
    header.update(cards)
    places = WCS(header).pixel_to_world(*np.indices((side, side))[::-1])
    sky = sum(100 * 0.5 ** (2 * places.separation(each).arcsec / fwhm) ** 2 for each in SKY)
    image = gain * (sky + level + rms * np.random.default_rng(seed).normal(size=sky.shape))
    planes = [fits.ImageHDU(image, header, "SIGNAL"), fits.ImageHDU(image * 0 + 7, name="COVERAGE")]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(path)
    return path


@given(st.integers(2, 7), st.integers(0, 999))
def test_the_mean_is_the_weighted_one_and_jackknives_cancel_any_sky(count, seed):
    random, box = np.random.default_rng(seed), Box(0, 6, 0, 5)
    weights = random.lognormal(0, 1, (count, 6, 5)) * (random.random((count, 6, 5)) > 0.3)
    sky, noise = 100 * random.normal(size=(6, 5)), random.normal(size=weights.shape)
    stacks = [WeightedMean((6, 5), count, count - 1, Workspace(1)) for _ in range(2)]
    for number in range(count):
        for stack, own in zip(stacks, (sky, 0), strict=True):
            stack.add(number, box, own + noise[number], weights[number])
    total = weights.sum(axis=0)
    np.testing.assert_allclose(stacks[1].mean * total, (weights * noise).sum(axis=0), atol=1e-4)
    with_sky, without = (stack.whitened(0, box) for stack in stacks)
    np.testing.assert_allclose(with_sky, without, atol=2e-3)
    np.testing.assert_array_equal(np.isnan(without), (weights > 0).sum(axis=0) < 2)


def test_jackknives_of_unequal_maps_have_the_means_variance_and_are_independent():
    random, box = np.random.default_rng(0), Box(0, 200, 0, 200)
    stack = WeightedMean(box.shape, 5, 4, Workspace(1))
    for number, weight in enumerate([1.0, 1.5, 0.8, 2.0, 1.2]):
        stack.add(
            number, box, random.normal(size=box.shape) / weight**0.5, np.full(box.shape, weight)
        )
    covariance = np.cov([stack.whitened(n, box).ravel() for n in range(4)])
    np.testing.assert_allclose(covariance.diagonal(), 1, atol=0.03)
    np.testing.assert_allclose(covariance, np.eye(4), atol=0.3)


@pytest.mark.parametrize("zoom", [0.7, 1.0, 1.6])
def test_the_kernel_is_what_regridding_makes_of_a_source(zoom):
    matrix = zoom * np.array([[0.8, -0.6], [0.6, 0.8]])
    regrid = Regridding(lambda x, y: matrix @ [x - 20, y - 20] + 40.3, Box(0, 41, 0, 41), (81, 81))
    image = regrid.weighted(gaussian((81, 81), 40.3, 40.3, 3.5), np.ones((81, 81)))[0]
    kernel = regrid.kernel(gaussian((31, 31), 15, 15, 3.5), 20)
    assert (image * kernel).sum() / (kernel**2).sum() == pytest.approx(1, abs=0.003)


def test_one_bad_night_does_not_move_the_others():
    random, lists = np.random.default_rng(0), []
    places = random.uniform(0, 60, (12, 2))
    for offset, scale in [(0, 1)] * 4 + [(1.2, 0.6)]:
        seen = places + offset + random.normal(0, 0.03, places.shape)
        lists.append(Sightings(seen, scale * random.normal(20, 1, 12), np.full(12, 20.0), 1, 60**2))
    empty = Sightings(np.empty((0, 2)), np.empty(0), np.empty(0), 1, 60**2)
    result = compare([*lists, empty], one_band=True)
    assert list(result.is_significant) == [False] * 4 + [True, False]
    np.testing.assert_allclose(result.offset[4], 1.2, atol=0.03)
    np.testing.assert_allclose(result.scale, [1, 1, 1, 1, 0.6, np.nan], atol=0.04)


@pytest.mark.slow
@pytest.mark.long
def test_six_nights_reach_the_summed_depth_with_true_errors():
    figures = combining.coadd_figures(2)
    assert figures["flux_ratio"] == pytest.approx(1, abs=0.02)
    assert figures["error_ratio"] == pytest.approx(1, abs=0.08)
    assert figures["pull_width"] == pytest.approx(1, abs=0.2) and figures["pointing_left"] < 0.02


def test_maps_on_one_grid_are_weighted_by_their_noise_and_not_resampled(tmp_path):
    paths = [
        write_map(tmp_path / f"{n}.fits", n, rms, level=50 * n) for n, rms in enumerate([1, 2])
    ]
    command("coadd", *paths, "-o", tmp_path / "field.fits")
    inputs = Table.read(tmp_path / "field.fits", "INPUTS")
    assert list(inputs["weight"]) == pytest.approx([0.8, 0.2], abs=0.03)
    assert not inputs["resampled"].any() and (tmp_path / "field.png").exists()
    parts = zip(paths, inputs["weight"], inputs["zero_level"], strict=True)
    expected = sum(share * (plane(path, "SIGNAL") - level) for path, share, level in parts)
    np.testing.assert_allclose(plane(tmp_path / "field.fits", "SIGNAL"), expected, atol=1e-3)
    assert abs(np.median(expected)) < 0.1
    assert plane(tmp_path / "field.fits", "NOISE").std() == pytest.approx(0.8**0.5, rel=0.05)
    assert_valid([tmp_path / "field.fits"])


def test_frames_pixels_and_units_may_differ_and_a_bad_scale_stands_out(tmp_path):
    per_steradian = (1 * u.mJy / (1.1331 * 144 * u.arcsec**2)).to_value("MJy/sr")
    paths = [
        write_map(tmp_path / "a.fits", 0, pixel=4),
        write_map(tmp_path / "b.fits", 1, frame="galactic", gain=1e-3, BUNIT="Jy/beam"),
        write_map(tmp_path / "c.fits", 2, gain=per_steradian, BUNIT="MJy/sr", CRPIX1=80.5),
    ]
    assert "warning" not in command("coadd", *paths, "--no-plots", "-o", tmp_path / "f.fits").err
    catalog = run(tmp_path / "f.fits", tmp_path / "out")
    assert "warning" not in catalog.meta["log"] and (catalog["snr"] > 5).sum() == 3
    np.testing.assert_allclose(catalog["flux"][:3], 100, rtol=0.01)
    assert SKY.match_to_catalog_sky(positions(catalog))[1].arcsec.max() < 0.1

    dim = write_map(tmp_path / "d.fits", 3, gain=0.5)
    log = command("coadd", *paths, dim, "--no-plots", "--overwrite", "-o", tmp_path / "f.fits").err
    assert log.count("warning") == 1 and "d.fits have 0.50 times" in log


@pytest.mark.parametrize(
    ("second", "options", "words"),
    [
        ({"fwhm": 17}, (), "has a beam of 17"),
        ({"FILTER": "450"}, (), "is in the band 450"),
        ({"CRVAL1": 151.0}, (), "does not overlap"),
        ({"CRVAL1": 330.0}, (), "does not overlap"),
        ({"BUNIT": "K"}, (), "cannot be turned into"),
        ({"seed": 0, "gain": 1e-3, "BUNIT": "Jy/beam"}, (), "is the same map as"),
        ({}, ("--fwhm", 12) * 3, "3 times for 2 maps"),
        ({}, ("--pixel-size", 9), "too coarse"),
    ],
)
def test_maps_that_do_not_belong_together_are_refused(second, options, words, tmp_path):
    paths = (
        write_map(tmp_path / "a.fits", 0, FILTER="850"),
        write_map(tmp_path / "b.fits", **{"seed": 1} | second),
    )
    log = command(
        "coadd", *paths, *options, "-o", tmp_path / "f.fits", status=1 + bool(options)
    ).err
    assert words in log and set(tmp_path.iterdir()) == set(paths)


def test_a_batch_deepens_its_coadd_as_nights_arrive(tmp_path, monkeypatch):
    monkeypatch.setattr("aztecfilt.batch.state._SETTLE", 0)
    (tmp_path / "nights").mkdir()
    survey = tmp_path / "survey.toml"
    survey.write_text('[[field]]\nname = "deep"\nmap = "nights/*.fits"\ncoadd = true\n')
    depths = []
    for night in range(3):
        shutil.move(write_map(tmp_path / "new.fits", night), tmp_path / f"nights/{night}.fits")
        assert "1 run now" in command("batch", survey, "--no-plots", "-o", tmp_path / "out").out
        depths.append(fits.getval(tmp_path / "out/deep/catalog.fits", "DEPTH"))
    assert np.divide(depths[0], depths) ** 2 == pytest.approx([1, 2, 3], rel=0.15)
    assert "0 run now" in command("batch", survey, "--no-plots", "-o", tmp_path / "out").out


def test_an_elliptical_beam_stays_one_and_a_coadd_is_not_added_to_its_own_nights(tmp_path):
    paths = [
        write_map(tmp_path / f"{n}.fits", n, BMAJ=16 / 3600, BMIN=10 / 3600, BPA=30.0)
        for n in range(2)
    ]
    command("coadd", *paths, "--no-plots", "-o", tmp_path / "f.fits")
    for source, name in ((paths[0], "one.fits"), (tmp_path / "f.fits", "both.fits")):
        command("psf", source, "-o", tmp_path / name)
    for card in ("COVXX", "COVXY", "COVYY"):
        one, both = (
            fits.getval(tmp_path / name, card, "PSF") for name in ("one.fits", "both.fits")
        )
        assert both == pytest.approx(one, rel=0.01)
    log = command("coadd", tmp_path / "f.fits", paths[1], "-o", tmp_path / "g.fits", status=1).err
    assert "shares a map with" in log
