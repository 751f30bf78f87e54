"""Who runs when: rules are ordered by the signals that they read and write, never by their place in the scenario."""

import graphlib
import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from cosim.engine.binding import Live
from cosim.engine.board import Board
from cosim.engine.device import Controller
from cosim.engine.fields import Kind
from cosim.errors import Fault, Faults, InputError, suggest

Key = TypeVar("Key")


@dataclass(eq=False)
class Rule:
    """A controller with its paths looked up: for each field, the names and addresses of one signal or a fleet's."""

    live: Live[Controller]
    reads: dict[str, dict[str, int]]
    writes: dict[str, dict[str, int]]
    repeats: bool = False  # it settles, or comes after one that does

    def own(self) -> list[int]:
        """The addresses of what it computes."""
        kept = [key for key, _ in self.live.declared(Kind.SIGNAL, Kind.STATE, Kind.SCRATCH)]
        return [self.live[key] for key in (*kept, *self.writes)]

    def written(self) -> dict[str, int]:
        return {name: address for signals in self.writes.values() for name, address in signals.items()}


def order_rules(controllers: list[Live[Controller]], board: Board, writable: set[int]) -> list[Rule]:
    """`writable` grows as the network's settings are looked up."""
    rules = []
    with Faults() as faults:
        for live in controllers:
            with faults.at(live.place):
                rules.append(_look_up(live, board, writable))
    earlier = _dependencies(rules)
    try:
        ordered = list(graphlib.TopologicalSorter(earlier).static_order())
    except graphlib.CycleError as error:
        names = " -> ".join(rule.live.name for rule in error.args[1])
        remedy = "Let one of them read the device's p_kw, which is the step before's, instead of the other's signal"
        raise InputError(Fault(f"These rules wait for each other: {names}", remedy, field="controllers")) from None
    for rule in ordered:
        rule.repeats = rule.live.config.settles or any(other.repeats for other in earlier[rule])
    return ordered


def in_turn(writers: Mapping[Key, Controller]) -> list[Key]:
    """The order of the rules that write one signal: by priority.

    Rules that only lower a limit give the same result in any order. Where such rules follow each other, they go by
    their `curtailing_turn`, so that the last one sees what the others allow.
    """
    turns = {key: getattr(rule, "curtailing_turn", 0) for key, rule in writers.items()}
    ranked = sorted(writers, key=lambda key: writers[key].priority or 0)
    runs = itertools.groupby(ranked, lambda key: turns[key] > 0)
    return [key for _, run in runs for key in sorted(run, key=turns.__getitem__)]


def _look_up(live: Live[Controller], board: Board, writable: set[int]) -> Rule:
    rule = Rule(live, {}, {})
    for key, field in live.declared(Kind.WRITES):
        if "{target}" in field.path and not live.config.target:
            raise InputError(Fault("The rule has no target", "Name the device that it drives", field="target"))
        for slot, names in live.slots(key).items():
            rule.writes[slot] = {name: board.find(name) for name in names}
    for name, address in rule.written().items():
        if address not in writable:
            requests = [known for known, place in board.names.items() if place in writable]
            raise InputError(Fault(f"{name} is not something that a rule can set", suggest(name, requests)))
    for key, _ in live.declared(Kind.READS):
        for slot, names in live.slots(key).items():
            rule.reads[slot] = {name: board.find_to_read(name) for name in names}
    return rule


def _dependencies(rules: list[Rule]) -> dict[Rule, list[Rule]]:
    earlier: dict[Rule, list[Rule]] = {rule: [] for rule in rules}
    writers: dict[int, list[Rule]] = defaultdict(list)
    names = {}
    for rule in rules:
        for name, address in rule.written().items():
            writers[address].append(rule)
            names[address] = name
    for address, chain in writers.items():
        priorities = [rule.live.config.priority for rule in chain]
        if len(chain) > 1 and (None in priorities or len(set(priorities)) < len(chain)):
            problem = f"{' and '.join(rule.live.name for rule in chain)} each write {names[address]}"
            remedy = "Give each a different priority: the higher has the last word"
            raise InputError(Fault(problem, remedy, field=f"{chain[-1].live.place}.priority"))
        for lower, higher in itertools.pairwise(in_turn({rule: rule.live.config for rule in chain})):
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
