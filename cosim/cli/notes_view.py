"""Notes for the terminal. Each is printed once: by the command in its proper place, or else when the command ends."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator

from cosim.cli.invocation import current
from cosim.cli.printing import print_alarm, print_text, print_warning
from cosim.errors import InputError
from cosim.notes import BROKEN_LIMITS, Note, as_fault, merged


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
        print_warning(str(locate(InputError(as_fault(note)))) if locate and not note.case else note)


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
