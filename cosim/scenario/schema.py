"""The scenario: everything that defines a run and the studies around it."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from cosim.device import Component, Controller, Device, registry, roles
from cosim.device.review import is_built_in
from cosim.economics.costs import Owned
from cosim.errors import InputError, InputIssue, InputIssues, under
from cosim.network.elements import OwnElements
from cosim.network.model import Network, SingleBus
from cosim.scenario.draft import Draft, override
from cosim.scenario.groups import with_members
from cosim.scenario.own_elements import with_own_elements
from cosim.scenario.structure import Sections
from cosim.scenario.targets import Targets
from cosim.spec import seconds_of

_D = TypeVar("_D", bound=Device)


class Scenario(Sections):
    """A grid, its devices and controllers, and the time to run them for. `cosim.load` makes and checks one.

    A scenario is checked and cannot be changed; `override` gives a changed copy. Each section is an attribute.

    Parameters
    ----------
    **sections
        The sections of a scenario file, such as `time`, `network`, `series`, `components` and `controllers`. Only
        `time` is required. The scenario reference lists all keys.

    Raises
    ------
    InputError
        With all the issues that were found.

    Examples
    --------
    >>> import cosim
    >>> scenario = cosim.Scenario(
    ...     time={"start": "2023-01-01", "duration": "1d"},
    ...     components={"bess": {"type": "battery", "power_kw": 50, "energy_kwh": 100}},
    ... )
    >>> scenario.override({"components.bess.energy_mwh": 2}).components["bess"].energy_kwh
    2000.0
    """

    def __init__(self, /, **sections: Any) -> None:
        """The same as `cosim.load` of these sections."""
        self.__setstate__(Draft(sections).checked(Scenario).__getstate__())

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # or pydantic's checks would call it

    def __repr__(self) -> str:
        time, devices = self.time, f"{len(self.components)} components, {len(self.controllers)} controllers"
        return (
            f"<Scenario '{self.name}': {time.duration} from {time.start:%Y-%m-%d} in steps of {time.step}, {devices}>"
        )

    def override(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with some values replaced.

        Parameters
        ----------
        changes : mapping
            New values by dotted path, such as `components.bess.energy_kwh`. None removes a value.

        Returns
        -------
        Scenario

        Raises
        ------
        InputError
            If a path or a value is wrong.
        """
        return override(self, changes)


def expanded(scenario: Scenario, network: Network | None = None, record: Iterable[str] = ()) -> Scenario:
    """The scenario with the devices that it implies written out. Expanding it again changes nothing.

    These are the grid, the members of each group and the parts of each composite as `NAME.PART`, and a copy for each
    target of a controller that serves its targets one by one. So are the network's own elements that the scenario
    or `record` names. Without `network`, that is opened if it is needed.
    """
    components, controllers = dict(scenario.components), dict(scenario.controllers)
    own = OwnElements(network or (lambda: _opened(scenario)))
    if grouped := [name for name, device in components.items() if device.at_each is not None]:
        if not scenario.network.source():
            remedy = "Add a `network`, or give one device the size of them all"
            raise InputError(InputIssue("A group needs a network", remedy, field=f"components.{grouped[0]}.each"))
        components = with_members(components, own)
    waiting = sorted(components)
    with InputIssues() as issues:
        for name in waiting:
            with issues.at(f"components.{name}"):
                parts, rules = components[name].parts(name)
                waiting += _add(components, name, parts, Component)
                _add(controllers, name, rules, Controller)
    grids = [name for name, device in components.items() if device.role == roles.GRID]
    if len(grids) > 1 or ("grid" in components | controllers and grids != ["grid"]):
        problem = f"Only one of {', '.join(sorted({*grids, 'grid'} & {*components, *controllers}))} can be the grid"
        raise InputError(
            InputIssue(problem, "Keep one component of type grid, and call nothing else `grid`", field="components")
        )
    if not grids:
        components["grid"] = registry.build({"type": "grid"}, Component)
    targets = Targets(components, own)
    controllers = {k: v for name, rule in controllers.items() for k, v in targets.written_out(name, rule).items()}
    if scenario.network.source():
        components = with_own_elements(scenario, components, controllers, record, own)
    for name, rule in controllers.items():
        # A period of one step is no period. A user's own class may read it, and so keeps it.
        if rule.period and is_built_in(rule) and seconds_of(rule.period) == seconds_of(scenario.time.step):
            controllers[name] = rule.model_copy(update={"period": None})
    controllers = {name: rule.among(components, controllers) for name, rule in controllers.items()}
    for name, rule in list(controllers.items()):
        if rule.per_target and isinstance(rule.target, list):
            del controllers[name]
            controllers |= {f"{name}.{target}": rule.model_copy(update={"target": target}) for target in rule.target}
    return scenario.model_copy(update={"components": components, "controllers": controllers})


def _opened(scenario: Scenario) -> Network:
    if not (source := scenario.network.opening()):
        return SingleBus()
    from cosim.network.sources import open_network

    with under(f"network.{next(iter(source))}"):
        return open_network(**source)


def owned(whole: Scenario) -> Owned:
    """All that can have a price in an expanded scenario: its components, and its changes to the network."""
    return {**whole.components, **whole.network.reinforcements()}


def _add(devices: dict[str, _D], owner: str, entries: dict[str, Any], base: type[_D]) -> list[str]:
    new = {f"{owner}.{part}": entry for part, entry in entries.items() if f"{owner}.{part}" not in devices}
    devices |= {name: registry.build(entry, base) for name, entry in new.items()}
    return list(new)
