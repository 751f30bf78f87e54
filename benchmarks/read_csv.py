"""Reading a million-row CSV file, against pandas.read_csv told the file's dialect, and growth with the rows."""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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


def measure(rows: int = ROWS) -> dict[str, dict[str, float]]:
    """For each dialect: our seconds, pandas' seconds, their ratio, and our time over that for a tenth of the rows."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, dialect in DIALECTS.items():
            small_s, _ = _times_s(Path(folder, "small.csv"), rows // 10, *dialect)
            cosim_s, pandas_s = _times_s(Path(folder, "large.csv"), rows, *dialect)
            figures[name] = {
                "cosim_s": cosim_s,
                "pandas_s": pandas_s,
                "time_ratio": cosim_s / pandas_s,
                "growth": cosim_s / small_s,
            }
    return figures


def _times_s(path: Path, rows: int, form: str, zone: str, dialect: dict[str, Any]) -> tuple[float, float]:
    index = pd.date_range("2020-01-01", periods=rows, freq="1min", tz=zone)
    values = np.random.default_rng(0).uniform(0, 900, rows).round(2)
    pd.DataFrame({"time": index.tz_localize(None).strftime(form), "load_kw": values}).to_csv(
        path, index=False, **dialect
    )

    def with_pandas() -> pd.Series:
        table = pd.read_csv(path, **dialect)
        stamps = pd.DatetimeIndex(pd.to_datetime(table["time"], format=form)).tz_localize(zone, ambiguous="infer")
        return table["load_kw"].set_axis(stamps)

    cosim_s, ours = _best_of_three(lambda: read_series(path, timezone=zone))
    pandas_s, theirs = _best_of_three(with_pandas)
    for series in (ours, theirs):
        if not ((series.index == index).all() and np.array_equal(series, values)):
            raise AssertionError(f"{path.name} was misread")
    return cosim_s, pandas_s


def _best_of_three(read: Callable[[], pd.Series]) -> tuple[float, pd.Series]:
    """Processor time, which other work on the machine disturbs least."""
    times_s = []
    for _ in range(3):
        start_s = time.process_time()
        series = read()
        times_s.append(time.process_time() - start_s)
    return min(times_s), series


def main() -> int:
    figures = measure()
    for name, row in figures.items():
        print(
            f"{ROWS:,} rows, {name}: {row['cosim_s']:.2f} s, {row['time_ratio']:.2f} times the time of pandas; "
            f"{row['growth']:.1f} times the time for a tenth of the rows"
        )
    return int(any(row["cosim_s"] > LIMIT_S or row["growth"] > GROWTH_LIMIT for row in figures.values()))


if __name__ == "__main__":
    sys.exit(main())
