"""YAML to plain data, with the line of each key.

Only PyYAML's parser is used. Its constructors follow YAML 1.1, in which `23:00` is 1380, `no` is false, `010` is 8,
`1e3` is text and a repeated key wins silently. Here a value is a decimal number, true, false, null or text, and a key
is always text.
"""

import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

import yaml

from cosim.errors import InputError, InputIssue

MAX_CHARACTERS = 20_000_000
MAX_DEPTH = 32
MAX_VALUES = 2_000_000
MAX_ALIASED_VALUES = 200_000

Keys = tuple[str | int, ...]

_DIGITS = r"(?:\d{1,3}(?:_\d{3})+|\d+)"  # 1_000 is a number, and 1_2 a name
_INTEGER = re.compile(rf"[-+]?{_DIGITS}", re.ASCII)
_DECIMAL = re.compile(rf"[-+]?(?:{_DIGITS}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|nan)", re.IGNORECASE)
_WORDS = {"true": True, "false": False, "null": None, "~": None}
_LONGEST_NUMBER = 100
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_MERGE = "<<"
_COMMA_REMEDY = "Write numbers with a decimal point and no thousands comma, and put a space after each comma"


@dataclass
class Document:
    """The data of a file, and the line of each key.

    `blanks` are the keys with nothing after the colon. Unlike `null`, that is seldom meant.
    """

    data: Any = None
    lines: dict[Keys, int] = field(default_factory=dict)
    blanks: list[Keys] = field(default_factory=list)
    issues: list[InputIssue] = field(default_factory=list)


def read_yaml(text: str, file: str = "") -> Document:
    """Read a document. An issue that stops the reading is raised, and the others are listed in the document."""
    if len(text) > MAX_CHARACTERS:
        problem = f"The file has more than the limit of {MAX_CHARACTERS:,} characters"
        raise InputError(InputIssue(problem, "Move long lists of values to a CSV file", file))
    text = _plain_spaces(text)
    try:
        return _YamlReader(text, file).read()
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(_syntax_issue(error, text, file)) from None


def dotted(keys: Keys) -> str:
    return ".".join(map(str, keys))


def _plain_spaces(text: str) -> str:
    """Text pasted from a page or a mail has no-break spaces and minus signs that only look like the plain ones."""
    if text.isascii():
        return text
    text = re.sub(r"(?m)(?:^|(?<=[:,{\[-]))[ \xa0\u202f]+|[ \xa0\u202f]+$", lambda run: " " * len(run[0]), text)
    return re.sub(r"\u2212(?=[\d.])", "-", text)


def plain_value(text: str) -> Any:
    if len(text) <= _LONGEST_NUMBER:
        if _INTEGER.fullmatch(text):
            return int(text)
        if _DECIMAL.fullmatch(text):
            return float(text)
        if _NOT_FINITE.fullmatch(text):
            return float(text.replace(".", ""))
    return _WORDS.get(text.lower(), text) if text else None


class _YamlReader:
    def __init__(self, text: str, file: str) -> None:
        self._events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._file = file
        self._document = Document()
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = self._aliased_values = self._deepest = 0

    def read(self) -> Document:
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                if self._document.data is None:
                    self._document.data = self._value(event, ())
                elif self._value(event, ()) is not None:
                    self._refuse(event, (), "A second document starts here", "Remove the --- line above it")
        return self._document

    def _value(self, event: Any, keys: Keys) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, keys)
        if event.tag and not (event.tag in _TEXT_TAGS and isinstance(event, yaml.ScalarEvent)):
            self._refuse(event, keys, f"The tag {event.tag} is not allowed", "Remove it, or put the text in quotes")
        values_before, deepest_outside = self._values, self._deepest
        self._deepest = 0
        self._count(event, keys, 1, len(keys))
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or event.tag else plain_value(event.value)
        else:
            value = self._list(event, keys) if isinstance(event, yaml.SequenceStartEvent) else self._mapping(keys)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - values_before, self._deepest - len(keys)
        self._deepest = max(self._deepest, deepest_outside)
        return value

    def _alias(self, event: Any, keys: Keys) -> Any:
        if event.anchor not in self._anchors:
            problem = f"*{event.anchor} refers to no complete &{event.anchor} above it"
            self._refuse(event, keys, problem, "Define it first, or put text that starts with * in quotes")
        value, size, depth = self._anchors[event.anchor]
        self._aliased_values += size
        if self._aliased_values > MAX_ALIASED_VALUES:
            problem = f"Aliases repeat more than the limit of {MAX_ALIASED_VALUES:,} values"
            self._refuse(event, keys, problem, "Name a series once and refer to it by that name")
        self._count(event, keys, size, len(keys) + depth)
        return value

    def _count(self, event: Any, keys: Keys, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            self._refuse(event, keys[:3], f"Nesting passes the limit of {MAX_DEPTH} levels", "Check the brackets")
        if self._values > MAX_VALUES:
            problem = f"The file holds more than the limit of {MAX_VALUES:,} values"
            self._refuse(event, keys[:3], problem, "Move long lists of values to a CSV file")

    def _list(self, start: Any, keys: Keys) -> list[Any]:
        items: list[Any] = []
        numbers: list[list[str]] = []  # grouped where only a comma parts them
        end = -2
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._document.lines[(*keys, len(items))] = _line(event)
            items.append(self._value(event, (*keys, len(items))))
            if isinstance(event, yaml.ScalarEvent) and type(items[-1]) in (int, float):
                start_index, end_index = _span(event)
                if start_index != end + 1:
                    numbers.append([])
                numbers[-1].append(event.value)
                end = end_index
        if number := _split_number(numbers):
            self._note(start, keys, f"{number} may be one number or several", _COMMA_REMEDY)
        return items

    def _mapping(self, keys: Keys) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent) or event.tag not in (None, *_TEXT_TAGS):
                self._refuse(event, keys, "A key must be plain text", "Check the brackets and the colons")
            key, place = event.value, (*keys, event.value)
            if key in entries:
                problem = f"'{key}' is given twice, first at line {self._document.lines[place]}"
                self._note(event, place, problem, "Keep one, or rename one")
            self._document.lines[place] = _line(event)
            given = next(self._events)
            entries[key] = self._value(given, place)
            if entries[key] is None and isinstance(given, yaml.ScalarEvent) and not given.value:
                self._blank(event, place, entries)
        return self._merged(event, keys, entries) if _MERGE in entries else entries

    def _blank(self, event: Any, place: Keys, entries: dict[str, Any]) -> None:
        if _DECIMAL.fullmatch(event.value):
            self._note(event, place[:-1], f"A comma has split off '{event.value}'", _COMMA_REMEDY)
            del entries[event.value]
        elif ":" in event.value:
            self._refuse(event, place[:-1], f"'{event.value}' has no value", "Put a space after the colon")
        else:
            self._document.blanks.append(place)

    def _merged(self, event: Any, keys: Keys, entries: dict[str, Any]) -> dict[str, Any]:
        sources = entries.pop(_MERGE)
        for source in sources if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                self._refuse(event, keys, "<< takes mappings only", "Write it as <<: *name")
            entries |= {key: value for key, value in source.items() if key not in entries}
        return entries

    def _note(self, event: Any, keys: Keys, problem: str, remedy: str) -> None:
        self._document.issues.append(InputIssue(problem, remedy, self._file, _line(event), dotted(keys)))

    def _refuse(self, event: Any, keys: Keys, problem: str, remedy: str) -> NoReturn:
        self._note(event, keys, problem, remedy)
        raise InputError(*self._document.issues)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _span(event: Any) -> tuple[int, int]:
    return event.start_mark.index, event.end_mark.index


def _split_number(groups: list[list[str]]) -> str:
    """`[0,5, 1,5]` and `[1,000]` are valid lists, but hardly the ones that their author meant."""
    joined = [",".join(group) for group in groups if len(group) > 1]
    for text in joined:
        if found := re.search(r"(?<![\d.])[-+]?\d+,0\d+", text):
            return found[0]
    one_number = re.compile(r"[-+]?(\d+,\d+|\d{1,3}(,\d{3})+(\.\d+)?|\d{1,3}(\.\d{3})+,\d+)")
    return joined[0] if joined and len(groups) > 1 and all(map(one_number.fullmatch, joined)) else ""


def _syntax_issue(error: Exception, text: str, file: str) -> InputIssue:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        odd = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, odd.start()) + 1 if odd else None
        return InputIssue(f"The character {odd[0] if odd else ''!r} is not allowed in YAML", "Remove it", file, line)
    problem, context = getattr(error, "problem", ""), getattr(error, "context", None) or ""
    lines = text.rstrip("\n").split("\n")
    opened = getattr(error, "context_mark", None)
    index = min(mark.line, len(lines) - 1)
    if re.match(r" *\t", lines[index]):
        return InputIssue("The line is indented with a tab", "Indent with spaces", file, index + 1)
    if "escape" in problem or "hex" in problem:
        remedy = "In double quotes a backslash is an escape: use single quotes, or forward slashes in a path"
    elif "flow" in context or "quoted" in context:
        index = min(opened.line, index) if opened else index
        remedy = "Check that each bracket and quote from here on is closed, and that commas part the entries"
    elif "simple key" in context:
        index = min(opened.line, index) if opened else index
        remedy = "Write `key: value`, with a space after the colon"
    else:
        remedy = "Check the indentation and the space after each colon, and put text with ': ' or * in quotes"
    return InputIssue(f"This is not valid YAML: {problem}", remedy, file, index + 1)
