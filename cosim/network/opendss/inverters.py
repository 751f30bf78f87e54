"""PVSystem and Storage elements, as the entries of `pv` and `battery` components with their schedules."""

from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.network.opendss.circuit import Circuit, Record, check_connected, coil_v, refused
from cosim.network.opendss.injections import kvar_per_kw
from cosim.network.opendss.inverter_controls import Entry, InverterControls, curve_at
from cosim.network.opendss.shapes import Repeating, ShapeLibrary, aligned

_CHARGING = {"charging": 1, "idling": 0, "discharging": -1}


class Inverters:
    """The `components` and `controllers` that stand for the circuit's inverters."""

    def __init__(self, circuit: Circuit, shapes: ShapeLibrary) -> None:
        self.circuit, self.shapes = circuit, shapes
        self.components: dict[str, Entry] = {}
        self.limits: dict[str, dict[str, float]] = {}  # as in `Native.of`
        self.unfollowed_limits: dict[str, dict[str, float]] = {}
        self._controls = InverterControls(circuit)
        self.controllers = self._controls.controllers
        for kind, add in (("pvsystem", self._add_pv), ("storage", self._add_storage)):
            for name, record in circuit.enabled(kind):
                with circuit.reading(name):
                    _check(record)
                    add(name, record)
        limited = [name for name, pv in circuit.enabled("pvsystem") if pv["limitcurrent"]]
        circuit.remark("pvsystem", limited, "LimitCurrent is not followed. It matters only below vminpu")

    def _add(self, name: str, record: Record, entry: Entry) -> None:
        """Add a component on the element's conductors."""
        bus, terminals = record["nodes"][0][0], self.circuit.terminals
        used = self.circuit.terminals_of(record["nodes"])
        phases = [int(terminals.phase[one]) for one in used if one >= 0 and not terminals.is_neutral[one]]
        is_delta = len(phases) > record["phases"] or len(phases) == len(used)
        neutrals = np.flatnonzero((terminals.bus == self.circuit.bus_position[bus]) & terminals.is_neutral)
        if is_delta:
            fits = len(phases) == len(used) == {1: 2, 3: 3}.get(record["phases"])
        else:
            fits = len(phases) == record["phases"] and (*neutrals, -1)[0] in used
        if not fits or len(set(phases)) < len(phases):
            remedy = "Connect it between phases, or from each phase to its bus's neutral (to ground if there is none)"
            raise refused("its connection is not supported", remedy)
        self.components[name] = entry | {"bus": bus, "phases": phases, "connection": "delta" if is_delta else "wye"}

    def _schedule(self, name: str, interval_s: float, **series: Floats) -> None:
        keys = {
            key: self.shapes.number_or_series(f"{name}.{key}", Repeating(interval_s, values + 0.0))
            for key, values in series.items()
            if values.any()
        }
        if keys:
            self.controllers[f"{name}.schedule"] = {"type": "schedule", "target": name, **keys}

    def _followed(self, record: Record, steady: float, kind: str = "loadshape") -> Repeating:
        name = self.shapes.followed(record, "t" * (kind == "tshape"))
        return (
            self.shapes.read(kind, name, "temp" if kind == "tshape" else "mult") if name else Repeating.steady(steady)
        )

    def _add_pv(self, name: str, pv: Record) -> None:
        """Its output is computed here for each point of its shapes, since it depends on nothing else."""
        heat = self._followed(pv, pv["temperature"], "tshape") if pv["p-tcurve"] else Repeating.steady(0)
        interval_s, (sun, temperature) = aligned(self._followed(pv, 1.0), heat)
        panel_kw = pv["irradiance"] * sun * pv["pmpp"] * curve_at(self.circuit, pv["p-tcurve"], temperature)
        is_on = _is_on(panel_kw / pv["kva"], pv["%cutin"] / 100, pv["%cutout"] / 100)
        kw = panel_kw * curve_at(self.circuit, pv["effcurve"], panel_kw / pv["kva"]) * is_on
        kw = np.clip(kw, 0, pv["pmpp"] * pv["%pmpp"] / 100)
        if name not in self._controls.sets_kvar:
            kw, kvar = _within_rating(pv, kw, is_on, self.circuit.is_given_last(name, "kvar", "pf"))
            self._schedule(name, interval_s, q_kvar=-kvar)
        per_unit = Repeating(interval_s, np.minimum(kw, pv["kva"]) / (pv["pmpp"] or 1))
        profile = self.shapes.number_or_series(f"{name}.profile", per_unit)
        self._add(name, pv, {"type": "pv", "rated_kw": pv["pmpp"], "rated_kva": pv["kva"], "profile": profile})
        self.limits[name] = self._limits(pv)

    def _limits(self, unit: Record, leg_pu: float = 1.0) -> dict[str, float]:
        """Its voltage limits on its bus's base, over `leg_pu`."""
        base_pu = coil_v(unit["kv"], unit["phases"], unit["conn"]) / self.circuit.base_v_of(unit["nodes"])[0] / leg_pu
        return {"v_min_pu": base_pu * unit["vminpu"], "v_max_pu": base_pu * unit["vmaxpu"]}

    def _add_storage(self, name: str, unit: Record) -> None:
        """OpenDSS takes the idling loss from the grid at all times. That is a steady load beside the battery."""
        rated_kw, idling_kw = unit["kwrated"], unit["kwrated"] * unit["%idlingkw"] / 100
        most_kw = min(rated_kw * unit["%kwrated"] / 100, unit["kva"])
        inverter = float(curve_at(self.circuit, unit["effcurve"], np.array(most_kw / unit["kva"])))
        if unit["effcurve"]:
            self.circuit.remark("storage", [name], f"its EffCurve is taken at full power, as {inverter:.1%} throughout")
        stored = min(unit["kwhstored"] / unit["kwhrated"], 1.0) if unit["kwhrated"] else 0.0
        if stored < unit["%reserve"] / 100 - 1e-9:
            self.circuit.remark("storage", [name], "it starts at its reserve, and not below it")
        battery: Entry = {"type": "battery", "power_kw": most_kw + idling_kw, "energy_kwh": unit["kwhrated"]}
        battery |= {"rated_kva": unit["kva"] + idling_kw, "soc_min": unit["%reserve"] / 100}
        battery["soc_initial"] = max(stored, battery["soc_min"])
        battery["charge_efficiency"] = min(inverter * unit["%effcharge"] / 100, 1.0)
        battery["discharge_efficiency"] = min(inverter * unit["%effdischarge"] / 100, 1.0)
        self._add(name, unit, battery)
        # These are compared with voltages to ground. Between the two legs of a service there is twice as much.
        is_service = np.count_nonzero(self.circuit.terminals.bus == self.circuit.bus_position[unit["nodes"][0][0]]) == 2
        between_pu = 2.0 if is_service and unit["kv"] < 1 else 3**0.5
        is_delta = self.components[name]["connection"] == "delta"
        self.unfollowed_limits[name] = self._limits(unit, between_pu if is_delta else 1.0)
        if idling_kw:
            self._add(f"{name}.idling", unit, {"type": "load", "p_kw": idling_kw})

        interval_s, share = (1.0, np.zeros(1)) if name in self._controls.sets_kw else self._dispatch(name, unit)
        kw = np.clip(share * rated_kw, -most_kw, most_kw)
        kw *= abs(kw) >= unit["%cutout"] / 100 * unit["kva"]
        series = {"p_kw": kw - idling_kw * (kw != 0)}
        if name not in self._controls.sets_kvar:
            if self.circuit.is_given_last(name, "kvar", "pf"):
                given_kw, kvar = _within_rating(unit, abs(kw), np.ones(len(kw), bool), has_kvar=True)
                series = {"p_kw": np.sign(kw) * given_kw - idling_kw * (kw != 0), "q_kvar": -kvar}
            elif abs(unit["pf"]) != 1:
                raise refused("a power factor other than 1 is not supported for Storage", "Give pf=1, or a kvar")
        self._schedule(name, interval_s, **series)

    def _dispatch(self, name: str, unit: Record) -> tuple[float, Floats]:
        """What a Storage element asks for by itself, as a share of its rating; positive charges."""
        mode, (interval_s, level) = unit["dispmode"].lower(), self._followed(unit, 1.0)
        rates = np.array([0, unit["%charge"], -unit["%discharge"]]) / 100
        low, high = unit["chargetrigger"], unit["dischargetrigger"]
        if name in self._controls.leaves_idle:
            return interval_s, np.zeros(1)
        if mode == "follow":
            return interval_s, -level
        if mode == "external" or not (low or high):  # it stays in its state until it is full or at its reserve
            return interval_s, rates[[_CHARGING[unit["state"].lower()]]]
        if mode != "default" or not (low and high and self.shapes.followed(unit)):
            remedy = "Give it dispmode=external, and a controller such as peak_shaving, time_of_use or arbitrage"
            raise refused("its triggers are supported only as a pair, on its own shape", remedy)
        if unit["timechargetrig"] > 0:
            self.circuit.remark("storage", [name], "it charges below its ChargeTrigger, but not at its TimeChargeTrig")
        return interval_s, rates[np.where(level > high, -1, level < low)]


def _check(record: Record) -> None:
    check_connected(record)
    if record["kva"] <= 0:
        raise refused("it has no rating", "Give a kVA above 0")
    usual: dict[str, Any] = {"model": 1, "controlmode": "GFL", "balanced": record["balanced"] and record["phases"] == 1}
    for key, value in usual.items():
        if record[key] != value:
            remedy = "Remove that" + ", and give a battery grid_forming: true" * (key == "controlmode")
            raise refused(f"{key}={record[key]} is not supported", remedy)


def _is_on(share: Floats, cut_in: float, cut_out: float) -> Bools:
    """An inverter starts on. Between its two thresholds it stays as it was."""
    if cut_in < cut_out:
        return share >= cut_out
    decides = (share >= cut_in) | (share < cut_out)
    last = np.maximum.accumulate(np.where(decides, np.arange(len(share)), -1))
    return np.asarray(share[last] >= cut_out)


def _within_rating(record: Record, kw: Floats, is_on: Bools, has_kvar: bool) -> tuple[Floats, Floats]:
    """The active and reactive power that an inverter gives at its power factor or its kvar, within its limits."""
    kva, rated_kw = record["kva"], record.get("pmpp") or record.get("kwrated", 0)
    wanted = np.full(len(kw), record["kvar"]) if has_kvar else kw * kvar_per_kw(record["pf"])
    full_kw, least_kw = (max(record[key], 0) / 100 * rated_kw for key in ("%pminkvarmax", "%pminnovars"))
    room = (
        (np.minimum(kw / full_kw, 1) if full_kw else 1) * (kw >= least_kw) * (is_on | (not record["varfollowinverter"]))
    )
    kvar = np.clip(wanted, -record["kvarmaxabs"] * room, record["kvarmax"] * room)
    if record["pfpriority"]:
        kw = kw * np.divide(kvar, wanted, out=np.ones(len(kw)), where=(wanted != 0) & (room > 0))
        shrink = kva / np.maximum(np.hypot(kw, kvar), kva)
        return kw * shrink, kvar * shrink
    if record["wattpriority"]:
        kw = np.minimum(kw, kva)
        return kw, np.sign(kvar) * np.minimum(abs(kvar), np.sqrt(kva**2 - kw**2))
    kvar = np.clip(kvar, -kva, kva)
    return np.minimum(kw, np.sqrt(kva**2 - kvar**2)), kvar
