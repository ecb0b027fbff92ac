"""The page as Chromium draws it."""

import io
import shutil
import time

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver

import claire_py
from tests.scenes import picture, tissue
from tests.support import rigid

pytestmark = pytest.mark.skipif(not shutil.which("chromedriver"), reason="chromedriver is absent")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """On the subject's right the fixed image has other tissue, and is brighter."""

    def half_foreign(points, seed):
        return np.where(points[..., 0] > 4, 40 + tissue(points, 5), tissue(points))

    folder, options = tmp_path_factory.mktemp("page"), webdriver.ChromeOptions()
    fixed, moving = picture(move=rigid(), scene=half_foreign), picture(scene=tissue)
    claire_py.register(fixed, moving, stages="global,rigid", output=folder)
    options.binary_location = shutil.which("chromium") or ""
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1100,900"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        driver.get((folder / "report.html").as_uri())
        yield driver


def choose(browser, *switches):
    """Click them; return the planes on view."""
    for switch in switches:
        browser.find_element("id", switch).click()
    return browser.execute_script(
        "return [...document.querySelectorAll('.plane')].filter(p => p.checkVisibility())"
    )


def pixels(plane):
    return np.asarray(Image.open(io.BytesIO(plane.screenshot_as_png)).convert("RGB"), float)


def halves(image):
    return image[:, : image.shape[1] * 2 // 5], image[:, image.shape[1] * 2 // 3 :]


def test_it_opens_flickering_between_fixed_and_warped(browser):
    assert browser.find_element("id", "show-flicker").get_dom_attribute("checked")
    stills = [pixels(choose(browser, "over-none", f"show-{n}")[0]) for n in ("fixed", "after")]
    assert np.abs(stills[0] - stills[1]).mean() > 10
    plane, seen, end = choose(browser, "show-flicker")[0], set(), time.monotonic() + 30
    while len(seen) < 2 and time.monotonic() < end:
        now = pixels(plane)
        seen |= {i for i, still in enumerate(stills) if np.abs(now - still).mean() < 1}
    assert seen == {0, 1} and not browser.get_log("browser")


def test_arrow_keys_step_through_the_slices(browser):
    choose(browser, "show-fixed", "over-none", "slice-0")
    seen = []
    for _ in range(5):
        planes = choose(browser)
        assert len(planes) == 3
        seen.append(pixels(planes[0]))
        browser.switch_to.active_element.send_keys(webdriver.Keys.ARROW_RIGHT)
    assert all(np.abs(a - b).mean() > 5 for i, a in enumerate(seen) for b in seen[:i])


def test_the_letter_r_stands_on_the_subjects_right(browser):
    for plane in choose(browser, "show-fixed", "over-none", "slice-2")[:2]:
        places = {mark.text: mark.rect["x"] for mark in plane.find_elements("tag name", "b")}
        left, right = halves(pixels(plane))
        assert places["R"] > places["L"] + 100 and right.mean() > left.mean() + 30


def test_the_map_shows_where_the_images_agree(browser):
    for overlay in ("over-final", "over-posed"):
        image = pixels(choose(browser, "show-fixed", overlay, "slice-2")[0])
        left, right = halves(image[..., 2] - image[..., 0])
        assert np.mean(left > 20) > 0.6 > 0.15 > np.mean(right > 20)
        assert np.mean(right < -20) > 0.3 > 0.1 > np.mean(left < -20)
