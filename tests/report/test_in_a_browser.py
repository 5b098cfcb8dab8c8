"""The report in Chromium. ``.ci/browser`` runs this, and ``ZMSCD_SCREENSHOTS`` is a folder for pictures."""

import base64
import json
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from report_pages import HOSTILE, daily, hostile_report, make_report

WIDTHS = {"desk": 1280, "phone": 375}
REAL = {
    "m5_stores": "--count y --auto --groups store category -H 14 --lead-time 7 --service-level 95%",
    "rki_flu": "--auto --alarms -H 4",
}
# What sticks out of the window, unless it lies in a part that scrolls, and the labels that touch or are cut.
MISPLACED = """
const width = document.documentElement.clientWidth, found = [];
for (const part of document.querySelectorAll("body *")) {
  const sticksOut = part.getBoundingClientRect().right > width + 1;
  if (sticksOut && !part.closest("svg, .summary")) found.push(part.outerHTML);
}
for (const chart of document.querySelectorAll("svg")) {
  const frame = chart.getBoundingClientRect(), labels = [...chart.querySelectorAll("text")];
  labels.map((label) => label.getBoundingClientRect()).forEach((a, k, all) => {
    const touches = all.slice(k + 1).some((b) =>
      a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom);
    if (touches || a.left < frame.left - 1 || a.right > frame.right + 1) found.push(labels[k].outerHTML);
  });
  if (/NaN|Infinity|undefined/.test(chart.innerHTML)) found.push(chart.innerHTML);
}
return found.map((text) => text.slice(0, 200));
"""


class Browser:
    def __init__(self, driver):
        self.driver, self.run, self.command = driver, driver.execute_script, driver.execute_cdp_cmd

    def resize(self, width):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.command("Emulation.setDeviceMetricsOverride", metrics)

    def open(self, page, width=WIDTHS["desk"], scripts=True):
        self.resize(width)
        self.command("Emulation.setScriptExecutionDisabled", {"value": not scripts})
        self.driver.get("about:blank")
        self.requests()
        self.driver.get(page.path.as_uri())

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def text(self, selector):
        return self.run("return document.querySelector(arguments[0]).textContent", selector)

    def search(self, words):
        (query,) = self.all("#query")
        query.clear()
        query.send_keys(words)

    def requests(self):
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        return [e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"]

    def assert_sound(self, page):
        self.run("document.querySelectorAll('details').forEach((part) => { part.open = true })")
        assert self.run(MISPLACED) == []
        assert self.driver.get_log("browser") == [] and self.requests() == [page.path.as_uri()]

    def photograph(self, name):
        if folder := os.environ.get("ZMSCD_SCREENSHOTS"):
            size = self.command("Page.getLayoutMetrics", {})["cssContentSize"] | {"scale": 1}
            picture = self.command("Page.captureScreenshot", {"captureBeyondViewport": True, "clip": size})
            Path(folder, f"{name}.png").write_bytes(base64.b64decode(picture["data"]))


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver and find_spec("selenium")):
        give_up = pytest.fail if os.environ.get("ZMSCD_BROWSER") == "required" else pytest.skip
        give_up("this needs chromium, chromedriver and selenium, which .ci/browser installs")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    # The sandbox refuses root, as in a container. No name is resolved, so nothing leaves the machine.
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-background-networking",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield Browser(opened)


@pytest.fixture(scope="module", params=REAL)
def real(request, browser, data_dir, tmp_path_factory):
    path = data_dir / f"{request.param}.csv.gz"
    return request.param, make_report(tmp_path_factory.mktemp("real"), path, REAL[request.param])


@pytest.mark.parametrize("screen", WIDTHS)
def test_the_page_fits_its_window(browser, real, screen):
    name, page = real
    browser.open(page, WIDTHS[screen])
    browser.photograph(f"{name}-{screen}")
    assert len(browser.all(".chart svg")) == len(browser.all(".chart")) >= 8
    assert browser.all(".lead")[0].rect["y"] < 400 and browser.all(".chart")[0].rect["y"] < 900
    browser.assert_sound(page)


def test_a_series_is_found_and_drawn_to_scale(browser, real):
    page, (name, typed) = (
        real[1],
        {"rki_flu": ("Thüringen", "thuring"), "m5_stores": ("FOODS_3_586_WI_3", "586 wi_3")}[real[0]],
    )
    browser.open(page)
    browser.search(typed)
    chart = page.charts[name]
    assert browser.text("#found h3") == name
    cells = browser.run("return [...document.querySelectorAll('#found tbody td')].map((c) => c.textContent)")
    low, high = (f"{chart['bounds'][k][0]:,}" for k in (0, -1))
    assert cells[0] == page.times(chart)[len(chart["counts"])] and cells[3] == f"{low} to {high}"
    # The mean's height, read off the axis.
    ticks = browser.run(
        "return [...document.querySelectorAll('#found text[dy]')]"
        ".map((label) => [label.textContent, +label.getAttribute('y')])"
    )
    values = [float(text.replace(",", "").replace("K", "e3")) for text, _ in ticks]
    height = float(browser.all("#found path.mean")[0].get_attribute("d").split("L")[0].split()[1])
    read = np.polyval(np.polyfit([y for _, y in ticks], values, 1), height)
    assert read == pytest.approx(chart["means"][0], rel=0.02)
    browser.all("#found svg")[0].click()
    assert browser.text("#found .readout")[:10] in page.times(chart)
    before = browser.all("#found path.line")[0].get_attribute("d").count("L")
    browser.all("#found button")[0].click()
    assert (
        browser.all("#found path.line")[0].get_attribute("d").count("L") == len(chart["counts"]) - 1 > before
    )
    browser.search("no such series")
    assert "Nothing" in browser.text("#tally") and not browser.all("#found svg")
    (link := browser.all("#attention a")[0]).click()
    assert browser.text("#found h3") == link.text and browser.all("#found .caution")


def test_charts_follow_the_window(browser, real):
    from selenium.webdriver.support.wait import WebDriverWait

    browser.open(real[1])
    browser.resize(WIDTHS["phone"])
    widest = "return Math.max(...[...document.querySelectorAll('svg')].map((c) => c.viewBox.baseVal.width))"
    WebDriverWait(browser.driver, 10).until(lambda _: browser.run(widest) < WIDTHS["phone"])
    browser.assert_sound(real[1])


def test_the_essentials_need_no_script(browser, real):
    browser.open(real[1], scripts=False)
    shown = browser.all("body")[0].text
    assert not browser.all("svg") and not browser.all("#query")[0].is_displayed()
    assert all(
        words in shown for words in ("expect a total", "typical error was", "worth a look", "runs scripts")
    )


def test_users_text_stays_text(browser, tmp_path):
    browser.open(page := hostile_report(tmp_path), WIDTHS["phone"])
    assert browser.driver.title == "</title><script>"
    for name in HOSTILE:
        browser.search(name)
        assert browser.text("#found h3") == name and browser.all("#found svg")
    assert len(browser.all("script")) == 2 and not browser.all("img, u")
    browser.assert_sound(page)


@pytest.mark.parametrize(
    ("y", "flags"),
    [
        ([0] * 30, ""),
        ([3], "--freq D -H 1"),
        ([10**9, np.nan, 2 * 10**9] * 9, ""),
        ([0, 2, np.nan, 1] * 9, "--incomplete 2"),
    ],
    ids=["zeros", "one", "huge", "gaps"],
)
def test_awkward_series(browser, tmp_path, y, flags):
    browser.open(page := make_report(tmp_path, daily(np.array([y])), flags), WIDTHS["phone"])
    assert bool(browser.all("#forecast svg")) == any(y)
    browser.assert_sound(page)


@pytest.mark.parametrize(("mean", "horizon"), [(2, 28), (50_000, 365)])
def test_each_of_2000_long_series_is_found_in_10_megabytes(browser, tmp_path, mean, horizon):
    counts = np.random.default_rng(0).poisson(mean, (2000, 1500))
    daily(counts).to_parquet(tmp_path / "counts.parquet")
    page = make_report(tmp_path, tmp_path / "counts.parquet", f"-H {horizon} --windows 1")
    assert page.path.stat().st_size <= 10_000_000
    browser.open(page)
    script = """
    const query = document.getElementById("query");
    return arguments[0].filter((name) => {
      query.value = name;
      query.dispatchEvent(new Event("input"));
      const found = document.getElementById("found");
      return found.querySelector("h3").textContent !== name || !found.querySelector("path.mean");
    });
    """
    for first in range(0, 2000, 200):
        assert browser.run(script, [f"s{i:04}" for i in range(first, first + 200)]) == []
    browser.assert_sound(page)
