"""A group's figures in the summary, such as `roof.generation_kwh`: the totals of its members'."""

import math
from collections import defaultdict
from collections.abc import Mapping

from cosim.device import Component, roles
from cosim.scenario.groups import groups_in

_ADDITIVE = ("_kwh", "_cost", "investment", "fuel_l", "starts", "sessions")
_NOT_ADDITIVE = ("_per_kwh", "_max_kwh", "_min_kwh")
_OF_ROLE = {  # so that a group without members has them too
    roles.LOAD: ("demand_kwh", "unserved_kwh"),
    roles.SOURCE: ("generation_kwh", "curtailed_kwh"),
    roles.STORAGE: ("charged_kwh", "discharged_kwh"),
    roles.GENERATOR: ("generation_kwh",),
}


def group_figures(components: Mapping[str, Component], summary: Mapping[str, float]) -> dict[str, float]:
    """Energies, counts and money add up. Peaks and hours do not, and stay with the members."""
    figures: dict[str, float] = {}
    for name, group in groups_in(components).items():
        parts: dict[str, list[float]] = defaultdict(list, {key: [] for key in _OF_ROLE.get(group.entry.role, ())})
        for key, value in summary.items():
            owner, _, figure = key.rpartition(".")
            is_of_a_part = owner.rpartition(".")[0] in group.sites
            adds_up = figure.endswith(_ADDITIVE) and not figure.endswith(_NOT_ADDITIVE)
            if adds_up and (owner in group.sites or is_of_a_part):
                parts[f"{owner.rpartition('.')[2]}.{figure}" if is_of_a_part else figure].append(value)
        members = [member for member in group.sites if member in components]
        figures[f"{name}.members"] = len(members)
        figures |= {f"{name}.{figure}": math.fsum(values) for figure, values in parts.items()}
        if group.entry.role == roles.STORAGE:
            sizes = {member: vars(components[member])["energy_kwh"] for member in members}
            if total := sum(sizes.values()):
                figures[f"{name}.soc_final"] = sum(summary[f"{m}.soc_final"] * kwh for m, kwh in sizes.items()) / total
    return figures
