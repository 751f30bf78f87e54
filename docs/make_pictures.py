"""Makes the manual's pictures again, each from a run's report. It needs Chromium on PATH."""

import io
import re
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Browser, sync_playwright

import cosim

DOCS = Path(__file__).parent
# Each picture's charts, and the widths of its columns. All but the first are of the tutorial with that name.
PICTURES = {
    "feeder-year": (["feeder.voltage", "heat.vm_min_pu", "balance"], "5fr 7fr"),
    "site": (["balance"], "1fr"),
    "feeder": (["feeder.envelope", "heat.vm_max_pu"], "1fr 1fr"),
    "controller": (["balance"], "1fr"),
}
STYLE = """
:root { --side: 12px; }
nav, footer, h2, .details, .description, .card { display: none; }
main { display: grid; gap: 12px; padding-block: 12px; }
section, .cards { display: contents; }
.card:has([data-name="balance"]) { grid-row: span 2; }
"""
RESIZE = "Promise.all([...document.querySelectorAll('.chart')].filter(c => c.offsetParent).map(Plotly.Plots.resize))"
OFFLINE = ["--disable-background-networking", "--disable-component-update"]


def scenario_of(name: str, folder: Path) -> str | Path:
    """Saves the files of a tutorial as its reader would, and gives its scenario. Any other name is a bundled one."""
    tutorial = DOCS / "start" / f"{name}.md"
    if not tutorial.exists():
        return name
    files = dict(re.findall(r"as `([\w.]+)`:\n\n```\w+\n(.*?)```", tutorial.read_text("utf-8"), re.DOTALL))
    for file, text in files.items():
        (folder / file).write_text(text, "utf-8")
    return next(folder / file for file in files if file.endswith(".yaml"))


def photograph(browser: Browser, report: Path, name: str) -> None:
    charts, columns = PICTURES[name]
    shown = ", ".join(f'[data-name="{chart}"]' for chart in charts)
    page = browser.new_page(viewport={"width": 1440 if len(charts) > 2 else 1100, "height": 300}, offline=True)
    page.goto(report.as_uri())
    page.wait_for_selector("body[data-drawn]", timeout=0)
    page.add_style_tag(content=STYLE)
    page.add_style_tag(content=f"main {{ grid-template-columns: {columns}; }} .card:has({shown}) {{ display: block; }}")
    page.evaluate(RESIZE)
    picture = Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB")
    # A palette makes the file a third of the size.
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(DOCS / "pictures" / f"{name}.png", optimize=True)
    page.close()


with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
    for name in PICTURES:
        results = cosim.run(scenario_of(name, Path(folder)))
        photograph(browser, cosim.report(results, Path(folder, f"{name}.html")), name)
