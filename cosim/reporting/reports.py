"""Any result as a page to look at, or as plotly figures for a notebook."""

import contextlib
import os
from pathlib import Path
from typing import Any

from cosim.errors import InputError, InputIssue
from cosim.reporting.compare_page import compare_page
from cosim.reporting.drawing import plain
from cosim.reporting.html import as_html
from cosim.reporting.page import Chart, Page
from cosim.reporting.run import Run
from cosim.reporting.run_page import run_page
from cosim.reporting.schedule_page import schedule_page
from cosim.reporting.size_page import size_page
from cosim.reporting.validate_page import validate_page
from cosim.results import Results, open_results
from cosim.results.files import output_path, write_text
from cosim.results.study_file import reading

__all__ = ["figures", "report"]

_STUDIES = {"compare": compare_page, "schedule": schedule_page, "size": size_page, "validate": validate_page}
_TITLE_PX = 36


def report(source: Results | str | os.PathLike[str], output: str | os.PathLike[str]) -> Path:
    """Write a run's results, or any result file, as one HTML page that opens offline."""
    path = output_path(output, source.scenario["name"] if isinstance(source, Results) else Path(source).stem, ".html")
    # Writing the page decodes the file's attributes, so damage can still show there.
    with contextlib.nullcontext() if isinstance(source, Results) else _opened(source):
        text = as_html(page_of(source))
    write_text(path, text)
    return path


def figures(source: Results | str | os.PathLike[str]) -> dict[str, Any]:
    """The charts of the report by name, as plotly figures."""
    from plotly.graph_objects import Figure

    return {chart.key: Figure(chart.figure["data"], _titled(chart)) for chart in page_of(source).charts}


def page_of(source: Results | str | os.PathLike[str]) -> Page:
    if isinstance(source, Results):
        return run_page(Run(source)).built()
    with _opened(source) as file:
        kind = file.attrs["kind"]
        return (run_page(Run(open_results(source))) if kind == "run" else _STUDIES[kind](file)).built()


def _opened(source: object) -> contextlib.AbstractContextManager[Any]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            InputIssue(f"A {type(source).__name__} has no report", "Give a run's results, or a result file")
        )
    return reading(source)


def _titled(chart: Chart) -> dict[str, Any]:
    """On the page, a chart's title stands above it. In a notebook it must carry its own."""
    layout: dict[str, Any] = chart.figure["layout"]
    title = {"text": plain(chart.title), "x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 10}}
    margin = layout["margin"] | {"t": layout["margin"]["t"] + _TITLE_PX}
    return layout | {"title": title, "margin": margin, "height": layout["height"] + _TITLE_PX, "template": "none"}
