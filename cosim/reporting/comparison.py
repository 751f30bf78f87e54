"""What a comparison says: which case leads, and the figures of all cases side by side."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.formatting import ABSENT, change_percent, differs, is_known, listed, number, percent, quantity, signed
from cosim.notes import BROKEN_LIMITS, Note, findings, merged
from cosim.reporting.page import Alarm, Key, Page, PageTable, Summary, Tile
from cosim.reporting.wording import label, moved, quoted, words
from cosim.results.breaches import breaches
from cosim.results.group_figures import without_members
from cosim.studies.comparison import keys_of, notes_on_likeness
from cosim.studies.draws import likely_range

Summaries = Mapping[str, Summary]
# The figures that decide, the weightiest first. Of these, less is better.
_RANKED = ("total_cost", "unserved_kwh", "loss_kwh", "peak_import_kw", "import_kwh", "curtailed_kwh")
_LEADING = (*_RANKED[:2], "voltage_violation_hours", "overload_hours", *_RANKED[2:], "vm_min_pu", "vm_max_pu")
_MOST_TILES = 5
_EVERYTHING = "every limit and expectation"
_MOST_ROWS = 400
_SPREAD = ("vm_min_pu", "vm_max_pu", "loading_max_percent", "unbalance_max_percent", *_LEADING[:6], "curtailed_kwh")


@dataclass(frozen=True)
class Cases:
    """Each mapping is by the case's name. The first case is the one that the others are measured against."""

    summaries: Summaries  # NaN for a figure that leaves failed steps out
    broken_expectations: Mapping[str, Sequence[str]]
    periods: Mapping[str, str]
    notes: Sequence[Note]
    draws: Mapping[str, Sequence[Summary]] = field(default_factory=dict)

    @property
    def by_period(self) -> dict[str, list[str]]:
        return {period: [n for n, own in self.periods.items() if own == period] for period in self.periods.values()}

    @property
    def leading_keys(self) -> list[str]:
        """The main figures in which the cases differ, the weightiest first."""
        return differing(self.summaries, _LEADING)

    def verdict(self) -> tuple[str, str | None]:
        """The answer, and the case that it is about. A case that breaks a limit does not win on its totals."""
        if self.draws:  # one draw's totals would be no verdict
            return f"A limit is broken {listed(map(self._how_often, self.draws))}.", None
        summaries = self.summaries
        sound = [n for n, own in summaries.items() if not breaches(own) and not self.broken_expectations.get(n)]
        (base, *others), cases = summaries, f"{len(summaries)} cases"
        if len(self.by_period) > 1:
            return f"The {cases} do not cover the same steps, so their totals are not ranked.", None
        if len(sound) == 1 and len(others) > 1:
            return f"Of the {cases}, only {quoted(sound[0])} keeps {_EVERYTHING}.", sound[0]
        rivals = {name: summaries[name] for name in (sound if len(sound) > 1 else summaries)}
        if any(summary["failed_steps"] for summary in rivals.values()):
            return "Some steps could not be solved, so the totals are incomplete and are not ranked.", None
        key = next((key for key in differing(rivals, _RANKED) if all(key in own for own in rivals.values())), None)
        among = cases if len(rivals) == len(summaries) else f"{len(rivals)} cases that keep {_EVERYTHING}"
        if key is None:
            return f"The {among} agree in cost, energy and peak import.", None
        if len(others) == 1:
            told = moved(key, summaries[base][key], summaries[others[0]][key])
            verdict = f". It does not keep {_EVERYTHING}" if others[0] not in sound else ""
            verdict = f". It alone keeps {_EVERYTHING}" if sound == others else verdict
            return f"Against {quoted(base)}, {quoted(others[0])} {told}{verdict}.", others[0]
        leader = min(rivals, key=lambda name: rivals[name][key])
        least = f"{quoted(leader)} has the lowest {words(key)}: {quantity(rivals[leader][key], key)}"
        return f"Of the {among}, {least}." + f" None keeps {_EVERYTHING}." * (not sound), leader

    def _how_often(self, case: str) -> str:
        broken = [bool(draw["breaks_a_limit"]) for draw in self.draws[case]]
        if len(broken) == 1:
            return f"{'always' if broken[0] else 'never'} for {quoted(case)}"
        return f"in {sum(broken)} of {len(broken)} draws for {quoted(case)}"


def draw_tables(draws: Mapping[str, Sequence[Summary]], keys: Sequence[str] = ()) -> Iterator[PageTable]:
    """How often each case breaks something, and how its figures are distributed."""
    chances, spreads = [], []
    for case, own in draws.items():
        counts = {"any limit": sum(bool(draw["breaks_a_limit"]) for draw in own)}
        counts |= Counter(key for draw in own for key in breaches(draw))
        if "breaks_an_expectation" in own[0]:
            counts["any expectation"] = sum(bool(draw["breaks_an_expectation"]) for draw in own)
        for place, (what, count) in enumerate(counts.items()):
            likely = " to ".join(f"{share:.0%}" for share in likely_range(count, len(own))) if len(own) > 1 else ""
            row = [what if " " in what else Key(what), f"{count} of {len(own)}", f"{count / len(own):.0%}", likely]
            chances.append(["" if place else case, *row])
        known = {key: [draw[key] for draw in own if is_known(draw.get(key))] for key in keys or _SPREAD}
        for place, key in enumerate(key for key, values in known.items() if any(values)):
            quantiles = np.quantile(known[key], [0, 0.05, 0.5, 0.95, 1])
            spreads.append(["" if place else case, Key(key), *(number(value, key) for value in quantiles)])
    if draws:
        caption = "With endless draws, the share would lie in the last column's range, with 95% confidence."
        yield PageTable("How often", ("", "Broken", "Draws", "Share", "Likely"), chances, caption)
        header = ("", "", "Lowest", "5%", "Median", "95%", "Highest")
        yield PageTable("Over the draws", header, spreads, "A draw with failed steps is left out of most figures.")


def comparison_page(cases: Cases, keys: Sequence[str] = ()) -> Page:
    """With `keys`, only those figures are shown. The verdict and the alarms still rest on all."""
    summaries = cases.summaries
    alarms = [Alarm(f"{n.case}: {n.text.rstrip('.')}.", f"{n.remedy}.") for n in cases.notes if n.code in BROKEN_LIMITS]
    for name, reasons in cases.broken_expectations.items():
        alarms += [Alarm(f"{name}: Expected {reason.rstrip('.')}.") for reason in reasons]
    periods = [f"{listed(names)}: {period}." for period, names in cases.by_period.items() if len(cases.by_period) > 1]
    table = side_by_side("The first draw" * bool(cases.draws), summaries, keys or _for_a_reader(summaries))
    return Page(
        "Comparison",
        cases.verdict()[0],
        ["All but the tables of draws is about the first draw, with the seeds as given."]
        if cases.draws
        else list(_details(summaries)),
        alarms,
        [*periods, *merged(findings(cases.notes), notes_on_likeness(summaries))],  # an older file holds no notes
        sections={"Summaries": [table, *draw_tables(cases.draws, keys)]},
    )


def comparison_tiles(cases: Cases) -> Iterator[Tile]:
    """The leading case's main figures, each with the range of the other cases."""
    if not (leader := cases.verdict()[1]):
        return
    own = cases.summaries[leader]
    others = [summary for name, summary in cases.summaries.items() if name != leader]
    for key in cases.leading_keys[:_MOST_TILES]:
        values = sorted(other[key] for other in others if is_known(other.get(key)))
        span = " to ".join(dict.fromkeys(quantity(value, key) for value in values[:1] + values[-1:]))
        remark = f"in {leader}" + f"; {span} otherwise" * bool(span)
        yield Tile(label(key), quantity(own.get(key), key), remark, key in breaches(own))


def side_by_side(
    title: str, summaries: Summaries, keys: Iterable[str], caption: str = "", folded: bool = False
) -> PageTable:
    """A row for each key: the first case's figure, then each other's with its change from the first."""
    (first, base), *others = summaries.items()
    rows = []
    for key in keys:
        rows.append([Key(key), number(base.get(key), key)])
        for _, own in others:
            amount, share = change(key, base.get(key), own.get(key))
            rows[-1] += [number(own.get(key), key), amount, share.removesuffix("%")]
    header = ["", first, *(text for name, _ in others for text in (name, "change", "%"))]
    broken = {key for summary in summaries.values() for key in breaches(summary)}
    return PageTable(title, header, rows, caption, [n for n, row in enumerate(rows) if row[0] in broken], folded)


def grouped_tables(summaries: Summaries) -> Iterator[PageTable]:
    """Every figure side by side, with those that differ first."""
    keys = _for_a_reader(summaries)
    unlike = differing(summaries, keys)
    groups = {
        "What differs": [key for key in unlike if "." not in key],
        "What differs, device by device": [key for key in unlike if "." in key],
        "What is the same in every case": [key for key in keys if key not in unlike],
    }
    for place, (title, own) in enumerate(groups.items()):
        if own:
            yield side_by_side(title, summaries, own[:_MOST_ROWS], folded=place > 0)


def change(key: str, before: float | None, after: float | None) -> tuple[str, str]:
    """In the figure's own unit, and in percent where that means something. Both are blank if nothing changed."""
    if not (is_known(before) and is_known(after)):
        return ABSENT, ""
    if not differs(before, after):
        return "", ""
    share = None if key.endswith(("_pu", "_percent")) else change_percent(before, after)
    return signed(number(after - before, key)), "" if share is None else signed(percent(share))


def differing(summaries: Summaries, keys: Iterable[str]) -> list[str]:
    """The keys in which any case differs from the first."""
    base = next(iter(summaries.values()))
    return [key for key in keys if any(differs(base.get(key), own.get(key)) for own in summaries.values())]


def _for_a_reader(summaries: Summaries) -> list[str]:
    return list(without_members(dict.fromkeys(keys_of(summaries))))


def _details(summaries: Summaries) -> Iterator[str]:
    yield f"Changes are measured against {quoted(next(iter(summaries)))}."
    within = [quoted(name) for name, summary in summaries.items() if not breaches(summary)]
    who = "Every case" if len(within) == len(summaries) else f"Only {listed(within)}" if within else "No case"
    yield f"{who} served all demand within the limits of the network and the grid."
    has_devices = any(own.get("charged_kwh") or own.get("generation_kwh") for own in summaries.values())
    is_priced = any(own.get("investment") for own in summaries.values())
    if has_devices and not is_priced and differing(summaries, ["total_cost"]):
        yield "No device has a purchase price, so total cost leaves out what the equipment costs."
