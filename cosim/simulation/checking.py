"""Checks a scenario without running it: all its input issues, how its inputs were read, and its warnings."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.device import is_fmu, roles
from cosim.economics.tariff import Tariff
from cosim.economics.tariff_outline import outline
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.fmi.listing import listing
from cosim.fmi.running import without_binaries
from cosim.network.native import native_of
from cosim.notes import as_issue
from cosim.scenario.contingencies import variants_of
from cosim.scenario.draft import RESERVED_NAMES, Draft, in_order
from cosim.scenario.loading import load
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.hosting import HostingSpec
from cosim.scenario.sections.network import SOURCES
from cosim.scenario.sections.size import SizeSpec
from cosim.scenario.structure import DEVICE_SECTIONS, NAMED_SECTIONS, child, is_mapping, spelled
from cosim.series.tables.decode import read_bytes
from cosim.simulation import InnerSimulation
from cosim.simulation.native import with_native
from cosim.timeline import time_label

_MOST_ROUNDS = 10

# Raises an `InputError` for the values of a sizing study that cannot be run.
SizeCheck = Callable[[Scenario, Inputs, SizeSpec], None]
HostingCheck = Callable[[Scenario, Inputs, HostingSpec], object]  # the same for a hosting study


@dataclass
class Findings:
    """What `cosim check` prints. The fields but `data` are the keys of its JSON."""

    faults: list[InputIssue] = field(default_factory=list)
    warnings: list[InputIssue] = field(default_factory=list)
    warning_codes: list[str] = field(default_factory=list)
    time: dict[str, Any] | None = None
    network: dict[str, Any] | None = None
    tariff: dict[str, Any] | None = None
    series: dict[str, dict[str, Any]] = field(default_factory=dict)
    fmus: dict[str, dict[str, Any]] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)  # the scenario as it was written, right or wrong

    def to_dict(self) -> dict[str, Any]:
        return {"valid": not self.faults, **{key: value for key, value in vars(self).items() if key != "data"}}


@without_binaries()
def check(
    source: Any,
    overrides: Mapping[str, Any] | None = None,
    label: str = "overrides",
    check_size: SizeCheck | None = None,
    check_hosting: HostingCheck | None = None,
) -> Findings:
    """Check a scenario. One issue hides what depends on it, so each wrong part is cut and the rest checked again.

    `label` stands for the file of an override.
    """
    try:
        draft = Draft(source, overrides, label)
    except InputError as error:
        return Findings(list(error.faults))
    findings, rest = Findings(data=draft.data, fmus=dict(_fmus(draft.data))), _Recovery(draft.data)
    inputs = None
    for attempt in range(_MOST_ROUNDS):
        try:
            scenario = load(rest.data) if attempt else draft.checked(Scenario)
            inputs = inputs.serving(scenario) if inputs else Inputs(scenario)
            _inspect(scenario, inputs, findings, check_size)
            if scenario.hosting and check_hosting and not attempt:  # later, its component may have been cut
                with _gathering(findings.faults):
                    check_hosting(scenario, inputs, scenario.hosting)
            break
        except InputError as error:
            findings.faults += rest.new_issues(error.faults)
            if not rest.cut(error.faults):
                break
    if inputs is None:
        findings.faults += _unreadable_files(draft.data, findings.faults)
    findings.faults = in_order(draft.origins.located(findings.faults))
    findings.warnings = draft.origins.located(findings.warnings)
    return findings


def _inspect(scenario: Scenario, inputs: Inputs, findings: Findings, check_size: SizeCheck | None) -> None:
    issues: list[InputIssue] = []
    simulation = None
    with _gathering(issues):
        simulation = InnerSimulation(scenario, inputs=inputs, threads=1)
    findings.time = _time(inputs)
    for grid in (device for device in scenario.components.values() if device.role == roles.GRID):
        findings.tariff = None if findings.faults else outline(Tariff.of([grid]), grid)
    for name in scenario.series:  # after the simulation, whose use of a table says which columns count
        with _gathering(issues):
            findings.series.setdefault(name, inputs.series.reading(name))
    with _gathering(issues):
        findings.network = findings.network or _network(scenario, inputs)
    if issues or simulation is None:
        raise InputError(*dict.fromkeys(issues))
    if not findings.faults:
        findings.warnings = list(map(as_issue, simulation.check()))
        findings.warning_codes = [note.code for note in simulation.check()]
        findings.faults += _issues_of_cases(scenario, inputs, check_size)


@contextlib.contextmanager
def _gathering(issues: list[InputIssue]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        issues += error.faults


def _issues_of_cases(scenario: Scenario, inputs: Inputs, check_size: SizeCheck | None) -> Iterator[InputIssue]:
    """Each variant, and each value of a sizing study, is prepared as it would be run."""
    for name, changes in scenario.variants.items():
        issues: list[InputIssue] = []
        with _gathering(issues):
            InnerSimulation(scenario.override(changes), inputs=inputs, threads=1)
        yield from (replace(issue, field=f"variants.{name}.{issue.field}".rstrip(".")) for issue in issues)
    issues = []
    with _gathering(issues):
        variants_of(scenario, lambda case: inputs.serving(case).network)
    yield from issues
    if scenario.size and check_size:
        issues = []
        with _gathering(issues):
            check_size(scenario, inputs, scenario.size)
        yield from issues


def _unreadable_files(data: dict[str, Any], known: list[InputIssue]) -> Iterator[InputIssue]:
    """The files that cannot be opened. Without a valid `time` section, no more can be said of them."""
    series = data["series"] if is_mapping(data.get("series")) else {}
    for place, entry in {"network": data.get("network"), **{f"series.{n}": e for n, e in series.items()}}.items():
        issues: list[InputIssue] = []
        if isinstance(file := child(entry, "file"), str) and all(issue.field != f"{place}.file" for issue in known):
            with _gathering(issues):
                read_bytes(file)
        yield from (replace(issue, field=f"{place}.file") for issue in issues)


def _fmus(data: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """From the raw entries, since the list of variables is needed most when an entry is wrong or not yet complete."""
    sections: list[Any] = [data.get(str(section)) for section in DEVICE_SECTIONS]
    for name, entry in (item for entries in sections if is_mapping(entries) for item in entries.items()):
        if (child(entry, "type") == "fmu" or is_fmu(entry)) and isinstance(file := child(entry, "file"), str):
            with contextlib.suppress(InputError):  # that is reported where the device is prepared
                yield name, listing(file, *(child(entry, key) for key in ("parameters", "inputs", "outputs")))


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
    kinds = np.delete(kinds, np.flatnonzero(network.branches.kind == "xward"))  # each is an injection too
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
        **_by_phase(scenario, inputs),
    }


def _by_phase(scenario: Scenario, inputs: Inputs) -> dict[str, Any]:
    """What only an unbalanced network has. Its native devices are those that a run would add."""
    network, native = inputs.network, native_of(inputs.network)
    if (terminals := network.terminals) is None:
        return {}
    counts = np.bincount(np.bincount(terminals.bus[~terminals.is_neutral]), minlength=4)
    own = {*native.section("components"), *native.section("controllers")}
    whole = with_native(scenario, inputs)
    names = (name for name in (*whole.components, *whole.controllers) if ".".join(name.split(".")[:2]) in own)
    return {
        "by_name": network.buses.by_name,
        "nodes": len(terminals.bus),
        "neutrals": int(terminals.is_neutral.sum()),
        "buses_by_phases": {str(phases): int(counts[phases]) for phases in (3, 2, 1) if counts[phases]},
        "native_devices": dict(Counter(name.partition(".")[0] for name in names)),
        "load_shapes": len(set(native.follows.flat) - {""}),
    }


class _Recovery:
    """A scenario's raw data, from which wrong parts are cut so that the issues behind them can be found too."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = {key: _copied(value) for key, value in data.items()}
        # Of each item that is left in a list, the index that the user knows it by.
        self._indices = {key: list(range(len(value))) for key, value in data.items() if isinstance(value, list)}
        self._wrong_fields: list[str] = []
        self._gone: set[str] = set()

    def new_issues(self, issues: Iterable[InputIssue]) -> Iterator[InputIssue]:
        """The issues of the remaining data that no cut has caused, with their fields as the user wrote them."""
        for issue in issues:
            issue = replace(issue, field=self._in_the_whole(issue.field))
            if not self._follows_from_a_cut(issue):
                yield issue

    def cut(self, issues: Iterable[InputIssue]) -> bool:
        """Remove the parts that these issues lie in. False if nothing was removed, or no scenario is left."""
        fields = list(dict.fromkeys(issue.field for issue in issues))
        self._wrong_fields += map(self._in_the_whole, fields)
        items = {field: item for field in fields if (item := self._item(field))}
        for section, index in sorted(set(items.values()), reverse=True):
            del self.data[section][index], self._indices[section][index]
        cuts = [self._cut(field) for field in fields if field not in items]
        return "time" in self.data and (any(cuts) or bool(items))

    def _item(self, field: str) -> tuple[str, int] | None:
        """The list and the index, if the field lies in an item that is still there."""
        section, index, *_ = (*field.split("."), "")
        left = self._indices.get(section, []) if section in self.data else []
        return (section, int(index)) if index in map(str, range(len(left))) else None

    def _in_the_whole(self, field: str) -> str:
        if item := self._item(field):
            section, index = item
            return ".".join([section, str(self._indices[section][index]), *field.split(".")[2:]])
        return field

    def _cut(self, field: str) -> bool:
        section, _, rest = field.partition(".")
        if section not in self.data:
            return False
        entries = self.data[section]
        if section in NAMED_SECTIONS and is_mapping(entries) and rest:
            name = max((name for name in entries if f"{rest}.".startswith(f"{name}.")), key=str, default=None)
            if name is None:
                return False
            key = rest.removeprefix(f"{name}").removeprefix(".")
            if not (section in DEVICE_SECTIONS and key != "type" and _cut_key(entries[name], key)):
                del entries[name]
                self._gone.add(str(name))
        elif not (section == "network" and rest not in SOURCES and _cut_key(entries, rest)):
            del self.data[section]
            self._gone |= set(RESERVED_NAMES) if section == "network" else set()
            self._gone |= set(map(str, entries)) if section != "network" and is_mapping(entries) else set()
        return True

    def _follows_from_a_cut(self, issue: InputIssue) -> bool:
        is_again = any(issue.field == field or field.startswith(f"{issue.field}.") for field in self._wrong_fields)
        owner = issue.field.rpartition(".")[0]
        is_lacking = "is missing" in issue.problem and any(f.startswith(f"{owner}.") for f in self._wrong_fields)
        named = (re.search(rf"['\s]{re.escape(name)}['.]", issue.problem) for name in self._gone)
        return is_again or is_lacking or any(named)


def _cut_key(entry: Any, path: str) -> bool:
    key = spelled(path.partition(".")[0], entry) if is_mapping(entry) else None
    if key is not None:
        del entry[key]
    return key is not None


def _copied(value: Any) -> Any:
    if isinstance(value, list):
        return list(value)
    return {key: _copied(item) for key, item in value.items()} if is_mapping(value) else value
