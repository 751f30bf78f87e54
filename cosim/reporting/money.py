"""Money in a report: monthly bills by kind of charge, the cash flow, and the scenario's currency."""

import calendar
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.formatting import money
from cosim.reporting import drawing
from cosim.reporting.drawing import axis, plain
from cosim.reporting.page import Block, Chart, Entry, Page, PageTable
from cosim.reporting.wording import MONEY, amount

Rows = Sequence[Entry]  # of a table, as in the JSON
_CHARGES = {"energy": "Energy", "demand": "Demand", "fixed": "Fixed", "minimum": "Top-up to the minimum"}
_ITEMS = {
    "investment": ("Investment", drawing.GREY),
    "incentives": ("Incentives", drawing.GREEN),
    "electricity": ("Electricity", drawing.BLUE),
    "fuel": ("Fuel", drawing.ORANGE),
    "om": ("O&M", drawing.PURPLE),
    "replacement": ("Replacement", drawing.VERMILION),
    "other": ("Other", drawing.INK),
    "salvage": ("Salvage", drawing.SKY),
    "timing": ("Timing", drawing.PALE),
}
_SUMS = {"net": "Net", "cumulative": "Sum so far", "cumulative_present_value": "Discounted sum"}
_LEAST = 0.005
_MOST_TICKS = 12


def in_currency(page: Page, currency: str) -> Page:
    """The page with the currency's name on its axes."""

    def named(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: named(value) for key, value in part.items()}
        if isinstance(part, list):
            return [named(value) for value in part]
        return part.replace(f"({MONEY})", f"({plain(currency)})") if isinstance(part, str) else part

    if not currency:
        return page
    sections = {
        title: [replace(block, figure=named(block.figure)) if isinstance(block, Chart) else block for block in blocks]
        for title, blocks in page.sections.items()
    }
    return replace(page, sections=sections)


def bill_blocks(after: Rows, before: Rows = (), before_is: str = "") -> Iterator[Block]:
    """A chart and a table. `before_is` says in a sentence what the bills before are those of."""
    is_comparable = [row["month"] for row in before] == [row["month"] for row in after]
    cases = {"before": before, "after": after} if is_comparable and before != after else {"": after}
    kinds = [kind for kind in _CHARGES if any(abs(row[kind]) > _LEAST for rows in cases.values() for row in rows)]
    if not kinds:
        return
    months = [f"{calendar.month_abbr[int(row['month'][-2:])]} {row['month'][:-3]}" for row in after]
    traces = []
    for case, rows in cases.items():
        shift, width = {"before": (-0.2, 0.38), "after": (0.2, 0.38), "": (0.0, 0.62)}[case]
        for kind in kinds:
            name, values = ", ".join(filter(None, [_CHARGES[kind], case])), [row[kind] for row in rows]
            marker = {"color": drawing.colour(list(_CHARGES).index(kind))}
            texts = (f"{month}\n{name}: {money(value)}" for month, value in zip(months, values, strict=True))
            look = {"opacity": 0.4 if case == "before" else 1} | drawing.hovering(texts)
            traces.append(_bars(name, np.arange(len(rows)) + shift, values, marker, width) | look)
    every = -(-len(months) // _MOST_TICKS)
    across = drawing.named_axis(months[::every], tickvals=list(range(0, len(months), every)), autotickangles=[0, -90])
    layout = {"barmode": "relative", "showlegend": True, "xaxis": across, "yaxis": axis(f"Bill ({MONEY})")}
    totals = [money(sum(row["total"] for row in rows)) for rows in cases.values()]
    caption = f"In all {totals[0]} before (pale) and {totals[-1]} after. {before_is}" if len(cases) > 1 else ""
    yield Chart("bill", "Monthly bills", caption or f"In all {totals[0]}.", drawing.figure(traces, 380, **layout))

    names = {kind: _CHARGES[kind] for kind in kinds} | {"total": "Total"}
    columns = {
        f"{name} {case}".strip(): [row[k] for row in rows] for case, rows in cases.items() for k, name in names.items()
    }
    if len(cases) > 1:
        columns["Saving"] = [old["total"] - new["total"] for old, new in zip(before, after, strict=True)]
    cells = [[*map(money, values), money(sum(values))] for values in columns.values()]
    yield PageTable(
        "The bills in figures", ["", *columns], list(zip([*months, "In all"], *cells, strict=True)), folded=True
    )


def cash_flow_blocks(rows: Rows, caption: str) -> Iterator[Block]:
    """A chart and a table. A gain is positive."""
    items = {key: look for key, look in _ITEMS.items() if any(abs(row[key]) > _LEAST for row in rows)}
    if not items:
        return
    years, hover = [row["year"] for row in rows], {"yhoverformat": ",.0f"}
    traces = [
        _bars(name, years, [row[k] for row in rows], {"color": tint}) | hover for k, (name, tint) in items.items()
    ]
    for key, dash in (("cumulative", "dot"), ("cumulative_present_value", "solid")):
        style = {"color": drawing.INK, "width": 2, "dash": dash}
        traces += [drawing.line(_SUMS[key], years, [row[key] for row in rows], style) | hover] if key in rows[0] else []
    axes = {"xaxis": axis("Time from the start (years)", zeroline=False), "yaxis": axis(f"Today's money ({MONEY})")}
    drawn = drawing.figure(traces, 420, barmode="relative", hovermode="x unified", showlegend=True, **axes)
    yield Chart("cash_flow", "Cash flow", caption, drawn)

    names = {key: name for key, (name, _) in items.items()} | {k: name for k, name in _SUMS.items() if k in rows[0]}
    cells = [[str(row["year"]), *(amount(row[key]) for key in names)] for row in rows]
    remark = "Timing is the interest on a payment within a year, until that year's end." * ("timing" in items)
    yield PageTable("The cash flow in figures", ["Year", *names.values()], cells, remark, folded=True)


def _bars(name: str, x: Any, y: Sequence[float], marker: Mapping[str, Any], width: float = 0.7) -> drawing.Trace:
    return {"type": "bar", "name": plain(name), "x": x, "y": y, "width": width, "marker": dict(marker)}
