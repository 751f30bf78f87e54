"""The pages in headless Chromium, which is looked for on PATH. Playwright only drives it."""

import contextlib
import shutil

import pytest
from result_files import FORMULA, KINDS, MARKUP, result_file

from cosim.reporting.reports import page_of, report

pytestmark = pytest.mark.browser

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
_MARKS = ".scatterlayer .js-line, .scatterlayer .js-fill, .scatterlayer .point, .barlayer .point, .heatmaplayer image"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "These tests need Chromium on PATH"
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=path, args=["--disable-gpu", "--no-first-run", *_OFFLINE])
        yield chromium
        chromium.close()


@contextlib.contextmanager
def opened(browser, kind, folder):
    """The reader is far from the scenario's time zone. Any message, dialog or request fails the test."""
    address, events = report(result_file(kind), folder / "page.html").as_uri(), []
    page = browser.new_page(viewport={"width": 1280, "height": 900}, timezone_id="Pacific/Auckland", offline=True)
    page.on("console", lambda message: events.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("dialog", lambda dialog: (events.append("a dialog"), dialog.dismiss()))
    page.on(
        "request", lambda request: None if request.url.startswith(("blob:", "data:")) else events.append(request.url)
    )
    page.set_default_timeout(120_000)
    page.goto(address)
    page.wait_for_selector("body[data-drawn]")
    yield page
    page.close()
    assert events == [address]


def time_range(chart):
    return chart.evaluate("chart => chart.layout.xaxis.range")


def point_at(page, mark):
    mark.scroll_into_view_if_needed()
    box = mark.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


@pytest.mark.parametrize("kind", KINDS)
def test_every_chart_is_drawn_with_no_error_and_no_request(browser, kind, tmp_path):
    expected = page_of(result_file(kind))
    with opened(browser, kind, tmp_path) as page:
        assert page.inner_text("h1") == expected.answer
        drawn = page.eval_on_selector_all(
            ".chart", f"all => all.filter(c => c.querySelector('{_MARKS}')).map(c => c.dataset.name)"
        )
        assert drawn == [chart.key for chart in expected.charts]
        assert page.evaluate("document.documentElement.scrollWidth") <= 1280
        assert page.locator("img, main a, header a").count() == 0
        if expected.alarms:
            assert page.locator(".alarms").bounding_box()["y"] < 300


def test_dragging_zooms_and_a_button_shows_the_whole_run(browser, tmp_path):
    with opened(browser, "run", tmp_path) as page:
        chart = page.locator("[data-name=balance]")
        assert chart.evaluate("chart => new Date(chart.calcdata[0][0].x).toISOString()") == "2023-01-02T00:00:00.000Z"
        assert [edge[:10] for edge in time_range(chart)] == ["2023-01-15", "2023-01-22"]
        area = chart.locator(".nsewdrag").first
        point_at(page, area)
        box = area.bounding_box()
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.75, box["y"] + box["height"] / 2, steps=3)
        page.mouse.up()
        chart.locator(".xtick", has_text=":00").first.wait_for()
        assert [edge[:10] for edge in time_range(chart)] == ["2023-01-18", "2023-01-20"]
        chart.locator(".updatemenu-button", has_text="Whole run").click()
        chart.locator(".xtick", has_text=":00").first.wait_for(state="detached")
        assert [edge[:10] for edge in time_range(chart)] == ["2023-01-02", "2023-01-22"]


def test_a_chart_is_saved_as_a_picture(browser, tmp_path):
    with opened(browser, "one_step", tmp_path) as page:
        point_at(page, page.locator(".chart"))
        with page.expect_download() as saving:
            page.locator(".modebar-btn").last.click()
        assert saving.value.suggested_filename == "balance.png"
        assert saving.value.path().read_bytes().startswith(b"\x89PNG")


def test_names_stay_text(browser, tmp_path):
    with opened(browser, "names", tmp_path) as page:
        assert page.inner_text(".description") == f"The scenario: {MARKUP}"
        chart = page.locator("[data-name='feeder.voltage']")
        point_at(page, chart.locator(".scatterlayer .trace").nth(1).locator(".point").last)
        assert chart.locator(".hovertext").text_content().startswith(f"bus 2 ({MARKUP})")
    with opened(browser, "compare", tmp_path) as page:
        legend = page.locator("[data-name=overlay] .legend .legendtext").all_text_contents()
        assert legend == ["scenario", MARKUP[:43] + "…", FORMULA]
        assert MARKUP in page.locator("th").all_text_contents()


def test_on_a_phone_the_charts_of_a_sizing_study_show_whole(browser, tmp_path):
    with opened(browser, "size", tmp_path) as page:
        page.set_viewport_size({"width": 390, "height": 800})
        page.locator(".chart[style*=scale]").first.wait_for()
        assert all(box["x"] + box["width"] <= 390 for box in (c.bounding_box() for c in page.locator(".chart").all()))
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
