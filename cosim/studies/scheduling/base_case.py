"""What goes on around the planned batteries, taken from a run: other devices' power, the topology and the tariff.

Expectations over Beta-distributed irradiance, for the expected loss of eq. 9b of Teng et al.
"""

import itertools
import json
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.economics.tariff import PRICE_KEYS
from cosim.engine.inputs import Inputs
from cosim.engine.own_power import own_terms
from cosim.errors import InputError, InputIssue
from cosim.network.model import Topology, bus_position
from cosim.network.powerflow.arrays import InjectionTerms
from cosim.results import Results
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.structure import to_plain
from cosim.series.spec import SeriesSpec
from cosim.simulation import InnerSimulation
from cosim.studies.scheduling.curtailment import Curtailment, modelled_rules, plants_of, signals_of
from cosim.studies.scheduling.rules import rules_limiting, without, without_rules
from cosim.timeline import Sample

# Output is a cubic in irradiance and loss nearly a quadratic in output, and four nodes are exact to degree seven.
_NODES = 4
_MOST_SKIES = 3
_MEAN, _DEVIATION = "irradiance_kw_m2", "irradiance_deviation_kw_m2"


def beta_quadrature(mean: Floats, deviation: Floats, nodes: int = _NODES) -> tuple[Floats, Floats]:
    """Gauss's points and weights, each [node, step], as the eigensystem of the distribution's Jacobi matrix.

    The matrix is built from canonical moments, which stay finite for an unbounded density and for no spread at all.
    """
    looseness = deviation**2 / np.where(deviation > 0, mean * (1 - mean) - deviation**2, 1.0)  # 1 / (alpha + beta)
    order = np.arange(1, 2 * nodes)[:, None]
    canonical = (mean * (order % 2) + order // 2 * looseness) / (1 + (order - 1) * looseness)
    chain = np.vstack([0 * mean, canonical[0], canonical[1:] * (1 - canonical[:-1])])
    jacobi, k = np.zeros((len(mean), nodes, nodes)), np.arange(nodes)
    jacobi[:, k, k] = (chain[0::2] + chain[1::2]).T
    jacobi[:, k[1:], k[:-1]] = np.sqrt(chain[1:-1:2] * chain[2::2]).T
    points, vectors = np.linalg.eigh(jacobi)
    return points.T.clip(0, 1), vectors[:, 0].T ** 2


def under_each_sky(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[Scenario, Floats]]:
    """The scenario with its irradiance at each node of the quadrature, and that node's weight in each step.

    Plants with the same mean and deviation share one sky. Different skies are independent.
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


Changes = tuple[tuple[str, float], ...]
_GRID_KEYS = (*PRICE_KEYS, "import_limit_kw", "export_limit_kw")
_GRID_STATE = ("grid.connected", "grid.in_service", "grid.outage")
_DECISIVE = ("network", "components", "controllers", "events", "economics", "commitment", "uncertainty")


@dataclass(frozen=True)
class BaseTopology:
    changes: Changes
    topology: Topology
    draws: InjectionTerms  # on the grid's side; the rows are those of `Surroundings.table`


@dataclass(frozen=True)
class BaseCase:
    """Arrays run over the steps of the run."""

    names: list[str]  # of the table's rows; the first, which is 1 throughout, has none
    table: Floats  # [row, step]: the shapes of the network's own power, then each other device's P and Q
    circuits: list[BaseTopology]
    circuit_at: Ints
    solved: Bools
    online: dict[str, Bools]  # of the planned batteries that took part in the run
    grid: dict[str, Floats]
    curtailment: Curtailment | None  # its plants are in the table at their power before it
    curtailed_kw: Floats  # by it, in the run
    skies: list[tuple[Floats, Floats]] = field(default_factory=list)  # the table at each node, and its weights
    plans: dict[Hashable, Any] = field(default_factory=dict)  # those that do not depend on where the batteries are

    def net_load_kw(self) -> Floats:
        """The import without losses, and before curtailment."""
        total = np.zeros(len(self.solved))
        for number, circuit in enumerate(self.circuits):
            steps = self.circuit_at == number
            sizes = np.bincount(circuit.draws.row, circuit.draws.power_kva.real, len(self.table))
            total[steps] = sizes @ self.table[:, steps]
        return total

    def available(self, battery: str, bus: int) -> Bools:
        """Where the battery is tied to the grid. In an island it does what the island needs."""
        tied = np.array([circuit.topology.island_of_bus[bus] == 0 for circuit in self.circuits])
        return np.asarray(tied[self.circuit_at] & self.solved & self.online.get(battery, True))

    def matches(self, other: "BaseCase") -> bool:
        """Whether the two agree in all that both have seen."""
        rows = {name: row for row, name in enumerate(other.names)}
        shared = [(row, rows[name]) for row, name in enumerate(self.names) if name in rows]
        changes = [[side.circuits[number].changes for number in side.circuit_at] for side in (self, other)]
        return changes[0] == changes[1] and all(
            np.allclose(self.table[a], other.table[b], atol=1e-3) for a, b in shared
        )


def when_idle(
    scenario: Scenario, inputs: Inputs, sample: Sample | None, batteries: Collection[str], with_skies: bool
) -> BaseCase:
    """Remembered by the inputs, under a key that leaves out the batteries wherever nothing else depends on them."""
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
    scenario: Scenario, inputs: Inputs, sample: Sample | None, batteries: Collection[str], with_skies: bool
) -> BaseCase:
    """Runs the scenario, and keeps all but the active power of the batteries."""
    network = scenario.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
    whole = expanded(scenario.model_copy(update={"network": network, "expect": []}))
    seen = _observe(whole, inputs, sample, batteries)
    if not with_skies:
        return seen
    steps = slice(None) if sample is None else sample.steps
    # A sample's own inputs would overwrite the sky, so its skies are those of its steps.
    plain = sample and Sample(sample.steps, sample.weights)
    mean = _observe(whole, inputs, plain, batteries).table if sample and sample.reduce else seen.table
    skies = [
        (seen.table + _observe(variant, inputs.serving(variant), plain, batteries).table - mean, weight[steps])
        for variant, weight in under_each_sky(whole, inputs)
    ]
    return replace(seen, skies=skies)


def position_of(scenario: Scenario, inputs: Inputs, device: str) -> int:
    bus = scenario.components[device].bus
    return bus_position(inputs.network, bus) if scenario.network.source() and bus is not None else 0


def _described(scenario: Scenario) -> str:
    network = scenario.network.model_copy(update={"net": None})  # the inputs stand for it
    plain = to_plain(scenario.model_copy(update={"network": network}))
    return json.dumps([plain.get(key) for key in _DECISIVE], sort_keys=True, ensure_ascii=False)


def _is_named(name: str, text: str) -> bool:
    """A composite's part belongs to its owner, and a user's own device may read it by a fixed path."""
    return name in text or "." in name or bool(re.search(r'"type": "[^"]*:', text))


def _observe(whole: Scenario, inputs: Inputs, sample: Sample | None, batteries: Collection[str]) -> BaseCase:
    own, injections = own_terms(whole.network, inputs), inputs.network.injections
    powers = [
        (f"{name}.{key}", position_of(whole, inputs, name), unit)
        for name, device in sorted(whole.components.items())
        for key, unit in (("p_kw", 1), ("q_kvar", 1j))
        if device.injects and not (name in batteries and key == "p_kw")
    ]
    names = [*(f"network.{shape}" for shape in own.shapes), *(name for name, _, _ in powers)]
    present = [name for name in batteries if name in whole.components]
    settings, rules = _settings_in_use(whole, inputs), modelled_rules(whole)
    record = [
        *names,
        *settings,
        *_GRID_STATE,
        *signals_of(rules),
        *(f"grid.{key}" for key in _GRID_KEYS),
        *(f"{n}.online" for n in present),
    ]
    results = InnerSimulation(whole, record=record, threads=1, inputs=inputs, sample=sample).run()
    solved = results.values("network.status") == 0
    draws = InjectionTerms(
        np.array([*injections.bus[own.element], *(bus for _, bus, _ in powers)], np.int64),
        np.concatenate([own.shape, len(own.shapes) + np.arange(len(powers))]) + 1,
        np.array([*own.power_kva, *(unit for _, _, unit in powers)], complex),
        np.full(len(own.element) + len(powers), -1),
    )
    all_changes, circuit_at = _changes(results, settings, inputs)
    rows = {name: np.nan_to_num(results.values(name)) for name in names}
    curtailment, curtailed_kw = None, np.zeros(len(solved))
    if rules:
        buses = [position_of(whole, inputs, name) for name in plants_of(rules)]
        curtailment = Curtailment.of(rules, buses, results, inputs)
        for name, most_kw in _uncurtailed_kw(whole, inputs, sample, curtailment.plants, results).items():
            on_grid = results.values(f"{name}.on_grid")
            curtailed_kw += (most_kw + rows[f"{name}.p_kw"]) * on_grid * solved
            rows[f"{name}.p_kw"] = -most_kw * on_grid
        rows |= {f"{curtailment.plants[curve.plant]}.q_kvar": np.zeros(len(solved)) for curve in curtailment.volt_var}
    return BaseCase(
        ["", *names],
        np.array([np.ones(len(solved)), *rows.values()]),
        [_circuit(changes, draws, own.element, inputs) for changes in all_changes],
        circuit_at,
        solved,
        {name: results.values(f"{name}.online") > 0 for name in present},
        {key: results.values(f"grid.{key}") for key in _GRID_KEYS},
        curtailment,
        curtailed_kw,
    )


def _uncurtailed_kw(
    whole: Scenario, inputs: Inputs, sample: Sample | None, plants: list[str], run: Results
) -> dict[str, Floats]:
    """What the plants would give without the modelled rules. If anything else caps them, that takes a further run."""
    rest, key = without(whole, modelled_rules(whole)), "available_kw"
    capped = (f"{name}.limit_kw" in (event.set or ()) for event in rest.events for name in plants)
    if rules_limiting(rest, plants) or any(capped):
        record, key = [f"{name}.generation_kw" for name in plants], "generation_kw"
        run = InnerSimulation(rest, record=record, threads=1, inputs=inputs, sample=sample).run()
    return {name: np.nan_to_num(run.values(f"{name}.{key}")) for name in plants}


def _settings_in_use(whole: Scenario, inputs: Inputs) -> list[str]:
    """Those that rules and events move: a run of one step tells."""
    if not (whole.network.source() and (whole.events or whole.controllers)):
        return []
    one_step = Sample(np.zeros(1, np.int64), np.ones(1))
    signals = InnerSimulation(whole, record=["*"], threads=1, inputs=inputs, sample=one_step).run().signals
    return sorted(set(signals).intersection(inputs.network.settings.name.tolist()))


def _changes(results: Results, settings: list[str], inputs: Inputs) -> tuple[list[Changes], Ints]:
    """Each set of settings that occurs, and which holds in each step."""
    connected, in_service, outage = map(results.values, _GRID_STATE)
    states = np.array([*map(results.values, settings), connected * in_service * (1 - outage)])
    distinct, which = np.unique(states, axis=1, return_inverse=True)
    base = dict(zip(inputs.network.settings.name.tolist(), inputs.network.settings.value.tolist(), strict=True))
    pairs = (zip([*settings, "grid.in_service"], state, strict=True) for state in distinct.T.tolist())
    return [tuple((name, x) for name, x in state if x != base.get(name, 1.0)) for state in pairs], which.ravel()


def _circuit(changes: Changes, draws: InjectionTerms, own_element: Ints, inputs: Inputs) -> BaseTopology:
    topology = inputs.remember(("topology", changes, ()), lambda: inputs.network.topology(changes, ()))
    own = inputs.network.injections
    stopped = [int(name.split(".")[1]) for name, value in changes if name.startswith("gen.") and not value]
    live = topology.island_of_bus[draws.bus] == 0
    live[: len(own_element)] &= ~((own.kind == "gen") & np.isin(own.id, stopped))[own_element]
    return BaseTopology(changes, topology, InjectionTerms._make(column[live] for column in draws))
