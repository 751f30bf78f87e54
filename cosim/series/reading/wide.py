"""Tables with one row a day, and a column for each time of day."""

import re

import numpy as np
import pyarrow as pa

from cosim.series.reading.stamps import kind_of
from cosim.series.reading.table import TEXT, Table
from cosim.series.reading.time_columns import label_of
from cosim.series.reading.units import match_unit, unit_in_name, without_unit

_CLOCK = re.compile(r"(\D{0,20}?)[ _]*(\d\d?:\d\d.*?)(?: #\d)?")
_COUNT = re.compile(
    r"(?i)(|h|he|hr|hh|hour|hour ?ending|hora|stunde|p|sp|period|interval|v|kwh?|q)[ _.-]*"
    r"(\d{1,3}(?:[.,]\d+)?) ?[abxh*]?(?: #\d)?"
)


def unfolded(table: Table) -> Table | None:
    """The same values with one row an interval, or nothing if the columns are not the times of a day."""
    names = [without_unit(name) for name in table.names]
    clocks = {i: found for i, name in enumerate(names) if (found := _CLOCK.fullmatch(name)) and kind_of(found[2])}
    counts = {i: found for i, name in enumerate(names) if (found := _COUNT.fullmatch(name))}
    if len(clocks) >= 12:
        times = {column: found[2] for column, found in clocks.items()}
        label = label_of(next(iter(clocks.values()))[1])
        time_name = f"time {label or ''}".strip()
    elif len(counts) >= 23:
        numbers = np.array([float(found[2].replace(",", ".")) for found in counts.values()])
        prefix = next(iter(counts.values()))[1]
        if not prefix and list(numbers) == [column + 1 for column in counts]:  # no header: these are only places
            numbers -= numbers[0] - 1
        if numbers.min() > 1 or (numbers.max() > 25 and len(numbers) not in (48, 50, 96, 100, 144, 288)):
            return None
        times = dict(zip(counts, (f"{number:.8g}" for number in numbers), strict=True))
        time_name = "period" if numbers.max() > 25 else "hour ending" if label_of(prefix) == "end" else "hour"
    else:
        return None
    rows = np.repeat(np.arange(len(table)), len(times))
    within = np.tile(np.arange(len(times)), len(table))
    # Beside the intervals stand the date, labels, and figures for the whole day such as its total.
    kept = [column for column in range(len(names)) if column not in times]
    is_typed = all(table.columns[column].type != TEXT for column in times)
    stacked = pa.concat_arrays([table.columns[column] if is_typed else table.text(column) for column in times])
    first = table.names[next(iter(times))]
    unit = unit_in_name(first) or match_unit(table.units.get(first, ""))
    return Table(
        [*(table.names[column] for column in kept), time_name, f"value [{unit.symbol}]" if unit else "value"],
        [
            *(table.columns[column].take(rows) for column in kept),
            pa.array(times.values(), TEXT).take(within),
            stacked.take(within * len(table) + rows),
        ],
        table.lines[rows],
        table.preamble,
        table.delimiter,
    )
