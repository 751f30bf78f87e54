"""Scenarios as tests: finds them, and runs each with its expectations."""

import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim.device.fields import Kind
from cosim.errors import CosimError, InputError
from cosim.notes import Note
from cosim.results import Results
from cosim.results.expectations import Verdict, judge
from cosim.results.layout import TABLES
from cosim.scenario.bundled import SUFFIXES, bundled
from cosim.scenario.input_errors import Origins
from cosim.scenario.loading import load_with_origins
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.expect import Expectation
from cosim.simulation import InnerSimulation

_STEPS_AROUND, _MOST_SIGNALS, _MOST_RECORDED = 2, 14, 60
_SECTION = re.compile(rb"""(^|[{,])\s*["']?(expect|extends)["']?\s*:""", re.MULTILINE)


@dataclass(frozen=True)
class Excerpt:
    """The signals that bear on a broken rule, in the steps around the first that breaks it."""

    times: list[str]
    failing: int  # the place of that step among them
    signals: dict[str, list[float]]


@dataclass
class ScenarioOutcome:
    """One scenario's outcome."""

    source: str
    verdicts: list[Verdict] = field(default_factory=list)
    excerpts: dict[int, Excerpt] = field(default_factory=dict)  # by the rule's number
    error: CosimError | None = None
    seconds: float = 0.0
    notes: list[Note] = field(default_factory=list)
    origins: Origins = field(default_factory=Origins)

    @property
    def passed(self) -> bool:
        return self.error is None and all(verdict.holds for verdict in self.verdicts)


def trials(paths: Iterable[str], overrides: Mapping[str, Any] | None = None) -> Iterator[ScenarioOutcome]:
    """Each file or bundled name, and each scenario with expectations in or below a folder."""
    for path in dict.fromkeys(paths):
        if not os.path.isdir(path) or (not any(_files_in(path)) and path in bundled()):
            yield _trial(path, overrides)
            continue
        for file in _files_in(path):
            trial = _trial(file, overrides, needs_expectations=True)
            if trial.verdicts or trial.error:
                yield trial


def _files_in(folder: str) -> Iterator[str]:
    """YAML files that may have expectations. Others, such as a CI's settings, are not read as scenarios."""
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "site-packages")
        for file in (Path(parent, name) for name in sorted(names) if name.endswith(SUFFIXES) and name[0] != "."):
            if file.is_file() and _SECTION.search(
                file.read_bytes().replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
            ):
                yield str(file)


def _trial(source: str, overrides: Mapping[str, Any] | None, needs_expectations: bool = False) -> ScenarioOutcome:
    trial, started = ScenarioOutcome(source), time.perf_counter()
    try:
        scenario, trial.origins = load_with_origins(source, overrides, "--set")
        if scenario.expect or not needs_expectations:
            _run(scenario, trial)
    except CosimError as error:
        trial.error = trial.origins.locate(error) if isinstance(error, InputError) else error
    trial.seconds = time.perf_counter() - started
    return trial


def _run(scenario: Scenario, trial: ScenarioOutcome) -> None:
    whole = expanded(scenario)
    nearby = [_nearby(rule, whole) for rule in scenario.expect]
    simulation = InnerSimulation(scenario, record={name: None for names in nearby for name in names})
    trial.notes = simulation.check()
    results = simulation.run()
    trial.notes, trial.verdicts = results.notes, judge(scenario.expect, results)
    for verdict, rule, names in zip(trial.verdicts, scenario.expect, nearby, strict=True):
        if verdict.step is not None:
            trial.excerpts[verdict.number] = _excerpt(results, verdict, rule.signals(), names)


def _nearby(rule: Expectation, scenario: Scenario) -> list[str]:
    """The signals of the devices that a rule names, with all that their controllers read; then those of the others."""
    owners = {name.rpartition(".")[0] for name in rule.signals()}
    near, driven, rest = [], [], []
    for name, device in (scenario.components | scenario.controllers).items():
        target = getattr(device, "target", None)
        targets = {target} if isinstance(target, str) else set(target or ())
        shown = (Kind.SIGNAL, Kind.REQUEST, Kind.READS) if target else (Kind.SIGNAL, Kind.REQUEST)
        signals = [f"{name}.{key}" for key, field in device.declared.items() if field.kind in shown and not field.each]
        if name in owners or owners & targets:
            near += signals
        elif target:
            driven += signals
        else:
            rest += [signal for signal in signals if signal.endswith((".p_kw", ".soc"))]
    return [*near, "grid.import_kw", *rest, *driven][:_MOST_RECORDED] if owners else []


def _excerpt(results: Results, verdict: Verdict, own: list[str], nearby: list[str]) -> Excerpt:
    step = verdict.step or 0
    steps = slice(max(step - _STEPS_AROUND, 0), step + _STEPS_AROUND + 1)
    signals = {name: results.values(name) for name in (verdict.signal, *own) if name not in TABLES}
    for name in nearby:
        values = results.values(name)
        # What never changes, or only repeats a signal above, explains nothing.
        if len(signals) < _MOST_SIGNALS and not any(
            np.array_equal(values, other, equal_nan=True)
            for other in (np.full_like(values, values[0]), *signals.values())
        ):
            signals[name] = values
    index = results.index[steps]
    times = index.strftime("%m-%d %H:%M:%S" if any(index.second) else "%m-%d %H:%M").tolist()
    return Excerpt(times, step - steps.start, {name: values[steps].tolist() for name, values in signals.items()})
