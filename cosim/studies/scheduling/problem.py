"""One horizon to plan, and what a plan for it is worth."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.studies.scheduling.corridor import Corridor
from cosim.studies.scheduling.feeder import Feeder
from cosim.studies.scheduling.storage import Course

if TYPE_CHECKING:
    from cosim.studies.scheduling.fuzzy import Memberships

UNSOLVED = 1e3  # the excess that stands for a step whose power flow has no solution
WORST_WEIGHT = 50.0  # of the worst step's excess, beside the sum over the steps
_ROUNDING = 1e-6  # of an excess


@dataclass(frozen=True)
class Tariff:
    """Each is [step]."""

    price_per_kwh: Floats
    export_price_per_kwh: Floats
    month: Ints  # from 0, within the horizon
    demand_charge_per_kw: Floats  # [month]
    paid_peak_kw: Floats  # [month]: the import that costs nothing more
    discharge_cost_per_kwh: Floats  # [battery]


@dataclass(frozen=True)
class Problem:
    objective: str
    corridors: tuple[Corridor, ...]
    net_load_kw: Floats
    tariff: Tariff
    keep_limits: bool
    steps: Ints  # of the surroundings
    feeder: Callable[[], Feeder]  # built only if it is needed

    @property
    def step_h(self) -> float:
        return self.corridors[0].store.step_h

    @property
    def base_kw(self) -> float:
        return sum(max(corridor.store.charge_kw, corridor.store.discharge_kw) for corridor in self.corridors)

    @property
    def needs_flows(self) -> bool:
        return self.keep_limits or self.objective != "fuzzy"

    @functools.cached_property
    def memberships(self) -> "Memberships":
        from cosim.studies.scheduling.fuzzy import Memberships

        return Memberships.of(self)

    def follow(self, wanted: Floats, wants_energy: bool = False) -> Course:
        """The feasible plans nearest to requests or energies. All arrays are [plan, battery, step]."""
        courses = [corridor.follow(wanted[:, n], wants_energy) for n, corridor in enumerate(self.corridors)]
        return Course._make(np.stack(parts, axis=1) for parts in zip(*courses, strict=True))

    def idle(self) -> Course:
        """Or as near to it as the end state allows."""
        return self.follow(np.zeros((1, len(self.corridors), len(self.steps))))

    def score(self, plans: Course) -> tuple[Floats, Floats]:
        """For each plan, its objective and [step] its excess over the limits, by the AC power flow."""
        if not self.needs_flows:
            return -self.memberships.satisfaction(plans), np.zeros((len(plans.power_kw), len(self.steps)))
        flows = self.feeder().flows(self.steps, plans.power_kw)
        excess = np.where(np.isnan(flows.import_kw), UNSOLVED, flows.excess * self.keep_limits)
        import_kw = np.nan_to_num(flows.import_kw)
        if self.objective == "loss":
            value = np.nansum(flows.loss_kw, axis=1) * self.step_h
        elif self.objective == "peak":
            value = import_kw.max(axis=1, initial=0.0)
        elif self.objective == "cost":
            value = self._cost(import_kw, plans.power_kw)
        else:
            value = -self.memberships.satisfaction(plans)
        return value, np.where(excess > _ROUNDING, excess, 0.0)

    def _cost(self, import_kw: Floats, power_kw: Floats) -> Floats:
        tariff = self.tariff
        energy = (import_kw * np.where(import_kw < 0, tariff.export_price_per_kwh, tariff.price_per_kwh)).sum(axis=1)
        discharge = np.maximum(-power_kw, 0).sum(axis=2) @ tariff.discharge_cost_per_kwh
        peaks = [import_kw[:, tariff.month == n].max(axis=1, initial=kw) for n, kw in enumerate(tariff.paid_peak_kw)]
        return np.asarray((energy + discharge) * self.step_h + tariff.demand_charge_per_kw @ np.array(peaks))
