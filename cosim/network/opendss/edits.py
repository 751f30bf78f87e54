"""Turns `network.set` into Edit commands for the end of a script, and into copies of elements that stand in parallel.

Only numbers, and names that the script defines, get into a command.
"""

from collections.abc import Iterator, Mapping
from typing import NoReturn

from cosim.errors import InputError, InputIssue, suggest
from cosim.network.model import Edits
from cosim.network.opendss.syntax import Word

_CLASSES = {"line": "line", "trafo": "transformer", "transformer": "transformer"}
_TYPES = {"linecode": "linecode", "geometry": "linegeometry", "xfmrcode": "xfmrcode"}  # each with its class
_KEYS = {
    "line": ("linecode", "geometry", "normamps", "length", "r1", "x1", "r0", "x0", "c1", "c0", "enabled", "parallel"),
    "transformer": ("xfmrcode", "kva", "xhl", "xht", "xlt", "%loadloss", "%noloadloss", "%imag", "enabled", "parallel"),
}
# pandapower's words, each with OpenDSS's and the factor to its unit.
_ALIASES = {
    "line": {"std_type": ("linecode", 1), "max_i_ka": ("normamps", 1000), "in_service": ("enabled", 1)},
    "transformer": {"std_type": ("xfmrcode", 1), "sn_mva": ("kva", 1000), "in_service": ("enabled", 1)},
}
_POSITIVE = ("normamps", "length", "kva", "xhl", "parallel")
_MOST_CIRCUITS = 20

Given = Mapping[str, Mapping[str, str]]  # each element's properties, as the script gives them


def copies_of(edits: Edits) -> dict[str, list[str]]:
    """For each element with more circuits: their names. OpenDSS has no count, so each is an element, from NAME_2 on."""
    return {
        element: [f"{element}_{number}" for number in range(2, int(value) + 1)]
        for _, element, key, value in _parsed(edits)
        if key == "parallel"
    }


def commands_of(edits: Edits, defined: Mapping[str, object], given: Given) -> Iterator[tuple[str, list[Word]]]:
    """Each element to edit, with the words. Types go first, so that other values win over theirs."""
    for path, element, key, value in sorted(_parsed(edits), key=lambda edit: edit[2] not in _TYPES):
        _check_defined(path, element, defined)
        if key == "parallel":
            for control, own in given.items() if value != 1 else ():
                moved = f"transformer.{own.get('transformer', '')}", own.get("transformer"), own.get("switchedobj")
                if control.startswith(("regcontrol.", "swtcontrol.")) and element in (str(x).lower() for x in moved):
                    _refuse(path, f"{control} would act on only one of the circuits", "Raise the rating instead")
        elif key in _TYPES:
            _check_defined(path, code := f"{_TYPES[key]}.{str(value).lower()}", defined)
            old, new = _phases(element, given), _phases(code, given)
            if old != new:
                _refuse(path, f"{code} has {new} phases, and {element} has {old}", "Choose one with as many")
            yield element, [Word(key, str(value), '"')]
        elif key == "enabled":
            yield element, [Word(key, "yes" if value else "no")]
        else:  # the first winding's kVA is given to all of them
            yield element, [Word("wdg", "1")] * (key == "kva") + [Word(key, repr(value))]


def _parsed(edits: Edits) -> Iterator[tuple[str, str, str, float | str]]:
    targets: dict[tuple[str, str, str], str] = {}
    for path, value in edits:
        kind, _, rest = path.lower().partition(".")
        name, _, key = rest.rpartition(".")
        if kind not in _CLASSES:
            _refuse(path, f"A {kind} cannot be changed here", "Choose a line or a trafo, or edit the script")
        kind = _CLASSES[kind]
        key, factor = _ALIASES[kind].get(key, (key, 1))
        if key not in _KEYS[kind]:
            _refuse(path, f"An OpenDSS {kind} has no '{key}' to set", suggest(key, [*_KEYS[kind], *_ALIASES[kind]]))
        if (other := targets.setdefault((kind, name, key), path)) != path:
            _refuse(path, f"{other} sets the same thing", "Keep one")
        if key == "enabled" and value not in (0, 1):
            _refuse(path, f"{value!r} is neither true nor false", "Write true or false")
        if key not in (*_TYPES, "enabled"):
            if isinstance(value, str | bool) or value < 0 or (key in _POSITIVE and not value):
                _refuse(path, f"{key} cannot be {value!r}", "Write a positive number, without a unit")
            if key == "parallel" and value not in range(1, _MOST_CIRCUITS + 1):
                _refuse(path, f"There cannot be {value:g} circuits", f"Give a whole number up to {_MOST_CIRCUITS}")
            value *= factor
        yield path, f"{kind}.{name}", key, value


def _phases(element: str, given: Given) -> str:
    """The number of phases that was given last, by the element itself or by its type."""
    for key, value in reversed(list(given.get(element, {}).items())):
        if key in ("phases", "nphases"):
            return value.partition(".")[0]
        if key in _TYPES:
            return _phases(f"{_TYPES[key]}.{value.lower()}", given)
    return "3"


def _check_defined(path: str, element: str, defined: Mapping[str, object]) -> None:
    if element not in defined:
        kind, _, name = element.partition(".")
        names = [other.partition(".")[2] for other in defined if other.startswith(f"{kind}.")]
        _refuse(path, f"The script has no {kind} '{name}'", suggest(name, names) if names else "Define it there")


def _refuse(path: str, problem: str, remedy: str) -> NoReturn:
    raise InputError(InputIssue(problem, remedy, field=f"network.set.{path}"))
