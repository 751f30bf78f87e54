"""The cells of a weather file, as its publisher or a spreadsheet saved it."""

import csv
import io
import itertools
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import Fault, InputError
from cosim.series.reading.decode import ARCHIVE_ERRORS, decode

_HEAD_ROWS = 60
_HEAD_BYTES = 65536


@dataclass(frozen=True)
class Cells:
    """The rows that are not empty, with their line numbers."""

    file: str
    rows: list[list[str]]
    lines: list[int]

    def find(self, pattern: str) -> int | None:
        """The first row near the top that begins with the pattern, once its cells are joined by commas."""
        joined = (",".join(row) for row in self.rows[:_HEAD_ROWS])
        return next((place for place, text in enumerate(joined) if re.match(pattern, text, re.I)), None)

    def stated(self, label: str) -> float | None:
        """The number after a label such as `Elevation (m):` near the top."""
        head = "\n".join(",".join(row) for row in self.rows[:_HEAD_ROWS])
        found = re.search(rf"{label}[^:\n]{{0,30}}:[,\s]*([-+]?\d+(?:[.,]\d+)?)", head, re.I)
        return float(found[1].replace(",", ".")) if found else None

    def number(self, place: int, column: int, what: str) -> float:
        """A number of the heading, where a comma can only be a decimal mark."""
        text = self.rows[place][column] if 0 <= column < len(self.rows[place]) else ""
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text := text.replace("\u2212", "-")):
            raise self.fault(place, f"the {what} should be a number, and is '{text[:40]}'")
        return float(text.replace(",", "."))

    def records_after(self, place: int) -> "Cells":
        """The rows that begin with a digit: footers and repeated headings do not."""
        kept = [at for at in range(place + 1, len(self.rows)) if self.rows[at][0][:1].isdigit()]
        if len(kept) < 2:
            raise self.fault(place, "fewer than two rows of weather follow the heading")
        return Cells(self.file, [self.rows[at] for at in kept], [self.lines[at] for at in kept])

    def texts(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, column: int) -> Floats:
        """NaN where a cell holds no number."""
        texts = self.texts(column)
        text = re.sub(r"[ '\u2019]", "", "\n".join(texts)).replace("\u2212", "-")
        text = re.sub(r"(?m)^\((.+)\)$|^(.+)-$", r"-\1\2", text)
        decimal = _decimal_mark(text) or self._usual_decimal_mark
        text = text.replace(".", "").replace(",", ".") if decimal == "," else text.replace(",", "")
        numbers = np.asarray(pd.to_numeric(text.split("\n"), errors="coerce"), dtype=np.float64)
        if np.isnan(numbers).all() and re.search(r"\d", texts[0]):
            raise self.fault(0, f"column {column + 1} holds '{texts[0][:40]}', not a number", "Save plain numbers")
        return numbers

    def fault(self, place: int, problem: str, remedy: str = "Download the file again, or mend the line") -> InputError:
        return InputError(Fault(problem, remedy, self.file, self.lines[place]))

    @cached_property
    def _usual_decimal_mark(self) -> str | None:
        return _decimal_mark("\n".join(itertools.chain.from_iterable(self.rows[:: len(self.rows) // 500 + 1])))


def _decimal_mark(text: str) -> str | None:
    """Three digits after a mark settle nothing, since it may separate thousands."""
    found = re.search(r"(?m)\d([.,])(\d{1,2}|\d{4,})$", text)
    return found[1] if found else None


def cells_of(data: bytes, file: str, *, head_only: bool = False) -> Cells:
    if data.startswith(b"PK\x03\x04"):
        rows = _sheet_rows(data, file, _HEAD_ROWS if head_only else None)
    else:
        text = decode(data[:_HEAD_BYTES] if head_only else data, file)
        rows = _text_rows(unicodedata.normalize("NFKC", text).split("\n"), file)
    rows = [_trimmed(row) for row in rows]
    # A spreadsheet that expected another separator keeps each whole line in one cell.
    if sum(len(row) == 1 and row[0].count(",") > 3 for row in rows) > len(rows) / 2:
        rows = [_trimmed(row) for row in _text_rows([",".join(row) for row in rows], file)]
    margin = min((next(at for at, cell in enumerate(row) if cell) for row in rows if row), default=0)
    return Cells(file, [row[margin:] for row in rows if row], [line for line, row in enumerate(rows, start=1) if row])


def _text_rows(lines: list[str], file: str) -> list[list[str]]:
    sample = lines[:: len(lines) // 50 + 1]
    separator = next((mark for mark in "\t;|" if sum(line.count(mark) > 2 for line in sample) > len(sample) / 3), ",")
    try:
        # Line by line, so that a stray quote in a comment cannot swallow the rows after it.
        return [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
            for line in lines
        ]
    except csv.Error as error:
        raise InputError(Fault(f"the file is not a table ({error})", "Download it again", file)) from None


def _sheet_rows(data: bytes, file: str, most: int | None) -> list[list[str]]:
    import openpyxl

    try:
        sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets[0]
        rows = itertools.islice(sheet.iter_rows(values_only=True), most)
        return [["" if cell is None else str(cell).replace("\n", " ") for cell in row] for row in rows]
    except (*ARCHIVE_ERRORS, LookupError, SyntaxError, TypeError) as error:
        raise InputError(Fault(f"the workbook cannot be read ({error})", "Save it again as .xlsx", file)) from None


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
