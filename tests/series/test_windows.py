import numpy as np
import pytest

from cosim.scenario.sections.time import TimeSpec
from cosim.series.windows import Window


def shares(start, duration, step="1h", **window):
    time = TimeSpec(start=start, duration=duration, step=step, timezone="Europe/Berlin")
    return Window(**window).share(time.timeline())


def test_a_step_that_lies_partly_within_counts_for_that_part():
    assert shares("2023-01-02 06:00", "5h", hours="07:20-09:45") == pytest.approx([0, 2 / 3, 1, 0.75, 0])


def test_a_day_ends_at_midnight_whatever_the_hours():
    friday_and_saturday = shares("2023-01-06", "2d", hours="22-2", weekdays="fri")
    assert np.flatnonzero(friday_and_saturday).tolist() == [0, 1, 22, 23]


@pytest.mark.parametrize(("day", "hours"), [("2023-03-26", 5), ("2023-10-29", 7)])
def test_hours_follow_the_local_clock(day, hours):
    assert shares(day, "1d", hours="0-6").sum() == hours


@pytest.mark.parametrize(("months", "days"), [([2], 28), ([12, 2], 59), ([], 365)])
def test_months_are_a_list_and_never_a_range(months, days):
    assert shares("2023-01-01", "365d", "1d", months=months).sum() == days
