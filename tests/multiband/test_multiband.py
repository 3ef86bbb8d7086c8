"""Several bands, from the sum of their S/N to the command."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from aztecfilt.multiband.joint_snr import Covariances, independent_trials
from tests.coadding.test_coadd import SKY, write_map
from tests.io.products.test_validity import assert_valid
from tests.library import combining, consistency
from tests.library.real import positions
from tests.support import command, read_table

COVARIANCE = np.array([[1, 0.4, 0.3], [0.4, 1, 0.4], [0.3, 0.4, 1]])


def test_the_joint_snr_is_that_of_a_dense_fit_to_the_bands_that_are_present():
    snr, signal = np.array([[3.0, 2, 1], [3, 0, 1]]).T, np.array([1.0, 2, 0.5])
    joint = Covariances(COVARIANCE[None], np.zeros(2, int))
    found = joint.combine(snr, signal[None], np.ones((3, 2)), joint.classes)[0]
    for place, bands in enumerate(([0, 1, 2], [0, 2])):
        whiten = np.linalg.inv(np.linalg.cholesky(COVARIANCE[np.ix_(bands, bands)]))
        design = whiten @ signal[bands, None]
        flux = np.linalg.lstsq(design, whiten @ snr[bands, place])[0][0]
        assert found[place] == pytest.approx(flux * np.linalg.norm(design))


def test_independent_trials_add_up_and_repeated_ones_do_not():
    assert independent_trials(np.eye(3), np.eye(3)) == pytest.approx(3, abs=0.01)
    assert independent_trials(np.ones((3, 3)), COVARIANCE) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.long
def test_three_bands_with_a_shared_sky_reach_the_best_depth():
    figures = combining.multiband_figures(2, known_colours=True)
    assert figures["width"] == pytest.approx(1, abs=0.03)
    assert [figures["depth"], figures["stated_depth"]] == pytest.approx([1, 1], abs=0.05)
    assert [figures[f"pulls_{band}"] for band in "123"] == pytest.approx([1, 1, 1], abs=0.25)
    assert figures["complete"] > figures["best_band_complete"] + 0.1


@pytest.mark.slow
@pytest.mark.long
def test_false_probabilities_allow_for_the_trials():
    figures = combining.multiband_figures(1, known_colours=False, sources=10, sky=0)
    assert figures["false"] > 25
    assert figures["sum_of_false_prob"] == pytest.approx(figures["false"], rel=0.2)


def add_source(path, where, flux, fwhm):
    with fits.open(path, mode="update") as hdus:
        image = hdus["SIGNAL"]
        places = WCS(image.header).pixel_to_world(*np.indices(image.shape)[::-1])
        image.data += flux * 0.5 ** (2 * places.separation(where).arcsec / fwhm) ** 2


def test_the_sharp_band_splits_a_blend_and_a_band_that_lacks_a_source_gives_nan(tmp_path):
    sharp = write_map(tmp_path / "a.fits", 0, fwhm=9, pixel=2.5)
    wide = write_map(tmp_path / "b.fits", 1, fwhm=30, pixel=6, frame="galactic", CRPIX1=40.0)
    blended = SkyCoord(150, 2 - 15 / 3600, unit="deg")
    alone = WCS(fits.getheader(wide, 1)).pixel_to_world(4, 27)
    add_source(sharp, blended, 60, 9)
    add_source(wide, blended, 30, 30)
    add_source(wide, alone, 40, 30)

    outcome = command("multiband", sharp, wide, "--names", "a,b", "-o", tmp_path / "out")

    catalog = read_table(tmp_path / "out/catalog.fits")
    assert "warning" not in outcome.err and (catalog["snr"] > 5).sum() == 5
    assert " ".join(catalog.colnames[:8]) == "id name ra dec pos_err snr false_prob flags"
    places = SkyCoord(
        [SKY[0].ra, blended.ra, alone.icrs.ra], [SKY[0].dec, blended.dec, alone.icrs.dec]
    )
    found = catalog[places.match_to_catalog_sky(positions(catalog))[0]].filled(np.nan)
    np.testing.assert_allclose(found["flux_a"], [100, 60, np.nan], atol=1.5)
    assert (np.abs(found["flux_b"] - [100, 30, 40]) < 3.5 * found["flux_err_b"]).all()
    assert found["flux_err_b"][0] > 1.2 * found["flux_err_b"][2]
    assert list(Table.read(tmp_path / "out/catalog.fits", "BANDS")["band"]) == ["a", "b"]
    assert {"bands.png", "colours.png", "report.html", "a", "b"} < {
        p.name for p in (tmp_path / "out").iterdir()
    }
    band_page = (tmp_path / "out/a/report.html").read_text()
    assert ", band a</title>" in band_page and 'href="../report.html"' in band_page
    assert_valid([tmp_path / "out/catalog.fits"])


def test_no_source_is_a_result(tmp_path):
    paths = [write_map(tmp_path / f"{n}.fits", n, rms=1e3, fwhm=12 + 4 * n) for n in range(2)]
    outcome = command("multiband", *paths, "--threshold", 6, "-o", tmp_path / "out")
    assert "0 sources" in outcome.out and "warning" not in outcome.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--names", "a,b,c"), "3 values, but there are 2 maps"),
        (("--names", "a,../b"), "letters and digits"),
        (("--colours", "0,0"), "not all 0"),
    ],
)
def test_wrong_lists_are_named(options, words, tmp_path):
    paths = [write_map(tmp_path / f"{n}.fits", n) for n in range(2)]
    assert words in command("multiband", *paths, *options, "-o", tmp_path / "out", status=2).err


def pointed_apart(folder, arcsec, *options):
    paths = write_map(folder / "a.fits", 0), write_map(folder / "b.fits", 1, fwhm=16)
    fits.setval(paths[1], "CRPIX1", value=55 + arcsec / 3, ext=1)
    log = command("multiband", *paths, "--no-plots", "-q", *options, "-o", folder / "out").err
    return read_table(folder / "out/catalog.fits"), log


def test_a_pointing_offset_between_bands_is_removed_and_recorded(tmp_path):
    catalog, log = pointed_apart(tmp_path, 4.5)
    bright = catalog[catalog["snr"] > 5]
    assert not log and len(bright) == len(SKY)
    np.testing.assert_allclose(bright["flux_2"], bright["flux_1"], atol=2)
    bands = Table.read(tmp_path / "out/catalog.fits", "BANDS")
    assert np.hypot(bands["offset_east"], bands["offset_north"]) == pytest.approx([0, 4.5], abs=0.2)


@pytest.mark.parametrize(
    ("arcsec", "options", "words"), [(4.5, ["--no-align"], "lowers"), (45, [], "too large")]
)
def test_an_offset_that_stays_gives_a_warning(arcsec, options, words, tmp_path):
    log = pointed_apart(tmp_path, arcsec, *options)[1]
    assert f"band 2 lie {arcsec} arcsec from those of the sharper bands" in log and words in log


@pytest.mark.parametrize("seed", [2, 3])
def test_run_multiband_and_photometry_give_the_same_fluxes(seed, tmp_path):
    figures = consistency.three_commands(seed, tmp_path)
    assert figures["sources"] > 30 and figures["with_a_new_neighbour"] <= 2
    assert figures["multiband"] < 0.1 and figures["photometry"] < 0.1


def two_bands(folder, change):
    """The joint entry at an empty place of both maps, to which `change` adds a source."""
    paths = write_map(folder / "a.fits", 0), write_map(folder / "b.fits", 1, fwhm=20, pixel=5)
    place = SkyCoord(150.01, 1.975, unit="deg")
    change(*paths, place)
    command("multiband", *paths, "--no-plots", "-o", folder / "out")
    catalog = read_table(folder / "out/catalog.fits")
    (found,) = catalog[(positions(catalog).separation(place).arcsec < 40) & (catalog["snr"] > 5)]
    return found


def test_a_source_resolved_in_one_band_has_each_bands_own_total_size_and_flags(tmp_path):
    def change(sharp, wide, place):
        add_source(sharp, place, 50, 12)
        add_source(wide, place, 100, np.hypot(20, 30))

    found = two_bands(tmp_path, change)
    assert found["flux_total_1"] == pytest.approx(50, abs=3 * found["flux_total_err_1"])
    assert found["flux_total_2"] == pytest.approx(325, abs=3 * found["flux_total_err_2"])
    assert [found["size_major_2"], found["size_minor_2"]] == pytest.approx([30, 30], rel=0.03)
    assert [found[name] & 128 for name in ("flags_1", "flags_2", "flags")] == [0, 128, 128]


def test_a_core_that_is_blanked_in_one_band_keeps_its_flux(tmp_path):
    def change(sharp, wide, place):
        add_source(sharp, place, 3000, 12)
        add_source(wide, place, 40, 20)
        with fits.open(sharp, mode="update") as hdus:
            hdus["SIGNAL"].data[hdus["SIGNAL"].data > 400] = np.nan

    found = two_bands(tmp_path, change)
    assert found["flux_1"] == pytest.approx(3000, abs=3.5 * found["flux_err_1"])
    assert found["flux_err_1"] < 10 and found["flags_1"] & 2


@pytest.mark.parametrize(("cut", "cropped"), [(0, False), (1, False), (1, True)])
def test_the_wing_of_a_source_just_off_one_band_is_no_second_source(cut, cropped, tmp_path):
    paths = write_map(tmp_path / "a.fits", 0), write_map(tmp_path / "b.fits", 1, fwhm=20)
    wcs = WCS(fits.getheader(paths[0], 1))
    place = wcs.pixel_to_world(20, 50)
    for path, fwhm in zip(paths, (12, 20), strict=True):
        add_source(path, place, 300, fwhm)
    with fits.open(paths[cut], mode="update") as hdus:
        hdus["SIGNAL"].data[:, : (24, 26)[cut]] = np.nan
        for hdu in hdus[1:] if cropped else ():
            hdu.data = hdu.data[:, 26:]
        hdus["SIGNAL"].header["CRPIX1"] -= 26 * cropped

    command("multiband", *paths, "--no-plots", "-o", tmp_path / "out")

    catalog = read_table(tmp_path / "out/catalog.fits").filled(np.nan)
    (found,) = catalog[(positions(catalog).separation(place).arcsec < 40) & (catalog["snr"] > 5)]
    assert found[f"flux_{2 - cut}"] == pytest.approx(300, abs=1.5)
    assert np.isnan(found[f"flux_{1 + cut}"]) and found[f"flags_{1 + cut}"] == 32
