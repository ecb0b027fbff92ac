"""The pages as Chromium draws them."""

import io
import shutil
import time

import numpy as np
import pytest
import tifffile
from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

import claire_py
from tests.scenes import SOLID, in_a_skull, organ, picture, section, tissue
from tests.support import rigid, saved

pytestmark = pytest.mark.skipif(not shutil.which("chromedriver"), reason="chromedriver is absent")


@pytest.fixture(scope="module")
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1100,900"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def halves_page(tmp_path_factory):
    """On the subject's right the fixed image has other tissue, and is brighter."""

    def half_foreign(points, seed):
        return np.where(points[..., 0] > 4, 40 + tissue(points, 5), tissue(points))

    folder = tmp_path_factory.mktemp("page")
    fixed, moving = picture(move=rigid(), scene=half_foreign), picture(scene=tissue)
    claire_py.register(fixed, moving, stages="global,rigid", output=folder)
    return folder


@pytest.fixture
def browser(chromium, halves_page):
    return opened(chromium, halves_page)


def opened(browser, folder):
    browser.get((folder / "report.html").as_uri())
    return browser


def choose(browser, *switches):
    """Click them; return the planes on view."""
    for switch in switches:
        browser.find_element("id", switch).click()
    return browser.find_elements("css selector", ".stack .plane:not([hidden])")


def pixels(plane):
    return np.asarray(Image.open(io.BytesIO(plane.screenshot_as_png)).convert("RGB"), float)


def halves(image):
    return image[:, : image.shape[1] * 2 // 5], image[:, image.shape[1] * 2 // 3 :]


def soon(condition):
    end = time.monotonic() + 30
    while not condition() and time.monotonic() < end:
        time.sleep(0.05)
    return condition()


def test_it_opens_on_the_anatomy_flickering_between_fixed_and_warped(browser):
    assert browser.find_element("id", "show-flicker").get_dom_attribute("checked")
    for stack in choose(browser):
        number, _, count = stack.find_element("tag name", "small").text.split()
        assert 0.2 < int(number) / int(count) < 0.8 and int(count) > 12
        assert np.mean(np.ptp(pixels(stack), axis=-1) > 10) < 0.02
    stills = [pixels(choose(browser, f"show-{n}")[0]) for n in ("fixed", "after")]
    assert np.abs(stills[0] - stills[1]).mean() > 10
    plane, seen = choose(browser, "show-flicker")[0], set()

    def has_shown_both():
        now = pixels(plane)
        seen.update(i for i, still in enumerate(stills) if np.abs(now - still).mean() < 1)
        return seen == {0, 1}

    assert soon(has_shown_both) and not browser.get_log("browser")


def test_the_wheel_and_the_keys_scroll_through_the_slices(browser):
    def on_view():
        return [
            int(one.find_element("tag name", "small").text.split()[0]) for one in choose(browser)
        ]

    first, seen = on_view(), [pixels(choose(browser, "show-fixed")[0])]
    for step in (1, 2):
        origin = ScrollOrigin.from_element(choose(browser)[0])
        webdriver.ActionChains(browser).scroll_from_origin(origin, 0, 120).perform()
        assert soon(lambda step=step: on_view()[0] == first[0] + step)
        seen.append(pixels(choose(browser)[0]))
    assert all(np.abs(a - b).mean() > 5 for i, a in enumerate(seen) for b in seen[:i])
    choose(browser)[1].click()
    browser.switch_to.active_element.send_keys(webdriver.Keys.ARROW_LEFT)
    assert on_view() == [first[0] + 2, first[1] - 1, first[2]]


def test_the_letter_r_stands_on_the_subjects_right(browser):
    for stack in choose(browser, "show-fixed")[:2]:
        marks = stack.find_elements("tag name", "b")
        places = {mark.text: mark.rect["x"] for mark in marks}
        left, right = halves(pixels(stack))
        assert places["R"] > places["L"] + 100 and right.mean() > left.mean() + 30


def test_the_map_shows_where_the_images_agree(browser):
    for overlay in ("over-final", "over-posed"):
        image = pixels(choose(browser, "show-fixed", overlay)[0])
        left, right = halves(image[..., 2] - image[..., 0])
        assert np.mean(left > 20) > 0.6 > 0.15 > np.mean(right > 20)
        assert np.mean(right < -20) > 0.3 > 0.1 > np.mean(left < -20)


def likeness(element, rows):
    """Return the correlation of what is on view with rows of pixels, from the top."""
    shown = Image.fromarray(np.uint8(pixels(element)[..., 2])).resize(rows.shape[::-1])
    return np.corrcoef(np.ravel(shown), rows.ravel())[0, 1]


@pytest.mark.parametrize("kind", ["ome.tif", "array", "stack"])
def test_a_picture_has_no_letters_and_its_right_way_up(kind, chromium, tmp_path):
    rows = image = np.float32(section(0).get_fdata())
    if kind != "array":
        pages = np.stack([rows] * 9) if kind == "stack" else rows
        sizes = {"PhysicalSizeX": 2.0, "PhysicalSizeY": 2.0, "PhysicalSizeZ": 9.0}
        tifffile.imwrite(
            image := tmp_path / "a.ome.tif", pages, metadata=sizes | {"axes": "ZYX"[-pages.ndim :]}
        )
    claire_py.register(image, image, stages="rigid", output=tmp_path / "out")
    stack = choose(opened(chromium, tmp_path / "out"), "show-after")[0]
    assert likeness(stack, rows) > 0.97 and not chromium.find_elements("tag name", "b")


def test_a_large_image_has_crops_at_full_resolution(chromium, tmp_path):
    """Its finest pattern is a chequerboard, which no coarser picture can hold."""
    coarse = section(0).get_fdata().repeat(7, 0).repeat(7, 1)
    image = coarse * (1 + 0.3 * (np.indices(coarse.shape).sum(0) % 2))
    claire_py.register(image, image, stages="rigid", output=tmp_path)
    choose(opened(chromium, tmp_path), "show-after")
    crops = chromium.find_elements("css selector", ".crops .after")
    assert len(crops) == 4 and all(crop.is_displayed() for crop in crops)
    script = (
        "c = new OffscreenCanvas(256, 256).getContext('2d'); c.drawImage(arguments[0], 0, 0);"
        "return [...c.getImageData(0, 128, 256, 1).data.filter((_, i) => i % 4 == 0)]"
    )
    for crop in crops:
        row = np.array(chromium.execute_script(script, crop))
        assert abs(row[::2].mean() - row[1::2].mean()) > 15


def test_a_study_shows_the_worst_first_and_names_as_text(chromium, tmp_path):
    def with_a_neck(points, seed):
        neck = (np.linalg.norm(points[..., :2], axis=-1) < 12) & (points[..., 2] < -2)
        return np.maximum(in_a_skull(points - (0, 0, 20), seed), neck * tissue(points, 9))

    def stripped(points, seed):
        return organ(points - (0, 0, 20), seed)

    shape, odd = (*np.add(SOLID[:2], 14), 96), "<img src=x onerror=alert(1)> & 'é' #1?"
    scenes = {"a": with_a_neck, "b": with_a_neck, odd: stripped, "c": with_a_neck}
    target = saved(picture(shape, scene=with_a_neck), tmp_path / "target.nii")
    moved = {
        name: picture(shape, rigid(shift=(len(name) % 3, 0, 0)), scene)
        for name, scene in scenes.items()
    }
    rows = [{"name": name, "fixed": target, "moving": image} for name, image in moved.items()]
    rows.append({"name": "lost", "fixed": target, "moving": "<i>nowhere"})
    claire_py.batch(rows, tmp_path / "out", stages="rigid")
    lost, first, *rest = opened(chromium, tmp_path / "out").find_elements(
        "css selector", "#subjects tr"
    )
    assert "<i>nowhere does not exist" in lost.text and first.text.startswith(odd)
    assert "stripped" in first.text and not any("Outlier" in row.text for row in rest)
    assert not chromium.find_elements("css selector", "i, script, [onerror]")
    planes = first.find_elements("class name", "plane")
    outlined = [pixels(plane) for plane in planes]
    assert len(planes) == 3 and all(np.mean(p[..., 0] - p[..., 2] > 60) > 0.02 for p in outlined)
    choose(chromium, "outlines")
    data = picture(shape, scene=stripped).get_fdata()
    brain = [likeness(planes[0], data[:, ::-1, z].T) for z in range(54, 82, 2)]
    assert abs(54 + 2 * np.argmax(brain) - 67.5) < 7 and max(brain) > 0.9
    first.find_element("tag name", "a").click()
    assert chromium.find_elements("class name", "stack") and not chromium.get_log("browser")
