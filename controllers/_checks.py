"""A controller's targets, and the checks on them that controllers share.

A target of the wrong kind is an error. One that cannot move what the controller watches gets a warning.
"""

from collections.abc import Iterator

from cosim.device import Controller, Setup, roles, signals_of
from cosim.device.fields import Kind
from cosim.device.review import Review
from cosim.engine.inputs import inputs_of
from cosim.errors import InputError, InputIssue
from cosim.network.model import bus_label, bus_position
from cosim.notes import Note

from ._directions import BRANCH_KINDS, flow_shares, shared_impedances, voltage_changes

_KINDS = {
    roles.STORAGE: "a battery",
    roles.SOURCE: "a PV plant or turbine",
    roles.GENERATOR: "a generator",
    roles.LOAD: "a load",
    roles.GRID: "the grid",
}
_LEAST_SHARE = 0.05  # of a device's power in a branch, or of its largest effect on any voltage
_LEAST_SHARED_WAY = 0.5


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def written(rule: Controller) -> set[str]:
    """The signals that a controller writes."""
    return signals_of("", rule, Kind.WRITES)


def check_targets(setup: Setup, targets: str | list[str] | None, *wanted: str) -> None:
    """Refuse a target of another role. One with no role passes: it may have the signals that are needed."""
    for name in listed(targets):
        role = getattr(setup.components.get(name), "role", "")
        if role in _KINDS and role not in wanted:
            remedy = f"Name {', or '.join(_KINDS[kind] for kind in wanted)}"
            raise InputError(
                InputIssue(f"This rule cannot drive {name}, which is {_KINDS[role]}", remedy, field="target")
            )


def total_of(review: Review, targets: str | list[str] | None, key: str) -> float:
    """The sum of a parameter of the targets. 0 if an event or a study changes it."""
    names = [name for name in listed(targets) if name in review.components]
    is_known = review.is_fixed(*(f"components.{name}.{key}" for name in names))
    return sum(float(review.values(key, name).max()) for name in names) if is_known else 0.0


def outside_window(review: Review, batteries: str | list[str] | None, key: str) -> Iterator[Note]:
    """For a state of charge that a controller aims at: a warning if no battery can reach it."""
    names = [name for name in listed(batteries) if total_of(review, name, "soc_max")]
    if not names or key not in review.controllers[review.name].model_fields_set:
        return
    low, high = min(total_of(review, n, "soc_min") for n in names), max(total_of(review, n, "soc_max") for n in names)
    if (soc := review.values(key)[0]) and not low <= soc <= high and review.is_fixed(key):
        text = f"It is never reached, since soc_min and soc_max keep the battery from {low:g} to {high:g}"
        yield review.overridden(key, text, "Move it into that window, or widen the window")


def without_grid(review: Review) -> Iterator[Note]:
    """For a controller that acts only on the grid."""
    if review.stands_alone:
        yield review.powerless("It never acts, since the grid is not connected", "Connect it, or choose another type")


def out_of_reach(review: Review, element: str, quantity: str, bus: int | str) -> Iterator[Note]:
    """A warning if a tap or a step hardly moves the voltage at a bus."""
    position = bus_position(inputs_of(review).network, bus)
    changes = abs(voltage_changes(inputs_of(review), element, quantity))
    if changes[position] < _LEAST_SHARE * changes.max():
        text = (
            f"The whole range of {element} moves the voltage at bus {bus} by {changes[position]:.1g} p.u., "
            f"and by up to {changes.max():.2g} elsewhere"
        )
        yield review.powerless(text, "Watch a bus behind the transformer, or near the shunt")
    else:
        yield from held_voltage(review, position)


def held_voltage(review: Review, bus: int) -> Iterator[Note]:
    """A warning if the grid or a generator of the network holds the voltage at a bus (by position)."""
    network = inputs_of(review).network
    topology = network.topology()
    for nodes, holder in ((topology.slack_node, "the grid"), (topology.pv_node, "a generator of the network")):
        if topology.node_of_bus[bus] in nodes and review.keeps_its_supply:
            text = f"It cannot move the voltage at bus {bus_label(network, bus)}, which {holder} holds"
            yield review.powerless(text, "Choose another bus, or remove the controller")


def not_behind(review: Review, branch: str, devices: list[str]) -> list[str]:
    """Those of the devices whose power does not flow through a branch. Empty if that names no branch."""
    if branch.partition(".")[0] not in BRANCH_KINDS:
        return []
    shares = flow_shares(inputs_of(review), branch)
    return [name for name, bus in _buses(review, devices).items() if abs(shares[bus]) < _LEAST_SHARE]


def on_other_feeders(review: Review, devices: list[str], loads: list[str]) -> list[str]:
    """Those of the devices that share only a small part of their way to the grid with each of the loads."""
    load_buses, buses = set(_buses(review, loads).values()), _buses(review, devices)
    if not load_buses or load_buses.issuperset(buses.values()):
        return []
    topology = inputs_of(review).network.topology()
    ways = {bus: shared_impedances(topology, bus) for bus in {*load_buses, *buses.values()}}

    def are_apart(one: int, other: int) -> bool:
        return bool(ways[one][other] < _LEAST_SHARED_WAY * min(ways[one][one], ways[other][other]))

    return [name for name, bus in buses.items() if all(are_apart(bus, load) for load in load_buses)]


def _buses(review: Review, devices: list[str]) -> dict[str, int]:
    """The position of each device's bus, unless a study moves it."""
    named = {name: review.components[name].bus for name in devices if review.has_network and name in review.components}
    fixed = {name: bus for name, bus in named.items() if bus is not None and review.is_fixed(f"components.{name}.bus")}
    return {name: bus_position(inputs_of(review).network, bus) for name, bus in fixed.items()}
