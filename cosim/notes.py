"""Notes: what a user must know to trust an answer. Each is worded once, where it is found.

docs/reference/notes.md lists them.
"""

import itertools
import logging
from collections.abc import Iterable, Mapping
from typing import Any, Self

from cosim.errors import InputIssue

# The codes of broken limits. Each is also the summary key that says by how much.
BROKEN_LIMITS = (
    "failed_steps",
    "unserved_kwh",
    "voltage_violation_hours",
    "overload_hours",
    "import_violation_hours",
    "export_violation_hours",
)

# These say what a study did. They cast no doubt on its answer, so they are no warnings.
_INFORMATION = ("hosting_moved", "infeasible_candidates", "model_choice", "outside_inputs", "survival_assumed")


class Note(str):
    """A sentence that a user must read to trust an answer.

    It is a string, "In case: place: text. remedy.", that also keeps its parts. Tell notes apart by their `code`, since
    the wording may change. The `notes` of a run's results and of each study are lists of these.

    Attributes
    ----------
    code : str
        The kind of note, such as ``"first_charge"``. It never changes. An older file gives ``"remark"``.
    text : str
        What was found.
    remedy : str
        What to do about it, or empty.
    place : str
        A dotted path in the scenario, such as ``"components.bess"``, or empty.
    case : str
        The runs that it is about, in a study that shows several, or empty.

    Examples
    --------
    >>> import cosim
    >>> parts = {"grid": {"type": "grid", "import_limit_kw": 1}, "house": {"type": "load", "p_kw": 2}}
    >>> (note,) = cosim.run({"time": {"start": "2023-01-02", "duration": "1d"}, "components": parts}).notes
    >>> note.code, note.text
    ('import_violation_hours', 'The import limit was exceeded for 24 h')
    """

    code: str
    text: str
    remedy: str
    place: str
    case: str

    def __new__(cls, code: str, text: str, remedy: str = "", place: str = "", case: str = "") -> Self:
        note = super().__new__(cls, f"In {case}: " * bool(case) + str(InputIssue(text, remedy, field=place)))
        note.code, note.text, note.remedy, note.place, note.case = code, text, remedy, place, case
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str, ...]]:
        return type(self), (self.code, self.text, self.remedy, self.place, self.case)

    def about(self, case: str) -> Self:
        """The same note, said of the runs that `case` names."""
        return type(self)(self.code, self.text, self.remedy, self.place, case)


def as_note(found: InputIssue | str) -> Note:
    if isinstance(found, InputIssue):
        return Note("input", found.problem, found.remedy, found.field)
    return found if isinstance(found, Note) else Note("remark", found)


def as_issue(note: Note) -> InputIssue:
    """The form in which a place in the scenario can be given its file and line."""
    return InputIssue(note.text, note.remedy, field=note.place)


def merged(*groups: Iterable[InputIssue | str]) -> list[Note]:
    """All as notes, in their order and without repeats. A plain string gets the code "remark"."""
    return list(dict.fromkeys(map(as_note, itertools.chain(*groups))))


def findings(notes: Iterable[Note]) -> list[Note]:
    """The notes but for broken limits, for an output that shows those in a place of their own."""
    return [note for note in notes if note.code not in BROKEN_LIMITS]


def log(notes: Iterable[str], *, at_once: bool = False) -> None:
    """Log notes on the "cosim" logger, each as the `msg` of its record.

    The terminal shows them under the answer, or with `at_once` before the work goes on.
    """
    for note in merged(notes):
        level = logging.INFO if note.code in _INFORMATION else logging.WARNING
        logging.getLogger("cosim").log(level, note, extra={"at_once": at_once})


def as_records(notes: Iterable[Note]) -> list[dict[str, str]]:
    """Each note as a dictionary of its parts, for a file."""
    return [vars(note) for note in notes]


def from_records(records: Iterable[Mapping[str, str]]) -> list[Note]:
    return [Note(r["code"], r["text"], r["remedy"], r["place"], r.get("case", "")) for r in records]


def as_json(notes: Iterable[str]) -> dict[str, list[str]]:
    """The two keys that hold notes in a JSON result."""
    found = merged(notes)
    return {"notes": [str(note) for note in found], "note_codes": [note.code for note in found]}


def from_json(result: Mapping[str, Any]) -> list[Note]:
    """The notes of a stored result, each as one text with its code. An older file has no codes."""
    codes = itertools.chain(result.get("note_codes", ()), itertools.repeat("remark"))
    return [Note(code, text) for text, code in zip(result.get("notes", ()), codes, strict=False)]
