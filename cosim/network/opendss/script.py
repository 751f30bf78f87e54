"""Reads an OpenDSS script as data, and keeps only the commands that describe the circuit.

No line reaches the engine as it was written. Each command is put together again from its words, with every name in
full, so the engine cannot read it in another way than we did. Data files reach it as copies under names of ours.
"""

# ruff: noqa: SIM905  (long lists of words read better as text)

import codecs
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, NoReturn

from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import MAX_NESTING, Edits, listed
from cosim.network.opendss.edits import commands_of, copies_of
from cosim.network.opendss.files import ScriptFiles
from cosim.network.opendss.syntax import Word, in_full, lines_of, words_of
from cosim.series.tables.decode import decode

_MOST_LINES = 5_000_000  # counted each time that they are read, since files can redirect to each other many times

# Commands that go to the engine with their arguments. Those in no list here only report, and are passed over.
_PASSED = frozenset(
    "enable disable open close calcvoltagebases setkvbase setbusxy makebuslist reprocessbuses buildy "
    "allocateloads setloadandgenkv reduce remove reconductor".split()
)
_SOLVES = frozenset("solve solveall _solvenocontrol _solvedirect _solvepflow".split())
_REFUSED = frozenset("makeposseq rephase distribute estimate obfuscate variable".split())
_OPTIONS = frozenset(
    "year frequency basefrequency defaultbasefrequency loadmult genmult %growth voltagebases controlmode earthmodel "
    "tolerance maxiterations maxcontroliter miniterations algorithm loadmodel cktmodel longlinecorrection normvminpu "
    "normvmaxpu allocationfactors cfactors numallociterations %normal keeplist reduceoption keepload "
    "zmag zonelock".split()
)
_PROGRAMS = frozenset("usermodel shaftmodel dynadll".split())
_WITHOUT_EFFECT = frozenset("debugtrace memorymapping userdata shaftdata dynadata".split())
_SWITCHES = frozenset("swtcontrol fuse recloser relay".split())  # their `action` opens or closes; others' may save
_RENAMED = {  # since OpenDSS 8, in which many public feeders were written
    ("pvsystem", "kvarlimit"): "kvarmax",
    ("pvsystem", "pctpmpp"): "%pmpp",
    ("invcontrol", "vv_refreactivepower"): "refreactivepower",
}
_TEXT_FILES, _BINARY_FILES = ("file", "csvfile", "pqcsvfile"), ("sngfile", "dblfile")
_NO_NUMBER = re.compile(r"^(?:[ \t,;]*|sep=.)$", re.MULTILINE)
_NAMES_A_FILE = re.compile(r"file[\"')\]}]?\s*=", re.IGNORECASE)


class Vocabulary(NamedTuple):
    """The engine's names in lower case, and in its order, which decides what an abbreviation stands for."""

    commands: list[str]
    options: list[str]
    properties: dict[str, list[str]]  # by class


@dataclass
class CheckedScript:
    commands: list[str] = field(default_factory=list)
    places: list[tuple[str, int]] = field(default_factory=list)  # the file and line of each command
    data: dict[str, bytes] = field(default_factory=dict)  # the files that the commands name
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)  # by bus
    defined_at: dict[str, tuple[str, int]] = field(default_factory=dict)  # by element, such as `line.sw1`
    given: dict[str, dict[str, str]] = field(default_factory=dict)  # each element's properties, the latest last
    options: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def read_script(name: str, files: ScriptFiles, vocabulary: Vocabulary, edits: Edits = ()) -> CheckedScript:
    reader = _ScriptReader(files, vocabulary)
    reader.copies = copies_of(edits)
    reader.follow(name, returns=False)
    reader.append(edits)
    if reader.redefined:
        twice = listed("element", reader.redefined)
        reader.script.notes.append(f"{twice}: defined twice. As in OpenDSS, the second New edits the first")
    return reader.script


class _ScriptReader:
    def __init__(self, files: ScriptFiles, vocabulary: Vocabulary) -> None:
        self.files, self.vocabulary, self.script = files, vocabulary, CheckedScript()
        self.folder = "."  # where a relative name starts
        self.open_files: list[str] = []
        self.place = ("", 0)
        self.kind, self.name = "", ""  # the element that `~` goes on with
        self.variables: dict[str, Word] = {}
        self.lines = 0
        self.allows_duplicates = False
        self.redefined: list[str] = []
        self.copies: dict[str, list[str]] = {}  # parallel circuits, which get every command of their element

    def append(self, edits: Edits) -> None:
        """Edit elements at the end of the script."""
        self.place = ("", 0)
        for element, words in commands_of(edits, self.script.defined_at, self.script.given):
            self._select(element)
            self._edit("edit", words)

    def follow(self, name: str, returns: bool) -> None:
        """Read a script. After Redirect, names start from the folder before it again; after Compile they do not."""
        path, data = self.files.read(self.folder, name) or self.files.read(self.folder, f"{name}.dss") or _missing(name)
        file = os.path.realpath(self.files.folder / path)
        if file in self.open_files:
            raise InputError(InputIssue(f"'{name}' is being read already: the redirects form a circle", "Remove one"))
        if len(self.open_files) >= MAX_NESTING:
            raise InputError(InputIssue(f"Redirects go over {MAX_NESTING} files deep", "Join some of the files"))
        before, self.folder = self.folder, str(path.parent)
        self.open_files.append(file)
        shown = os.path.normpath(self.files.folder / path)
        for number, line in lines_of(_text_of(data, shown)):
            self.place, self.lines = (shown, number), self.lines + 1
            try:
                if self.lines > _MOST_LINES:
                    raise InputError(InputIssue(f"The script has over {_MOST_LINES:,} lines", "Split the feeder"))
                self._read(line)
            except InputError as error:
                placed = (issue if issue.file else replace(issue, file=shown, line=number) for issue in error.faults)
                raise InputError(*placed) from None
        self.open_files.pop()
        self.folder = before if returns else str(path.parent)

    def _read(self, line: str) -> None:
        words = words_of("~ " + line[1:] if line.startswith("~") else line, self.variables)
        if not words or not (words[0].name or words[0].value):
            return
        if words[0].name not in ("", "command"):  # such as Line.sw1.enabled=no
            element, _, key = words[0].name.rpartition(".")
            if element:
                self._select(element)
            self._edit("edit", [words[0]._replace(name=key), *words[1:]])
            return
        command, rest = in_full(words[0].value, self.vocabulary.commands), words[1:]
        first = rest[0].value if rest else ""
        if command is None:
            problem = f"OpenDSS has no command '{words[0].value[:40]}'"
            raise InputError(InputIssue(problem, "Correct it, or start the line with ! to make it a comment"))
        if command in _REFUSED:
            remedy = "Run it in OpenDSS, write the result with Save Circuit, and open that"
            raise InputError(InputIssue(f"The command {command} is not supported", remedy))
        if command in ("new", "edit", "batchedit", "select"):
            self._select(first)
            if command != "select":
                self._edit(command, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("edit", rest)
        elif command in ("redirect", "compile"):
            self.follow(first, returns=command == "redirect")
        elif command == "set" or command in _SOLVES:
            self._set(rest)
            if command != "set":
                self._give("solve")
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(first, swapped=command == "latlongcoords")
        elif command in ("clear", "clearall"):
            self.script, self.redefined = CheckedScript(self.script.commands, self.script.places, self.script.data), []
            self._give("clear")
        elif command == "cd":
            self._change_folder(first)
        elif command == "var":
            self.variables |= {word.name: word for word in rest if word.name.startswith("@")}
        elif command == "doscmd":
            self._remark("DOScmd was not run, since a script may not start a program")
        elif command in _PASSED:
            if _NAMES_A_FILE.search(text := " ".join(map(str, rest))):
                raise InputError(InputIssue(f"{command} cannot read a file here", "Write the values in the line"))
            if command in ("open", "close") and "." in first:
                self._select(first)
            self._give(f"{command} {text}")
            for copy in self.copies.get(first.lower(), ()):
                self._give(" ".join([command, *map(str, (Word("", copy, '"'), *rest[1:]))]))

    def _select(self, element: str) -> None:
        kind, dot, name = element.partition(".")
        self.kind, self.name = (kind.lower(), name) if dot else (self.kind, kind)
        if self.kind not in (*self.vocabulary.properties, "circuit") or not self.name:
            problem = f"'{element}' is no element of a class that OpenDSS's engine knows"
            raise InputError(InputIssue(problem, suggest(self.kind, self.vocabulary.properties)))

    def _edit(self, command: str, words: list[Word]) -> None:
        if not self.kind:
            raise InputError(InputIssue("There is no element yet to give these values to", "Start with New Circuit"))
        if '"' in self.name:
            raise InputError(InputIssue(f"The name {self.name} has a quotation mark in it", "Rename it"))
        target = Word("", f"{self.kind}.{self.name}", '"')
        if self.kind == "circuit":
            self.kind, self.name = "vsource", "source"
        if self.kind == "monitor":
            return
        elements, kept = [f"{self.kind}.{self.name.lower()}"], list(self._properties(words))
        if command == "batchedit":
            elements = self._matching()
        elif command == "new":
            command = self._define(elements[0])
        elif elements[0] not in self.script.defined_at and "enabled" in self.vocabulary.properties[self.kind]:
            self._remark(f"There is no {elements[0]}, so this line has no effect")
        for element, word in itertools.product(elements, kept):
            given = self.script.given.setdefault(element, {})
            if word.name == "like":
                given |= self.script.given.get(f"{self.kind}.{word.value.lower()}", {})
            given.pop(word.name, None)
            given[word.name] = word.value
        self._give(" ".join([command, *map(str, (target, *kept))]))
        for element in elements:
            for copy in self.copies.get(element, ()):
                self.script.defined_at[copy] = self.script.defined_at.get(element, self.place)
                self.script.given[copy] = self.script.given.setdefault(element, {})
                self._give(" ".join([command.removeprefix("batch"), *map(str, (Word("", copy, '"'), *kept))]))

    def _define(self, element: str) -> str:
        """The command for a New line. As in OpenDSS, a second one for an element of the circuit edits the first."""
        if any(element in copies for copies in self.copies.values()):
            raise InputError(InputIssue(f"A parallel circuit needs the name {element}", "Rename this element"))
        is_second = element in self.script.defined_at and "enabled" in self.vocabulary.properties[self.kind]
        if is_second and self.allows_duplicates:
            raise InputError(InputIssue(f"There are two of {element}, and results go by name", "Rename one"))
        if is_second:
            self.redefined.append(element)
        self.script.defined_at[element] = self.place
        return "edit" if is_second else "new"

    def _matching(self) -> list[str]:
        """The elements that a BatchEdit changes. Its name is a regular expression."""
        try:
            pattern = re.compile(self.name, re.IGNORECASE)
        except re.error as error:
            raise InputError(InputIssue(f"'{self.name}' is no regular expression: {error}", "Use .* for all")) from None
        of_kind = (element for element in self.script.defined_at if element.startswith(f"{self.kind}."))
        return [element for element in of_kind if pattern.search(element.partition(".")[2])]

    def _properties(self, words: list[Word]) -> Iterator[Word]:
        words = [word._replace(name=_RENAMED.get((self.kind, word.name), word.name)) for word in words]
        for word in _named(words, self.vocabulary.properties[self.kind], f"A {self.kind} has no property"):
            if word.name in _PROGRAMS and word.value.lower() not in ("", "none"):
                problem = f"{self.kind}.{self.name} has a {word.name}, and a script may not load a DLL"
                raise InputError(InputIssue(problem, "Use a built-in model, or write it as a component in Python"))
            if word.name == "action" and self.kind not in _SWITCHES:
                if self.kind == "loadshape" and word.value.lower().startswith("n"):
                    yield Word("action", "normalize")
            elif word.name not in _PROGRAMS and word.name not in _WITHOUT_EFFECT:
                yield self._with_copy(word)

    def _with_copy(self, word: Word, is_one_column: bool = False) -> Word:
        """The word with our copy in place of a file that it names, as in csvfile=a.csv or mult=(file=a.csv col=2)."""
        if word.name in _TEXT_FILES + _BINARY_FILES and word.value:
            path, data = self.files.read(self.folder, word.value) or _missing(word.value)
            if word.name in _TEXT_FILES:
                shown = os.path.normpath(self.files.folder / path)
                text = _text_of(data, shown).rstrip()
                if self.kind.endswith("shape"):
                    _check_points(text, shown, is_one_column)
                data = text.encode() + b"\n"
            copy = f"{len(self.script.data)}.dat"
            self.script.data[copy] = data
            return Word(word.name, copy)
        if "=" not in word.value:
            return word
        source, *rest = words_of(word.value, self.variables) or [Word("", "")]
        kind = in_full(source.name, ("file", *_BINARY_FILES))
        if kind is None or not source.value:
            raise InputError(InputIssue(f"'{word.value[:40]}' is no value for {word.name}", "Check its quotes"))
        inner = self._with_copy(source._replace(name=kind), not any(one.name.startswith("c") for one in rest))
        return Word(word.name, " ".join(map(str, (inner, *rest))), word.quote or "(")

    def _set(self, words: list[Word]) -> None:
        for word in _named(words, self.vocabulary.options, "OpenDSS has no option"):
            if word.name == "mode":
                self._give("set mode=snapshot")  # a change of mode also resets the controls
            elif word.name == "allowduplicates":
                self.allows_duplicates = word.value.lower().startswith(("y", "t"))
            elif word.name == "datapath":
                self._change_folder(word.value)
            elif word.name in ("object", "element"):
                self._select(word.value)
            elif word.name in ("class", "type") and word.value.lower() in self.vocabulary.properties:
                self.kind = word.value.lower()
            elif word.name in _OPTIONS:
                self.script.options.add(word.name)
                self._give(f"set {self._with_copy(word)}")

    def _change_folder(self, name: str) -> None:
        """A folder that is not here was most likely for the output, on the author's computer."""
        if not name.startswith(("\\\\", "//")) and (found := self.files.find(self.folder, name)) is not None:
            self.folder = str(found)

    def _coordinates(self, name: str, swapped: bool) -> None:
        if (found := self.files.read(self.folder, name)) is None:
            self._remark(f"There is no file '{name}', so its buses have no coordinates")
            return
        unread = 0
        for _, line in lines_of(_text_of(found[1], name)):
            if line.count(";") >= 2:  # from a spreadsheet, which may have decimal commas
                line = line.replace(",", ".").replace(";", " ")
            if words := words_of(line, {}):
                try:
                    x, y = (float(word.value) for word in words[1:3])
                    self.script.coordinates[words[0].value.lower()] = (y, x) if swapped else (x, y)
                except ValueError:
                    unread += any(map(str.isdigit, line))  # else it is a heading
        if unread:
            self._remark(f"Lines of '{name}' that are not a bus with two coordinates were passed over: {unread}")

    def _give(self, command: str) -> None:
        self.script.commands.append(command)
        self.script.places.append(self.place)

    def _remark(self, text: str) -> None:
        self.script.notes.append(f"{Path(self.place[0]).name}, line {self.place[1]}: {text}")


def _named(words: list[Word], names: Sequence[str], lacks: str) -> Iterator[Word]:
    """Each word under its full name. One without a name takes the name after that of the word before it."""
    name = None
    for word in words:
        if not word.value:  # OpenDSS reads no further
            return
        if word.name:
            name = in_full(word.name, names)
        else:
            place = names.index(name) + 1 if name else 0
            name = names[place] if place < len(names) else None
        if name is None:
            remedy = suggest(word.name, names) if word.name else "Write it as name=value"
            raise InputError(InputIssue(f"{lacks} '{(word.name or word.value)[:40]}'", remedy))
        yield Word(name, word.value, word.quote)


def _text_of(data: bytes, name: str) -> str:
    """Old editors have left stray zero bytes in scripts, which OpenDSS passes over. UTF-16 has far more of them."""
    are_stray = data.count(0) < len(data) / 20 and not data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return decode(data.replace(b"\0", b"") if are_stray else data, name)


def _check_points(text: str, file: str, is_one_column: bool) -> None:
    """Refuse what OpenDSS would take for other numbers, with no warning."""
    if gap := _NO_NUMBER.search(text):
        line = text.count("\n", 0, gap.start()) + 1
        raise InputError(InputIssue("OpenDSS would read this line as 0", "Remove it, or write a number", file, line))
    if is_one_column and "," in text and "." not in text:
        remedy = "Write decimal points. If they separate columns, add col=1 after the file's name"
        raise InputError(InputIssue("The numbers seem to have decimal commas", remedy, file))


def _missing(name: str) -> NoReturn:
    remedy = "A path is relative to the script that names it. Copy the file there, or correct the path"
    raise InputError(InputIssue(f"There is no file '{name}'", remedy))
