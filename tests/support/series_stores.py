"""A store that holds one series, called `x`."""

import pandas as pd

from cosim.series.spec import SeriesSpec
from cosim.series.store import SeriesStore
from cosim.timeline import Timeline


def timeline(start="2023-01-01", steps=24, step_s=3600, zone="UTC"):
    return Timeline(int(pd.Timestamp(start, tz=zone).timestamp()), step_s, steps, zone)


def store_of(run=None, **entry):
    return SeriesStore({"x": SeriesSpec(**entry)}, run or timeline())


def aligned(run=None, **entry):
    store = store_of(run, **entry)
    return pd.Series(store.values("x"), store.timeline.index())


def dated(values, start="2023-01-01", step="1h", zone="UTC"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=step, tz=zone), dtype=float)
