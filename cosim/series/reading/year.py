"""Series that have no year of their own."""

from cosim.timeline import DAY_S

_STEPS_S = (3600, 1800, 900, 600, 300, 60)


def year_step_s(count: int) -> int | None:
    """The step at which `count` values fill a year, common or leap."""
    return next((step_s for step_s in _STEPS_S if count * step_s in (365 * DAY_S, 366 * DAY_S)), None)


def placeholder_year(leap: bool) -> int:
    return 2004 if leap else 2001


def placeholder_day(days: float) -> int:
    """1 January of the placeholder year for a series that lasts `days`, counted from 1970."""
    year = placeholder_year(days == 366)
    return (year - 1970) * 365 + (year - 1969) // 4
