"""Turns a scenario's generators, batteries and grid into commitment problems, and says what those leave out."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.economics.costs import Asset
from cosim.economics.tariff import CostTerms, Tariff
from cosim.errors import InputError, InputIssue
from cosim.formatting import money
from cosim.notes import Note
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.year_models import Commitment, ReserveRequirement
from cosim.scenario.structure import type_name
from cosim.spec import seconds_of
from cosim.studies.commitment.billing import terms_with_targets
from cosim.studies.commitment.conditions import Conditions, Turbine, devices
from cosim.studies.commitment.highs_model import Effort
from cosim.studies.commitment.problem import (
    CommitmentProblem,
    GeneratingUnit,
    Plan,
    Requirement,
    Reserves,
    StorageUnit,
    Tie,
    costs,
)
from cosim.timeline import Timeline

_NOTABLE_SHARE = 0.01  # of the planned cost
_NOTABLE_KWH = 0.01
_UNIT_KEYS = [
    part.name for part in fields(GeneratingUnit) if part.name not in ("name", "start_kw", "stop_kw", "holds_voltage")
]


class CommitmentSystem:
    """The devices of a scenario, all on one bus. A network's losses and limits are left to the replay."""

    def __init__(self, scenario: Scenario, timeline: Timeline, whole: Conditions | None = None) -> None:
        """`whole` are the conditions of all steps. Without them, the tariff may have only prices and a fixed charge."""
        self.scenario = scenario = expanded(scenario)
        self.timeline = timeline
        self.terms = terms = scenario.commitment or Commitment()
        grid: Any = next(device for device in scenario.components.values() if device.role == roles.GRID)
        self._grid, self.connected = grid, grid.connected and grid.in_service
        if issues := list(_unplannable(scenario)):
            raise InputError(*issues)
        self.effort = Effort(terms.gap, seconds_of(terms.time_limit))
        self._sources = devices(scenario, roles.SOURCE)
        generators, batteries = devices(scenario, roles.GENERATOR), devices(scenario, roles.STORAGE)
        held = self.connected or any(b.grid_forming and b.power_kw and b.energy_kwh for b in batteries.values())
        self.units = tuple(
            replace(self._unit(name, device), holds_voltage=device.grid_forming and not held)
            for name, device in generators.items()
            if device.p_max_kw
        )
        self.stores = tuple(self._store(name, device) for name, device in batteries.items() if self._acts(device))
        self.tariff, self.bill = Tariff.of([grid]), None
        if self.connected and (self.tariff.charges_demand or self.tariff.prices_months):
            if whole is None:
                problem = "one day cannot stand for a month's demand charges, tiers, net metering or minimum charge"
                raise InputError(InputIssue(problem, "Use method day_by_day", field="components.grid"))
            self.bill = terms_with_targets(self.tariff, timeline, whole, self.units, self.stores)

    def problem(self, conditions: Conditions, start: int = 0) -> CommitmentProblem:
        """The problem for conditions that begin at step `start`, with all devices in their initial state."""
        steps, reserve, grid = len(conditions.demand_kw), self.terms.reserve, self._grid
        export_kw = grid.export_limit_kw
        if conditions.export_limit_kw is not None:
            export_kw = np.minimum(conditions.export_limit_kw, export_kw)
        bill = CostTerms(conditions.price_per_kwh, conditions.export_price_per_kwh)
        tie = Tie(self.bill.during(start, start + steps) if self.bill else bill, grid.import_limit_kw, export_kw)
        up, down, ten_minute = (self._need(need, conditions) for need in (reserve.up, reserve.down, reserve.ten_minute))
        return CommitmentProblem(
            load_kw=conditions.demand_kw - conditions.uncurtailable_kw,
            renewable_kw=sum(conditions.available_kw.values(), np.zeros(steps)),
            units=self.units,
            stores=self.stores,
            tie=tie if self.connected else None,
            reserves=Reserves(up, down, ten_minute, reserve.storage == "energy", reserve.unit_covers_itself),
            lost_load_cost_per_kwh=self.scenario.economics.unserved_cost_per_kwh or None,
            step_h=self.timeline.step_h,
            segments=self.terms.segments,
            label=self.timeline.part(start, start + steps).label,
        )

    def figures(self, problem: CommitmentProblem, conditions: Conditions, plan: Plan) -> dict[str, float]:
        """The totals of a plan, or of its first steps, under the summary's keys."""
        steps, step_h = plan.on.shape[1], problem.step_h
        own = self.renewable_output(conditions.during(0, steps), plan)
        own |= {unit.name: kw for unit, kw in zip(problem.units, plan.generation_kw, strict=True)}
        powers = {
            "demand_kwh": conditions.demand_kw[:steps],
            "import_kwh": np.maximum(plan.import_kw, 0),
            "export_kwh": np.maximum(-plan.import_kw, 0),
            "unserved_kwh": plan.unserved_kw,
            "curtailed_kwh": problem.renewable_kw[:steps] - plan.renewable_kw,
            "charged_kwh": plan.charge_kw,
            "discharged_kwh": plan.discharge_kw,
        }
        powers |= {f"{name}.generation_kwh": kw for name, kw in own.items()}
        powers |= {f"{s.name}.discharged_kwh": kw for s, kw in zip(problem.stores, plan.discharge_kw, strict=True)}
        if self.connected:
            served_kw = conditions.demand_kw[:steps] - plan.unserved_kw
            powers["demand_value"] = conditions.price_per_kwh[:steps] * served_kw
        figures = {key: float(kw.sum()) * step_h for key, kw in powers.items()}
        return figures | costs(problem, plan) | {"fuel_curve_error": problem.curve_error * steps / problem.steps}

    def renewable_output(self, conditions: Conditions, plan: Plan) -> dict[str, Floats]:
        """What each source gives, if all are curtailed by the same share."""
        available = conditions.available_kw
        offered_kw = sum((np.maximum(kw, 0) for kw in available.values()), np.zeros(len(plan.renewable_kw)))
        curtailed = (sum(available.values()) - plan.renewable_kw) / np.where(offered_kw > 0, offered_kw, 1)
        return {name: kw - curtailed * np.maximum(kw, 0) for name, kw in available.items()}

    def _need(self, spec: ReserveRequirement | None, conditions: Conditions) -> Requirement | None:
        if spec is None:
            return None
        kw = spec.power_kw + spec.load_share * conditions.demand_kw
        for name, device in self._sources.items():
            if isinstance(device, Turbine):
                kw += spec.wind_rating_share * device.rated_kw
            else:
                kw += spec.pv_output_share * conditions.available_kw[name]
        return Requirement(kw, spec.largest_unit_share)

    def _unit(self, name: str, device: Any) -> GeneratingUnit:
        unit = GeneratingUnit(name, **{key: getattr(device, key) for key in _UNIT_KEYS})
        if hasattr(device, "running_costs"):
            per_h, per_kwh = device.running_costs()
            unit = replace(unit, cost_per_h=per_h, cost_per_kwh=per_kwh)
        start_kw, stop_kw = (
            unit.p_min_kw if self.terms.start_at_minimum else max(unit.p_min_kw, ramp * self.timeline.step_h)
            for ramp in (unit.ramp_up_kw_per_h, unit.ramp_down_kw_per_h)
        )
        return replace(unit, start_kw=start_kw, stop_kw=stop_kw)

    def _acts(self, battery: Any) -> bool:
        return bool(battery.power_kw and (battery.energy_kwh or self.terms.reserve.storage == "power"))

    def _store(self, name: str, battery: Any) -> StorageUnit:
        decay = -math.log1p(-battery.self_discharge_per_day) / 24 * self.timeline.step_h
        surviving = -math.expm1(-decay) / decay if decay else 1.0  # of what flows in evenly during a step
        initial_kwh = None if self.terms.soc_initial == "free" else battery.soc_initial * battery.energy_kwh
        return StorageUnit(
            name,
            charge_kw=battery.stage_limits()[0][1],
            discharge_kw=battery.most_discharge_kw,
            min_kwh=battery.soc_min * battery.energy_kwh,
            max_kwh=battery.soc_max * battery.energy_kwh,
            charge_efficiency=battery.charge_efficiency * surviving,
            discharge_efficiency=battery.discharge_efficiency / surviving,
            retention=math.exp(-decay),
            initial_kwh=initial_kwh,
            final_kwh=initial_kwh,
        )


def _unplannable(scenario: Scenario) -> Iterator[InputIssue]:
    for name, component in sorted(scenario.components.items()):
        device: Any = component
        place = f"components.{name}"
        if device.in_service and device.injects and not device.role:
            yield InputIssue("commitment cannot plan a device that has no role", "Remove it", field=place)
        elif device.role == roles.STORAGE and len(device.stage_limits()) > 1:
            remedy = "Remove them, and lower power_kw or soc_max instead"
            yield InputIssue("commitment cannot plan charging stages", remedy, field=f"{place}.charge_stages")
        elif device.role == roles.GENERATOR:
            if missing := [key for key in _UNIT_KEYS if not hasattr(device, key)]:
                yield InputIssue(f"commitment needs its {', '.join(missing)}", "Derive it from ours", field=place)
            elif math.isfinite(device.cold_after_h) and device.cold_start_cost < device.start_cost:
                yield InputIssue("cold_start_cost is below start_cost", "Swap them", field=place)


def note_empty_reserve(system: CommitmentSystem) -> Iterator[Note]:
    reserve = system.terms.reserve
    if reserve and reserve.storage == "power" and devices(system.scenario, roles.STORAGE):
        text = "A battery counts as reserve at its whole rating even when it is empty, which overstates its value"
        yield Note("empty_reserve", text, "For a real system, set it to energy", "commitment.reserve.storage")


def omissions(system: CommitmentSystem, open_cost: float, summary: Mapping[str, float]) -> Iterator[Note]:
    """Notes on what the plans left out, where that changes the answer of the run that followed them.

    `open_cost` is the gap that the time limit left, over all days.
    """
    if system.bill:
        yield from system.bill.notes
    yield from note_empty_reserve(system)
    if open_cost:
        text = f"The time limit ended the search, and the plans may cost up to {money(open_cost)} more than the best"
        yield Note("commitment_cut_short", text, "Raise time_limit", "commitment")
    rules = system.scenario.controllers.items()
    curtailing = {name: rule for name, rule in rules if type_name(rule) in ("volt_watt", "export_limit")}
    local = [name for name, rule in curtailing.items() if getattr(rule, "branch", "its own bus")]
    if local and summary.get("curtailed_kwh", 0.0) > _NOTABLE_KWH:
        text = (
            f"The plan is for one bus. It does not foresee what {', '.join(local)} will do, or store what they curtail"
        )
        remedy = "Set the grid's export_limit_kw to what the network takes, or plan storage with a schedule section"
        yield Note("curtailment_not_planned", text, remedy, "commitment")
    upkeep = 0.0
    for name, device in system.scenario.components.items():
        if isinstance(device, Asset) and device.costs and device.role in (roles.STORAGE, roles.GENERATOR):
            delivered_kwh = summary.get(f"{name}.discharged_kwh", 0.0) + summary.get(f"{name}.generation_kwh", 0.0)
            upkeep += device.costs.om_per_kwh_delivered * delivered_kwh
    if upkeep > _NOTABLE_SHARE * abs(summary.get("planned_cost", 0.0)):
        text = f"om_per_kwh_delivered adds {money(upkeep)} to the costs, and does not steer the plan"
        yield Note("wear_not_planned", text, "For a generator, move it into cost_per_kwh", "commitment")
