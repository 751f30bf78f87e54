"""The warning on a load whose weekend falls on working days of the run, under a tariff that tells the two apart."""

import calendar
from collections.abc import Iterator

import numpy as np

from cosim.device import roles
from cosim.economics.tariff import Tariff
from cosim.formatting import listed
from cosim.notes import Note
from cosim.scenario.structure import child, texts_in
from cosim.series.lazy import LONG_RUN_STEPS
from cosim.simulation.review import Review
from cosim.timeline import DAY_S

_QUIET = 0.85  # of the median weekday's mean
_FEWEST_DAYS = 28  # in a shorter run, a holiday or the weather can make a weekday quiet
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def shifted_weekends(review: Review) -> Iterator[Note]:
    """A typical year is laid on the run by date, so its weekdays are right only in some years."""
    series, timeline = review.inputs.series, review.timeline.part(0, min(review.timeline.steps, LONG_RUN_STEPS))
    if timeline.steps * timeline.step_s < _FEWEST_DAYS * DAY_S or timeline.step_s > DAY_S:
        return
    keys = Tariff.of(review.scenario.components.values()).keys
    if not any(window.weekdays for times in (*keys.tariff, *keys.demand_charges) for window in times.windows):
        return
    loads = [child(load, key) for load in review.with_role(roles.LOAD).values() for key in ("p_kw", "profile")]
    network = review.scenario.network
    named = set(texts_in([*loads, network.load_kw, network.load_profile]))
    for name in sorted(named & series.specs.keys()):
        if not series.moves_weekdays(name):
            continue
        weekday = timeline.calendar.weekday.astype(np.int64)
        means = np.bincount(weekday, series.values(name)[: timeline.steps], 7) / np.bincount(weekday, minlength=7)
        is_quiet = means < _QUIET * np.median(means)
        if means.min() >= 0 and is_quiet[:5].any() and not is_quiet[5:].all():
            sunday = int(np.argmin(means + np.roll(means, 1) / 2))  # the later day of a quiet pair, or a lone one
            days = listed(day for day, quiet in zip(_DAYS, is_quiet, strict=True) if quiet)
            text = f"This load is low on each {days}. If that is its weekend, the tariff's weekdays do not fit it"
            year = _year_with(sunday, int(timeline.label(0)[:4]))
            remedy = (
                f"Run it in a year with its own weekdays, such as {year}. If it has dates, set match_weekdays: true"
            )
            yield Note("series_reading", text, remedy, f"series.{name}")


def _year_with(sunday: int, year: int) -> int:
    """The latest common year whose Sundays have the dates that the weekday `sunday` has in `year`."""
    wanted = (calendar.weekday(year, 7, 1) + 6 - sunday) % 7
    return next(y for y in range(year, 0, -1) if calendar.weekday(y, 7, 1) == wanted and not calendar.isleap(y))
