"""Reading a million-row CSV file, against pandas.read_csv told the file's dialect, and growth with the rows."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from table import Ratio, Row, duration, speed
from timing import in_turns, timer

from cosim.series.tables import read_series

ROWS = 1_000_000
LIMIT_S = 5.0
GROWTH_LIMIT = 13.0  # tenfold, and a margin for noise and processor caches
ZONE = "Europe/Berlin"

# The stamps' format and zone, and the dialect as pandas spells it.
DIALECTS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "ISO stamps in UTC": ("%Y-%m-%d %H:%M:%S", "UTC", {}),
    "quoted, decimal commas, local time": ("%d.%m.%Y %H:%M", ZONE, {"sep": ";", "decimal": ",", "quoting": 1}),
}


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for name, dialect in DIALECTS.items():
            small, _ = _readers(Path(folder, "small.csv"), ROWS // 10, *dialect)
            ours, theirs = _readers(Path(folder, "large.csv"), ROWS, *dialect)
            small_s, ours_s, theirs_s = in_turns(timer(small), timer(ours), timer(theirs), turns=5)
            row = speed(f"A CSV file of {ROWS:,} rows: {name}", ours_s, "pandas, told the dialect", theirs_s, None)
            yield replace(row, target=f"< {LIMIT_S:g} s", is_met=statistics.median(ours_s) < LIMIT_S)
            growth, smaller = Ratio.of(ours_s, small_s), f"{duration(*small_s)}: a tenth of the rows"
            yield Row("The same", row.ours, smaller, growth, f"≤ {GROWTH_LIMIT:g}", growth.median <= GROWTH_LIMIT)


def _readers(path: Path, rows: int, form: str, zone: str, dialect: dict[str, Any]) -> list[Callable[[], pd.Series]]:
    """Writes the file, and gives our reader of it and pandas'. Both are checked."""
    index = pd.date_range("2020-01-01", periods=rows, freq="1min", tz=zone)
    values = np.random.default_rng(0).uniform(0, 900, rows).round(2)
    pd.DataFrame({"time": index.tz_localize(None).strftime(form), "load_kw": values}).to_csv(
        path, index=False, **dialect
    )

    def with_pandas() -> pd.Series:
        table = pd.read_csv(path, **dialect)
        stamps = pd.DatetimeIndex(pd.to_datetime(table["time"], format=form)).tz_localize(zone, ambiguous="infer")
        return table["load_kw"].set_axis(stamps)

    readers = [lambda: read_series(path, timezone=zone), with_pandas]
    for series in (read() for read in readers):
        if not ((series.index == index).all() and np.array_equal(series, values)):
            raise AssertionError(f"{path.name} was misread")
    return readers
