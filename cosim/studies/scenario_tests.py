"""`cosim test`: finds scenarios, runs each, and judges its expectations."""

import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim.device import Controller, is_fmu, signals_of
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
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_SECTION = re.compile(rb"""(^|[{,])\s*["']?(expect|extends)["']?\s*:""", re.MULTILINE)


@dataclass(frozen=True)
class Excerpt:
    """The signals that bear on a broken rule, in the steps around the first that breaks it."""

    times: list[str]
    failing: int  # the place of that step among them
    signals: dict[str, list[float]]


@dataclass
class ScenarioOutcome:
    """The test of one scenario: a verdict for each expectation, or the error that stopped it."""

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
    """Tests each file or bundled name. In a folder and below it, tests each scenario that has expectations."""
    for path in dict.fromkeys(paths):
        if not os.path.isdir(path) or (not any(_files_in(path)) and path in bundled()):
            yield _tested(path, overrides)
            continue
        for file in _files_in(path):
            outcome = _tested(file, overrides, needs_expectations=True)
            if outcome.verdicts or outcome.error:
                yield outcome


def _files_in(folder: str) -> Iterator[str]:
    """YAML files that may have expectations. Others, such as a CI's settings, are not read as scenarios."""
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "site-packages")
        for file in (Path(parent, name) for name in sorted(names) if name.endswith(SUFFIXES) and name[0] != "."):
            # Without zero bytes and a byte order mark, the search works for UTF-16 too.
            if file.is_file() and _SECTION.search(file.read_bytes().replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS)):
                yield str(file)


def _tested(source: str, overrides: Mapping[str, Any] | None, needs_expectations: bool = False) -> ScenarioOutcome:
    outcome, started = ScenarioOutcome(source), time.perf_counter()
    try:
        scenario, outcome.origins = load_with_origins(source, overrides, "--set")
        if scenario.expect or not needs_expectations:
            _run(scenario, outcome)
    except CosimError as error:
        outcome.error = outcome.origins.locate(error) if isinstance(error, InputError) else error
    outcome.seconds = time.perf_counter() - started
    return outcome


def _run(scenario: Scenario, outcome: ScenarioOutcome) -> None:
    whole = expanded(scenario)
    nearby = [_related_signals(rule, whole) for rule in scenario.expect]
    simulation = InnerSimulation(scenario, record={name: None for names in nearby for name in names})
    outcome.notes = simulation.check()
    results = simulation.run()
    outcome.notes, outcome.verdicts = results.notes, judge(scenario.expect, results)
    for verdict, rule, names in zip(outcome.verdicts, scenario.expect, nearby, strict=True):
        if verdict.step is not None:
            outcome.excerpts[verdict.number] = _excerpt(results, verdict, rule.signals(), names)


def _related_signals(rule: Expectation, scenario: Scenario) -> list[str]:
    """The signals that may explain why a rule breaks, most relevant first.

    These are the signals of the devices that it names and of their controllers, then the main ones of the others.
    """
    owners = {name.rpartition(".")[0] for name in rule.signals()}
    near, driven, rest = [], [], []
    for name, device in (scenario.components | scenario.controllers).items():
        target = getattr(device, "target", None)
        targets = {target} if isinstance(target, str) else set(target or ())
        if isinstance(device, Controller) and is_fmu(device):  # it may name what it drives only in its outputs
            targets |= {signal.rpartition(".")[0] for signal in signals_of(name, device, Kind.WRITES)}
        shown = (Kind.SIGNAL, Kind.REQUEST, Kind.READS) if targets else (Kind.SIGNAL, Kind.REQUEST)
        signals = [f"{name}.{key}" for key, field in device.declared.items() if field.kind in shown and not field.each]
        if name in owners or owners & targets:
            near += signals
        elif targets:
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
