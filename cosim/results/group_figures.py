"""A group's figures in the summary, such as `roof.generation_kwh`: the totals of its members'."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TypeVar

from cosim.device import Component, roles
from cosim.scenario.groups import groups_in

_V = TypeVar("_V")
_MONEY = ("_cost", "investment")
_ADDITIVE = ("_kwh", "fuel_l", "starts", "sessions", *_MONEY)
_NOT_ADDITIVE = ("_per_kwh", "_max_kwh", "_min_kwh")
_OF_ROLE = {  # so that a group without members has them too
    roles.LOAD: ("demand_kwh", "unserved_kwh"),
    roles.SOURCE: ("generation_kwh", "curtailed_kwh"),
    roles.STORAGE: ("charged_kwh", "discharged_kwh"),
    roles.GENERATOR: ("generation_kwh",),
}


def group_figures(
    components: Mapping[str, Component], taken_over: Iterable[str], summary: Mapping[str, float]
) -> dict[str, float]:
    """Energies, counts and money add up. Peaks and hours do not, and stay with the members.

    The network's own elements of one kind that are `taken_over` count as a group, if there are several.
    """
    groups = {name: (group.entry.role, list(group.sites)) for name, group in groups_in(components).items()}
    of_kind = defaultdict(list)
    for name in taken_over:
        of_kind[name.partition(".")[0]].append(name)
    for kind, names in of_kind.items():
        if len(names) > 1 and not any(
            name.startswith(f"{kind}.") or name == kind for name in components.keys() - names
        ):
            groups[kind] = components[names[0]].role, names
    figures: dict[str, float] = {}
    for name, (role, listed) in groups.items():
        members = {member: components[member] for member in listed if member in components}
        terms: dict[str, list[float]] = defaultdict(list, {key: [] for key in _OF_ROLE.get(role, ())})
        for key, value in summary.items():
            owner, _, figure = key.rpartition(".")
            if figure.endswith(_ADDITIVE) and not figure.endswith(_NOT_ADDITIVE):
                whole, _, part = owner.rpartition(".")
                if owner in members or whole in members:
                    terms[figure if owner in members or figure.endswith(_MONEY) else f"{part}_{figure}"].append(value)
        figures[f"{name}.members"] = len(members)
        figures |= {f"{name}.{figure}": math.fsum(values) for figure, values in terms.items()}
        if role == roles.STORAGE:
            sizes = {member: vars(device)["energy_kwh"] for member, device in members.items()}
            if total := sum(sizes.values()):
                figures[f"{name}.soc_final"] = sum(summary[f"{m}.soc_final"] * kwh for m, kwh in sizes.items()) / total
    return figures


def without_members(figures: Mapping[str, _V]) -> dict[str, _V]:
    """For a reader: each group with its totals only, and without the controllers of its single members."""
    groups = {key.removesuffix(".members") for key in figures if key.endswith(".members")}
    return {key: value for key, value in figures.items() if groups.isdisjoint(key.split(".")[:-2][:2])}
