"""The report in a real browser, opened as a lone file."""

import os
import shutil

import numpy as np
import pytest
from astropy.wcs import WCS
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from aztecfilt.commands.publication import Publication
from tests.io.sky import SIZE, header, noise, sky_through, standard
from tests.support import command, read_table

OFFLINE = "gpu quic background-networking component-update sync"
CUTOUT = """
const canvas = document.querySelectorAll("canvas")[arguments[0]];
return [...canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data];
"""


@pytest.fixture
def browser(tmp_path):
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["headless", "no-first-run", "window-size=1300,900", f"user-data-dir={tmp_path}/user"]
    flags += [f"disable-{name}" for name in OFFLINE.split()] + ["no-sandbox"] * (os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


def test_choosing_a_row_marks_its_source_and_shows_its_cutout(small_field, tmp_path, browser):
    command("run", small_field, "-o", tmp_path / "out")
    catalog = read_table(tmp_path / "out/catalog.fits")
    browser.get((tmp_path / "out/report.html").rename(tmp_path / "alone.html").as_uri())
    picture, table = browser.find_element(By.ID, "map"), browser.find_element(By.TAG_NAME, "table")
    assert picture.rect["x"] + picture.rect["width"] <= table.rect["x"]
    assert abs(picture.rect["y"] - table.rect["y"]) < 20

    def shown():
        place = browser.find_element(By.ID, "pointer").get_attribute("transform")
        x, y = map(float, place.split("(")[1].split(")")[0].split())
        row = np.argmin(np.hypot(catalog["x"] + 0.5 - x, 159.5 - catalog["y"] - y))
        assert catalog["name"][row] in browser.find_element(By.ID, "chosen").text
        return row, np.reshape(browser.execute_script(CUTOUT, 0), (31, 31, 4))

    browser.find_element(By.XPATH, "//th[starts-with(., 'flux')]").click()
    rows = table.find_elements(By.CSS_SELECTOR, "tbody tr")
    rows[-2].click()
    index, cutout = shown()
    assert index == np.argsort(catalog["flux"])[-2]
    assert cutout[15, 15, 0] > 100 > cutout[15, 15, 2] and np.median(cutout[..., 2]) > 200
    rows[-2].send_keys(Keys.ARROW_DOWN)
    assert shown()[0] == np.argmax(catalog["flux"]) and (shown()[1] != cutout).any()

    browser.find_elements(By.CSS_SELECTOR, "#map ellipse")[3].click()
    chosen = table.find_element(By.CSS_SELECTOR, "tr[aria-selected]").text
    assert shown()[0] == 3 and chosen.startswith("4 ")
    assert ("blended" in table.text) == (catalog["flags"] & 1).any()
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_a_source_of_five_bands_shows_its_fluxes_and_limits(tmp_path, browser, monkeypatch):
    scales = {100: 1.0, 160: 0.6, 250: 0.3, 350: 0.1, 500: 0.0}
    for seed, (band, scale) in enumerate(scales.items()):
        signal = scale * sky_through(header()) + noise(seed)
        standard(tmp_path / f"{band}.fits", signal, realizations=None, BAND=str(band))
    options = ("--threshold", 8, "--no-align", "-o", tmp_path / "out")
    # Only the joint report is looked at, so the figures are spared.
    monkeypatch.setattr(Publication, "draw", lambda *arguments: None)
    command("multiband", *(tmp_path / f"{band}.fits" for band in scales), *options)
    browser.get((tmp_path / "out/report.html").rename(tmp_path / "alone.html").as_uri())

    def points():
        circles = browser.find_elements(By.CSS_SELECTOR, "#spectrum circle")
        return np.array(
            [[float(c.get_attribute(axis)) for axis in ("cx", "cy")] for c in circles]
        ).T

    browser.find_elements(By.CSS_SELECTOR, "tbody tr")[1].click()
    x, y = points()
    assert len(browser.find_elements(By.CSS_SELECTOR, "#spectrum .limit")) == 1
    assert np.corrcoef(x, np.log(list(scales)[:4]))[0, 1] > 0.9999
    assert np.corrcoef(y, np.log(list(scales.values())[:4]))[0, 1] < -0.999
    assert len(browser.find_elements(By.TAG_NAME, "canvas")) == 5

    # Each line of the map runs where its label says.
    lines = [browser.find_elements(By.CSS_SELECTOR, f"#map {tag}") for tag in ("path", "text")]
    assert {label.text.split()[0] for label in lines[1]} == {"RA", "Dec"}
    for line, label in zip(*lines, strict=True):
        column, row = map(float, line.get_attribute("d").split("L")[-1].split())
        place = WCS(header()).pixel_to_world(column - 0.5, SIZE - 0.5 - row)
        name, value = label.text.rstrip("°").split()
        apart = getattr(place, name.lower()).deg - float(value)
        assert abs((apart + 180) % 360 - 180) < 2e-4
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
