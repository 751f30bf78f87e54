"""Turns a scenario's events into writes to the state vector, each at the start of a step."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from cosim.arrays import Ints
from cosim.device import Component, is_fmu
from cosim.engine.instances import Instance
from cosim.engine.network_signals import NetworkSignals
from cosim.engine.state import StateVector
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.network.elements import KINDS
from cosim.notes import Note
from cosim.scenario.groups import Group, is_pattern, matches
from cosim.scenario.sections.time import Event, seconds_after, seconds_at
from cosim.spec import kilo_spelling, seconds_of
from cosim.timeline import HOUR_S, Timeline

_YEAR_S = 8760 * HOUR_S


class _Interval(NamedTuple):
    """The steps during which an event holds one number at a value.

    Where intervals overlap, the greatest tuple wins: an outage, or else the one that began last.
    """

    is_outage: bool
    start: int
    value: float
    end: float


@dataclass(frozen=True)
class Targets:
    """Finds the numbers that an event changes, and checks their new values."""

    devices: dict[str, Instance[Any]]
    network: NetworkSignals
    vector: StateVector

    def of(self, event: Event) -> list[tuple[int, float]]:
        """The addresses that the event writes, each with its value."""
        if event.set is not None:
            return [change for name, value in event.set.items() for change in self.setting(name, value)]
        name = event.outage or event.open or event.close or ""
        named = self._named(name) if event.outage else None
        if (parts := [part for one in named or () for part in self._with_parts(one.name)]) or named == []:
            return [(instance["outage"], 1.0) for instance in parts]
        kind = self.network.spelled(name).partition(".")[0]
        if kind in KINDS and "." in name:
            if not event.outage and self._named(name):
                return self.setting(f"{name}.in_service", float(event.close is not None))
            raise InputError(InputIssue(f"The network has no {name} in service", "Check its id or name"))
        if kind in ("bus", "node"):
            raise InputError(InputIssue(f"A {kind} of the network cannot be switched", "Use its lines"))
        if not self.network.names_an_element(name):
            components = [known for known, instance in self.devices.items() if isinstance(instance.config, Component)]
            remedy = suggest(name, components) if event.outage else ""
            raise InputError(
                InputIssue(f"There is nothing named '{name}'", f"{remedy} A line is named as line.5".strip())
            )
        field = {"switch": "closed", "shunt": "step", "capacitor": "step"}.get(kind, "in_service")
        return self.setting(f"{name}.{field}", float(event.close is not None))

    def setting(self, name: str, value: float) -> list[tuple[int, float]]:
        """The writes that give a value to a device's parameter or a network setting."""
        owner, _, key = name.rpartition(".")
        if (fmu := self.devices.get(name.partition(".parameters.")[0])) and is_fmu(fmu.config):
            owner = fmu.name
        group = getattr(self.devices.get(owner), "config", None)
        if isinstance(group, Group) and kilo_spelling(key)[0] in (group.entry.per_element_kw or ()):
            raise InputError(InputIssue(f"{name} is in proportion to each element", "Set it for single members"))
        if (instances := self._named(owner)) is not None:
            return [write for instance in instances for write in self._parameter(instance, key, value)]
        address = self.vector.find(name)
        if address not in self.network.settings.values():
            raise InputError(InputIssue(f"{name} cannot be set", "Set a device's parameter, or a switch, tap or step"))
        low, high = self.network.limits_of(address)
        if not low <= value <= high or (value % 1 and not name.endswith("tap_pos")):
            raise InputError(InputIssue(f"{name} cannot be {value:g}", f"Give a whole number from {low:g} to {high:g}"))
        return [(address, float(value))]

    def _named(self, name: str) -> list[Instance[Any]] | None:
        """The device of this name, those of a group or a pattern, or a controller's copies. None if unknown."""
        if instance := self.devices.get(name) or self.devices.get(self.network.spelled(name)):
            if isinstance(instance.config, Group):
                return [self.devices[member] for member in instance.config.sites if member in self.devices]
            return [instance]
        if is_pattern(name):
            found = [one for known in self.devices if matches(known, name) for one in self._named(known) or ()]
            return found or ([] if self._named(name.partition(".")[0]) == [] else None)
        copies = (one for known, one in self.devices.items() if known.startswith(f"{name}."))
        return [one for one in copies if not isinstance(one.config, Component)] or None

    def _with_parts(self, name: str) -> list[Instance[Any]]:
        """The component of this name, or the parts of a composite one."""
        named = (instance for known, instance in self.devices.items() if f"{known}.".startswith(f"{name}."))
        own = self.network.placement.own  # a component may be called `load`, and `load.3` is no part of it
        return [i for i in named if isinstance(i.config, Component) and (i.name == name or i.name not in own)]

    def _parameter(self, instance: Instance[Any], key: str, value: float) -> list[tuple[int, float]]:
        cls = type(instance.config)
        fields, (kilo_key, factor) = cls.keys_to_fields(), kilo_spelling(key)
        if key not in fields and kilo_key in fields:
            key, value = kilo_key, value * factor
        if is_fmu(instance.config) and key not in fields:
            problem = f"The parameters of the FMU {instance.name} are fixed when the run starts"
            raise InputError(InputIssue(problem, "Connect a tunable one to a series under inputs, or compare two runs"))
        if key not in fields:
            raise InputError(InputIssue(f"{instance.name} has no parameter '{key}'", suggest(key, fields)))
        if key == "in_service":
            return [(part["in_service"], float(bool(value))) for part in self._with_parts(instance.name)]
        if fields[key] not in instance.layout.parameters or not instance.uses_in_steps(fields[key]):
            raise InputError(
                InputIssue(f"{instance.name}.{key} is fixed when the run starts", "Compare two runs instead")
            )
        if instance[fields[key]] in self.vector.feeds:
            raise InputError(InputIssue(f"{instance.name}.{key} follows a series", "Put the change into the series"))
        config = instance.config
        given = {k: getattr(config, name) for k, name in fields.items() if name in config.model_fields_set}
        try:
            cls.model_validate(given | {key: value})
        except ValidationError as error:
            raise InputError(f"{instance.name}.{key} cannot be {value:g}: {error.errors()[0]['msg']}") from None
        return [(instance[fields[key]], float(value))]


def schedule(
    events: list[Event], targets: Targets, timeline: Timeline, sampled: Ints | None
) -> dict[int, list[tuple[int, float]]]:
    """For each step at which something changes, in order: the addresses and their new values.

    If only the `sampled` steps of the timeline are run, the keys count those steps.
    """
    intervals: dict[int, list[_Interval]] = defaultdict(list)
    with InputIssues() as issues:
        for number, event in enumerate(events):
            with issues.at(f"events.{number}"):
                times = list(_at(event, timeline) if event.at else _at_random(event, timeline))
                for address, value in targets.of(event):
                    new = [_Interval(event.outage is not None, start, value, end) for start, end in times]
                    if event.at and any(old[:2] == new[0][:2] and old.value != value for old in intervals[address]):
                        raise InputError(InputIssue("Another event sets the same thing at the same time", "Keep one"))
                    intervals[address] += new
    changes = defaultdict(list)
    for address, listed in intervals.items():
        base = float(targets.vector.numbers[address])
        steps, values = map(np.array, zip(*_values_in_force(listed, base), strict=True))
        if sampled is not None:
            steps, values = np.arange(len(sampled)), values[np.searchsorted(steps, sampled, "right") - 1]
        for place in np.flatnonzero(values != np.append(base, values[:-1])):
            changes[int(steps[place])].append((address, float(values[place])))
    return dict(sorted(changes.items()))


def rounding_notes(events: list[Event], timeline: Timeline) -> Iterator[Note]:
    """A note for each random outage whose repair time is shorter than a step."""
    for number, event in enumerate(events):
        if event.repair_time and seconds_of(event.repair_time) < timeline.step_s:
            text = (
                "It is shorter than a step, so many outages vanish and the others last a whole step or more. The mean "
                "downtime is right, but storage seems to bridge less of it than it would"
            )
            remedy = f"Use a step of {event.repair_time} or less"
            yield Note("outage_shorter_than_step", text, remedy, f"events.{number}.repair_time")


def _values_in_force(intervals: list[_Interval], base: float) -> Iterator[tuple[int, float]]:
    """Step 0 and each step where an interval begins or ends, with the value from there on: `base` outside them all."""
    waiting, active = sorted(intervals, key=lambda interval: -interval.start), []
    for step in sorted({0, *(max(int(edge), 0) for i in intervals for edge in (i.start, i.end) if edge < math.inf)}):
        while waiting and waiting[-1].start <= step:
            active.append(waiting.pop())
        active = [interval for interval in active if interval.end > step]
        yield step, max(active).value if active else base


def _at(event: Event, timeline: Timeline) -> Iterator[tuple[int, float]]:
    """The first step of an event with a fixed time, and the step after its last, which may be infinity."""

    def step_at(time_s: int, key: str) -> int:
        step, rest = divmod(time_s - timeline.start_s, timeline.step_s)
        if rest and 0 <= step < timeline.steps:
            problem = f"The event {'begins' if key == 'at' else 'ends'} within the step from {timeline.label(step)}"
            raise InputError(InputIssue(problem, "Move it to the edge of a step, or use shorter steps", field=key))
        return step

    try:
        start_s = seconds_at(event.at, timeline.timezone) if event.at else timeline.start_s
        end_s = seconds_after(start_s, event.duration, timeline.timezone) if event.duration else None
    except ValueError as error:
        raise InputError(InputIssue(str(error), field="at")) from None
    yield step_at(start_s, "at"), math.inf if end_s is None else step_at(end_s, "duration")


def _at_random(event: Event, timeline: Timeline) -> Iterator[tuple[int, float]]:
    """The start and end, in steps, of each random outage. Times to failure and to repair are exponential.

    Both ends are rounded to the nearest edge of a step, which keeps the mean downtime.
    """
    random = np.random.default_rng([event.seed, zlib.crc32(str(event.outage).encode())])
    up_steps = _YEAR_S / (event.failures_per_year or 1.0) / timeline.step_s
    down_steps = seconds_of(event.repair_time or "0s") / timeline.step_s
    repaired = 0.0
    while (failed := repaired + random.exponential(up_steps)) < timeline.steps:
        repaired = failed + random.exponential(down_steps)
        yield round(failed), round(repaired)
