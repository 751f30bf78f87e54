"""Connects the controllers to the signals that they read and write, and decides when each one runs.

Controllers are ordered by those signals, never by their place in the scenario. Most run once a step, or once a period;
those in the control loop run in every pass. A controller with several batteries as its target sees them as one
battery, a fleet: its inputs are sums or means, and its request is shared out.
"""

import graphlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cosim import jit
from cosim.arrays import Bools, Floats, Ints
from cosim.device import Controller, is_fmu
from cosim.device.fields import Kind
from cosim.engine import state
from cosim.engine.control.loop import LoopSignal
from cosim.engine.instances import Instance
from cosim.engine.state import StateVector
from cosim.engine.step_loop import Link, Op
from cosim.errors import InputError, InputIssue, InputIssues, suggest, under
from cosim.jit import Call, Clock, compiled
from cosim.spec import seconds_of, split_duration
from cosim.timeline import Calendar, Timeline, calendar_of

_BY_CAPACITY = ("soc", "soc_min", "soc_max", "charge_efficiency", "discharge_efficiency", "online", "on_grid")
_ADDITIVE = ("_kw", "_kwh", "_kvar", "_kva")
_FADING_SHARE = 0.2

Key = TypeVar("Key")


@dataclass(eq=False)
class Rule:
    """A controller with its signals looked up: for each field, the names and addresses of one signal or a fleet's."""

    instance: Instance[Controller]
    reads: dict[str, dict[str, int]]
    writes: dict[str, dict[str, int]]
    repeats: bool = False  # it is in the control loop: it `settles`, or depends on a controller that does

    def own(self) -> list[int]:
        """The addresses of the fields that the controller computes."""
        kept = [key for key, _ in self.instance.declared(Kind.SIGNAL, Kind.STATE, Kind.SCRATCH)]
        return [self.instance[key] for key in (*kept, *self.writes)]

    def written(self) -> dict[str, int]:
        return {name: address for signals in self.writes.values() for name, address in signals.items()}


def order_rules(controllers: list[Instance[Controller]], vector: StateVector, writable: set[int]) -> list[Rule]:
    """The controllers in the order in which they run: each after those whose results it uses.

    `writable` has the addresses that a controller may set. It grows as the network's settings are looked up.
    """
    rules = []
    with InputIssues() as issues:
        for instance in controllers:
            with issues.at(instance.place):
                rules.append(_look_up(instance, vector, writable))
    earlier = _dependencies(rules)
    try:
        ordered = list(graphlib.TopologicalSorter(earlier).static_order())
    except graphlib.CycleError as error:
        names = " -> ".join(rule.instance.name for rule in error.args[1])
        remedy = "Let one of them read the device's p_kw, which is the step before's, instead of the other's signal"
        problem = f"These controllers wait for each other: {names}"
        raise InputError(InputIssue(problem, remedy, field="controllers")) from None
    for rule in ordered:
        rule.repeats = rule.instance.config.settles or any(other.repeats for other in earlier[rule])
    return ordered


def in_turn(writers: Mapping[Key, Controller]) -> list[Key]:
    """The order of the controllers that write one signal: by priority.

    Those that only lower a limit give the same result in any order. Where they follow each other, they go by
    their `curtailing_turn`, so that the last one sees what the others allow.
    """
    turns = {key: getattr(rule, "curtailing_turn", 0) for key, rule in writers.items()}
    ranked = sorted(writers, key=lambda key: writers[key].priority or 0)
    runs = itertools.groupby(ranked, lambda key: turns[key] > 0)
    return [key for _, run in runs for key in sorted(run, key=turns.__getitem__)]


def _look_up(instance: Instance[Controller], vector: StateVector, writable: set[int]) -> Rule:
    rule = Rule(instance, {}, {})
    for key, field in instance.declared(Kind.WRITES):
        if "{target}" in field.path and not instance.config.target:
            raise InputError(
                InputIssue("The controller has no target", "Name the device that it drives", field="target")
            )
        for slot, names in instance.slots(key).items():
            rule.writes[slot] = {name: vector.find(name) for name in names}
    for name, address in rule.written().items():
        if address not in writable:
            requests = [known for known, place in vector.names.items() if place in writable]
            raise InputError(InputIssue(f"{name} is not something that a controller can set", suggest(name, requests)))
    for key, _ in instance.declared(Kind.READS):
        for slot, names in instance.slots(key).items():
            rule.reads[slot] = {name: vector.find_to_read(name) for name in names}
    return rule


def _dependencies(rules: list[Rule]) -> dict[Rule, list[Rule]]:
    """For each controller, those that must run before it."""
    earlier: dict[Rule, list[Rule]] = {rule: [] for rule in rules}
    writers: dict[int, list[Rule]] = defaultdict(list)
    names = {}
    for rule in rules:
        for name, address in rule.written().items():
            writers[address].append(rule)
            names[address] = name
    for address, chain in writers.items():
        priorities = [rule.instance.config.priority for rule in chain]
        if len(chain) > 1 and (None in priorities or len(set(priorities)) < len(chain)):
            problem = f"{' and '.join(rule.instance.name for rule in chain)} each write {names[address]}"
            remedy = "Give each a different priority: the higher has the last word"
            raise InputError(InputIssue(problem, remedy, field=f"{chain[-1].instance.place}.priority"))
        for lower, higher in itertools.pairwise(in_turn({rule: rule.instance.config for rule in chain})):
            earlier[higher].append(lower)
    for rule in rules:
        for address in rule.own():
            writers[address].append(rule)
    for rule in rules:
        for signals in rule.reads.values():
            for address in signals.values():
                if rule not in writers[address]:
                    earlier[rule] += writers[address]
    return earlier


class Wiring:
    """The operations that run the controllers: `once` before the dispatch, and `repeated` after each power flow.

    The controllers that write one signal form a chain, by priority. Each gets the value so far, and may change it.
    `defaults` has the default of each component's request, by address; any other address written is a network setting.
    `awake` has the flag that lets a controller with a period run, and `left_out` the flag that skips one in the loop.
    """

    def __init__(
        self,
        rules: list[Rule],
        defaults: dict[int, float],
        vector: StateVector,
        look_ahead: Callable[[Rule, str, str], Call],
    ) -> None:
        self._vector, self._look_ahead = vector, look_ahead
        self.awake = {rule: vector.allocate() for rule in rules if rule.instance.config.period}
        self.left_out = {rule.instance.name: vector.allocate() for rule in rules if rule.repeats}
        steady = _take_out_steady(rules)
        self._in_loop = self._find_loop_signals(rules, defaults)
        self._repeated_fields = {address for rule in rules if rule.repeats for address in rule.own()}
        written = {address for rule in rules for address in rule.written().values()}
        resets = [(vector.constant(defaults[a]), self._view(a, False)) for a in sorted(written) if a in defaults]
        self.once = [Op(links=resets + steady)]
        self.repeated = [Op(links=[(signal.base, signal.proposed) for signal in self.loop_signals])]
        for rule in sorted(rules, key=lambda rule: rule.repeats):
            with under(rule.instance.place):
                self._wire(rule)
        self.fall_asleep = Op(links=[(vector.constant(0.0), flag) for flag in self.awake.values()])

    @property
    def loop_signals(self) -> list[LoopSignal]:
        return list(self._in_loop.values())

    def check_outside_loop(self, fmu: Instance[Any], reads: state.Sums) -> None:
        """Refuse an FMU component with an input that the control loop searches for, since it cannot try a value."""
        inputs = [fmu[key] for key, _ in fmu.declared(Kind.REQUEST)]
        inputs += [source for key, _ in fmu.declared(Kind.READS) for source, _ in reads.get(fmu[key], ())]
        for signal in (self._in_loop[address] for address in inputs if address in self._in_loop):
            if not signal.is_setting:  # a setting stays as the step before left it
                problem = f"An FMU advances once a step, so it cannot follow {signal.name} through the control loop"
                remedy = "Set that with a controller that does not settle, or with an FMU"
                raise InputError(InputIssue(problem, remedy, field="inputs"))

    def _find_loop_signals(self, rules: list[Rule], defaults: dict[int, float]) -> dict[int, LoopSignal]:
        writers: dict[int, tuple[str, list[str]]] = {}
        for rule in rules:
            for name, address in rule.written().items() if rule.repeats else ():
                writers.setdefault(address, (name, []))[1].append(rule.instance.name)
        loop_signals = {}
        for address, (name, names) in writers.items():
            is_setting = address not in defaults  # it stays where it was put, so it is its own base
            base = address if is_setting else self._vector.allocate()
            loop_signals[address] = LoopSignal(name, address, base, self._vector.allocate(), is_setting, tuple(names))
        return loop_signals

    def _view(self, address: int, repeats: bool) -> int:
        """The address at which a controller sees a signal: its proposal within the loop, its base outside."""
        if signal := self._in_loop.get(address):
            return signal.proposed if repeats else signal.base
        return address

    def _wire(self, rule: Rule) -> None:
        instance, gate = rule.instance, self.awake.get(rule, -1)
        ops = self.repeated if rule.repeats else self.once
        for key, field in instance.declared(Kind.FORECAST):
            for name in instance.signal_names(field.path):
                self.once.append(Op(self._look_ahead(rule, key, name), gate=gate))
        inputs = rule.reads | rule.writes
        links = self._keep_state(rule) if rule.repeats else []
        if rule.repeats and not instance.config.settles:  # it must see the last step's network, as outside the loop
            fixed = {key: signals for key, signals in rule.reads.items() if not self._changes_in_step(signals)}
            self.once += self._gather(rule, fixed, gate)
            if is_fmu(instance.config):  # it has one pass, so it sees the loop's signals as the last step left them
                late = {key: signals for key, signals in rule.reads.items() if key not in fixed}
                self.once += self._gather(rule, late, gate, as_left=True)
                fixed |= late
            inputs = {key: signals for key, signals in inputs.items() if key not in fixed}
        *sums, copies = self._gather(rule, inputs, gate)
        outputs, afterwards = dict[str, Link](), []
        for key, signals in rule.writes.items():
            output, targets = instance[key], [self._view(address, rule.repeats) for address in signals.values()]
            if len(targets) > 1:
                afterwards.append(Op(_sharing_call(rule, key, targets, self._vector)))
            elif targets and gate >= 0:  # the request holds while the controller sleeps
                afterwards.append(Op(links=[(output, targets[0])]))
            if targets:
                outputs[key] = output, targets[0] if len(targets) == 1 else output
        control = Op(instance.hook("control"), [*links, *copies.links], gate, outputs=outputs)
        for op in (*sums, control, *afterwards):
            op.unless = self.left_out.get(instance.name, -1)
            ops.append(op)

    def _changes_in_step(self, signals: dict[str, int]) -> bool:
        return any(address in self._in_loop or address in self._repeated_fields for address in signals.values())

    def _keep_state(self, rule: Rule) -> list[Link]:
        """Save a controller's state once a step. Returns the links that restore it, so only the last pass counts."""
        kept = rule.instance.declared(Kind.SIGNAL, Kind.STATE)
        saves = [(rule.instance[key], self._vector.allocate()) for key, _ in kept]
        self.once.append(Op(links=saves))
        return [(copy, field) for field, copy in saves]

    def _gather(self, rule: Rule, inputs: dict[str, dict[str, int]], gate: int, as_left: bool = False) -> list[Op]:
        """Operations that fill a controller's fields from their signals. The last one only copies."""
        sums: state.Sums = {}
        of_batteries: dict[int, dict[str, int]] = {}
        links, target = [], rule.instance.signal_names("{target}")
        for key, signals in inputs.items():
            sources = signals if as_left else {name: self._view(at, rule.repeats) for name, at in signals.items()}
            if _keeps_to_the_grid(rule) and _may_be_parted(target, list(sources), self._vector):
                of_batteries[rule.instance[key]] = sources
            elif len(sources) == 1:
                links += [(source, rule.instance[key]) for source in sources.values()]
            elif sources:
                shares = _weights(list(sources), self._vector)
                sums[rule.instance[key]] = list(zip(sources.values(), shares, strict=True))
        calls = state.add_up(sums, self._vector), _adding_call(target, of_batteries, self._vector)
        return [*(Op(call, gate=gate) for call in calls), Op(links=links, gate=gate)]


def _take_out_steady(rules: list[Rule]) -> list[Link]:
    """Links for the requests that never change and have one writer. They leave the rules, which shortens each pass."""
    writers = Counter(address for rule in rules for address in rule.written().values())
    links = []
    for rule in rules:
        for key, source in rule.instance.config._steady_requests().items():
            if all(writers[address] == 1 for address in rule.writes[key].values()):
                links += [(rule.instance[source], address) for address in rule.writes.pop(key).values()]
    return links


def _keeps_to_the_grid(rule: Rule) -> bool:
    return getattr(rule.instance.config, "keeps_to_the_grid", False)


def check_period(period: str | None, timeline: Timeline) -> None:
    if period and (not seconds_of(period) or seconds_of(period) % timeline.step_s):
        raise InputError(
            InputIssue(f"A period of {period} is not a whole number of steps", "Change either", field="period")
        )


def begins_a_period(period: str | None, timeline: Timeline, times_s: Ints, calendar: Calendar) -> Bools:
    """Whether each of these steps begins a controller's period. The first step given always does.

    A period of whole days begins at local midnight.
    """
    if not period:
        return np.ones(len(times_s), bool)
    days, seconds = split_duration(period)
    if days and not seconds:
        numbers = (calendar.day - calendar_of(np.array([timeline.start_s]), timeline.timezone).day[0]) // days
    else:
        numbers = (times_s - timeline.start_s) // seconds_of(period)
    return np.asarray(np.diff(numbers, prepend=numbers[0] - 1), bool)


class _Sharing(NamedTuple):
    members: Any
    numbers: Floats
    total: int
    fading: float


class _Adding(NamedTuple):
    members: Any
    sums: Any
    terms: Any
    numbers: Floats


@compiled
def _any_on_grid(members: Any, numbers: Floats) -> bool:
    size_kwh = 0.0
    for member in members:
        size_kwh += numbers[member.on_grid] * numbers[member.energy]
    return size_kwh > 0


@compiled
def _share_out(job: _Sharing, clock: Clock) -> None:
    numbers, asked, charge_kw, discharge_kw, count = job.numbers, 0.0, 0.0, 0.0, 0
    total, takes_all = numbers[job.total], not _any_on_grid(job.members, numbers)
    for member in job.members:
        if takes_all or numbers[member.on_grid]:
            asked, count = asked + numbers[member.request], count + 1
            charge_kw += numbers[member.charge_limit]
            discharge_kw += numbers[member.discharge_limit]
    if total == asked:  # the controller changed nothing, so each keeps what lower priorities asked of it
        return
    room, apart_kw = (charge_kw, discharge_kw, count), 0.0
    for member in job.members:
        if takes_all or numbers[member.on_grid]:
            apart_kw += abs(numbers[member.request] - _part(asked, member, room, numbers))
    # A jump from those requests to the shares could leave a step with no fixed point, so a small change fades them out.
    fading_kw = job.fading * apart_kw
    kept = 1 - abs(total - asked) / fading_kw if abs(total - asked) < fading_kw < math.inf else 0.0
    for member in job.members:
        if takes_all or numbers[member.on_grid]:
            own_kw = kept * (numbers[member.request] - _part(asked, member, room, numbers)) if kept else 0.0
            numbers[member.request] = _part(total, member, room, numbers) + own_kw


@compiled
def _part(total: float, member: Any, room: tuple[float, float, int], numbers: Floats) -> float:
    """A battery's share of a total. `room` has the fleet's charge limit, its discharge limit and its size."""
    own_kw = numbers[member.charge_limit] if total > 0 else numbers[member.discharge_limit]
    all_kw = room[0] if total > 0 else room[1]
    return float(total * (own_kw / all_kw if all_kw > 0 else 1 / room[2]))


@compiled
def _add_up_on_grid(job: _Adding, clock: Clock) -> None:
    numbers, takes_all = job.numbers, not _any_on_grid(job.members, job.numbers)
    for field in job.sums:
        total = weight = 0.0
        for term in job.terms[field.first_term : field.end_term]:
            if takes_all or numbers[term.on_grid]:
                total, weight = total + term.weight * numbers[term.source], weight + term.weight
        numbers[field.address] = total / weight if field.is_mean and weight > 0 else total


def _sharing_call(rule: Rule, key: str, requests: list[int], vector: StateVector) -> Call:
    """Split the request in a controller's field among its batteries, at the addresses `requests`.

    The shares are in proportion to what each battery can take or give, so that all reach their limits at once. If the
    controller keeps to the grid, batteries that are cut off get no share while others are on the grid.
    """
    names, total = list(rule.writes[key]), rule.instance[key]
    owners = [name.removesuffix(".request_kw") for name in names]
    if not _are_batteries(owners, vector):
        remedy = "Only batteries' request_kw can be shared. Give each device a controller of its own"
        raise InputError(
            InputIssue(f"One controller cannot write {' and '.join(names)} together", remedy, field="target")
        )
    columns = {"request": requests}
    for way in ("charge", "discharge"):
        columns[f"{way}_limit"] = [vector.find(f"{owner}.{way}_limit_kw") for owner in owners]
    columns |= _connections(owners, vector)
    if not _keeps_to_the_grid(rule):
        columns["on_grid"] = [vector.constant(1.0)] * len(owners)
    return jit.bind(_share_out, _Sharing(_table(columns), vector.numbers, total, _FADING_SHARE * rule.repeats))


def _may_be_parted(target: list[str], names: list[str], vector: StateVector) -> bool:
    """Whether the signals are of batteries that an outage could part from the target, or from each other."""
    owners = {name.rpartition(".")[0] for name in names}
    return bool(owners) and len(owners.union(target)) > 1 and _are_batteries(owners, vector)


def _are_batteries(owners: Iterable[str], vector: StateVector) -> bool:
    return all(f"{owner}.charge_limit_kw" in vector.names for owner in owners)


def _adding_call(target: list[str], sums: dict[int, dict[str, int]], vector: StateVector) -> Call | None:
    """Fills each address from its signals. While any battery of the target is on the grid, only those on it count."""
    if not sums:
        return None
    fields, terms = [], list[tuple[int, int, float]]()
    for address, sources in sums.items():
        names = list(sources)
        fields.append((address, len(terms), len(terms) + len(names), not names[0].endswith(_ADDITIVE)))
        on_grid = _connections([name.rpartition(".")[0] for name in names], vector)["on_grid"]
        terms += zip(sources.values(), on_grid, _weights(names, vector), strict=True)
    job = _Adding(
        _table(_connections(target, vector)),
        jit.listed([(name, "i8") for name in ("address", "first_term", "end_term", "is_mean")], fields),
        jit.listed([("source", "i8"), ("on_grid", "i8"), ("weight", "f8")], terms),
        vector.numbers,
    )
    return jit.bind(_add_up_on_grid, job)


def _connections(owners: list[str], vector: StateVector) -> dict[str, list[int]]:
    """The addresses of the batteries' `on_grid` and `energy_kwh`. A device with no `energy_kwh` counts as 1 kWh."""
    return {
        "on_grid": [vector.find(f"{owner}.on_grid") for owner in owners],
        "energy": [vector.names.get(f"{owner}.energy_kwh", vector.constant(1.0)) for owner in owners],
    }


def _table(columns: dict[str, list[int]]) -> Any:
    return jit.rows([(name, "i8") for name in columns], *columns.values())


def _weights(names: list[str], vector: StateVector) -> list[float]:
    """Each battery's weight in a signal of the fleet: powers and energies add, and the rest is a mean by capacity."""
    if names[0].endswith(_ADDITIVE):
        return [1.0] * len(names)
    if names[0].rpartition(".")[2] not in _BY_CAPACITY:
        remedy = "Give each device a controller of its own"
        raise InputError(InputIssue(f"{' and '.join(names)} cannot be read as one", remedy, field="target"))
    sizes = [float(vector.numbers[vector.find(f"{name.rpartition('.')[0]}.energy_kwh")]) for name in names]
    return [size / sum(sizes) if any(sizes) else 1 / len(names) for size in sizes]
