"""Makes feeder-year.png again from the bundled scenario's report. It needs Playwright, and Chromium on PATH."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import cosim

# The report's lead and three of its charts, in one screen.
STYLE = """
:root { --side: 16px; }
nav, footer, h2, .details, .description, .card { display: none; }
main { display: grid; grid-template-columns: 5fr 7fr; gap: 12px; padding-block: 12px; }
section, .cards { display: contents; }
.card:has([data-name="feeder.voltage"], [data-name="heat.vm_min_pu"], [data-name="balance"]) { display: block; }
.card:has([data-name="balance"]) { grid-row: span 2; }
"""
RESIZE = "Promise.all([...document.querySelectorAll('.chart')].filter(c => c.offsetParent).map(Plotly.Plots.resize))"
OFFLINE = ["--disable-background-networking", "--disable-component-update"]

with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    report = cosim.report(cosim.run("feeder-year"), Path(folder, "page.html"))
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
    page = browser.new_page(viewport={"width": 1440, "height": 900}, device_scale_factor=1.5, offline=True)
    page.goto(report.as_uri())
    page.wait_for_selector("body[data-drawn]", timeout=0)
    page.add_style_tag(content=STYLE)
    page.evaluate(RESIZE)
    page.screenshot(path=Path(__file__).with_name("feeder-year.png"), full_page=True)
