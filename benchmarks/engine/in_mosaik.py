"""A week in one mosaik world, with cosim as its grid simulator, and then with mosaik's own adapter for pandapower.

An outside simulator gives the power of each of the 33-bus feeder's 32 loads, and each load answers its last voltage.
"""

from collections.abc import Callable, Iterator
from typing import Any

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower.networks
from cases import VOLTAGE_TOLERANCE_PU
from table import Difference, Row, speed
from timing import in_turns, timer

from cosim.arrays import Floats

STEP_S, STEPS, KVAR_PER_PU = 900, 7 * 96, 200
LOADS = pandapower.networks.case33bw().load.set_index("bus")
SIMULATORS: Any = {
    "homes": {"python": f"{__name__}:Homes"},
    "cosim": {"python": "cosim.mosaik:Simulator"},
    "pandapower": {"python": "mosaik_components.pandapower:Simulator"},
}
Ports = Callable[[int], tuple[Any, str, str, Any, str]]  # of a bus: what takes P and Q, and what gives the voltage


class Homes(mosaik_api_v3.Simulator):
    def __init__(self) -> None:
        super().__init__({"models": {"Home": {"public": True, "params": [], "attrs": ["p", "q", "vm_pu"]}}})

    def init(self, sid: str, time_resolution: float, unit_kw: float, seen: list[list[float]]) -> Any:
        self._unit_kw, self._seen = unit_kw, seen
        self._p_kw, self._q_kvar = 1000 * LOADS.p_mw.to_numpy(), 1000 * LOADS.q_mvar.to_numpy()
        return self.meta

    def create(self, num: int, model: str) -> Any:
        return [{"eid": str(number), "type": model} for number in range(num)]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        vm_pu = [value for number in range(len(LOADS)) for value in inputs[str(number)]["vm_pu"].values()]
        self._seen.append(vm_pu)
        share = 0.6 - 0.3 * np.cos(2 * np.pi * time / 86400) + 0.1 * np.sin(time / 1e5)
        q_kvar = share * self._q_kvar + KVAR_PER_PU * (np.array(vm_pu) - 1)
        self._powers = (np.column_stack([share * self._p_kw, q_kvar]) / self._unit_kw).tolist()
        return time + STEP_S

    def get_data(self, outputs: Any) -> Any:
        return {str(number): {"p": p, "q": q} for number, (p, q) in enumerate(self._powers)}


def measure() -> Iterator[Row]:
    answers: dict[str, Floats] = {}
    ours = timer(lambda: answers.update(ours=_week(_cosim, 1)))
    theirs = timer(lambda: answers.update(theirs=_week(_pandapower, 1000)))
    ours()
    pandapower.runpp(pandapower.networks.case33bw())  # numba compiles
    ours_s, peer_s = in_turns(ours, theirs, turns=3)
    voltage = Difference.largest(answers["ours"], answers["theirs"], VOLTAGE_TOLERANCE_PU, "p.u.")
    yield speed("33-bus week of 15 minutes in mosaik", ours_s, "mosaik-pandapower-2, numba", peer_s, None, voltage)


def _week(start_grid: Callable[[mosaik.World], Ports], unit_kw: float) -> Floats:
    """The voltages that the loads saw, [step, load]."""
    seen: list[list[float]] = []
    with mosaik.World(SIMULATORS, skip_greetings=True, configure_logging=False) as world:
        ports = start_grid(world)
        homes = world.start("homes", unit_kw=unit_kw, seen=seen).Home.create(len(LOADS))
        for home, (load, p, q, bus, vm) in zip(homes, map(ports, LOADS.index), strict=True):
            world.connect(home, load, ("p", p), ("q", q))
            world.connect(bus, home, (vm, "vm_pu"), time_shifted=True, initial_data={vm: 1.0})
        world.run(STEPS * STEP_S, print_progress=False)
    return np.array(seen)


def _cosim(world: mosaik.World) -> Ports:
    scenario = {
        "time": {"start": "2023-01-02", "duration": "7d", "step": "15min"},
        "network": {"case": "case33bw", "load_profile": 0},
        "components": {"home": {"type": "load", "each": LOADS.index.tolist(), "p_kw": 0}},
    }
    inputs = [f"home.{bus}.{key}" for bus in LOADS.index for key in ("p_kw", "q_kvar")]
    entities = world.start("cosim", scenario=scenario, inputs=inputs).Scenario().children_dict
    return lambda bus: (entities[f"home.{bus}"], "p_kw", "q_kvar", entities[f"bus.{bus}"], "vm_pu")


def _pandapower(world: mosaik.World) -> Ports:
    net = pandapower.networks.case33bw()
    net.load = net.load.iloc[:0]
    entities = world.start("pandapower", step_size=STEP_S).Grid(net=net).children_dict
    return lambda bus: (entities[f"Bus-{bus}"], "P_load[MW]", "Q_load[MVar]", entities[f"Bus-{bus}"], "Vm[pu]")
