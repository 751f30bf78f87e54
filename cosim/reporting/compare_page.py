"""The report of a comparison."""

from collections.abc import Iterable, Iterator, Mapping

import h5py

from cosim import formatting
from cosim.formatting import is_known, listed, quantity
from cosim.notes import findings, from_json
from cosim.reporting import drawing, tables, wording
from cosim.reporting.page import Block, Chart, Page, Tile
from cosim.reporting.run import Run
from cosim.reporting.tables import Summary
from cosim.reporting.time_charts import difference_panels, duration_overlays, overlay_panels, time_chart
from cosim.reporting.wording import quoted
from cosim.results import open_results
from cosim.results.breaches import breaches, comparable, remedies
from cosim.results.run_file import runs_in
from cosim.results.study_file import read_json
from cosim.studies.comparison import keys_of

Summaries = Mapping[str, Summary]
# The figures that decide, the weightiest first. Of the first few, less is better.
_RANKED = ("total_cost", "unserved_kwh", "loss_kwh", "peak_import_kw", "import_kwh", "curtailed_kwh")
_LEADING = (*_RANKED[:2], "voltage_violation_hours", "overload_hours", *_RANKED[2:], "vm_min_pu", "vm_max_pu")
_TOLD_ABOVE = ("unlike_periods", "totals_withheld")  # from the runs themselves, so for an older file too
_MOST_OVERLAID = 8
_MOST_PERIODS = 3
_MOST_BAR_CHARTS = 6
_MOST_TILES = 5
_SHORT_NAME = 22
_EVERYTHING = "every limit and expectation"


def compare_page(file: h5py.File) -> Page:
    runs = {name: Run(open_results(file.filename, run=name)) for name in runs_in(file)}
    base, summaries = next(iter(runs)), {name: comparable(run.summary) for name, run in runs.items()}
    result = read_json(file, "result")
    broken = result["broken_expectations"]
    alarms = [
        f"{name}: {text.rstrip('.')}."
        for name, run in runs.items()
        for text in (*breaches(run.summary).values(), *(f"Expected {why}" for why in broken.get(name, ())))
    ]
    sound = [name for name, run in runs.items() if not breaches(run.summary) and not broken.get(name)]
    periods = _by_period(runs)
    answer, leader = _answer(summaries, sound, are_alike=len(periods) == 1)
    shown = dict(list(runs.items())[:_MOST_OVERLAID])
    notes = [f"{listed(group)}: {next(iter(group.values())).period}." for group in periods if len(periods) > 1]
    if short := [name for name, run in runs.items() if run.failed.any()]:
        notes.append(f"The totals of {listed(short)} are not given, since they would leave out the failed steps.")
    notes += [note for note in findings(from_json(result)) if note.code not in _TOLD_ABOVE]
    if len(shown) < len(runs):
        notes.append(f"The charts over time and the duration curves show the first {len(shown)} of {len(runs)} cases.")
    sections: dict[str, Iterator[Block]] = {
        "Key figures": _key_figures(summaries, leader),
        "Over time": _over_time(shown),
        "Duration curves": duration_overlays(shown),
        "All figures": _all_figures(summaries),
    }
    details = list(_details(runs, base))
    tiles = list(_tiles(summaries, leader)) if leader else []
    period = runs[base].period if len(periods) == 1 else ""
    return Page(
        "Comparison",
        dict(file.attrs),
        answer,
        details,
        alarms,
        notes,
        tiles,
        sections,
        period,
        remedies(*(run.summary for run in runs.values())),
    )


def _by_period(runs: Mapping[str, Run]) -> list[dict[str, Run]]:
    groups: dict[str, dict[str, Run]] = {}
    for name, run in runs.items():
        groups.setdefault(run.period, {})[name] = run
    return list(groups.values())


def _differing(summaries: Summaries, keys: Iterable[str]) -> list[str]:
    base = next(iter(summaries.values()))
    return [key for key in keys if any(formatting.differs(base.get(key), own.get(key)) for own in summaries.values())]


def _answer(summaries: Summaries, sound: list[str], are_alike: bool) -> tuple[str, str | None]:
    """And the case that it is about. A case that breaks a limit, or has failed steps, does not win on its totals."""
    (base, *others), cases = summaries, f"{len(summaries)} cases"
    if not are_alike:
        return f"The {cases} do not cover the same steps, so their totals are not ranked.", None
    if len(sound) == 1 and len(others) > 1:
        return f"Of the {cases}, only {quoted(sound[0])} keeps {_EVERYTHING}.", sound[0]
    rivals = {name: summaries[name] for name in (sound if len(sound) > 1 else summaries)}
    if any(summary["failed_steps"] for summary in rivals.values()):
        return "Some steps could not be solved, so the totals are incomplete and are not ranked.", None
    key = next((key for key in _differing(rivals, _RANKED) if all(key in own for own in rivals.values())), None)
    among = cases if len(rivals) == len(summaries) else f"{len(rivals)} cases that keep {_EVERYTHING}"
    if key is None:
        return f"The {among} agree in cost, energy and peak import.", None
    if len(others) == 1:
        change = wording.moved(key, summaries[base][key], summaries[others[0]][key])
        verdict = f". It does not keep {_EVERYTHING}" if others[0] not in sound else ""
        verdict = f". It alone keeps {_EVERYTHING}" if sound == others else verdict
        return f"Against {quoted(base)}, {quoted(others[0])} {change}{verdict}.", others[0]
    leader = min(rivals, key=lambda name: rivals[name][key])
    least = f"{quoted(leader)} has the lowest {wording.words(key)}: {quantity(rivals[leader][key], key)}"
    return f"Of the {among}, {least}." + f" None keeps {_EVERYTHING}." * (not sound), leader


def _details(runs: Mapping[str, Run], base: str) -> Iterator[str]:
    yield f"Changes are measured against {quoted(base)}."
    within = [name for name, run in runs.items() if not breaches(run.summary)]
    who = "Every case" if len(within) == len(runs) else f"Only {listed(map(quoted, within))}" if within else "No case"
    yield f"{who} served all demand within the limits of the network and the grid."


def _tiles(summaries: Summaries, leader: str) -> Iterator[Tile]:
    own = summaries[leader]
    others = [summary for name, summary in summaries.items() if name != leader]
    for key in _differing(summaries, _LEADING)[:_MOST_TILES]:
        values = sorted(other[key] for other in others if is_known(other.get(key)))
        span = " to ".join(dict.fromkeys(quantity(value, key) for value in values[:1] + values[-1:]))
        remark = f"in {leader}" + f"; {span} otherwise" * bool(span)
        yield Tile(wording.label(key), quantity(own.get(key), key), remark, key in breaches(own))


def _key_figures(summaries: Summaries, leader: str | None) -> Iterator[Block]:
    first, base = next(iter(summaries.items()))
    for key in _differing(summaries, _LEADING)[:_MOST_BAR_CHARTS]:
        known = {
            name: (place, own[key]) for place, (name, own) in enumerate(summaries.items()) if is_known(own.get(key))
        }
        values = [value for _, value in known.values()]
        changes = [tables.change(key, base.get(key) or None, value) for value in values]
        texts = [
            formatting.number(v, key) + f" ({change})" * bool(change) for v, change in zip(values, changes, strict=True)
        ]
        tints = [drawing.stroke(place)["color"] for place, _ in known.values()]
        drawn = drawing.bars(list(known), values, texts, wording.titled(key), tints, origin=float(key.endswith("_pu")))
        yield Chart(f"cases.{key}", wording.label(key), "", drawn, half=max(map(len, known)) <= _SHORT_NAME)
    if leader and leader != first:
        yield from tables.cost_change_chart(base, summaries[leader], f"{leader} against {first}.")


def _over_time(runs: Mapping[str, Run]) -> Iterator[Chart]:
    groups = [group for group in _by_period(runs) if len(group) > 1][:_MOST_PERIODS]
    for number, group in enumerate(groups, 1):
        (base, run), suffix, share = next(iter(group.items())), f".{number}" * (number > 1), 0.6 / len(groups)
        when = f", from {run.when(0)}" * (len(groups) > 1)
        if panels := overlay_panels(group, list(runs)):
            yield time_chart(f"overlay{suffix}", f"The cases together{when}", "", run, panels, share)
        if panels := difference_panels(group, list(runs)):
            caption = f"Above zero, a case has more than {base}."
            yield time_chart(f"difference{suffix}", f"Differences from {base}", caption, run, panels, share)


def _all_figures(summaries: Summaries) -> Iterator[Block]:
    differing = _differing(summaries, keys_of(summaries))
    groups = {
        "What differs": [key for key in differing if "." not in key],
        "What differs, device by device": [key for key in differing if "." in key],
        "What is the same in every case": [key for key in keys_of(summaries) if key not in differing],
    }
    for number, (title, keys) in enumerate(groups.items()):
        if keys:
            yield tables.side_by_side(title, summaries, keys, folded=number > 0)
