"""What a study of outages says: how long they are survived, by their start and by their duration."""

import calendar
import datetime as dt

import numpy as np

from cosim.arrays import Floats
from cosim.formatting import counted, number, percent
from cosim.notes import from_json
from cosim.reporting import drawing
from cosim.reporting.page import Alarm, Chart, Entry, Page, PageTable

_SPREAD = ("min", "mean", "max")
_MONTHS = calendar.month_abbr


def resilience_page(result: Entry) -> Page:
    shares = [(f"{number(row['duration_hours'])} h", _share(row["share"])) for row in result["survived"]]
    shares = shares[: 1 + sum(row["share"] > 0 for row in result["survived"])]  # one row of 0 is enough
    months = [(_MONTHS[row["month"]], *(number(row[key]) for key in _SPREAD)) for row in result["by_month"]]
    hours = sorted(result["by_hour"], key=lambda row: row["mean"])
    worst = f"{dt.datetime.fromisoformat(result['worst_start']):%d %b %Y %H:%M}".removeprefix("0")
    details = []
    if result["survival_hours"]["min"] < result["survival_hours"]["max"]:
        details.append(f"The first of the shortest starts on {worst}.")
    if hours[0]["mean"] < hours[-1]["mean"] - 1e-9:
        low, high = (f"{row['hour']:02}:00 ({number(row['mean'])} h)" for row in (hours[0], hours[-1]))
        details.append(f"On average, the worst hour for one to start is {low}, and the best {high}.")
    return Page(
        "Resilience",
        _answer(result),
        details,
        [Alarm(f"Expected {reason}.") for reason in result["broken_expectations"]],
        from_json(result),
        sections={
            "By duration": [PageTable("Share of outages survived", ("lasting", "survived"), shares)],
            "By month and hour": [PageTable("Hours survived, by the month of the start", ("", *_SPREAD), months)],
            "Assumptions": [PageTable("What is assumed", (), [[text] for text in result["assumptions"]])],
        },
        scope=counted(result["outages"], "outage"),
    )


def resilience_charts(result: Entry, hours: Floats) -> dict[str, list[Chart]]:
    """By the title of their section. `hours` has the survival of each outage."""
    return {
        "By duration": [_by_duration(hours, result["max_duration_hours"])],
        "By month and hour": [_by_start(result)],
        "Assumptions": [],
    }


def _share(share: float) -> str:
    """One outage that is lost must not be rounded away."""
    return percent(100 * (share if share == 1 else min(share, 0.999)))


def _answer(result: Entry) -> str:
    low, mean, high = (result["survival_hours"][key] for key in _SPREAD)
    longest = result["max_duration_hours"]
    if low == longest:
        return f"The critical load survives every outage for the {number(longest)} h that were looked at."
    if not high:
        return "The critical load survives no outage, not even for one step."
    if low == high:
        return f"The critical load survives every outage for {number(low)} h."
    more = " or more" * (high == longest)
    return (
        f"The critical load survives an outage for {number(mean)} h{more} on average: "
        f"{number(low)} h at worst, and {number(high)} h{more} at best."
    )


def _by_duration(hours: Floats, longest_h: float) -> Chart:
    lengths, counts = np.unique(hours, return_counts=True)
    shares = 100 * counts[::-1].cumsum()[::-1] / len(hours)  # survived for at least each length
    x, y = np.append(0, lengths), np.append(100, shares)
    if lengths[-1] < longest_h:
        x, y = np.append(x, min(1.1 * lengths[-1] + 1, longest_h)), np.append(y, 0)
    style = drawing.stroke(1, 2.2) | {"shape": "vh"}
    curve = drawing.line("Survived", x, y, style, hovertemplate="%{x:,.4~r} h: %{y:.1f}%<extra></extra>")
    axes = {"xaxis": drawing.axis("Duration of the outage (h)"), "yaxis": drawing.axis("Survived (%)", range=[-2, 102])}
    caption = "Each start counts the same."
    return Chart("survived", "Share of outages survived, by duration", caption, drawing.figure([curve], 340, **axes))


def _by_start(result: Entry) -> Chart:
    months = [row["month"] for row in result["by_month"]]
    trace = {
        "type": "heatmap",
        "x": np.arange(24),
        "z": np.array(result["mean_by_month_and_hour"], float)[np.array(months) - 1],
        "xgap": 1,
        "ygap": 1,
        "colorscale": drawing.SEQUENTIAL,
        "colorbar": drawing.colour_bar("Mean survival (h)"),
        "hoverongaps": False,
        "hovertemplate": "%{y}, %{x}:00<br>%{z:,.1f} h<extra></extra>",
    }
    across = drawing.axis("Start of the outage (hour of the day)", dtick=2, showgrid=False, zeroline=False)
    rows = drawing.rows_axis([_MONTHS[month] for month in months])
    drawn = drawing.figure([trace], max(120 + 24 * len(months), 240), xaxis=across, yaxis=rows)
    return Chart("survival", "Mean survival, by month and hour", "On the local clock.", drawn)
