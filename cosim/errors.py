"""The errors that users see. Each is rebuilt from its `args`, as SimPy and pickling require."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, replace


class CosimError(Exception):
    """The base of every error that cosim raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: what, where, and how to mend it."""

    problem: str
    remedy: str = ""
    file: str = ""
    line: int | None = None
    field: str = ""

    def __str__(self) -> str:
        place = [self.file, f"line {self.line}" if self.line else "", self.field]
        prefix = ", ".join(part for part in place if part)
        text = " ".join(_sentence(part) for part in (self.problem, self.remedy) if part)
        return f"{prefix}: {text}" if prefix else text


class InputError(CosimError, ValueError):
    """Bad input: one fault or several."""

    def __init__(self, *faults: Fault | str) -> None:
        self.faults = tuple(Fault(fault) if isinstance(fault, str) else fault for fault in faults)
        super().__init__(*self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))

    def within(self, field: str) -> "InputError":
        """The same faults, with their fields placed under a dotted path of the scenario."""
        return InputError(*(replace(f, field=".".join(filter(None, (field, f.field)))) for f in self.faults))


class SimulationError(CosimError):
    """A run could not go on."""


class SolverError(SimulationError):
    """A power flow or an optimisation could not be solved."""


class DeviceError(SimulationError):
    """A component or a controller failed, or did not settle."""


def suggest(word: object, known: Iterable[object]) -> str:
    """A remedy for an unknown name: the nearest known one, or else a short list."""
    names = sorted(map(str, known))
    if nearest := difflib.get_close_matches(str(word), names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    if not names:
        return "None is defined."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else f"{text}."
