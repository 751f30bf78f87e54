"""Run a generator only for what the batteries cannot give."""

from cosim.jit import Clock, compiled

from ._generator_rule import GeneratorRule, ask, deficit_kw, storage_can_give_kw


class LoadFollowing(GeneratorRule):
    """A generator gives the part of the net load that storage cannot. Only its minimum output charges the storage."""

    @compiled
    def control(self, clock: Clock) -> None:
        deficit = deficit_kw(self, clock)
        ask(self, deficit - storage_can_give_kw(self, clock), deficit)
