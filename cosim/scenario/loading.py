"""Loading a scenario from a file, a bundled name or a mapping."""

import os
from collections.abc import Mapping
from typing import Any

from cosim.errors import InputError, InputIssue
from cosim.scenario.draft import Draft
from cosim.scenario.input_errors import Origins
from cosim.scenario.schema import Scenario
from cosim.scenario.yaml_text import plain_value, read_yaml

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    source : str, path, mapping or Scenario
        A scenario file, the name of a bundled scenario, or a mapping that is laid out like the file.
    overrides : mapping, optional
        New values by dotted path, such as `components.bess.energy_kwh`. None removes a value. A relative file path
        starts at the working directory or, if the file is not there, at the scenario's folder.

    Returns
    -------
    Scenario

    Raises
    ------
    InputError
        With all the issues that were found, each with its file, line and remedy.

    Examples
    --------
    >>> import cosim
    >>> scenario = cosim.load({"time": {"start": "2023-01-01", "duration": "1d"}}, {"time.step": "15min"})
    >>> scenario.time.step
    '15min'
    """
    return load_with_origins(source, overrides)[0]


def load_with_origins(
    source: Source, overrides: Mapping[str, Any] | None = None, label: str = "overrides"
) -> tuple[Scenario, Origins]:
    """As `load`, with the origins that give later issues their file and line. `label` is the file of an override."""
    if isinstance(source, Scenario):
        return source if overrides is None else source.override(overrides), Origins()
    draft = Draft(source, overrides, label)
    return draft.checked(Scenario), draft.origins


def parse_override(text: str) -> tuple[str, Any]:
    """`dotted.path=value`, with the value written as in a scenario file."""
    path, _, value = (part.strip() for part in text.partition("="))
    if not path or not value:
        remedy = "Write path=value, as in components.bess.energy_kwh=2000; the value null removes"
        raise InputError(InputIssue(f"{text!r} sets nothing", remedy, "--set"))
    if value[0] not in "[{'\"":
        return path, plain_value(value)  # in which #, : and * are text
    try:
        document = read_yaml(value)
        issues = [*document.issues, *(InputIssue(f"'{keys[-1]}' has no value", "Give one") for keys in document.blanks)]
    except InputError as error:
        issues = list(error.faults)
    if issues:
        raise InputError(*(InputIssue(issue.problem, issue.remedy, "--set", field=path) for issue in issues))
    return path, document.data
