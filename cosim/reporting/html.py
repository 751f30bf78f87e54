"""Renders a page as one HTML file that needs nothing else."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.reporting.page import Block, Chart, Key, Page, PageTable
from cosim.reporting.wording import titled

_COMMAND = re.compile(r"`((?:cosim |--)[\w -]+|\w+)`")
_MOST_REMARKS = 8
_FEW = 500  # an array of up to this many numbers keeps double precision
_LARGEST_SINGLE = 1e6  # beyond this, seven digits would round the units away


def as_html(page: Page, attributes: Mapping[str, Any]) -> str:
    """`attributes` are those of the result file's root."""
    sections, charts, scenario = page.sections, page.charts, json.loads(attributes["scenario"])
    name = str(scenario.get("name", "scenario"))
    scripts = [_asset("plotly", "package_data/plotly.min.js"), _asset(__package__, "assets/page.js")] if charts else []
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_policy(scripts)}">'
        f'<title>{escape(name)}: {page.kind.lower()} report</title><link rel="icon" href="data:,">'
        f"<style>{_asset(__package__, 'assets/page.css')}</style>"
    )
    links = "".join(f'<a href="#section-{n}">{escape(title)}</a>' for n, title in enumerate(sections))
    body = [
        _tag("header", "".join(_lead(page, name, scenario.get("description", "")))),
        _tag("nav", links),
        _tag("main", "".join(_section(n, title, blocks) for n, (title, blocks) in enumerate(sections.items()))),
        _tag("footer", _provenance(attributes)),
        f'<script type="application/json" id="figures">{_packed(charts)}</script>',
        *(_tag("script", script) for script in scripts),
    ]
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"


def as_overview(page: Page) -> str:
    """The answer and its few figures, for a notebook's cell. It brings no style and no script of its own."""
    rows = [(tile.label, tile.value, tile.remark) for tile in page.tiles]
    parts = (
        _tag("p", _text("strong", page.answer)) + _text("p", " ".join(page.details)),
        _table(PageTable("", (), rows)) if rows else "",
        _remarks("Needs attention", page.alarms, "") + _remarks("Good to know", page.notes, ""),
    )
    return _tag("div", "".join(parts).replace("h2>", "b>"))


def _asset(package: str | None, name: str) -> str:
    return files(str(package)).joinpath(name).read_text("utf-8")


def _policy(scripts: Iterable[str]) -> str:
    """A content security policy, by which the browser refuses any request, and any script but these."""
    hashes = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in hashes) or "'none'"
    return f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:"


def _tag(name: str, inner: str, style: str = "") -> str:
    return f'<{name} class="{style}">{inner}</{name}>' if style else f"<{name}>{inner}</{name}>"


def _text(name: str, text: str, style: str = "") -> str:
    return _tag(name, _COMMAND.sub(r"<code>\1</code>", escape(text)), style) if text else ""


def _lead(page: Page, name: str, description: str) -> Iterator[str]:
    yield _tag("p", _text("strong", name) + _text("span", page.kind) + _text("span", page.scope), "about")
    yield _text("h1", page.answer)
    yield _remarks(
        "Needs attention", [*page.alarms, *dict.fromkeys(a.remedy for a in page.alarms if a.remedy)], "alarms"
    )
    yield _text("p", " ".join(page.details), "details")
    tiles = (
        _tag(
            "div", _text("dt", t.label) + _text("dd", t.value) + _text("dd", t.remark, "remark"), "flagged" * t.flagged
        )
        for t in page.tiles
    )
    yield _tag("dl", "".join(tiles), "tiles")
    yield _remarks("Good to know", page.notes, "notes")
    yield _text("p", description.strip() and f"The scenario: {description.strip()}", "description")


def _remarks(title: str, remarks: Sequence[str], style: str) -> str:
    def items(texts: Sequence[str]) -> str:
        return _tag("ul", "".join(_text("li", text) for text in texts))

    first, rest = remarks[:_MOST_REMARKS], remarks[_MOST_REMARKS:]
    more = _tag("details", _text("summary", f"{len(rest):,} more") + items(rest)) if rest else ""
    return _tag("aside", _text("h2", title) + items(first) + more, style) if remarks else ""


def _section(number: int, title: str, blocks: Iterable[Block]) -> str:
    cards = "".join(_chart(block) if isinstance(block, Chart) else _table(block) for block in blocks)
    return f'<section id="section-{number}">{_text("h2", title)}{_tag("div", cards, "cards")}</section>'


def _chart(chart: Chart) -> str:
    height = int(chart.figure["layout"]["height"])
    plot = f'<div class="chart" data-name="{escape(chart.key)}" style="height:{height}px"></div>'
    caption = _tag("figcaption", _text("h3", chart.title) + _text("p", chart.caption))
    # Buttons, panels side by side and cells with text all need their width, on a phone too.
    parts = {*chart.figure["layout"], *(key for trace in chart.figure["data"] for key in trace)}
    is_wide = not chart.half and not parts.isdisjoint({"updatemenus", "xaxis2", "texttemplate"})
    return _tag("figure", caption + plot, "card" + " half" * chart.half + " wide" * is_wide)


def _table(table: PageTable) -> str:
    styles = ["number" * numeric for numeric in table.numeric]

    def row(cells: Sequence[str], name: str, style: str = "") -> str:
        texts = (escape(titled(cell, currency="") if isinstance(cell, Key) else cell) for cell in cells)
        return _tag("tr", "".join(_tag(name, text, own) for text, own in zip(texts, styles, strict=False)), style)

    head = _tag("thead", row(table.header, "th")) if table.header else ""
    body = "".join(row(cells, "td", "flagged" * (number in table.flagged)) for number, cells in enumerate(table.rows))
    inner = _text("p", table.caption) + _tag("div", _tag("table", head + _tag("tbody", body)), "scrolls")
    if table.folded:
        return _tag("details", _text("summary", table.title) + inner, "card")
    return _tag("div", _text("h3", table.title) + inner, "card")


def _provenance(attributes: Mapping[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in json.loads(attributes["versions"]).items())
    hashes = ", ".join(
        f"{name} {text[:12]}" for name, text in json.loads(attributes["input_hashes"]).items() if text.isalnum()
    )
    return _text("p", f"Computed with {versions}.") + _text("p", hashes and f"Fingerprints of the inputs: {hashes}.")


def _packed(charts: Iterable[Chart]) -> str:
    """The figures as JSON. Each distinct array is kept once, in binary: many curves share their times."""
    arrays: dict[tuple[str, int, bytes], int] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"$array": arrays.setdefault(_binary(value), len(arrays))}
        if isinstance(value, dict):
            return {key: pack(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [item if isinstance(item, str) else pack(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    figures = [pack(chart.figure) for chart in charts]
    listed = [
        {"type": kind, "columns": columns, "bytes": base64.b64encode(data).decode()} for kind, columns, data in arrays
    ]
    return json.dumps({"figures": figures, "arrays": listed}, separators=(",", ":")).replace("<", "\\u003c")


def _binary(array: NDArray[Any]) -> tuple[str, int, bytes]:
    columns = array.shape[1] if array.ndim > 1 else 0
    if array.dtype.kind == "M":
        return "time", columns, array.astype("datetime64[s]").astype("<f8").tobytes()
    if array.size <= _FEW or (abs(array) > _LARGEST_SINGLE).any():
        return "double", columns, array.astype("<f8").tobytes()
    return "single", columns, array.astype("<f4").tobytes()
