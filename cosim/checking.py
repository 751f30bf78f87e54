"""Checks a scenario without running it: all its faults, how its inputs were read, and what looks like a slip."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.notes import as_fault
from cosim.scenario.loading import Draft, in_order, load
from cosim.scenario.salvage import Salvage
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import child, is_mapping
from cosim.series.reading.decode import read_bytes
from cosim.simulation import InnerSimulation
from cosim.studies.sizing.checks import check_study
from cosim.timeline import time_label

_MOST_ROUNDS = 10


@dataclass
class Findings:
    faults: list[Fault] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)
    warning_codes: list[str] = field(default_factory=list)
    time: dict[str, Any] | None = None
    network: dict[str, Any] | None = None
    series: dict[str, dict[str, Any]] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)  # the scenario as it was written, faulty or not

    def to_dict(self) -> dict[str, Any]:
        return {"valid": not self.faults, **{key: value for key, value in vars(self).items() if key != "data"}}


def check(source: Any, overrides: Mapping[str, Any] | None = None, label: str = "overrides") -> Findings:
    """A fault hides what depends on it, so each faulty part is cut out and the rest is checked again."""
    try:
        draft = Draft(source, overrides, label)
    except InputError as error:
        return Findings(list(error.faults))
    findings, rest = Findings(data=draft.data), Salvage(draft.data)
    inputs = None
    for attempt in range(_MOST_ROUNDS):
        try:
            scenario = load(rest.data) if attempt else draft.checked()
            inputs = inputs.serving(scenario) if inputs else Inputs(scenario)
            _inspect(scenario, inputs, findings)
            break
        except InputError as error:
            findings.faults += rest.news(error.faults)
            if not rest.cut(error.faults):
                break
    if inputs is None:
        findings.faults += _unreadable_files(draft.data, findings.faults)
    findings.faults = in_order(draft.origins.located(findings.faults))
    findings.warnings = draft.origins.located(findings.warnings)
    return findings


def _inspect(scenario: Scenario, inputs: Inputs, findings: Findings) -> None:
    faults: list[Fault] = []
    simulation = None
    with _gathering(faults):
        simulation = InnerSimulation(scenario, inputs=inputs, threads=1)
    findings.time = _time(inputs)
    for name in scenario.series:  # after the simulation, whose use of a table says which columns count
        with _gathering(faults):
            findings.series.setdefault(name, inputs.series.reading(name))
    with _gathering(faults):
        findings.network = findings.network or _network(scenario, inputs)
    if faults or simulation is None:
        raise InputError(*dict.fromkeys(faults))
    if not findings.faults:
        findings.warnings = list(map(as_fault, simulation.check()))
        findings.warning_codes = [note.code for note in simulation.check()]
        findings.faults += _faults_of_cases(scenario, inputs)


@contextlib.contextmanager
def _gathering(faults: list[Fault]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        faults += error.faults


def _faults_of_cases(scenario: Scenario, inputs: Inputs) -> Iterator[Fault]:
    """Each variant, and each value of a sizing study, is prepared as it would be run."""
    for name, changes in scenario.variants.items():
        faults: list[Fault] = []
        with _gathering(faults):
            InnerSimulation(scenario.override(changes), inputs=inputs, threads=1)
        yield from (replace(fault, field=f"variants.{name}.{fault.field}".rstrip(".")) for fault in faults)
    if scenario.size:
        faults = []
        with _gathering(faults):
            check_study(scenario, inputs, scenario.size)
        yield from faults


def _unreadable_files(data: dict[str, Any], known: list[Fault]) -> Iterator[Fault]:
    """All that can be said of the files when there is no time to lay them on."""
    series = data["series"] if is_mapping(data.get("series")) else {}
    for place, entry in {"network": data.get("network"), **{f"series.{n}": e for n, e in series.items()}}.items():
        faults: list[Fault] = []
        if isinstance(file := child(entry, "file"), str) and all(fault.field != f"{place}.file" for fault in known):
            with _gathering(faults):
                read_bytes(file)
        yield from (replace(fault, field=f"{place}.file") for fault in faults)


def _time(inputs: Inputs) -> dict[str, Any]:
    timeline = inputs.timeline
    return {
        "start": timeline.label(0),
        "end": time_label(timeline.end_s, timeline.timezone),
        "timezone": timeline.timezone,
        "steps": timeline.steps,
        "step_s": timeline.step_s,
    }


def _network(scenario: Scenario, inputs: Inputs) -> dict[str, Any] | None:
    if not (source := scenario.network.source()):
        return None
    network = inputs.network
    own, kinds = network.injections, np.concatenate([network.branches.kind, network.injections.kind])
    generates = np.char.endswith(own.kind, "gen")
    loads = ~generates & (own.kind != "storage")
    return {
        "source": next(value if isinstance(value, str) else "a pandapower net" for value in source.values()),
        "buses": len(network.buses.id),
        "bus_ids": [int(network.buses.id.min()), int(network.buses.id.max())],
        "voltages_kv": np.unique(network.buses.vn_kv)[::-1].tolist(),
        "elements": {kind: int((kinds == kind).sum()) for kind in dict.fromkeys(kinds.tolist())},
        "rated_branches": int(network.branches.rated.sum()),
        "load_kw": float(own.p_kw[loads].sum()),
        "load_kvar": float(own.q_kvar[loads].sum()),
        "generation_kw": 0.0 - float(own.p_kw[generates].sum()),
    }
