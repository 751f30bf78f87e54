"""The report of a comparison."""

from collections.abc import Iterator, Mapping

import h5py

from cosim.results.comparison import Comparison, open_cases
from cosim.results.report import drawing, findings, tables, wording
from cosim.results.report.overlays import difference_panels, duration_overlays, overlay_panels
from cosim.results.report.page import Block, Chart, Page, Tile
from cosim.results.report.run import Run
from cosim.results.report.tables import Summary
from cosim.results.report.time_charts import time_chart
from cosim.results.report.wording import is_known, listed, quantity
from cosim.results.study_file import read_json

# The figures that decide, the weightiest first. Of the first few, less is better.
_RANKED = ("total_cost", "unserved_kwh", "loss_kwh", "peak_import_kw", "import_kwh", "curtailed_kwh")
_LEADING = (*_RANKED[:2], "voltage_violation_hours", "overload_hours", *_RANKED[2:], "vm_min_pu", "vm_max_pu")
_MOST_OVERLAID = 8
_MOST_PERIODS = 3
_MOST_BAR_CHARTS = 6


def compare_page(file: h5py.File) -> Page:
    runs = {name: Run(results) for name, results in open_cases(file.filename).items()}
    comparison = Comparison({name: run.summary for name, run in runs.items()})
    broken = read_json(file, "result")["broken_expectations"]
    alarms = [f"{name}: {text}." for name, run in runs.items() for text in findings.breaches(run.summary).values()]
    alarms += [f"{name}: expected {reason.rstrip('.')}." for name, reasons in broken.items() for reason in reasons]
    sound = [name for name, run in runs.items() if not findings.breaches(run.summary) and not broken.get(name)]
    periods = _by_period(runs)
    answer, leader = _answer(comparison.summaries, sound, are_alike=len(periods) == 1)
    shown = dict(list(runs.items())[:_MOST_OVERLAID])
    notes = [f"{listed(group)}: {next(iter(group.values())).period}." for group in periods if len(periods) > 1]
    if len(shown) < len(runs):
        notes.append(f"The charts over time and the duration curves show the first {len(shown)} of {len(runs)} cases.")
    sections: dict[str, Iterator[Block]] = {
        "Key figures": _key_figures(comparison, leader),
        "Over time": _over_time(shown),
        "Duration curves": duration_overlays(shown),
        "All figures": _all_figures(comparison),
    }
    details = [f"Changes are measured against {comparison.base}.", _soundness(list(runs), sound)]
    tiles = list(_tiles(comparison, leader)) if leader else []
    period = runs[comparison.base].period if len(periods) == 1 else ""
    return Page("Comparison", dict(file.attrs), answer, details, alarms, notes, tiles, sections, period)


def _by_period(runs: Mapping[str, Run]) -> list[dict[str, Run]]:
    groups: dict[str, dict[str, Run]] = {}
    for name, run in runs.items():
        groups.setdefault(run.period, {})[name] = run
    return list(groups.values())


def _differing(summaries: Mapping[str, Summary], keys: tuple[str, ...] | list[str]) -> list[str]:
    base = next(iter(summaries.values()))
    return [key for key in keys if any(wording.differs(base.get(key), own.get(key)) for own in summaries.values())]


def _answer(summaries: Mapping[str, Summary], sound: list[str], are_alike: bool) -> tuple[str, str | None]:
    """And the case that it is about. A case that breaks a limit, or has failed steps, does not win on its totals."""
    base, *others = summaries
    if not are_alike:
        return f"The {len(summaries)} cases do not cover the same steps, so their totals are not ranked.", None
    if any(summaries[name]["failed_steps"] for name in (summaries if len(others) == 1 or not sound else [base])):
        return "Some steps could not be solved, so the totals are incomplete and are not ranked.", None
    keys = [key for key in _differing(summaries, _RANKED) if all(is_known(s.get(key)) for s in summaries.values())]
    if not keys:
        return f"The {len(summaries)} cases agree in cost, energy and peak import.", None
    key = keys[0]
    if len(others) == 1:
        change = wording.moved(key, summaries[base][key], summaries[others[0]][key])
        breaks = ", but breaks a limit or an expectation" * (base in sound and others[0] not in sound)
        return f"Against {base}, {others[0]} {change}{breaks}.", others[0]
    leader = min(sound or summaries, key=lambda name: summaries[name][key])
    if len(sound) == 1:
        return f"Of the {len(summaries)} cases, only {leader} keeps every limit.", leader
    among = (
        f"the {len(sound)} cases that keep every limit"
        if 0 < len(sound) < len(summaries)
        else f"the {len(summaries)} cases"
    )
    least = f"Of {among}, {leader} has the lowest {wording.words(key)}: {quantity(summaries[leader][key], key)}."
    return least + " None keeps every limit." * (not sound), leader


def _soundness(cases: list[str], sound: list[str]) -> str:
    if len(sound) in (0, len(cases)):
        return f"{'Every' if sound else 'No'} case keeps all limits and expectations."
    return f"All limits and expectations are kept by {listed(sound)}."


def _tiles(comparison: Comparison, leader: str) -> Iterator[Tile]:
    if leader != comparison.base:
        own, base = comparison.summaries[leader], comparison.summaries[comparison.base]
        for key in _differing({"base": base, "leader": own}, _LEADING)[:5]:
            remark = f"in {leader}; {quantity(base.get(key), key)} in {comparison.base}"
            yield Tile(wording.label(key), quantity(own.get(key), key), remark, key in findings.breaches(own))


def _key_figures(comparison: Comparison, leader: str | None) -> Iterator[Block]:
    summaries, base = comparison.summaries, comparison.summaries[comparison.base]
    for key in _differing(summaries, _LEADING)[:_MOST_BAR_CHARTS]:
        known = {
            name: (place, own[key]) for place, (name, own) in enumerate(summaries.items()) if is_known(own.get(key))
        }
        values = [value for _, value in known.values()]
        changes = [tables.change(key, base.get(key), value) for value in values]
        texts = [
            wording.number(v, key) + f" ({change})" * bool(change) for v, change in zip(values, changes, strict=True)
        ]
        tints = [drawing.stroke(place)["color"] for place, _ in known.values()]
        drawn = drawing.bars(list(known), values, texts, wording.titled(key), tints, origin=float(key.endswith("_pu")))
        yield Chart(f"cases.{key}", wording.label(key), "", drawn, half=True)
    if leader and leader != comparison.base:
        yield from tables.cost_change_chart(base, summaries[leader], f"{leader} against {comparison.base}.")


def _over_time(runs: Mapping[str, Run]) -> Iterator[Chart]:
    groups = [group for group in _by_period(runs) if len(group) > 1][:_MOST_PERIODS]
    for number, group in enumerate(groups, 1):
        (base, run), suffix, share = next(iter(group.items())), f".{number}" * (number > 1), 0.8 / len(groups)
        when = f", from {run.when(0)}" * (len(groups) > 1)
        if panels := overlay_panels(group, list(runs)):
            yield time_chart(f"overlay{suffix}", f"The cases together{when}", "", run, panels, share)
        if panels := difference_panels(group, list(runs)):
            caption = f"Above zero, a case has more than {base}."
            yield time_chart(f"difference{suffix}", f"Differences from {base}", caption, run, panels, share / 2)


def _all_figures(comparison: Comparison) -> Iterator[Block]:
    differing = _differing(comparison.summaries, comparison.keys)
    groups = {
        "What differs": [key for key in differing if "." not in key],
        "What differs, device by device": [key for key in differing if "." in key],
        "What is the same in every case": [key for key in comparison.keys if key not in differing],
    }
    for number, (title, keys) in enumerate(groups.items()):
        if keys:
            yield tables.side_by_side(title, comparison.summaries, keys, folded=number > 0)
