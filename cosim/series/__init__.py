"""Time series and weather: from a file, a list or a pandas object to one value for each step of a run.

spec.py        an entry under `series:` in a scenario
sources.py     reads what an entry names, and gives a record; holds the built-in series
tables/        reads CSV, Excel, Parquet and NEM12 files, and pandas objects
weather/       reads EPW, TMY3, PVGIS and NSRDB files
record.py      a series on its own intervals, and the conversion of its units
alignment.py   from a record's intervals to the steps of a run, with gaps filled or refused
store.py       what the rest of cosim asks for a series; it does each of the above once
lazy.py        series of long runs, computed a piece at a time
windows.py     times of the day, week and year, such as the peak hours of a tariff
"""
