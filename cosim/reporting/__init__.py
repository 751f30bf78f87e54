"""What a result says, worded once, and rendered for the terminal or as HTML.

- `run`, `comparison`, `schedule`, `sizing`, `validation` and `checks` word one kind of result each, as the plain data
  of `page`.
- `terminal` and `html` render that data. `reports` first adds the charts, which the terminal does not load.
- `export` writes a result file's tables as CSV.
"""
