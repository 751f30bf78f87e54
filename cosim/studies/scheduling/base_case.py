"""The base case of a plan: all that happens around the planned batteries, taken from a run of the scenario.

That is the power of the other devices, the topology, and the grid's prices and limits. For the expected loss, it is
taken again at several values of the irradiance, after eq. 9b of Teng, Luan, Lee and Huang, "Optimal
Charging/Discharging Scheduling of Battery Storage Systems for Distribution Systems Interconnected With Sizeable PV
Generation Systems", IEEE Transactions on Power Systems, 2013. DOI 10.1109/TPWRS.2012.2230276.
"""

import functools
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.tariff import PRICE_KEYS
from cosim.engine.inputs import Inputs
from cosim.engine.own_power import OwnTerms, remaining_terms
from cosim.engine.placement import Placement
from cosim.engine.supply import at_rated_voltage
from cosim.errors import InputError, InputIssue
from cosim.network.adjustable import SAME_POSITION
from cosim.network.elements import OwnElements
from cosim.network.model import Changes, Topology
from cosim.network.powerflow.arrays import InjectionTerms
from cosim.network.powerflow.positions import Movable
from cosim.results import Results
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.structure import to_plain
from cosim.series.spec import SeriesSpec
from cosim.simulation import InnerSimulation
from cosim.simulation.native import with_native
from cosim.studies.scheduling.curtailment import Curtailment, modelled_rules, plants_of, signals_of
from cosim.studies.scheduling.rules import rules_limiting, without, without_rules
from cosim.timeline import Sample

# Output is a cubic in irradiance and loss nearly a quadratic in output, and four nodes are exact to degree seven.
_NODES = 4
_MOST_SKIES = 3
_MEAN, _DEVIATION = "irradiance_kw_m2", "irradiance_deviation_kw_m2"
_GRID_KEYS = (*PRICE_KEYS, "import_limit_kw", "export_limit_kw")
_UNITS = {"p_kw": 1, "q_kvar": 1j}
_BALANCE = ("network.import_kw", "network.loss_kw", "network.shunt_kw")
_GRID_STATE = ("grid.connected", "grid.in_service", "grid.outage")
# The sections of a scenario that decide its base case, given the same inputs.
_DECISIVE = ("network", "components", "controllers", "events", "economics", "commitment", "uncertainty")


@dataclass(frozen=True)
class BaseTopology:
    """One state of the switches and taps that occurs in the run."""

    changes: Changes  # from the network as given, but for the taps and steps in `positions`
    positions: tuple[int, ...]  # the row of each table of `BaseCase.movable`
    topology: Topology
    terms: InjectionTerms  # the injections that are connected to the grid; their rows are those of `BaseCase.table`


@dataclass(frozen=True)
class BaseCase:
    """All that a run shows but the planned batteries' active power. The last axis of each array is the step."""

    names: list[str]  # of the table's rows; the first, which is 1 throughout, has none
    table: Floats  # [row, step]: the shapes of the network's own power, then each other device's P and Q
    topologies: list[BaseTopology]
    topology_at: Ints  # the number of the topology in each step
    movable: Movable  # the taps and capacitor steps that the run may move
    deviation_kw: Floats  # what the loads took beyond their power at rated voltage, which the table has
    solved: Bools  # where the power flow has a solution
    online: dict[str, Bools]  # of the planned batteries that took part in the run
    grid: dict[str, Floats]  # its prices and limits
    curtailment: Curtailment | None  # the table has its plants' power before curtailment
    curtailed_kw: Floats  # what those controllers curtailed in the run
    skies: list[tuple[Floats, Floats]] = field(default_factory=list)  # see `under_each_sky`: a table and its weights
    plans: dict[Hashable, Any] = field(default_factory=dict)  # a cache of plans that need no power flow

    def net_load_kw(self) -> Floats:
        """The import without losses, and before curtailment."""
        total = self.deviation_kw.copy()
        for number, topology in enumerate(self.topologies):
            steps = self.topology_at == number
            sizes = np.bincount(topology.terms.row, topology.terms.power_kva.real, len(self.table))
            total[steps] += sizes @ self.table[:, steps]
        return total

    def available(self, battery: str, placement: Placement) -> Bools:
        """The steps in which a battery is connected to the grid, and can be planned. In an island it cannot."""
        connected = np.array([placement.island_of(battery, each.topology) == 0 for each in self.topologies])
        return np.asarray(connected[self.topology_at] & self.solved & self.online.get(battery, True))

    def matches(self, other: "BaseCase") -> bool:
        """Whether two base cases have the same topologies, and the same power for each device that is in both."""
        rows = {name: row for row, name in enumerate(other.names)}
        shared = [(row, rows[name]) for row, name in enumerate(self.names) if name in rows]
        changes = [
            [(side.topologies[n].changes, side.topologies[n].positions) for n in side.topology_at]
            for side in (self, other)
        ]
        return changes[0] == changes[1] and all(
            np.allclose(self.table[a], other.table[b], atol=1e-3) for a, b in shared
        )


def idle_base_case(
    scenario: Scenario, inputs: Inputs, sample: Sample | None, batteries: Collection[str], with_skies: bool
) -> BaseCase:
    """The base case from a run with the batteries idle. It is cached in `inputs`.

    A battery that nothing else depends on is left out of that run and of the cache's key. So the candidates of a sizing
    study, which differ only in their batteries, share one base case.
    """
    idle = without_rules(scenario, batteries).model_copy(update={"series": {}, "expect": [], "variants": {}})
    apart = {name: device for name, device in idle.components.items() if name not in batteries}
    rest = _described(idle.model_copy(update={"components": apart}))
    needed = {
        name: idle.components[name]
        for name in batteries
        if name in idle.components and (_is_named(name, rest) or getattr(idle.components[name], "grid_forming", False))
    }
    idle = idle.model_copy(update={"components": apart | needed})
    key = ("base case", _described(idle) if needed else rest, tuple(batteries), id(sample), with_skies)
    idle = idle.model_copy(update={"series": scenario.series})
    # The sample is kept too, so that no other can take its id.
    return inputs.remember(key, lambda: (sample, observe(idle, inputs, sample, batteries, with_skies)))[1]


def observe(
    scenario: Scenario,
    inputs: Inputs,
    sample: Sample | None,
    batteries: Collection[str],
    with_skies: bool,
    curtails: bool = True,
) -> BaseCase:
    """Runs the scenario as it is, and returns its base case. `with_skies` adds a run for each sky.

    Without `curtails`, plants keep the power that they had in the run, and their controllers are not modelled.
    """
    network = scenario.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
    whole = with_native(scenario.model_copy(update={"network": network, "expect": []}), inputs)
    base = _observe(whole, inputs, sample, batteries, curtails)
    if not with_skies:
        return base
    steps = slice(None) if sample is None else sample.steps
    # A sample may replace the inputs, and the sky with them. So each sky's effect is taken on its plain steps.
    plain = sample and Sample(sample.steps, sample.weights)
    mean = _observe(whole, inputs, plain, batteries).table if sample and sample.reduce else base.table
    skies = [
        (base.table + _observe(variant, inputs.serving(variant), plain, batteries).table - mean, weight[steps])
        for variant, weight in under_each_sky(whole, inputs)
    ]
    return replace(base, skies=skies)


def placement_of(scenario: Scenario, inputs: Inputs, devices: Iterable[str]) -> Placement:
    """The buses and the phases of some components."""
    chosen = {name: scenario.components[name] for name in devices}
    return Placement.of(inputs.network, bool(scenario.network.source()), chosen)


def _described(scenario: Scenario) -> str:
    """The decisive sections of a scenario, as text for the key of a cache."""
    network = scenario.network.model_copy(update={"net": None})  # the inputs stand for it
    plain = to_plain(scenario.model_copy(update={"network": network}))
    return json.dumps([plain.get(key) for key in _DECISIVE], sort_keys=True, ensure_ascii=False)


def _is_named(name: str, text: str) -> bool:
    """Whether the rest of the scenario, given as `text`, may refer to a battery.

    That is assumed for a part of a composite, and whenever there is a user's own device, whose code may read any
    signal.
    """
    return name in text or "." in name or bool(re.search(r'"type": "[^"]*:', text))


def _observe(
    whole: Scenario, inputs: Inputs, sample: Sample | None, batteries: Collection[str], curtails: bool = True
) -> BaseCase:
    own = remaining_terms(whole, inputs)
    placement = placement_of(whole, inputs, sorted(name for name, device in whole.components.items() if device.injects))
    powers = [(name, key) for name in placement.bus_of for key in _UNITS if not (name in batteries and key == "p_kw")]
    signals = {f"network.{shape}": f"network.{shape}" for shape in own.shapes}  # by the name of the table's row
    for name, key in powers:
        signals[f"{name}.{key}"] = (
            at_rated_voltage(name, key) if placement.depends_on_voltage(name) else f"{name}.{key}"
        )
    present = [name for name in batteries if name in whole.components]
    settings, rules = _settings_in_use(whole, inputs), modelled_rules(whole) if curtails else {}
    # The network's storage that events switch stays among the own terms. Other elements become components.
    watched = [name for name, device in whole.components.items() if name.startswith("storage.") and not device.injects]
    switched = {name: OwnElements(inputs.network).positions.get(name, -1) for name in watched if whole.events}
    record = [
        *signals.values(),
        *(f"{name}.{key}" for name in switched for key in ("in_service", "outage")),
        *settings,
        *_BALANCE,
        *_GRID_STATE,
        *signals_of(rules),
        *(f"grid.{key}" for key in _GRID_KEYS),
        *(f"{name}.{key}" for name in present for key in ("online", "on_grid", "p_kw")),
    ]
    results = InnerSimulation(whole, record=record, threads=1, inputs=inputs, sample=sample).run()
    solved = results.values("network.status") == 0
    terms, movable = _terms(own, powers, placement, inputs), Movable.of(inputs.network, settings)
    all_changes, topology_at = _changes(results, settings, inputs)
    rows = {name: np.nan_to_num(results.values(signal)) for name, signal in signals.items()}
    shapes = [*(rows[f"network.{shape}"] for shape in own.shapes), 1.0]  # -1 is constant
    for name, element in switched.items():
        is_on = results.values(f"{name}.in_service") * (1 - results.values(f"{name}.outage"))
        for term in np.flatnonzero(own.element == element):
            rows[f"network.{name} term {term}"] = is_on * shapes[own.shape[term]]
            terms.row[term] = len(rows)
    base = BaseCase(
        ["", *rows],
        np.array([np.ones(len(solved)), *rows.values()]),
        list(_base_topologies(all_changes, movable, terms, own, inputs)),
        topology_at,
        movable,
        np.zeros(len(solved)),
        solved,
        {name: results.values(f"{name}.online") > 0 for name in present},
        {key: results.values(f"grid.{key}") for key in _GRID_KEYS},
        None,
        np.zeros(len(solved)),
    )
    if terms.legs:
        import_kw, loss_kw, shunt_kw = map(results.values, _BALANCE)
        stored_kw = sum(results.values(f"{name}.p_kw") * results.values(f"{name}.on_grid") for name in present)
        # An island's losses are not imported, so the balance says nothing of the loads while one exists.
        is_whole = np.array([each.topology.island_of_bus.max() == 0 for each in base.topologies])[topology_at]
        deviation_kw = import_kw - loss_kw - shunt_kw - stored_kw - base.net_load_kw()
        base = replace(base, deviation_kw=np.where(solved & is_whole, deviation_kw, 0.0))
    if not rules:
        return base
    places = placement.bus_of if inputs.network.terminals is None else placement.injection_of
    curtailment = Curtailment.of(rules, [places[name] for name in plants_of(rules)], results, inputs)
    curtailed_kw = np.zeros(len(solved))
    for name, most_kw in _uncurtailed_kw(whole, inputs, sample, curtailment.plants, results).items():
        on_grid = results.values(f"{name}.on_grid")
        curtailed_kw += (most_kw + rows[f"{name}.p_kw"]) * on_grid * solved
        rows[f"{name}.p_kw"] = -most_kw * on_grid
    rows |= {f"{curtailment.plants[curve.plant]}.q_kvar": np.zeros(len(solved)) for curve in curtailment.volt_var}
    table = np.array([np.ones(len(solved)), *rows.values()])
    return replace(base, table=table, curtailment=curtailment, curtailed_kw=curtailed_kw)


def _terms(own: OwnTerms, powers: list[tuple[str, str]], placement: Placement, inputs: Inputs) -> InjectionTerms:
    """The network's own terms, then one for each component's p_kw or q_kvar in `powers`."""
    return InjectionTerms(
        np.array([*inputs.network.injections.bus[own.element], *(placement.bus_of[n] for n, _ in powers)], np.int64),
        np.concatenate([own.shape, len(own.shapes) + np.arange(len(powers))]) + 1,
        np.array([*own.power_kva, *(_UNITS[key] for _, key in powers)], complex),
        np.full(len(own.element) + len(powers), -1),
        np.array([*own.element, *(placement.injection_of[name] for name, _ in powers)], np.int64),
        placement.all_legs(),
    )


def _uncurtailed_kw(
    whole: Scenario, inputs: Inputs, sample: Sample | None, plants: list[str], run: Results
) -> dict[str, Floats]:
    """What the plants would give without the modelled controllers. If others limit them too, that takes a run."""
    rest, key = without(whole, modelled_rules(whole)), "available_kw"
    capped = (f"{name}.limit_kw" in (event.set or ()) for event in rest.events for name in plants)
    if rules_limiting(rest, plants) or any(capped):
        record, key = [f"{name}.generation_kw" for name in plants], "generation_kw"
        run = InnerSimulation(rest, record=record, threads=1, inputs=inputs, sample=sample).run()
    return {name: np.nan_to_num(run.values(f"{name}.{key}")) for name in plants}


def _settings_in_use(whole: Scenario, inputs: Inputs) -> list[str]:
    """The switches, taps and other settings that controllers or events may change. A run of one step lists them."""
    if not (whole.network.source() and (whole.events or whole.controllers)):
        return []
    one_step = Sample(np.zeros(1, np.int64), np.ones(1))
    signals = InnerSimulation(whole, record=["*"], threads=1, inputs=inputs, sample=one_step).run().signals
    return sorted(set(signals).intersection(inputs.network.settings.name.tolist()))


def _changes(results: Results, settings: list[str], inputs: Inputs) -> tuple[list[Changes], Ints]:
    """Each combination of settings that occurs in a run, and the number of the one that holds in each step."""
    connected, in_service, outage = map(results.values, _GRID_STATE)
    states = np.array([*map(results.values, settings), connected * in_service * (1 - outage)])
    distinct, which = np.unique(states, axis=1, return_inverse=True)
    base = dict(zip(inputs.network.settings.name.tolist(), inputs.network.settings.value.tolist(), strict=True))
    pairs = (zip([*settings, "grid.in_service"], state, strict=True) for state in distinct.T.tolist())
    return [tuple((name, x) for name, x in state if x != base.get(name, 1.0)) for state in pairs], which.ravel()


def _base_topologies(
    all_changes: list[Changes], movable: Movable, terms: InjectionTerms, own: OwnTerms, inputs: Inputs
) -> Iterator[BaseTopology]:
    """States that differ only in their taps and steps share one `Topology`, since regulators make thousands."""

    @functools.cache
    def connected(changes: Changes) -> tuple[Topology, InjectionTerms]:
        topology = inputs.remember(("topology", changes, ()), lambda: inputs.network.topology(changes, ()))
        energised = topology.island_of_bus[terms.bus] == 0
        energised[: len(own.element)] &= own.running(inputs.network, changes)
        columns: list[Any] = [np.asarray(column)[energised] for column in terms[:5]]
        return topology, InjectionTerms(*columns)._replace(legs=terms.legs)

    for changes in all_changes:
        rest, positions = dict(changes), movable.chosen.tolist()
        for number, table in enumerate(movable.tables):
            if len(found := np.flatnonzero(abs(table.position - rest.get(table.setting, np.inf)) < SAME_POSITION)):
                positions[number] = int(found[0])
                del rest[table.setting]
        yield BaseTopology(tuple(rest.items()), tuple(positions), *connected(tuple(rest.items())))


def beta_quadrature(mean: Floats, deviation: Floats, nodes: int = _NODES) -> tuple[Floats, Floats]:
    """The points and weights [node, step] of Gauss quadrature for a Beta distribution in each step.

    They come from the eigenvalues and eigenvectors of the distribution's Jacobi matrix. That is built from canonical
    moments, which stay finite where the density is unbounded, and where the deviation is 0.
    """
    inverse_sum = deviation**2 / np.where(deviation > 0, mean * (1 - mean) - deviation**2, 1.0)  # 1 / (alpha + beta)
    order = np.arange(1, 2 * nodes)[:, None]
    canonical = (mean * (order % 2) + order // 2 * inverse_sum) / (1 + (order - 1) * inverse_sum)
    chain = np.vstack([0 * mean, canonical[0], canonical[1:] * (1 - canonical[:-1])])
    jacobi, k = np.zeros((len(mean), nodes, nodes)), np.arange(nodes)
    jacobi[:, k, k] = (chain[0::2] + chain[1::2]).T
    jacobi[:, k[1:], k[:-1]] = np.sqrt(chain[1:-1:2] * chain[2::2]).T
    points, vectors = np.linalg.eigh(jacobi)
    return points.T.clip(0, 1), vectors[:, 0].T ** 2


def under_each_sky(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[Scenario, Floats]]:
    """For each node of the quadrature, the scenario with that irradiance (a "sky"), and its weight in each step.

    PV plants with the same mean and deviation share one distribution. Different distributions are independent.
    """
    whole = expanded(scenario)
    skies: dict[bytes, list[str]] = defaultdict(list)
    for name, device in sorted(whole.components.items()):
        if getattr(device, _DEVIATION, None) is not None:
            skies[_moments(whole, name, inputs).tobytes()].append(name)
    if not 0 < len(skies) <= _MOST_SKIES:
        problem = f"The expected loss takes 1 to {_MOST_SKIES} distributions of irradiance, and there are {len(skies)}"
        raise InputError(
            InputIssue(problem, f"Give the PV plants a module and a shared {_DEVIATION}", field="expected_loss")
        )
    rules = [beta_quadrature(*_moments(whole, names[0], inputs)) for names in skies.values()]
    for nodes in itertools.product(range(_NODES), repeat=len(rules)):
        series, components, weight = dict(whole.series), dict(whole.components), np.ones(inputs.timeline.steps)
        for names, (points, weights), node in zip(skies.values(), rules, nodes, strict=True):
            sky = f"sky of {names[0]}"
            series[sky], weight = SeriesSpec.model_validate({"values": points[node]}), weight * weights[node]
            components |= {name: components[name].model_copy(update={_MEAN: sky, _DEVIATION: None}) for name in names}
        yield whole.model_copy(update={"series": series, "components": components}), weight


def _moments(scenario: Scenario, name: str, inputs: Inputs) -> Floats:
    return np.array([inputs.values(getattr(scenario.components[name], key)) for key in (_MEAN, _DEVIATION)])
