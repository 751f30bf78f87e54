"""Groups: one entry with `each` that stands for a device at each of several places."""

import hashlib
import math
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from cosim.device import Component, roles
from cosim.device.fields import Kind
from cosim.errors import InputError, InputIssue, suggest, under
from cosim.network.elements import KINDS, OwnElements
from cosim.network.model import bus_label, bus_position, key_of
from cosim.scenario.structure import given, type_name, unfolded
from cosim.spec import Scaled, kilo_spelling

GROUP_FIELDS = ("at_each", "group_share", "group_seed", "per_element_kw")
_ADDITIVE = ("_kw", "_kvar", "_kwh")


class Site(NamedTuple):
    """Where a member stands."""

    label: str  # ends its name
    bus: int  # position in `Buses`
    element: str = ""  # the network's own element, such as `load.3`, if it stands at one
    wiring: tuple[list[int] | None, str] = (None, "wye")  # its phases and connection


class Group(Component):
    """What is left of a group's entry once its members are written out. Its signals are the totals of theirs."""

    injects = False

    entry: Any  # the component as it was given
    sites: dict[str, Any]  # the `Site` of each member, by the member's name

    @property
    def totals(self) -> list[str]:
        """The members' signals that add up, and `soc`, which is a mean by capacity."""
        signals = [key for key, field in self.entry.declared.items() if field.kind is Kind.SIGNAL]
        return [key for key in signals if key.endswith(_ADDITIVE)] + ["soc"] * (self.entry.role == roles.STORAGE)


def groups_in(components: Mapping[str, Component]) -> dict[str, Group]:
    return {name: device for name, device in components.items() if isinstance(device, Group)}


def group_of(components: Mapping[str, Component], name: str) -> str | None:
    """The group that has a component as a member, or as a part of one."""
    head = name.partition(".")[0]
    return head if head != name and isinstance(components.get(head), Group) else None


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def matches(name: str, pattern: str) -> bool:
    """As in a shell, with dots for slashes: `house.*` has the houses, and `house.*.pv` their parts."""
    return name.count(".") == pattern.count(".") and fnmatchcase(name, pattern)


def with_members(components: Mapping[str, Component], own: OwnElements) -> dict[str, Component]:
    """The components, with each entry that has `each` replaced by a `Group` and its members."""
    whole = dict(components)

    def write_out(name: str, waiting: tuple[str, ...]) -> None:
        entry = whole[name]
        if entry.at_each is None:
            return
        if name in waiting:
            problem = f"The groups stand at each other: {' at '.join((*waiting, name))}"
            raise InputError(InputIssue(problem, "Put one at loads or buses", field=f"components.{name}.each"))
        items = entry.at_each if isinstance(entry.at_each, list) else [entry.at_each]
        for host in (item for item in items if item in components):
            write_out(str(host), (*waiting, name))
        with under(f"components.{name}"):
            if name in KINDS and name in own.network.injections.kind:
                raise InputError(InputIssue(f"Its members would be named as the network's own {name}s", "Rename it"))
            with under("each"):
                sites = _labelled([site for item in items for site in _sites(item, whole, own)])
            chosen = {f"{name}.{site.label}": site for site in _chosen(sites, entry)}
            whole.update({member: _member(member, entry, site, own) for member, site in chosen.items()})
            kept = {"type": type_name(entry), "in_service": entry.in_service}
            whole[name] = Group.model_validate(kept | {"entry": entry, "sites": chosen})

    for name in sorted(components):
        write_out(name, ())
    return whole


def _sites(item: int | str, components: Mapping[str, Component], own: OwnElements) -> list[Site]:
    """The places that one item of `each` names."""
    network, text = own.network, str(item)
    if isinstance(item, str) and isinstance(host := components.get(item), Group):
        return list(host.sites.values())
    if elements := [name for name in own.positions if matches(name, own.spelled(text))]:
        return [Site(name.partition(".")[2], own.bus(name), name, own.wiring(name)) for name in elements]
    kind, dot, label = text.partition(".")
    if dot and kind.lower() == "bus" and is_pattern(label):
        labels = {bus: bus_label(network, bus) for bus in np.flatnonzero(network.buses.in_service).tolist()}
        if sites := [Site(name, bus) for bus, name in labels.items() if fnmatchcase(name, label.lower())]:
            return sites
    if is_pattern(text) or (dot and kind.lower() in KINDS):
        kinds = [f"{kind}.*" for kind in dict.fromkeys(name.partition(".")[0] for name in own.positions)]
        remedy = suggest(text, [*kinds, "bus.*"] if is_pattern(text) else own.positions)
        raise InputError(InputIssue(f"The network has nothing in service that '{text}' names", remedy))
    bus = bus_position(network, key_of(network, label) if dot and kind.lower() == "bus" else item)
    return [Site(bus_label(network, bus), bus)]


def _labelled(sites: list[Site]) -> list[Site]:
    """Labels take the kind of place too where there are several kinds, as in `roof.sgen_3`."""
    kinds = [site.element.partition(".")[0] or "bus" for site in sites]
    if len(set(kinds)) > 1:
        sites = [site._replace(label=f"{kind}_{site.label}") for kind, site in zip(kinds, sites, strict=True)]
    seen = set()
    for site in sites:
        if site.label in seen:
            raise InputError(InputIssue(f"It names {site.element or f'bus {site.label}'} twice", "Name it once"))
        seen.add(site.label)
    return sites


def seed_of(entry: Component) -> int:
    """A device that draws random numbers has a `seed` of its own, which then chooses the members too."""
    seed = getattr(entry, "seed", entry.group_seed)
    return seed if isinstance(seed, int) else 0


def _draw(seed: int, name: str) -> int:
    """A number that depends on nothing else, on any machine. It is below 2**48, and so exact as a float."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6])


def _chosen(sites: list[Site], entry: Component) -> list[Site]:
    """The first of the places in an order that the seed gives, so that a larger share keeps the earlier ones."""
    if entry.group_share is None:
        return sites
    seed, count = seed_of(entry), math.floor(entry.group_share * len(sites) + 0.5 + 1e-9)
    first = sorted(sites, key=lambda site: _draw(seed, site.element or site.label))[:count]
    labels = {site.label for site in first}
    return [site for site in sites if site.label in labels]


def _member(name: str, entry: Component, site: Site, own: OwnElements) -> Component:
    update: dict[str, Any] = {"bus": own.bus_key(site.bus)}
    if not entry.model_fields_set & {"on_phases", "connected_as"} and site.wiring[0]:
        update |= dict(zip(("on_phases", "connected_as"), site.wiring, strict=True))
    member = _following(entry, name, site, own, entry.per_element_kw or ())
    member = member.model_copy(update=update | dict.fromkeys(GROUP_FIELDS))
    member.model_fields_set.difference_update(GROUP_FIELDS)
    return member


def _following(device: Component, name: str, site: Site, own: OwnElements, scaled: Any) -> Component:
    """The device with what is a member's own: sizes and series that follow its element, and a seed."""
    fields, changes = type(device).keys_to_fields(), dict[str, Any]()
    for key, field in fields.items():
        value = getattr(device, field)
        series = value.series if isinstance(value, Scaled) else value
        if isinstance(value, Component):  # a part of a composite
            inner = [path.partition(".")[2] for path in scaled if path.startswith(f"{key}.")]
            changes[key] = _following(value, f"{name}.{key}", site, own, inner)
        elif field == "seed" and isinstance(value, int):
            changes[key] = _draw(value, name)
        elif field != "at_each" and isinstance(series, str) and series.split(".")[1:2] == ["*"]:
            if series.partition(".")[0] != site.element.partition(".")[0]:
                remedy = "A pattern here means the member's own element, so give the same one under each"
                raise InputError(InputIssue(f"Its members do not stand at {series}", remedy, field=key))
            series = ".".join([site.element, *series.split(".")[2:]])
            changes[key] = value.model_copy(update={"series": series}) if isinstance(value, Scaled) else series
    for path in scaled:
        key = kilo_spelling(path.partition(".")[0])[0]
        value = changes.get(key, getattr(device, fields.get(key, ""), None))
        if not (isinstance(value, Component) and "." in path):
            with under("per_element_kw"):
                changes[key] = _in_proportion(device, key, value, site, own)
    if not changes:
        return device
    raw = {key: value for key, value in unfolded(given(device)).items() if kilo_spelling(key)[0] not in changes}
    if not scaled:
        return device.model_copy(update={fields[key]: value for key, value in changes.items()})
    raw = {key: value for key, value in raw.items() if fields.get(key) not in GROUP_FIELDS}
    try:  # since other values may follow from a size
        return type(device).model_validate(raw | changes)
    except ValidationError as error:
        problem = f"In proportion to {site.element}, {name} is wrong: {error.errors()[0]['msg']}"
        raise InputError(InputIssue(problem, "List the sizes that belong together", field="per_element_kw")) from None


def _in_proportion(device: Component, key: str, value: Any, site: Site, own: OwnElements) -> float:
    if not site.element:
        raise InputError(InputIssue("A bus has no power to follow", "Give elements under each, such as load.*"))
    numbers = [k for k, number in given(device).items() if type(number) is float and k != "share"]
    if key not in numbers:
        raise InputError(InputIssue(f"The entry gives no size '{key}'", suggest(key, numbers)))
    return float(value * abs(own.nominal_kw(site.element)))
