"""Notes on what a commitment leaves out, where that changes the answer of this run."""

from collections.abc import Iterator, Mapping

from cosim.engine import roles
from cosim.notes import Note
from cosim.scenario.economics import Asset
from cosim.scenario.plain import type_name
from cosim.studies.commitment.system import System

_NOTABLE_SHARE = 0.01  # of the planned cost
_NOTABLE_KWH = 0.01


def omissions(system: System, open_cost: float, summary: Mapping[str, float]) -> Iterator[Note]:
    """After a run that followed the plans. `open_cost` is the gap that the time limit left, over all days."""
    if open_cost:
        text = f"The time limit ended the search, and the plans may cost up to {open_cost:,.2f} more than the best"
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
        text = f"om_per_kwh_delivered adds {upkeep:,.0f} to the costs, and does not steer the plan"
        yield Note("wear_not_planned", text, "For a generator, move it into cost_per_kwh", "commitment")
