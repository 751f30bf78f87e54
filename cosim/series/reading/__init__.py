"""Time series from the files that people have: decode, find the table, numbers, time, regularise."""

from cosim.series.reading.pipeline import Source, read_columns, read_series

__all__ = ["Source", "read_columns", "read_series"]
