"""One band's report in a browser. Its catalogs are made up, so that they hold every case."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from selenium.webdriver import Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.products.catalog_file import catalog_table
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.map_run import MapRun
from aztecfilt.report import viewer
from aztecfilt.report.pages import Contents, field_report
from tests.io.sky import SIZE, WEIGHT, header, noise, standard
from tests.report.browsing import UNSEARCHED

SHAPE = (SIZE, SIZE)
COUNT = 40
SECURE = 30  # the first so many
RESOLVED_ID = 5
RIDGE_ID = 7
MARKUP = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def listed(tmp_path_factory, workspace):
    """A southern map whose weights are wrong in its shallow parts, so that it is rescaled."""
    path = tmp_path_factory.mktemp("south") / "map.fits"
    excess = np.where(WEIGHT > 0, WEIGHT / WEIGHT.max(), 1) ** -0.4
    signal, *realizations = (noise(seed) * excess for seed in range(13))
    standard(path, signal, realizations=np.array(realizations), cards=header(CRVAL2=-0.5))
    return MapRun.open(Reader(), str(path), Settings(threshold=2.5), workspace).listed


def made_up(listed, count):
    """Every second entry lies only a pixel from the one before it, and all but one are blended."""
    generator = np.random.default_rng(0)
    x, y = generator.uniform(8, SIZE - 8, (2, count))
    x[1::2] = x[::2] + 1
    y[1::2] = y[::2]
    ids = np.arange(1, count + 1)
    flux = np.linspace(30, 4, count)
    size = np.full(count, np.nan, listed.catalog.size.dtype)
    size["total"] = np.where(ids == RESOLVED_ID, 227.3, flux)
    size["total_error"] = np.where(ids == RESOLVED_ID, 31, 1.2)
    for name, value in (("major", 20), ("minor", 10), ("angle", 30)):
        size[name][ids == RESOLVED_ID] = value
    flags = np.where(ids == 2, 0, Flag.BLENDED)
    flags[ids == RESOLVED_ID] |= Flag.RESOLVED | Flag.POOR_FIT
    flags[ids == RIDGE_ID] |= Flag.ON_RIDGE
    ones = np.ones(count)
    return replace(
        listed.catalog,
        x=x,
        y=y,
        position_error=0.2 * ones,
        match_radius=0.5 * ones,
        amplitude=flux,
        amplitude_error=1.2 * ones,
        size=size,
        coverage=ones,
        flags=flags,
        false_probability=np.where(ids <= SECURE, 1e-5, 0.3),
    )


def write_report(path, listed, count, warnings=(), calibration=None, min_coverage=0.1, **cards):
    """Returns its table."""
    maps = listed.maps
    catalog = made_up(listed, count)
    table = catalog_table(catalog, maps.calibrated.filter, maps.sky)
    shown = viewer.of_one_band(maps.calibrated, catalog, maps.sky, min_coverage)
    contents = Contents(listed.listing.values | cards, table, shown, warnings, {}, MARKUP, None, "")
    path.write_bytes(field_report(contents, calibration or maps.calibrated.verdict, listed.depths))
    return table


@pytest.fixture
def table(listed, page, tmp_path):
    """Of the report that is open."""
    written = write_report(tmp_path / "report.html", listed, COUNT)
    page.open(tmp_path / "report.html")
    return written


def test_a_click_on_the_centre_of_each_mark_chooses_it(page, table):
    places = np.transpose(page.on_screen(table["x"], table["y"], SHAPE))
    # Neighbours are not clicked in turn, which would be a double click.
    for row in [*range(1, COUNT, 2), *range(0, COUNT, 2)]:
        page.click_at(*places[row])
        assert page.chosen == row + 1
    assert page.rows("#rows [aria-selected=true]")[0][1] == table["name"][row]
    assert page.fits("#rows [aria-selected=true]")


def test_a_click_beside_a_mark_chooses_it_unless_it_is_filtered_out(page, table):
    x, y = page.on_screen(table["x"][-1], table["y"][-1], SHAPE)
    page.click_at(x + 8, y)
    assert page.chosen == COUNT
    page.press("s")
    page.click_at(x, y)
    assert page.chosen <= SECURE


def test_the_map_zooms_and_pans_and_its_marks_follow(page, table):
    def image():
        return page.find("#map img").rect

    whole = image()
    origin = ScrollOrigin.from_element(page.find("#map"))
    page.actions().scroll_from_origin(origin, 0, -200).perform()
    page.wait_until(lambda: image()["width"] > 1.5 * whole["width"])
    before = image()
    page.actions().drag_and_drop_by_offset(page.find("#map"), 60, 0).perform()
    assert image()["x"] > before["x"] + 50
    page.click("Whole map")
    assert image() == pytest.approx(whole, abs=1)

    page.press(Keys.DOWN, Keys.DOWN, "z", "+")
    assert image()["width"] > 1.9 * whole["width"]
    x, y = page.on_screen(table["x"], table["y"], SHAPE)
    page.click_at(x[3], y[3])
    assert page.chosen == 4
    ring_y, ring_x = np.nonzero((page.screenshot() == (0, 166, 81)).all(axis=-1))
    assert (ring_x.min() + ring_x.max()) / 2 == pytest.approx(x[3], abs=2)
    assert (ring_y.min() + ring_y.max()) / 2 == pytest.approx(y[3], abs=2)


def test_the_card_has_every_number_and_a_resolved_sources_total(page, table):
    page.find_all("#rows [data-entry]")[RESOLVED_ID - 1].click()
    assert page.rows()[RESOLVED_ID - 1][3:] == ["227 ± 31", "resolved"]
    assert page.rows("#fluxes tr") == [
        ["Flux", "227 ± 31 mJy", "total; size 20″ × 10″; as a point 27.3 ± 1.2"]
    ]
    assert "Resolved: it is wider than the beam" in page.text("#flags")
    page.find("summary").click()
    row = table[RESOLVED_ID - 1]
    known = [name for name in table.colnames if str(row[name]) != "nan"]
    numbers = dict(page.rows("#numbers div"))
    assert list(numbers) == known
    assert numbers["flux_total"] == "227.3 mJy"
    assert page.fits("#card-pane")


def test_the_table_is_searched_filtered_and_sorted(page, table):
    def ids():
        return [int(row[0]) for row in page.rows()]

    page.find("#secure").click()
    assert page.shown == SECURE
    page.find("#secure").click()
    page.find("#search").send_keys(table["name"][35].lower().replace("-", "−"))
    assert ids() == [36]
    assert "30% chance of being noise" in page.text("#standing")
    page.search(3)
    assert ids() == [3]
    page.search("nothing")
    assert ids() == []
    assert page.text("#card-pane").startswith("No source matches")

    page.press(Keys.ESCAPE)
    page.filter_by("Only: on a ridge")
    assert ids() == [RIDGE_ID]
    page.filter_by("No flag but blended")
    assert page.shown == COUNT - 2
    page.filter_by("Without: blended")
    assert ids() == [2]
    page.filter_by("Any")
    page.click("Flux")
    assert ids()[:2] == [COUNT, COUNT - 1]
    page.click("Flux")
    assert ids()[:2] == [RESOLVED_ID, 1]


def test_flags_are_explained_and_blended_stays_out_of_the_table(page, table):
    assert [row[-1] for row in page.rows()[:8] if row[-1]] == ["resolved", "on a ridge"]
    assert page.text("#flags").startswith("Blended: another source")
    page.click("Flags")
    page.press("257")
    assert page.text("#flag-sum") == "257 = 1 (blended) + 256 (on a ridge)"
    assert "scan stripe" in page.rows("#flag-guide .included")[1][2]
    page.press("0000")
    assert "no sum" in page.text("#flag-sum")


def test_a_position_is_copied_with_its_sign(page, table):
    row = table[0]
    page.actions().double_click(page.find_all(".coordinate")[1]).perform()
    page.press_with(Keys.CONTROL, "c")
    assert page.pasted() == f"{row['dec']:.6f}"
    page.click("Copy")
    page.wait_until(lambda: "Copied" in page.text("#position"))
    assert page.pasted() == f"{row['ra']:.6f} {row['dec']:.6f}"
    # Between 0° and -1°, only the sign in front tells north from south.
    written = SkyCoord(page.rows("#position tr")[1][1], unit=(u.hourangle, u.deg))
    assert -1 < row["dec"] < 0
    assert written.separation(SkyCoord(row["ra"], row["dec"], unit="deg")).arcsec < 0.01


def test_a_few_keys_reach_everything(page, table):
    page.press(Keys.DOWN)
    assert page.chosen == 2
    page.press(Keys.END)
    assert page.chosen == COUNT
    page.press("s", Keys.END, Keys.UP)
    assert page.chosen == SECURE - 1
    page.press("/", str(RIDGE_ID), Keys.ENTER, "n", "f")
    assert page.text("#flag-sum").startswith("257 =")
    page.press(Keys.ESCAPE, "?")
    assert "Change the band" in page.text("#key-guide")
    page.press(Keys.ESCAPE)
    assert page.find("#numbers").is_displayed()
    page.press("z", "+")
    before = page.find("#map img").rect
    page.press_with(Keys.SHIFT, Keys.RIGHT)
    assert page.find("#map img").rect["x"] < before["x"]

    page.browser.refresh()
    page.press(Keys.TAB * 7)
    assert page.browser.switch_to.active_element == page.find("#rows")


def test_the_checks_are_those_after_the_rescaling(page, table, listed):
    assert np.nanmax(listed.maps.calibrated.verdict.width) > 1.3
    assert "now calibrated" in page.text("#verdict")
    page.click("Checks")
    assert re.search(r"0\.82 to 1\.22 is good\. .* after the rescaling", page.text("#checks"))
    rows = page.rows("#widths tr")[1:]
    assert len(rows) >= 4
    assert {judgement for _, _, judgement in rows} == {"good"}
    assert [float(width.split()[0]) for _, width, _ in rows[-4:]] == pytest.approx([1] * 4, abs=0.1)


def test_the_verdict_admits_a_failed_check(page, listed, tmp_path):
    verdict = listed.maps.calibrated.verdict
    wrong = replace(verdict, final_width=np.append(verdict.final_width[:-1], 1.6))
    write_report(tmp_path / "report.html", listed, COUNT, calibration=wrong)
    page.open(tmp_path / "report.html")
    assert "fail their check at 85% to 100% coverage" in page.text("#verdict")
    assert "calibrated" not in page.text("#verdict")
    assert page.rows("#widths tr")[-1][2] == "the errors are too small"


def test_the_map_leaves_out_what_was_not_searched(page, listed, tmp_path):
    write_report(tmp_path / "report.html", listed, 0, min_coverage=0.7)
    page.open(tmp_path / "report.html")
    rows = [55, 20]
    columns = [65, 12]
    assert (WEIGHT[rows, columns] / WEIGHT.max()).tolist() == pytest.approx([1, 0.4], abs=0.1)
    x, y = np.rint(page.on_screen(columns, rows, SHAPE)).astype(int)
    deep, shallow = map(tuple, page.screenshot()[y, x])
    assert deep != UNSEARCHED
    assert shallow == UNSEARCHED


def test_warnings_leave_room_for_the_panes_and_text_stays_text(page, listed, tmp_path):
    warnings = [f"{MARKUP} {'is a long warning ' * 12}"] * 9
    write_report(tmp_path / "report.html", listed, COUNT, warnings, OBJECT=MARKUP, INMAP=MARKUP)
    page.open(tmp_path / "report.html")
    assert page.browser.title == page.text("h1") == page.text("footer pre") == MARKUP
    assert "Read the 9 warnings" in page.text("#verdict")
    assert page.text("#warnings").startswith(f"Warning: {MARKUP}")
    assert not page.find_all("img[src=x]")
    assert all(map(page.fits, ("#map-pane", "#table-pane", "#card-pane")))


def test_a_page_with_no_sources_says_so_and_keeps_its_map(page, listed, tmp_path):
    write_report(tmp_path / "report.html", listed, 0)
    page.open(tmp_path / "report.html")
    page.find("#map").click()
    page.press(Keys.DOWN, Keys.END, Keys.RIGHT, "z", "c", "n", "s", "f", Keys.ESCAPE)
    assert "nothing stands above the threshold" in page.text("#verdict")
    assert page.text("#card-pane") == "The catalog is empty."
    assert page.find("#map img").is_displayed()


def test_each_of_20000_sources_can_be_reached(page, listed, tmp_path):
    table = write_report(tmp_path / "report.html", listed, 20_000)
    page.open(tmp_path / "report.html")
    assert page.shown == 20_000
    assert len(page.rows()) < 100
    origin = ScrollOrigin.from_element(page.find("#rows"))
    page.actions().scroll_from_origin(origin, 0, 10**6).perform()
    page.wait_until(lambda: page.rows()[-1][0] == "20000")
    page.find_all("#rows [data-entry]")[-1].click()
    assert page.text("#chosen") == f"20000: {table['name'][-1]}"
    assert "Only the first 1000" in page.text("#cutouts")

    page.search(12_345)
    page.press("z", "++", Keys.ESCAPE)
    assert page.chosen == 12_345
    assert page.fits("#rows [aria-selected=true]")
    page.click_at(*page.on_screen(table["x"][12_345], table["y"][12_345], SHAPE))
    assert page.chosen == 12_346
