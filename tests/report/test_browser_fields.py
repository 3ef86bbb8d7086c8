"""The pages of whole runs in a browser: a field of five bands, and a batch's index."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from selenium.webdriver import Keys

import aztecfilt
from aztecfilt.commands.multiband import join
from aztecfilt.commands.publication import Context, Publication
from aztecfilt.io.measurements import as_limit, with_error
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace
from tests.io.sky import SIZE, WEIGHT, header, noise, sky_through, standard
from tests.report.browsing import UNSEARCHED
from tests.support import command, read_table

SCALES = {100: 1.0, 160: 0.6, 250: 0.1, 350: 0.05, 500: 0.0}
QUICKLY = ("--threshold", 8, "--sky", "none", "--threads", 1)
SHARP_BAND_ENDS = 68  # The first band has no columns beyond this, where two sources lie.


@pytest.fixture(scope="module", autouse=True)
def no_figures():
    """They are slow to draw, and only the pages are looked at."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Publication, "draw", lambda *arguments: None)
        yield


def write_band(folder, band, cards=None, name="Field"):
    fwhm = 10 if band == 100 else 11
    signal = SCALES.get(band, 1) * sky_through(header(), fwhm, fwhm) + noise(band)
    weight = WEIGHT * (np.arange(SIZE) < SHARP_BAND_ENDS) if band == 100 else WEIGHT
    more = {"BAND": str(band), "OBJECT": name, "BMAJ": fwhm / 3600}
    return standard(folder / f"{name}{band}.fits", signal, weight, None, cards, **more)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Of a folder with a field of five bands, and another of one."""
    maps = tmp_path_factory.mktemp("maps")
    for band in SCALES:
        write_band(maps, band)
    write_band(maps, 850, header(CRVAL2=20), "Other")
    folder = tmp_path_factory.mktemp("results")
    command("run", maps, *QUICKLY, "--no-align", "-o", folder)
    return folder


@pytest.fixture
def catalog(results, page, tmp_path):
    """Of the joint report, which is open, far from the other files."""
    shutil.copy(results / "Field/report.html", tmp_path / "alone.html")
    page.open(tmp_path / "alone.html")
    return read_table(results / "Field/catalog.fits").filled(np.nan)


def test_each_mark_opens_a_card_that_fits_and_has_each_bands_flux_or_limit(page, catalog):
    x, y = WCS(header()).all_world2pix(catalog["ra"], catalog["dec"], 0)
    assert len(catalog) == 5
    for row, *place in zip(catalog, *page.on_screen(x, y, (SIZE, SIZE)), strict=True):
        page.click_at(*place)
        assert page.chosen == row["id"]
        *detected, missed = (flux for _, flux, _ in page.rows("#fluxes tr")[1:])
        assert detected == [
            with_error(row[f"flux_total_{band}"], row[f"flux_total_err_{band}"]) + " mJy"
            for band in (160, 250, 350)
        ]
        assert missed == as_limit(row["flux_limit_500"]) + " mJy"
        assert all(map(page.fits, ("#map-pane", "#table-pane", "#card-pane")))


def test_the_joint_verdict_admits_a_bands_failed_check(page, results, tmp_path):
    out = shutil.copytree(results / "Field", tmp_path / "Field")
    with fits.open(out / "250/calibrated.fits", "update", checksum=True) as hdus:
        for name in ("WIDTH", "WIDTH_FINAL"):
            hdus["WIDTHS"].data[name] *= 2
    with Workspace(1) as workspace:
        join(Context(Settings(overwrite=True, threshold=8), workspace), ["160", "250"], out)
    page.open(out / "report.html")
    assert "fail their check in a part of the map at 250" in page.text("#verdict")


def test_the_map_covers_every_band_and_changes_band(page, catalog):
    uncovered = catalog[np.isnan(catalog["flux_100"])][0]
    pixel = WCS(header()).all_world2pix(uncovered["ra"], uncovered["dec"], 0)
    x, y = map(round, page.on_screen(*pixel, (SIZE, SIZE)))
    red, green, _ = page.screenshot()[y, x]
    assert red > green + 50
    page.find_all("#bands button")[1].click()
    assert page.screenshot()[y, x] == pytest.approx(UNSEARCHED, abs=2)
    assert page.text("#flux-heading") == "100 µm [mJy]"
    page.click_at(x, y)
    assert page.rows("#fluxes tr")[0] == ["100 µm", "--", "off the map"]
    page.press(Keys.LEFT, Keys.LEFT)
    assert page.text("#bands [aria-pressed=true]") == "500"
    assert all(row[3].startswith("< ") for row in page.rows())


def test_each_cutout_has_its_own_scale(page, catalog):
    assert catalog["flux_100"][0] > 15 * catalog["flux_350"][0]
    *detected, missed = (page.pixels(each) for each in page.find_all("#cutouts canvas"))
    assert len(detected) == 4
    for cutout in detected:
        assert cutout[15, 15, 1] < 30  # deep red has little green
        assert np.median(cutout[..., 1]) > 200
    assert missed[15, 15, 1] > 100


def test_the_spectrum_has_logarithmic_axes_and_shows_limits(page, catalog):
    circles = page.find_all("#spectrum circle")
    x, y = ([float(each.get_attribute(axis)) for each in circles] for axis in ("cx", "cy"))
    assert np.corrcoef(x, np.log(list(SCALES)[:4]))[0, 1] > 0.9999
    assert np.corrcoef(y, np.log(list(SCALES.values())[:4]))[0, 1] < -0.999
    assert len(page.find_all("#spectrum .limit")) == 1


def test_each_page_names_its_band_and_leads_down_and_up_again(page, results):
    page.open(results / "index.html")
    for link, title in (
        ("Other", "Other, 850 µm"),
        ("All fields", "Fields"),
        ("Field", "Field, 5 bands"),
        ("160 µm", "Field, 160 µm"),
        ("All bands", "Field, 5 bands"),
        ("All fields", "Fields"),
    ):
        page.follow(link)
        assert page.browser.title == page.text("h1") == title


def test_a_page_that_was_moved_into_its_bands_folder_leads_to_the_joint_one(
    page, results, tmp_path
):
    shutil.copy(results / "Field/report.html", tmp_path)
    shutil.copytree(results / "Other", tmp_path / "850")
    page.open(tmp_path / "850/report.html")
    page.follow("All bands")
    assert page.browser.title == "Field, 5 bands"


def test_the_pages_that_python_writes_lead_back_too(tmp_path):
    maps = tmp_path / "maps"
    maps.mkdir()
    # Pure noise is the quickest to search.
    for band, name, dec in ((250, "Field", 10), (350, "Field", 10), (850, "Other", 20)):
        cards = header(CRVAL2=dec)
        standard(maps / f"{band}.fits", noise(band), cards=cards, BAND=str(band), OBJECT=name)
    aztecfilt.run(maps, threshold=8, sky="none", threads=1).write(tmp_path / "out")
    for folder, way_back in (
        ("Other", '"../index.html">← All fields'),
        ("Field", '"../index.html">← All fields'),
        ("Field/250", '"../report.html">← All bands'),
    ):
        assert way_back in (tmp_path / "out" / folder / "report.html").read_text()


def test_the_index_shows_why_a_field_failed_and_sorts(page, tmp_path):
    write_band(tmp_path, 500)
    fits.PrimaryHDU().writeto(tmp_path / "<b>empty.fits")
    survey = tmp_path / "survey.toml"
    survey.write_text('[[field]]\nmap = "*.fits"\n')
    command("batch", survey, *QUICKLY, "-o", tmp_path / "out", status=1)
    page.open(tmp_path / "out/index.html")
    assert page.text(".note").startswith("1 good, 1 failed")
    assert "<b>empty.fits" in page.text(".failed .message")
    assert not page.find_all(".failed a, .failed b")
    for heading, first in (("Status", "failed"), ("Status", "ok"), ("Sources", "ok")):
        page.click(heading)
        assert page.rows("tbody tr")[0][1] == first
    page.find("tbody a").click()
    page.click("All fields")
    assert page.browser.title == "Fields"
