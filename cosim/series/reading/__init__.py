"""Time series from the files that people have: decode, find the table, numbers, time, regularise."""

from cosim.series.reading.options import ReadOptions
from cosim.series.reading.pipeline import read_columns, read_series, read_table
from cosim.series.reading.result import series_of
from cosim.series.reading.units import Unit, parse_unit

__all__ = ["ReadOptions", "Unit", "parse_unit", "read_columns", "read_series", "read_table", "series_of"]
