"""The errors that users see. Each is rebuilt from its `args`, as SimPy and pickling require."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace


class CosimError(Exception):
    """The base of every error that cosim raises on purpose.

    Examples
    --------
    >>> import cosim
    >>> try:
    ...     cosim.run("no-such-file.yaml")
    ... except cosim.CosimError as error:
    ...     print(type(error).__name__)
    InputError
    """


_OPPOSITES = (("import", "export"), ("min", "max"), ("charge", "discharge"), ("up", "down"), ("kw", "kva"))
_FOREIGN_KEYS = ("sep", "delimiter")  # of pandas. They are no misspellings


@dataclass(frozen=True)
class InputIssue:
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
    """Bad input: a scenario, a file or an argument is wrong. It is a `ValueError` too.

    Parameters
    ----------
    *issues : str
        What is wrong, one sentence for each issue.

    Attributes
    ----------
    faults : tuple
        The issues. Each has a `problem` and a `remedy`, and where they are known a `file`, a `line` and a `field`,
        which is a dotted path in the scenario.

    Examples
    --------
    >>> import cosim
    >>> try:
    ...     cosim.load({"time": {"start": "2023-01-01"}})
    ... except cosim.InputError as error:
    ...     print(error.faults[0].field, "-", error.faults[0].problem)
    time.duration - 'duration' is missing
    """

    def __init__(self, *issues: InputIssue | str) -> None:
        self.faults = tuple(InputIssue(issue) if isinstance(issue, str) else issue for issue in issues)
        super().__init__(*self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class InputIssues:
    """Gathers the issues of several steps, and raises them together when its block ends."""

    def __init__(self) -> None:
        self._found: list[InputIssue] = []

    def __enter__(self) -> "InputIssues":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._found and kind is None:
            raise InputError(*dict.fromkeys(self._found))

    @contextlib.contextmanager
    def at(self, field: str) -> Iterator[None]:
        """A step whose issues belong under a dotted path of the scenario."""
        try:
            yield
        except InputError as error:
            self._found += (_placed(issue, field) for issue in error.faults)


@contextlib.contextmanager
def under(field: str) -> Iterator[None]:
    """Issues raised in the block belong under a dotted path of the scenario."""
    try:
        yield
    except InputError as error:
        raise InputError(*(_placed(issue, field) for issue in error.faults)) from None


def _placed(issue: InputIssue, field: str) -> InputIssue:
    """An issue that is already placed at a series or at a change of the network stays there, whoever asked for it."""
    if issue.field.startswith(("series.", "network.set.")):
        return issue
    return replace(issue, field=".".join(filter(None, (field, issue.field))))


class SimulationError(CosimError):
    """A run could not go on: a step has no solution, a device failed, or the control loop did not converge.

    Examples
    --------
    >>> import cosim
    >>> simulation = cosim.Simulation({"time": {"start": "2023-01-01", "duration": "2h"}})
    >>> try:
    ...     simulation.step(3)
    ... except cosim.SimulationError as error:
    ...     print(error)
    2 steps are left, not 3. Call reset() to start again.
    """


class SolverError(SimulationError):
    """A power flow or an optimisation could not be solved."""


class DeviceError(SimulationError):
    """A component or a controller failed, or the control loop did not converge."""


class DivergenceError(DeviceError):
    """The control loop did not converge."""


def suggest(word: object, known: Iterable[object]) -> str:
    """A remedy for an unknown name: the nearest known one, or else a short list."""
    names = sorted(map(str, known))
    in_another_case = [name for name in names if name.lower() == str(word).lower()]
    if nearest := in_another_case or difflib.get_close_matches(str(word), names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    if not names:
        return "None is defined."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def suggest_key(key: str, known: Iterable[str]) -> str:
    """As `suggest`, but only for a key that is misspelt or cut short, and not for one that has another meaning."""
    names = sorted(known)
    if near := [name for name in names if key.lower() not in _FOREIGN_KEYS and _same_words(key.lower(), name)]:
        return f"Did you mean '{difflib.get_close_matches(key.lower(), near, n=1, cutoff=0)[0]}'?"
    return f"Choose from: {', '.join(names)}."


def _same_words(key: str, name: str) -> bool:
    ours, theirs = (re.split(r"[-_ ]+", text) for text in (key, name))
    written = "".join(word for word in ours if word not in theirs)
    meant = "".join(word for word in theirs if word not in ours)
    if any(_sides(written, pair) * _sides(meant, pair) < 0 for pair in _OPPOSITES):
        return False
    is_close = difflib.SequenceMatcher(None, written, meant).ratio() >= 0.7 or sorted(written) == sorted(meant)
    return is_close or (len(written) > 2 and meant.startswith(written)) or (not written and len(theirs) - len(ours) < 3)


def _sides(text: str, pair: tuple[str, str]) -> int:
    return -1 if pair[1] in text else int(pair[0] in text)


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else f"{text}."
