"""Tables whose columns have types already: pandas objects and Parquet files."""

import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cosim.errors import InputError
from cosim.series.reading.numbers import with_missing_marked
from cosim.series.reading.options import ReadOptions
from cosim.series.reading.table import TEXT, Cells, Report, Table
from cosim.timeline import fixed_zone


def read_parquet(data: bytes, options: ReadOptions, report: Report) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(data))
        report.check_size(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # Arrow's own errors, and whatever damaged pandas metadata gives rise to
        raise report.error(f"the Parquet file cannot be read ({error})", "Download or save it again") from None
    return table_of(frame, options, report)


def table_of(source: pd.Series | pd.DataFrame, options: ReadOptions, report: Report) -> Table:
    frame = source.to_frame("value" if source.name is None else source.name) if source.ndim == 1 else source
    report.check_size(*frame.shape)
    if frame.empty:
        raise report.error("the table is empty", "Give at least one value")
    named = [(_name(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    if not isinstance(frame.index, pd.RangeIndex):
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        named = [(_name(level.name or "index"), pd.Series(level)) for level in levels] + named
    zones = [str(column.dt.tz) for _, column in named if isinstance(column.dtype, pd.DatetimeTZDtype)]
    names, columns = [name for name, _ in named], [with_missing_marked(_cells(column), options) for _, column in named]
    carried = source.attrs.get("units") if isinstance(source.attrs.get("units"), dict) else {}
    units = {name: str(unit) for name in names if (unit := source.attrs.get("unit") or carried.get(name))}
    return Table(names, columns, np.arange(1, len(frame) + 1), timezone=zones[0] if zones else None, units=units)


def _name(label: Any) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label).strip()


def _cells(column: pd.Series) -> Cells:
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        local = column.dt.tz_localize(None)
        offsets_s, places = np.unique(
            (local - column.dt.tz_convert(None)).dt.total_seconds().fillna(0), return_inverse=True
        )
        offsets = pa.array([fixed_zone(int(offset_s)) for offset_s in offsets_s], TEXT)
        return pc.binary_join_element_wise(_cells(local), offsets.take(places), pa.scalar("", TEXT))
    if column.dtype.kind in "biuf":
        return pa.array(column.to_numpy(dtype=float, na_value=np.nan), from_pandas=True)
    if column.dtype.kind == "M":
        return pc.cast(pa.array(column.to_numpy(dtype="datetime64[ms]")), TEXT).fill_null("")
    texts = ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]
    return pa.array(texts, TEXT)
