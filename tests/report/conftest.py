import os
import shutil

import pytest
from selenium import webdriver

from tests.report.browsing import SCREEN, Page

OFFLINE = "gpu quic background-networking component-update sync"
# These would start a new process for each page, or draw the browser's own menus unseen.
COSTLY = (
    "BackForwardCache,ProactivelySwapBrowsingInstance,RenderDocument,"
    "SpareRendererForSitePerProcess,WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI"
)


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    flags = ["headless", "no-first-run", f"user-data-dir={tmp_path_factory.mktemp('browser')}"]
    flags += ["window-size=1400,1000", *(f"disable-{name}" for name in OFFLINE.split())]
    flags += [f"disable-features={COSTLY}", "disable-smooth-scrolling"]
    if os.geteuid() == 0:
        flags.append("no-sandbox")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        screen = {**SCREEN, "deviceScaleFactor": 1, "mobile": False}
        started.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        yield started


@pytest.fixture
def page(browser):
    """A test fails if a script did, or if the page asked for a file that is not there."""
    yield Page(browser)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
