"""Loads and generators: their powers, their legs, and the shapes that they follow."""

import math
from typing import Any

import numpy as np

from cosim.network import multiphase
from cosim.network.model import Injections
from cosim.network.multiphase import GROUND, Leg
from cosim.network.opendss.circuit import Circuit, Record, check_connected, coil_v, refused
from cosim.network.opendss.shapes import Repeating, ShapeLibrary

_LOAD_MODELS = range(1, 9)
_GENERATOR_MODELS = {
    1: multiphase.CONSTANT_POWER,
    2: multiphase.CONSTANT_IMPEDANCE,
    4: multiphase.FIXED_Q,
    5: multiphase.FIXED_REACTANCE,
    7: multiphase.CONSTANT_POWER,
}
KEEPS_ITS_KVAR = (multiphase.FIXED_Q, multiphase.FIXED_REACTANCE)


def leg_ends(record: Record) -> list[tuple[int, int]]:
    """The two conductors of each phase. In wye, the last conductor is the neutral."""
    count = len(record["nodes"])
    return [(k, count - 1 if record["conn"] == "wye" else (k + 1) % count) for k in range(record["phases"])]


def kvar_per_kw(power_factor: float) -> float:
    return math.copysign(math.sqrt(max(1 / power_factor**2 - 1, 0.0)), power_factor) if power_factor else 0.0


class OwnInjections:
    """The parts of a `Network` that describe the circuit's loads and generators."""

    def __init__(self, circuit: Circuit, shapes: ShapeLibrary) -> None:
        self.circuit, self.shapes = circuit, shapes
        self.names: list[str] = []  # OpenDSS's
        self.legs: list[Leg] = []
        self.follows: tuple[list[str], list[str]] = [], []
        self.exempt: list[bool] = []
        self._rows: list[tuple[str, int, str, int, float, float]] = []
        for number, (name, load) in enumerate(circuit.enabled("load")):
            with circuit.reading(name):
                check_connected(load)
                self._add_load(number, name, load)
        for number, (name, generator) in enumerate(circuit.enabled("generator")):
            with circuit.reading(name):
                check_connected(generator)
                self._add_generator(number, name, generator)
        self._add_notes()

    def table(self) -> Injections:
        kinds = (np.str_, np.int64, np.str_, np.int64, float, float)
        columns: list[Any] = [np.array([row[k] for row in self._rows], kind) for k, kind in enumerate(kinds)]
        return Injections(*columns)

    def _add_load(self, number: int, name: str, load: Record) -> None:
        model, status = load["model"], load["status"].lower()
        if model not in _LOAD_MODELS:
            raise refused(f"it has model {model}", "Give a model from 1 to 8")
        if model == multiphase.EXPONENTIAL and load["cvrcurve"]:
            raise refused("it has a CVRcurve, which is not supported", "Give CVRwatts and CVRvars")
        if model == multiphase.ZIP and not any(load["zipv"]):
            raise refused("it has model 8 and no ZIPV", "Give its seven numbers")
        if load["conn"] == "wye" and load["nodes"][-1][1] and load["rneut"] >= 0:
            remedy = "Remove it, and ground the neutral's node with a Reactor"
            raise refused("it has an Rneut, which OpenDSS's own iteration cancels as it converges", remedy)
        coefficients = {multiphase.EXPONENTIAL: (load["cvrwatts"], load["cvrvars"]), multiphase.ZIP: load["zipv"]}
        leg = Leg(0, 0, model=model, v_min_pu=load["vminpu"], v_max_pu=load["vmaxpu"], v_low_pu=load["vlowpu"])
        leg = leg._replace(coefficients=tuple(coefficients.get(model, ())))
        multiplier = float(self.circuit.options["loadmult"]) if status == "variable" else 1.0
        has_power_factor = self.circuit.is_given_last(name, "pf", "kvar")
        self._add(("load", number, name), load, leg, self._growth(load), multiplier, has_power_factor)

    def _add_generator(self, number: int, name: str, generator: Record) -> None:
        model = generator["model"]
        is_dispatched = generator["dispmode"].lower() != "default" and generator["dispvalue"] > 0
        if model not in _GENERATOR_MODELS:
            problem = f"it has model {model}{', which holds a voltage' * (model == 3)}; that is not supported"
            raise refused(problem, "Give it model=1, with its kvar")
        if (is_dispatched and not generator["forceon"]) or generator["usefuel"]:
            remedy = "Disable it, and add a `generator` component with a controller"
            raise refused("it is dispatched by a level, a price or its fuel", remedy)
        if generator["balanced"] and generator["phases"] > 1:
            raise refused("it has balanced=yes, which is not supported", "Set balanced=no")
        limits = (0.0, math.inf) if model == 7 else (generator["vminpu"], generator["vmaxpu"])
        leg = Leg(0, 0, model=_GENERATOR_MODELS[model], v_min_pu=limits[0], v_max_pu=limits[1])
        multiplier = 1.0 if generator["status"].lower() == "fixed" else float(self.circuit.options["genmult"])
        self._add(("sgen", number, name), generator, leg, multiplier, 1.0, has_power_factor=False)

    def _add(
        self,
        key: tuple[str, int, str],
        record: Record,
        leg: Leg,
        size: float,
        multiplier: float,
        has_power_factor: bool,
    ) -> None:
        """`size` scales its power. `multiplier` scales its shape, and so gives way to a scenario's own profile."""
        (kind, number, name), nodes, phases = key, record["nodes"], record["phases"]
        sign = 1 if kind == "load" else -1
        kw, kvar = record["kw"] * size, record["kvar"] * (1 if leg.model in KEEPS_ITS_KVAR else size)
        bus, terminals = self.circuit.bus_position[nodes[0][0]], self.circuit.terminals_of(nodes)
        leg = leg._replace(
            injection=len(self._rows),
            share=1 / phases,
            nominal_kva=sign * complex(kw, kvar) / phases,
            base_pu=coil_v(record["kv"], phases, record["conn"]) / self.circuit.base_v[bus],
        )
        for one, other in leg_ends(record):
            start, end = terminals[one], terminals[other]
            self.legs.append(
                leg._replace(start=end, end=start) if start == GROUND else leg._replace(start=start, end=end)
            )
        if any(one.start == one.end for one in self.legs[-phases:]):
            raise refused("it has a phase with both ends on one node", "Check its bus1 and its phases")
        self._rows.append((kind, number, name.partition(".")[2], bus, sign * kw, sign * kvar))
        self.names.append(name)
        self.exempt.append(kind == "load" and record["status"].lower() != "variable")
        followed = self._shapes_of(name, record, complex(kw, kvar), multiplier, has_power_factor)
        for names, shape in zip(self.follows, followed, strict=True):
            names.append(shape)

    def _shapes_of(
        self, name: str, record: Record, kva: complex, multiplier: float, has_power_factor: bool
    ) -> tuple[str, str]:
        """The names of the factors on its P and on its Q."""
        own = "" if record["status"].lower() == "fixed" else self.shapes.followed(record)
        if not own:
            steady = "" if multiplier == 1 else self.shapes.keep("loadmult", Repeating.steady(multiplier))
            return steady, steady
        shape = self.circuit.described["loadshape"][own]
        q_key = "mult" if shape["qmult"] is None else "qmult"
        if not shape["useactual"]:
            return self._scaled(own, "mult", multiplier), self._scaled(own, q_key, multiplier)
        kvar_per_value = 1.0 if q_key == "qmult" else kvar_per_kw(record["pf"]) * has_power_factor
        names = []
        for key, per_value, nominal in (("mult", 1.0, kva.real), (q_key, kvar_per_value, kva.imag)):
            if not nominal and per_value and shape[key].any():
                remedy = "Give it a kW and a kvar other than 0, after its shape"
                raise refused(f"it follows actual values of {key} from a nominal power of 0", remedy)
            names.append(self._scaled(own, key, per_value / nominal) if nominal else "")
        return names[0], names[1]

    def _scaled(self, shape: str, key: str, factor: float) -> str:
        name = f"loadshape.{shape}{'.q' * (key == 'qmult')}{f' x {factor:.12g}' * (factor != 1)}"
        if name not in self.shapes.kept:
            self.shapes.keep(name, self.shapes.read("loadshape", shape, key).times(factor))
        return name

    def _growth(self, load: Record) -> float:
        """The factor for the year that the script sets. A growth shape has a rate from each of its years on."""
        year = int(self.circuit.options["year"])
        if not year:
            return 1.0
        if not load["growth"]:
            return float((1 + float(self.circuit.options["%growth"]) / 100) ** (year - 1))
        shape = self.circuit.described["growthshape"][load["growth"].lower()]
        years = np.arange(shape["year"][0], year)
        return float(np.prod(np.array(shape["mult"])[np.searchsorted(shape["year"], years, "right") - 1]))

    def _add_notes(self) -> None:
        circuit = self.circuit
        for kind in ("load", "generator", "pvsystem", "storage"):
            by_duty = [name for name, one in circuit.enabled(kind) if one["duty"] and not self.shapes.followed(one)]
            circuit.remark(kind, by_duty, "a duty shape is not followed. Name it as yearly or daily too")
        limited = [name for name, generator in circuit.enabled("generator") if generator["model"] == 7]
        circuit.remark("generator", limited, "model 7 gives its power at any voltage, with no limit on its current")
        if (multiplier := float(circuit.options["loadmult"])) != 1:
            circuit.notes.append(f"The script's loadmult of {multiplier:g} applies, unless `load_profile` replaces it")
