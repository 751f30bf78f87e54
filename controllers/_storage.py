"""The rules that drive batteries, and what they can ask of them."""

from typing import Protocol

from cosim.engine import roles
from cosim.engine.clock import Clock
from cosim.engine.device import Controller
from cosim.engine.fields import reads, writes
from cosim.engine.jit import compiled
from cosim.engine.setup import Setup

from ._targets import check_targets


class StorageRule(Controller):
    """Its target is a battery, or several as one."""

    rating_kw = reads("{target}.power_kw")
    request_kw = writes("{target}.request_kw")

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.STORAGE)


class LimitedStorageRule(StorageRule):
    """It knows what the battery can do in the step, and so can keep `within_reach`."""

    charge_limit_kw = reads("{target}.charge_limit_kw")
    discharge_limit_kw = reads("{target}.discharge_limit_kw")


class _ReadsLimits(Protocol):
    rating_kw: float
    charge_limit_kw: float
    discharge_limit_kw: float


class _KeepsReserve(Protocol):
    soc: float
    reserve_soc: float
    capacity_kwh: float
    discharge_efficiency: float


@compiled
def within_reach(rule: _ReadsLimits, wanted_kw: float) -> float:
    """A request that a battery can take up.

    A charge is not cut to the limit, which is a mean over the step: it would then miss the faster of two stages.
    """
    most_kw = max(rule.rating_kw, rule.charge_limit_kw) if rule.charge_limit_kw > 0 else 0.0
    return min(max(wanted_kw, 0.0 - rule.discharge_limit_kw), most_kw)


@compiled
def above_reserve_kw(rule: _KeepsReserve, clock: Clock) -> float:
    """The discharge that would bring the battery down to its reserve in one step."""
    return max(rule.soc - rule.reserve_soc, 0.0) * rule.capacity_kwh * rule.discharge_efficiency / clock.step_h
