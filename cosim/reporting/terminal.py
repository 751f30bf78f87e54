"""Renders a page, notes and JSON for the terminal. Nothing here reads markup, so a name is printed as it is.

Each note is printed once: by the command in its proper place, or else when the command ends.
"""

import contextlib
import dataclasses
import datetime as dt
import itertools
import json
import logging
import math
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TextIO

from cosim.errors import InputError, InputIssue
from cosim.notes import BROKEN_LIMITS, Note, as_issue, findings, merged
from cosim.reporting.page import Page, PageTable

_MOST_ISSUES = 50
_BOLD, _RED, _YELLOW = "1", "1;31", "33"
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


@dataclass
class Invocation:
    """The state of the command that is running."""

    as_json: bool = False
    json_text: str | None = None  # printed when the command ends, so that an error can still take its place
    locate: Callable[[InputError], InputError] | None = None  # adds the file and line to a place in the scenario
    said: set[str] = field(default_factory=set)  # the notes that have been printed


RUNNING: ContextVar[Invocation] = ContextVar("invocation")


def current() -> Invocation:
    return RUNNING.get(None) or Invocation()


def print_page(page: Page, warnings: Sequence[str] = (), *, brief: bool = False) -> None:
    """The tables come first, so that the verdict and what went wrong stay on the screen.

    `warnings` go to standard error, and the page's other notes to standard output. A `brief` page, which goes with JSON
    or CSV, has only its notes, unless something went wrong.
    """
    if not brief:
        if page.scope:
            print_heading(f"{page.kind}: {page.scope}\n")
        for block in itertools.chain(*page.sections.values()):
            if isinstance(block, PageTable):
                print_table(block)
                print_text()
    if page.alarms or not brief:
        print_heading(page.answer)
        for detail in page.details:
            print_text(detail)
    if page.tiles and not brief:
        print_table(PageTable("", (), [(tile.label, tile.value, tile.remark) for tile in page.tiles]))
    if not brief and (page.alarms or not current().said.issuperset(merged(warnings, page.notes))):
        print_text()
    for alarm in page.alarms:
        print_alarm(f"{alarm} {alarm.remedy}".strip())
    print_notes(warnings)
    for note in unsaid(page.notes):
        print_text(f"Note: {note}")


def print_table(table: PageTable, indent: int = 2) -> None:
    if table.title:
        print_heading(table.title)
    for row, line in enumerate(table_lines(table)):
        _write(" " * indent + line, sys.stdout, _BOLD if table.header and not row else "")
    if table.caption:
        print_text(" " * indent + table.caption)


def table_lines(table: PageTable) -> Iterator[str]:
    """The header and the rows in aligned columns. Lines are never wrapped or cut."""
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows) if row]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    numeric = table.numeric
    for row in rows:
        yield "  ".join(_padded(*cell) for cell in zip(row, widths, numeric, strict=False)).rstrip()


def print_text(text: str = "") -> None:
    _write(text, sys.stdout)


def print_heading(text: str) -> None:
    _write(text, sys.stdout, _BOLD)


def print_alarm(text: str) -> None:
    """A result that must not be missed."""
    _write(f"!! {text}", sys.stdout, _RED)


def print_warning(text: str) -> None:
    _write(f"Warning: {text}", sys.stderr, _YELLOW)


def print_error(text: str) -> None:
    _write(f"Error: {text}", sys.stderr, _RED)


def listed_issues(issues: Sequence[InputIssue]) -> str:
    lines = [str(issue) for issue in issues[:_MOST_ISSUES]]
    if len(issues) > _MOST_ISSUES:
        lines.append(f"... and {len(issues) - _MOST_ISSUES:,} more.")
    return lines[0] if len(lines) == 1 else "\n  ".join([f"{len(issues):,} issues in the input:", *lines])


def printable(text: str) -> str:
    """With control characters written out, since the terminal would obey them."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def json_text(result: Mapping[str, Any]) -> str:
    """Strict JSON: what is not a finite number is null."""
    return json.dumps(_strict(result), indent=2, allow_nan=False)


def print_json(result: Mapping[str, Any]) -> None:
    text = json_text(result)
    if current().as_json:
        current().json_text = text
    else:
        print(text)


def unsaid(notes: Iterable[str]) -> list[Note]:
    """The notes that have not been printed. They count as printed from here on."""
    said = current().said
    new = [note for note in merged(notes) if note not in said]
    said.update(new)
    return new


def print_notes(notes: Iterable[str]) -> None:
    for note in unsaid(notes):
        print_note(note, current().locate)


def print_note(note: Note, locate: Callable[[InputError], InputError] | None) -> None:
    """As an alarm if it is about a broken limit; else as a warning, with the file and line of its place."""
    if note.code in BROKEN_LIMITS:
        print_alarm(note)
    else:
        print_warning(str(locate(InputError(as_issue(note)))) if locate and not note.case else note)


@contextlib.contextmanager
def printing_logged_notes() -> Iterator[None]:
    """When the block ends, print the notes that it logged and did not print."""
    logger, handler = logging.getLogger("cosim"), _Handler(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        print_notes(findings(handler.notes))  # broken limits are among the alarms of a page


class _Handler(logging.Handler):
    """Keeps notes for later, and prints any other message at once."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.notes: list[Note] = []

    def emit(self, record: logging.LogRecord) -> None:
        if not isinstance(record.msg, Note):
            print(record.getMessage(), file=sys.stderr)
        elif getattr(record, "at_once", False):
            print_notes([record.msg])
        else:
            self.notes.append(record.msg)


def _write(text: str, stream: TextIO, style: str = "") -> None:
    text = printable(text)
    is_styled = style and stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    if stream is sys.stderr:
        sys.stdout.flush()  # so that both keep their order in one file
    print(f"\x1b[{style}m{text}\x1b[0m" if is_styled and os.name != "nt" else text, file=stream)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def _padded(text: str, width: int, to_the_right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if to_the_right else text + space


def _strict(value: Any) -> Any:
    if isinstance(value, dt.date):
        return None if value != value else value.isoformat()  # pandas' missing time is unequal to itself
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, InputIssue):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
