"""What the controllers of batteries share."""

from collections.abc import Iterator
from typing import ClassVar, Protocol

from cosim.device import Controller, Setup, roles
from cosim.device.fields import reads, writes
from cosim.device.review import Review, input_check
from cosim.jit import Clock, compiled
from cosim.notes import Note

from ._checks import check_targets, total_of

CRUMB_SOC = 1e-6  # the control loop may leave a charge this far short of its aim
CRUMB_KW = 1e-5  # less room than this is left by rounding, and a request to fill it would all be refused


class StorageRule(Controller):
    """Drives a battery, or several batteries as one."""

    rating_kw = reads("{target}.power_kw")
    request_kw = writes("{target}.request_kw")

    def prepare(self, setup: Setup) -> None:
        check_targets(setup, self.target, roles.STORAGE)

    @input_check
    def _powers_within_rating(self, review: Review) -> Iterator[Note]:
        rating_kw = total_of(review, self.target, "power_kw")
        for key in sorted(self.model_fields_set & {"charge_kw", "discharge_kw"}):
            if rating_kw and getattr(self, key) > rating_kw:
                text = f"It is cut to the battery's power_kw of {rating_kw:g}"
                yield review.overridden(key, text, "Lower it, or raise power_kw")


class LimitedStorageRule(StorageRule):
    """Also reads what the battery can take and give in the step, so that it can use `within_reach`."""

    # While some of its batteries are on the grid, it neither counts nor drives those that are cut off.
    keeps_to_the_grid: ClassVar[bool] = True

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
    """Cut a request to what the battery can do.

    A charge is cut to the rating, not to `charge_limit_kw`. That limit is a mean over the step, so a request cut to it
    would not make full use of the faster of two charging stages.
    """
    most_kw = max(rule.rating_kw, rule.charge_limit_kw) if rule.charge_limit_kw > CRUMB_KW else 0.0
    return min(max(wanted_kw, 0.0 - rule.discharge_limit_kw), most_kw)


@compiled
def above_reserve_kw(rule: _KeepsReserve, clock: Clock) -> float:
    """The discharge that would bring the battery down to its reserve in one step."""
    return max(rule.soc - rule.reserve_soc, 0.0) * rule.capacity_kwh * rule.discharge_efficiency / clock.step_h
