"""Text, tables and JSON for the terminal. Nothing here reads markup, so a name is always printed as it is.

Notes for the terminal. Each is printed once: by the command in its proper place, or else when the command ends.

What the running command leaves for its frame.
"""

import contextlib
import dataclasses
import datetime as dt
import json
import logging
import math
import numbers
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TextIO

from cosim.errors import InputError, InputIssue
from cosim.notes import BROKEN_LIMITS, Note, as_issue, merged


@dataclass
class Invocation:
    as_json: bool = False
    json_text: str | None = None
    locate: Callable[[InputError], InputError] | None = None
    said: set[str] = field(default_factory=set)  # the notes that have been printed


RUNNING: ContextVar[Invocation] = ContextVar("invocation")


def current() -> Invocation:
    return RUNNING.get(None) or Invocation()


_MOST_ISSUES = 50
_BOLD, _RED, _YELLOW = "1", "1;31", "33"
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+(e[-+]\d+)?%?|-")


def json_text(result: Mapping[str, Any]) -> str:
    """Strict JSON: what is not a finite number is null."""
    return json.dumps(_strict(result), indent=2, allow_nan=False)


def print_json(result: Mapping[str, Any]) -> None:
    text = json_text(result)
    if current().as_json:
        current().json_text = text
    else:
        print(text)


def print_text(text: str = "") -> None:
    _write(text, sys.stdout)


def print_heading(text: str) -> None:
    _write(text, sys.stdout, _BOLD)


def print_section(title: str) -> None:
    print_text()
    print_heading(title)


def print_alarm(text: str) -> None:
    """A result that must not be missed."""
    _write(f"!! {text}", sys.stdout, _RED)


def print_warning(text: str) -> None:
    _write(f"Warning: {text}", sys.stderr, _YELLOW)


def print_error(text: str) -> None:
    _write(f"Error: {text}", sys.stderr, _RED)


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]], indent: int = 0) -> None:
    """Columns of numbers are set to the right. Lines are never wrapped or cut."""
    cells = [[printable(cell if isinstance(cell, str) else formatted(cell)) for cell in row] for row in rows]
    lines = [list(map(printable, header)), *cells] if header else cells
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    numeric = [all(_NUMBER.fullmatch(row[index]) for row in cells if row[index]) for index in range(len(widths))]
    for number, line in enumerate(lines):
        padded = (_padded(*cell) for cell in zip(line, widths, numeric, strict=True))
        _write((" " * indent + "  ".join(padded)).rstrip(), sys.stdout, _BOLD if header and not number else "")


def formatted(value: Any, key: str = "") -> str:
    """Four significant digits or the whole units; by its `key`, a voltage keeps four decimals and money two."""
    if value is None:
        return "-"
    if isinstance(value, bool) or type(value).__name__ in ("bool", "bool_"):
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return str(value) if key.endswith(("bus", "_id", "seed", "_line", "_trafo")) else f"{int(value):,}"
    number = float(value)
    if not math.isfinite(number):
        return "-" if math.isnan(number) else str(number)
    if number == 0:
        return "0"
    if key.endswith(("_kw", "_kwh", "_cost")) and "_per_" not in key and abs(number) < 1e-7:
        return "0"  # rounding error
    if not 1e-4 <= abs(number) < 1e15:
        return f"{number:.2e}"
    if key.endswith("_pu"):
        return f"{number:.4f}"
    if key.endswith(("cost", "benefit", "investment", "revenue")) and abs(number) >= 1:
        return f"{number:,.2f}"
    text = f"{number:,.{max(0, 3 - math.floor(math.log10(abs(number))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def signed(value: float | None, key: str) -> str:
    text = formatted(value, key)
    return f"+{text}" if value and value > 0 and text != "0" else text


def as_typed(value: Any, path: str) -> str:
    """A parameter's value in full, since it is what a user would type to run the design."""
    if isinstance(value, float):
        return f"{value:,.10g}"
    return json.dumps(value, default=str) if isinstance(value, dict | list) else formatted(value, path)


def listed_issues(issues: Sequence[InputIssue]) -> str:
    lines = [str(issue) for issue in issues[:_MOST_ISSUES]]
    if len(issues) > _MOST_ISSUES:
        lines.append(f"... and {len(issues) - _MOST_ISSUES:,} more.")
    return lines[0] if len(lines) == 1 else "\n  ".join([f"{len(issues):,} faults in the input:", *lines])


def printable(text: str) -> str:
    """Control characters in a name would drive the terminal."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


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


def unsaid(notes: Iterable[str]) -> list[Note]:
    """Those that have not been printed. They count as printed from here on."""
    said = current().said
    new = [note for note in merged(notes) if note not in said]
    said.update(new)
    return new


def print_notes(notes: Iterable[str]) -> None:
    for note in unsaid(notes):
        print_note(note, current().locate)


def print_note(note: Note, locate: Callable[[InputError], InputError] | None) -> None:
    """With the file and line of its place."""
    if note.code in BROKEN_LIMITS:
        print_alarm(note)
    else:
        print_warning(str(locate(InputError(as_issue(note)))) if locate and not note.case else note)


def print_study_notes(notes: Iterable[str]) -> None:
    """As part of the answer, on standard output."""
    for note in unsaid(notes):
        print_text(f"Note: {note}")


@contextlib.contextmanager
def printing_logged_notes() -> Iterator[None]:
    logger, handler = logging.getLogger("cosim"), _Handler(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        print_notes(handler.notes)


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
