"""What a reader does with a page, and sees of it."""

import io

import numpy as np
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

SCREEN = {"width": 1280, "height": 720}
UNSEARCHED = (217, 217, 217)  # the grey behind a map
_PIXELS = """
const canvas = arguments[0];
return [...canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data];
"""
_ROWS = """
const rows = [...document.querySelectorAll(arguments[0])];
return rows.map((row) => [...row.children].map((cell) => cell.textContent.trim()));
"""
_FITS = """
const pane = arguments[0];
const box = pane.getBoundingClientRect();
const isOnScreen = box.top >= 0 && box.bottom <= innerHeight && box.right <= innerWidth;
return isOnScreen && pane.scrollHeight <= pane.clientHeight && pane.scrollWidth <= pane.clientWidth;
"""


class Page:
    def __init__(self, browser):
        self.browser = browser

    def open(self, path):
        self.browser.get(path.as_uri())

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def find_all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return self.find(selector).text

    def rows(self, selector="#rows [data-entry]"):
        """The texts of each row's cells."""
        return self.browser.execute_script(_ROWS, selector)

    def wait_until(self, condition):
        WebDriverWait(self.browser, 20, poll_frequency=0.02).until(lambda _: condition())

    def actions(self):
        return ActionChains(self.browser, duration=0)

    def press(self, *keys):
        self.actions().send_keys(*keys).perform()

    def press_with(self, modifier, key):
        self.actions().key_down(modifier).send_keys(key).key_up(modifier).perform()

    def click(self, words):
        """The link or the button that says so."""
        self.browser.find_element(By.XPATH, f"(//a|//button)[contains(., '{words}')]").click()

    def follow(self, words):
        self.browser.find_element(By.PARTIAL_LINK_TEXT, words).click()

    def click_at(self, x, y):
        actions = self.actions()
        actions.w3c_actions.pointer_action.move_to_location(round(x), round(y)).click()
        actions.perform()

    def search(self, text):
        self.press("/", str(text), Keys.ENTER)

    def filter_by(self, words):
        self.browser.find_element(By.XPATH, f"//option[starts-with(., '{words}')]").click()

    def pasted(self):
        """What the clipboard holds."""
        self.press("/")
        self.press_with(Keys.CONTROL, "v")
        text = self.find("#search").get_property("value")
        self.press(Keys.ESCAPE)
        return text

    @property
    def chosen(self):
        """The id on the card."""
        heading = self.browser.execute_script("return document.getElementById('chosen').innerText")
        return int(heading.partition(":")[0])

    @property
    def shown(self):
        return int(self.text("#shown").split()[0])

    def fits(self, selector):
        """Whether it is all on the screen, with no need to scroll."""
        return self.browser.execute_script(_FITS, self.find(selector))

    def on_screen(self, x, y, shape):
        """Where a map's pixels are, from its image alone. That must have all the map's pixels."""
        box = self.find("#map img").rect
        return (
            box["x"] + box["width"] * (np.asarray(x) + 0.5) / shape[1],
            box["y"] + box["height"] * (1 - (np.asarray(y) + 0.5) / shape[0]),
        )

    def screenshot(self):
        """[y, x, (red, green, blue)]"""
        picture = Image.open(io.BytesIO(self.browser.get_screenshot_as_png()))
        return np.array(picture.convert("RGB"), int)

    def pixels(self, canvas):
        """[y, x, (red, green, blue, opacity)]"""
        values = self.browser.execute_script(_PIXELS, canvas)
        return np.reshape(values, (-1, canvas.get_property("width"), 4))
