"""Notes on what a plan leaves out, where that changes the answer of this run."""

from collections.abc import Iterator, Mapping

import numpy as np

from cosim.arrays import Floats
from cosim.device import roles
from cosim.economics.cash_flows import replacement_price
from cosim.economics.costs import Asset
from cosim.economics.margins import approximated
from cosim.economics.tariff import Tariff
from cosim.network.model import listed
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.scenario.structure import type_name
from cosim.studies.scheduling.curtailment import modelled_rules
from cosim.studies.scheduling.planner import Memory, Planner
from cosim.studies.scheduling.rules import rules_limiting, rules_moving_taps

_NOTABLE_SHARE = 0.02  # of the energy that the batteries move
_NOTABLE_KWH = 0.01
_NOTABLE_FORGONE = 5  # times the notable energy: some charging is held back as each month begins
_NOT_RATINGS = ("in_service", "outage", "soc", "request_kw", "request_kvar")


def omissions(planner: Planner, memory: Memory, summary: Mapping[str, float]) -> Iterator[Note]:
    """The notes for a run that followed the plans, given its summary."""
    counts = memory.get("counts", {})
    if counts.get("gave_up"):
        text = f"The solver gave up on a part of {counts['gave_up']:.0f} plans, so better ones may exist"
        yield Note("solver_gave_up", text, "Check the batteries' sizes and units, or compare with optimiser: genetic")
    if counts.get("is_local"):
        text = (
            f"In {counts['is_local']:.0f} plans a little charging gains nothing against curtailment, and much charging "
            "does. Each is the best of a few local optima, so a better one may exist"
        )
        yield Note("local_optimum", text, "Compare with optimiser: particle_swarm")
    if counts.get("breaks_limits"):
        text = (
            f"In {counts['breaks_limits']:.0f} plans the batteries cannot keep the network's limits. Coming close to "
            f"them goes before the objective {planner.objective}, so these plans may gain little or nothing"
        )
        remedy = "If that limit is not theirs to keep, widen it under network, or set keep_limits: false"
        yield Note("limits_out_of_reach", text, remedy)
    if unsolved := int((~planner.base.solved).sum()):
        text = f"{unsolved} steps have no power flow with idle batteries, so the plan leaves them idle there"
        yield Note("steps_not_planned", text, "Lower the load in those steps, or drive the batteries by a rule")
    unstored_kwh = counts.get("unstored_kwh", 0.0)
    if planner.objective != "cost" and unstored_kwh > _notable_kwh(planner, summary):
        text = (
            f"The objective {planner.objective} gives curtailed energy no value, and about {unstored_kwh:,.0f} kWh "
            "are curtailed while a battery has room"
        )
        yield Note("curtailment_not_valued", text, "Give the grid prices, and plan with objective: cost")
    if planner.objective == "cost":
        yield from planner.bill.notes or _on_minimum(planner, summary)
    forgone_kwh = memory.get("guard", {}).get("forgone_kwh", 0.0)
    if forgone_kwh > _NOTABLE_FORGONE * _notable_kwh(planner, summary):
        text = (
            f"It left out {forgone_kwh:,.0f} kWh of planned charging, which would have raised a billed peak above "
            "that of the load alone"
        )
        yield Note(
            "charging_held_back", text, "Compare with forecast: {kind: perfect}, which raises a peak if that pays"
        )
    yield from _unplanned_curtailment(planner, summary)
    yield from held_taps(planner.scenario)
    for name in planner.batteries:
        yield from _of_battery(planner, name, summary)


def departure(planner: Planner, power_kw: Floats, import_kw: Floats, summary: Mapping[str, float]) -> Iterator[Note]:
    """A note if the import in a run differs from what the planner expects for the batteries' powers [battery, step]."""
    missed_kwh = float(np.nansum(abs(planner.expected_import_kw(power_kw) - import_kw))) * planner.step_h
    if missed_kwh > _notable_kwh(planner, summary):
        text = (
            f"Other rules react to the plan in a way that it does not foresee, and move the import by "
            f"{missed_kwh:,.1f} kWh in all. The figures are the replay's, but a better plan may exist"
        )
        yield Note("plan_not_met", text, "Plan all batteries together, or give those rules fixed schedules")


def _on_minimum(planner: Planner, summary: Mapping[str, float]) -> Iterator[Note]:
    """A note if the plans took the bill down to a minimum charge, which idle batteries do not reach."""
    tariff = Tariff.of(planner.scenario.components.values())
    if tariff.rates.has_minimum and summary.get("fixed_cost", 0.0) > tariff.fixed_cost(planner.timeline) + 0.005:
        yield approximated(["the minimum charge"])


def _notable_kwh(planner: Planner, summary: Mapping[str, float]) -> float:
    """The least energy that is worth a note."""
    keys = (f"{name}.{way}_kwh" for name in planner.batteries for way in ("charged", "discharged"))
    moved_kwh = sum(summary.get(key, 0.0) for key in keys)
    return _NOTABLE_SHARE * max(moved_kwh, planner.capacity_kwh) + _NOTABLE_KWH


def _unplanned_curtailment(planner: Planner, summary: Mapping[str, float]) -> Iterator[Note]:
    whole, modelled = planner.scenario, modelled_rules(planner.scenario)
    sources = [name for name, device in whole.components.items() if device.role == roles.SOURCE]
    held = [name for name in rules_limiting(whole, sources) if name not in modelled]
    held = [name for name in held if type_name(whole.controllers[name]) != "schedule"]
    if any(type_name(rule) == "volt_watt" for rule in modelled.values()):
        others = {name: rule for name, rule in whole.controllers.items() if name not in modelled}
        held += [name for name, rule in others.items() if type_name(rule) == "volt_var"]
    if held and summary.get("curtailed_kwh", 0.0) > _notable_kwh(planner, summary):
        text = (
            f"The plan holds {', '.join(held)} to what happens with idle batteries, so it may miss some of the "
            f"{summary['curtailed_kwh']:,.0f} kWh that are curtailed"
        )
        remedy = "It foresees export_limit, volt_watt and volt_var on PV and wind, if they have no period"
        yield Note("curtailment_not_planned", text, remedy)


def held_taps(whole: Scenario) -> Iterator[Note]:
    if names := rules_moving_taps(whole):
        text = (
            f"The plan does not foresee how taps and capacitor steps answer it ({listed('controller', names)}). They "
            "do move in the simulation that gives the figures, but a better plan may exist"
        )
        remedy = "If a voltage limit is broken, plan for a narrower one, or compare with network.controls: fixed"
        yield Note("taps_not_planned", text, remedy)


def _of_battery(planner: Planner, name: str, summary: Mapping[str, float]) -> Iterator[Note]:
    battery, place = planner.scenario.components[name], f"components.{name}"
    available = planner.available[planner.batteries.index(name)]
    if not available.any():
        yield Note(
            "battery_not_planned", "It is never tied to the grid", "Connect it, or leave it out of target", place
        )
        return
    changed = {key.rpartition(".") for event in planner.scenario.events for key in event.set or ()}
    if keys := sorted(key for owner, _, key in changed if owner == name and key not in _NOT_RATINGS):
        text = f"The plan does not see the events that change its {', '.join(keys)}"
        yield Note("ratings_not_planned", text, "Plan the times before and after as runs of their own", place)
    base, unserved_kwh = planner.base, summary.get("unserved_kwh", 0.0)
    is_cut_off = (base.solved & base.online.get(name, False) & ~available).any()
    if getattr(battery, "grid_forming", False) and (is_cut_off or unserved_kwh > _NOTABLE_KWH):
        text = "The plan neither foresees what it gives or takes in an island, nor keeps a reserve for that"
        text += f", and {unserved_kwh:,.1f} kWh are not served" * (unserved_kwh > _NOTABLE_KWH)
        yield Note("island_not_planned", text, "To keep a reserve, give no_discharge a window before the outage", place)
    cycles = summary.get(f"{name}.discharged_kwh", 0.0) > _NOTABLE_KWH
    if planner.objective == "cost" and cycles and not planner.options.wear_cost_per_kwh and _use_costs(battery):
        text = "Its wear or om_per_kw_hour counts in the costs, but the plan cycles it as if that were free"
        yield Note("wear_not_planned", text, "Give wear_cost_per_kwh", place)


def _use_costs(battery: object) -> bool:
    """Whether using a battery costs money that the plan does not see: wear of its cells, or upkeep by the hour."""
    if not (isinstance(battery, Asset) and (costs := battery.costs)):
        return False
    wears = getattr(getattr(battery, "ageing", None), "cycle_life", None) and not costs.replacement_at_years
    return bool(costs.om_per_kw_hour or (wears and replacement_price(costs, 1.0, 1.0)))
