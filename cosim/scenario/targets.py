"""The names in a controller's keys: groups and patterns become lists, and members that share a place are paired."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from cosim.device import Component, Controller, roles
from cosim.errors import InputError, InputIssue, suggest, under
from cosim.network.elements import OwnElements
from cosim.network.model import bus_position
from cosim.network.native import native_of
from cosim.scenario.groups import Group, group_of, is_pattern, matches


@functools.cache
def _naming_keys(cls: type[Controller]) -> tuple[str, ...]:
    """The keys that name devices: those that begin a signal's path, as `loads` does in `{loads}.demand_kw`."""
    keys = {key for field in cls.declared.values() for key in re.findall(r"^\{(\w+)\}\.", field.path)}
    return ("target", *sorted((keys | {"loads", "sources", "storage"}) & cls.model_fields.keys() - {"target"}))


def named_by(rule: Controller) -> dict[str, list[str]]:
    """The devices, groups and patterns that each of a controller's keys names."""
    values = {key: getattr(rule, key) for key in _naming_keys(type(rule))}
    listed = {key: value if isinstance(value, list) else [value] for key, value in values.items()}
    return {key: names for key, names in listed.items() if names and all(isinstance(name, str) for name in names)}


class Targets:
    """Writes out the groups and patterns in controllers. `components` have their members and parts already."""

    def __init__(self, components: Mapping[str, Component], own: OwnElements) -> None:
        self._components, self._own = components, own

    def written_out(self, name: str, rule: Controller) -> dict[str, Controller]:
        """One controller, or one for each place, or none if its target is a group without members."""
        given = named_by(rule)
        several = {key for key, names in given.items() if any(map(self._is_several, names))}
        lists = {}
        for key, names in given.items():
            with under(f"controllers.{name}.{key}"):
                lists[key] = list(dict.fromkeys(found for item in names for found in self._found(item)))
        changed = {key: names for key, names in lists.items() if names != given[key]}
        rule = rule.model_copy(update={k: v if k in several or len(v) > 1 else v[0] for k, v in changed.items()})
        if "target" not in several:
            return {name: rule}
        targets = lists.pop("target")
        if len(several) > 1:
            partners = {key: names for key, names in lists.items() if all(map(self._has_a_place, names))}
            places = self._paired(targets, partners, rule.per_target)
        elif self._drives_one_at_a_time(rule, targets):
            places = iter([([target], {}) for target in targets])
        else:
            return {name: rule} if targets else {}
        return {
            f"{name}.{own[0]}": rule.model_copy(update={"target": own if len(own) > 1 else own[0], **others})
            for own, others in places
        }

    def _is_several(self, name: str) -> bool:
        return is_pattern(name) or isinstance(self._components.get(name), Group)

    def _found(self, name: str) -> list[str]:
        head = name.partition(".")[0]
        name = name if head in self._components else self._own.spelled(name)
        if isinstance(group := self._components.get(name), Group):
            return list(group.sites)
        if not is_pattern(name):
            return [name]
        network = self._own.network
        is_native = network.buses.by_name and "." in name and head not in self._components
        name = name.lower() if is_native else name
        known = dict.fromkeys([*self._components, *self._own.positions, *native_of(network).section("components")])
        found = [one for match in known if matches(match, name) for one in self._found(match)]
        is_of_empty_group = isinstance(group := self._components.get(head), Group) and not group.sites
        if not found and not is_of_empty_group:
            kinds = {f"{one.partition('.')[0]}.*" for one in known if "." in one}
            raise InputError(InputIssue(f"No component or element matches '{name}'", suggest(name, kinds or known)))
        return found

    def _drives_one_at_a_time(self, rule: Controller, targets: list[str]) -> bool:
        """Only batteries can be driven as one, unless the controller has its own way with several targets."""
        has_own_way = type(rule).among is not Controller.among or any(field.each for field in rule.declared.values())
        is_storage = any(getattr(self._components.get(name), "role", "") == roles.STORAGE for name in targets)
        is_storage |= any(name.startswith("storage.") for name in targets)  # the network's, which is no battery yet
        return not (rule.per_target or has_own_way or is_storage)

    def _has_a_place(self, name: str) -> bool:
        return name in self._own or getattr(self._components.get(name), "bus", None) is not None

    def _place(self, name: str) -> tuple[int, str]:
        """A device's bus, and the network's own element that it is or stands at."""
        if name in self._own:
            return self._own.bus(name), name
        if group := group_of(self._components, name):
            sites = vars(self._components[group])["sites"]
            site = sites.get(name) or sites[name.rpartition(".")[0]]
            return site.bus, site.element
        bus = getattr(self._components.get(name), "bus", None)
        return (0 if bus is None else bus_position(self._own.network, bus)), ""

    def _paired(
        self, targets: list[str], partners: dict[str, list[str]], singly: bool
    ) -> Iterator[tuple[list[str], dict[str, list[str]]]]:
        """Each target with the partners at its place. Targets that would share a partner stay together.

        Two houses on one bus are two places. But a device that belongs to neither is a partner of both.
        """
        at_bus = defaultdict(list)
        for key, names in partners.items():
            for name in names:
                bus, element = self._place(name)
                at_bus[bus].append((key, name, element))
        clusters: dict[int, list[tuple[list[str], set[tuple[str, str]]]]] = defaultdict(list)
        for target in targets:
            bus, element = self._place(target)
            kind = element.partition(".")[0]
            near = {(key, name) for key, name, at in at_bus[bus] if at == element or not at.startswith(f"{kind}.")}
            own = [target]
            for other in [] if singly else [other for other in clusters[bus] if other[1] & near]:
                clusters[bus].remove(other)
                own, near = other[0] + own, other[1] | near
            clusters[bus].append((own, near))
        for own, near in (cluster for same_bus in clusters.values() for cluster in same_bus):
            yield own, {key: sorted(name for of, name in near if of == key) for key in partners}
