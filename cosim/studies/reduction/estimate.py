"""The network's answer to any dispatch, in every step of a run, from its impedances and a few power flows.

The linear network knows nothing of iron losses, of loads that depend on the voltage, or of currents that grow as the
voltage falls. A few steps are therefore solved with idle devices, and what the linear network misses in them is fitted.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.device import signals_of
from cosim.device.fields import Kind
from cosim.engine.network_signals import NetworkSignals
from cosim.engine.placement import Placement
from cosim.engine.state import StateVector
from cosim.scenario.own_elements import Watched
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.reduction.drivers import Drivers, without_composites
from cosim.studies.reduction.one_bus import Linear, Response
from cosim.studies.reduction.stress import LinearNetwork, Stress
from cosim.studies.scheduling.rules import rules_moving_taps
from cosim.timeline import Sample

_SOLVED_STEPS = 48
_RIDGE = 1e-5
_MOST_SQUARES = 8
_SCATTER_PU = 5e-4
_EXTREMES = {"network.vm_min_pu": np.argmin, "network.vm_max_pu": np.argmax}


class Estimate(NamedTuple):
    """In each step."""

    import_kw: Floats
    stress: Stress


class NetworkEstimate:
    """For all scenarios that have these drivers, and the same devices at the same places."""

    def __init__(self, drivers: Drivers, whole: Scenario) -> None:
        network, steps = drivers.inputs.network, drivers.timeline.steps
        self._devices = devices = {name: one for name, one in sorted(whole.components.items()) if one.injects}
        self.idle_kva = {name: drivers.device_kva.get(name, np.zeros(steps, complex)) for name in devices}
        injections = drivers.injections(drivers.series, self.idle_kva, steps, devices)
        self._topology, self._idle = network.topology(), injections.shapes
        self._first = len(self._idle) - 2 * len(devices)  # the first shape that is a device's
        self._linear, self._network = LinearNetwork(self._topology, injections), network
        placed = {name: one for name, one in whole.components.items() if one.injects or isinstance(one, Watched)}
        self._placement = Placement.of(network, bool(whole.network.source()), placed)
        self.signals = self._rows(whole) if whole.network.source() else {}  # [shape] of each that devices read
        self._fits: dict[str, Floats] = {}
        self.is_rough = False  # whether it may rank the steps wrongly by their voltage
        self._bends: dict[str, Floats] = {}  # what the idle values of a signal differ by from its row
        if whole.network.source():
            self._fit(drivers, whole)
        self.idle = self.of({})

    @classmethod
    def serving(cls, drivers: Drivers, whole: Scenario) -> "NetworkEstimate":
        """The candidates of a study share one, if they differ only in the sizes and rules of their storage."""
        places = tuple((n, d.bus, str(d.on_phases), d.connected_as) for n, d in sorted(whole.components.items()))
        key = places, tuple(read_by(whole)), repr([whole.controllers[name] for name in rules_moving_taps(whole)])
        return drivers.remember("estimate", key, lambda: cls(drivers, whole))

    def of(self, device_kva: Mapping[str, Complexes]) -> Estimate:
        """A device that is not named is idle."""
        shapes = self._idle.copy()
        for name, kva in device_kva.items():
            shapes[self._columns([name])] = kva.real, kva.imag
        stress, net_kw = self._linear.stress(shapes), self._linear.total_kw @ shapes
        more = {name: self._fits[name] @ terms for name, terms in _terms(stress, net_kw).items() if name in self._fits}
        stress = stress._replace(**{name: getattr(stress, name) + more[name] for name in more if name != "import_kw"})
        return Estimate(net_kw + stress.loss_kw + more.get("import_kw", 0.0), stress)

    def response_to(self, named: list[str]) -> Response:
        """To those of the named devices that draw or give power."""
        devices = [name for name in named if name in self._devices]
        columns, loss_kw, signals = self._columns(devices), self._linear.loss_kw, {}
        for name, row in self.signals.items():
            idle = row @ self._idle + self._bends.get(name, 0.0)
            signals[name] = Linear(idle - row[columns] @ self._idle[columns], row[columns])
        rest_kw, squared = self.idle.import_kw - self._linear.total_kw @ self._idle, []
        sizes, directions = np.linalg.eigh(loss_kw[np.ix_(columns, columns)])
        gain = 1 + self._fits["loss_kw"][1] if self._fits else 1.0
        for size, direction in list(zip(sizes, directions.T, strict=True))[-_MOST_SQUARES:]:
            if size > 1e-9 * sizes[-1] > 0 and gain > 0:
                idle = direction @ loss_kw[columns] @ self._idle * np.sqrt(gain / size)
                slopes = direction * np.sqrt(gain * size)
                squared.append(Linear(idle - slopes @ self._idle[columns], slopes))
                rest_kw = rest_kw - idle**2
        return Response(devices, signals, rest_kw, squared)

    def _columns(self, devices: Collection[str]) -> list[int]:
        places = {name: self._first + 2 * number for number, name in enumerate(self._devices)}
        return [places[name] + part for name in devices for part in (0, 1)]

    def _rows(self, whole: Scenario) -> dict[str, Floats]:
        """The voltages and flows that devices read. Any other result of the power flow is left out."""
        signals, vm_pu, rows = NetworkSignals(self._network, self._placement, StateVector(), 1), self._linear.vm_pu, {}
        for name in read_by(whole):
            if name in _EXTREMES:  # at the node that is most often the extreme one
                watched = vm_pu[self._linear.watched]
                rows[name] = watched[np.bincount(_EXTREMES[name](watched @ self._idle[:, ::37], axis=0)).argmax()]
                continue
            quantity, position = signals.locate(name) or ("", 0)
            if quantity in ("p_kw", "q_kvar"):
                kva = self._linear.entering_kva(position)
                rows[name] = kva.real if quantity == "p_kw" else kva.imag
            elif quantity.endswith("vm_pu"):
                rows[name] = vm_pu[self._nodes(name, quantity, position)].mean(axis=0)
        return rows

    def _nodes(self, name: str, quantity: str, position: int) -> list[int]:
        if (terminals := self._network.terminals) is None:
            return [self._topology.node_of_bus[position]]
        if quantity == "node_vm_pu":
            return [self._topology.node_of_terminal[position]]
        device = name.rpartition(".")[0]
        own = (terminals.bus == self._placement.bus_of.get(device, position)) & ~terminals.is_neutral
        if device in self._placement.legs_of:
            own &= np.isin(terminals.phase, self._placement.phases_of(device))
        return list(self._topology.node_of_terminal[own])

    def _fit(self, drivers: Drivers, whole: Scenario) -> None:
        """Solve steps from the lowest net load to the highest. Only the controllers of taps and capacitors act."""
        order = np.argsort(self._linear.total_kw @ self._idle, kind="stable")
        steps = np.unique(order[np.linspace(0, len(order) - 1, _SOLVED_STEPS).astype(int)])
        rules = {name: whole.controllers[name] for name in rules_moving_taps(whole)}
        network = whole.network.model_copy(update={"on_failure": "continue", "solver": "fast"})
        changes = {"controllers": rules, "events": [], "expect": [], "network": network}
        powers = [f"{name}.{key}" for name in self._devices for key in ("p_kw", "q_kvar")]
        values = (
            InnerSimulation(
                without_composites(whole).model_copy(update=changes),
                record=[*powers, *self.signals, "network.*"],
                threads=1,
                inputs=drivers.inputs,
                sample=Sample(steps, np.ones(len(steps))),
            )
            .run()
            .values
        )
        solved = values("network.status") == 0
        if solved.sum() < _SOLVED_STEPS // 2:
            self.is_rough = solved.sum() < len(steps)
            return
        shapes = np.array([*self._idle[: self._first, steps], *map(values, powers)])[:, solved]
        stress, net_kw = self._linear.stress(shapes), self._linear.total_kw @ shapes
        linear = stress._asdict() | {"import_kw": net_kw + values("network.loss_kw")[solved]}
        for name, terms in _terms(stress, net_kw).items():
            if name != "vm_min_pu" or not rules:  # under regulators the voltage is no function of the estimate
                self._fits[name] = _fitted(terms, values(f"network.{name}")[solved] - linear[name])
        for name, clip in (("vm_min_pu", np.minimum), ("vm_max_pu", np.maximum)):
            found = values(f"network.{name}")[solved]
            # The run's extremes include the slack buses, and the estimate does not.
            own = clip(linear[name], found.max() if clip is np.minimum else found.min())
            terms = np.array([shapes[0], own, (own - own.mean()) ** 2])
            self.is_rough |= bool(np.std(found - own - _fitted(terms, found - own) @ terms) > _SCATTER_PU)
        for name, row in self.signals.items():
            linear, idle = row @ shapes, row @ self._idle
            terms = np.array([shapes[0], linear, (linear - idle.mean()) ** 2])
            offset, gain, bend = _fitted(terms, values(name)[solved] - linear)
            self.signals[name], self._bends[name] = row * (1 + gain), offset + bend * (idle - idle.mean()) ** 2


def _terms(stress: Stress, net_kw: Floats) -> dict[str, Floats]:
    """For each quantity: [term, step] that explain what the linear network misses."""
    one, loss_kw, low, high = np.ones(len(net_kw)), stress.loss_kw, stress.vm_min_pu - 1, stress.vm_max_pu - 1
    return {
        "loss_kw": np.array([one, loss_kw, loss_kw * low, loss_kw * high]),
        "import_kw": np.array([one, net_kw, loss_kw]),
        "vm_min_pu": np.array([one, low]),
    }


def _fitted(terms: Floats, values: Floats) -> Floats:
    """Least squares. The first term is constant, and the others stay near 0 where the steps do not tell them apart."""
    means, sizes = terms[1:].mean(axis=1), np.linalg.norm(terms[1:] - terms[1:].mean(axis=1)[:, None], axis=1)
    sizes[sizes <= 1e-6 * np.linalg.norm(terms[1:], axis=1)] = np.inf
    scaled, values = (terms[1:] - means[:, None]) / sizes[:, None], np.nan_to_num(values)
    slopes = np.linalg.solve(scaled @ scaled.T + _RIDGE * np.eye(len(sizes)), scaled @ values) / sizes
    return np.append(values.mean() - slopes @ means, slopes)


def read_by(whole: Scenario) -> list[str]:
    """All that the devices read, but for the controllers of taps and capacitors."""
    devices, left_out = {**whole.components, **whole.controllers}, rules_moving_taps(whole)
    return sorted(
        {
            signal
            for name in devices.keys() - left_out
            for kind in (Kind.READS, Kind.FORECAST)
            for signal in signals_of(name, devices[name], kind)  # type: ignore[arg-type]
        }
    )
