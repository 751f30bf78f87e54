"""Finds the rules that keep a step from converging.

When one rule goes to and fro, all others that react to the network move with it. So the step is solved again with some
rules left out. If it still does not converge, those rules are not the cause, and they stay out.
"""

from collections.abc import Generator

from cosim.arrays import Floats
from cosim.engine.settling import Settled


def search_conflict(
    left_out: dict[str, int], signals: list[Settled], numbers: Floats
) -> Generator[None, bool, list[str]]:
    """Sets up one trial after another, and is sent whether it failed to converge. Returns the rules in conflict.

    `left_out` has the address of the flag that skips each rule. A signal that no rule writes any more keeps its value.
    """
    start = [(signal, numbers[signal.actual], numbers[signal.base]) for signal in signals]
    suspects, groups = set(left_out), [sorted(left_out)] if left_out else []
    while groups:
        group = groups.pop()
        running = suspects.difference(group)
        for name, flag in left_out.items():
            numbers[flag] = name not in running
        for signal, actual, base in start:
            numbers[signal.base] = actual if running.isdisjoint(signal.writers) else base
            numbers[signal.actual] = actual
        if (yield):
            suspects = running
        elif half := len(group) // 2:
            groups += [group[:half], group[half:]]
    return sorted(suspects)
