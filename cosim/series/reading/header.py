"""The rows above the data that name its columns."""

import re
from collections import Counter
from dataclasses import dataclass

from cosim.arrays import Ints
from cosim.series.reading.numbers import is_missing, is_number
from cosim.series.reading.table import Grid, Report, shortened
from cosim.series.reading.units import match_unit

_TOTAL = re.compile(
    r"(?i)[\W\d]*(?:\w+ )?(?:(?:sub|grand ?)?tota+l[esit]?|totaux|\w*summ[ea]|sum|som|somme|suma|gesamt\w*|checksum|"
    r"average|avg|mean|mittel\w*|durchschnitt|moyenne|m(?:in|ax)(?:imum)?|peak|count)\b"
)
_COMMENT = ("#", "//", "%", "!")
_MOST_ROWS = 8


@dataclass(frozen=True)
class Anatomy:
    """How a row of data is built."""

    key: int  # the column that every such row fills
    stamped: bool  # with a stamp, or else with a number
    numeric: list[int]  # the columns of numbers
    width: int  # how many cells it fills

    def values(self, row: list[str]) -> list[str]:
        return [cell_of(row, place) for place in self.numeric or [self.key]]

    def is_total(self, row: list[str]) -> bool:
        """A label such as Total, in a row that is not merely one with a damaged stamp."""
        label = cell_of(row, self.key)
        labels = [label] if self.stamped and label[:1].isdigit() else row
        return any(_TOTAL.match(cell[:100]) for cell in labels)


def cell_of(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(_COMMENT) and not is_missing(row[0]) and row[0] not in ("#", "%")


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def find_header(grid: Grid, before: Ints, anatomy: Anatomy, report: Report) -> dict[int, list[str]]:
    """The rows of the header by their place, top first."""
    rows = {int(index): row for index in before[-50:] if _may_name(row := grid.row(index), anatomy)}
    plain = [index for index, row in rows.items() if not is_comment(row)]
    if not plain:
        fitting = [index for index, row in rows.items() if sum(map(bool, row)) == anatomy.width]
        return {index: [rows[index][0].lstrip("#/%! "), *rows[index][1:]] for index in fitting[-1:]}
    top = plain[-1]
    _refuse_damaged_data(rows[top], rows.get(top - 1), anatomy, report, int(grid.lines[top]))
    header = {top: rows[top]}
    while top - 1 in plain and len(header) < _MOST_ROWS and _needs_more(list(header.values()), rows[top - 1], anatomy):
        top -= 1
        header = {top: rows[top], **header}
    return header


def names_of(header: list[list[str]], width: int) -> list[str]:
    names = []
    for place in range(width):
        first, *rest = [" ".join(cell.split()) for row in header if (cell := cell_of(row, place))] or [""]
        first = re.sub(r"^(\d+\.\d+)e0$", r"\1", first)  # a number in a workbook
        parts = [f"[{part.strip('[]()')}]" if match_unit(part) else part for part in rest if part != "-"]
        names.append(" ".join([first, *parts])[:300])
    return names


def distinct(names: list[str]) -> list[str]:
    """Equal names are numbered, all of them, so that none is picked by accident."""
    counts, seen, numbered = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name} #{seen[name]}" if counts[name] > 1 else name)
    return numbered


def _may_name(row: list[str], anatomy: Anatomy) -> bool:
    values = anatomy.values(row)
    is_title = not any(row[1:]) and anatomy.width > 2
    is_rule = re.fullmatch(r"[-=_+ ]+", "".join(row))
    is_sum = anatomy.is_total(row) and not any(map(is_text, values))
    return any(values) and not (is_title or is_rule or is_sum)


def _refuse_damaged_data(row: list[str], above: list[str] | None, anatomy: Anatomy, report: Report, line: int) -> None:
    """A first row of data with a fault in it must not pass for the header."""
    label = cell_of(row, anatomy.key)
    if anatomy.stamped:
        under_names = above is not None and all(map(is_text, anatomy.values(above))) and not label
        is_data = not any(map(is_text, anatomy.values(row))) and (under_names or re.search(r"\d", label))
    else:
        is_data = re.fullmatch(r"[-+]?\d[\d.,]*\w?", label)
    if is_data:
        what = "a date or a time" if anatomy.stamped else "a number"
        raise report.error(f"'{shortened(label)}' is not {what}", "Correct or remove the row", line)


def _needs_more(header: list[list[str]], above: list[str], anatomy: Anatomy) -> bool:
    """Whether these rows hold only units or repeated names, so that the row above is a part of the header."""
    named_above = sum(map(bool, anatomy.values(above)))
    cells = list(filter(None, anatomy.values(header[0])))
    if len(header) == 1 and named_above == len(anatomy.values(above)):
        is_unit = [bool(match_unit(cell) or re.fullmatch(r"\[.*\]|\(.*\)|-", cell)) for cell in cells]
        names_time = re.search(r"(?i)time|date|datum|zeit", cell_of(above, anatomy.key)) and all(
            map(is_text, anatomy.values(above))
        )
        if all(is_unit) or ((any(is_unit) or names_time) and not cell_of(header[0], anatomy.key)):
            return True
    names = anatomy.values(names_of(header, max(anatomy.numeric, default=0) + 1))
    return len(set(names) - {""}) < len(names) and named_above > 1
