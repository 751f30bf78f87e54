"""InvControl and StorageController, as our controllers where those mean the same. The others are named in a note."""

from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.network.opendss.circuit import Circuit, Record, coil_v
from cosim.network.opendss.elements import our_name

Entry = dict[str, Any]  # of a component or a controller in a scenario

_MOST_POINTS = 10  # of the curve of `volt_var` and `volt_watt`
_VOLTAGES_PU = (0.5, 1.5)  # over which a curve is kept
_INVERTER_MODES = {
    "voltvar": ("volt_var",),
    "voltwatt": ("volt_watt",),
    "vv_vw": ("volt_var", "volt_watt"),
}
_NEAREST = {
    "peakshave": "peak_shaving",
    "i-peakshave": "peak_shaving",
    "follow": "peak_shaving",
    "support": "export_limit",
}
_NEAREST |= {"time": "time_of_use", "loadshape": "schedule", "schedule": "schedule"}


class _Differs(Exception):
    """Why no controller of ours means the same."""


class InverterControls:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.controllers: dict[str, Entry] = {}
        self.sets_kvar: set[str] = set()  # the elements whose reactive power a controller sets
        self.sets_kw: set[str] = set()
        self.leaves_idle: set[str] = set()  # Storage under a controller that does not act
        self._units = dict([*circuit.enabled("pvsystem"), *circuit.enabled("storage")])
        if circuit.options["controlmode"] == "off":
            return
        for kind, add in (("invcontrol", self._add_curves), ("storagecontroller", self._add_peak_shaving)):
            for name, control in circuit.enabled(kind):
                try:
                    add(name, control)
                except _Differs as reason:
                    mode = str(control.get("modedischarge") or control["combimode"] or control["mode"]).lower()
                    nearest = _NEAREST.get(mode) or " and ".join(_INVERTER_MODES.get(mode, ("volt_var",)))
                    circuit.remark(kind, [name], f"it does NOT act, since {reason}. Add {nearest} in its place")

    def _add_curves(self, name: str, control: Record) -> None:
        mode = (control["combimode"] or control["mode"] or "voltvar").lower()
        if mode not in _INVERTER_MODES:
            raise _Differs(f"no controller has its mode, {mode}")
        _expect(control, voltage_curvex_ref="rated", rateofchangemode="inactive", monvoltagecalc="avg", monbus=[])
        entries = {}
        listed = [unit.lower() for unit in control["derlist"] or self._units]
        for target in (unit for unit in listed if unit in self._units):
            unit = self._units[target]
            if unit["conn"] != "wye" or unit["nodes"][-1][1]:
                raise _Differs(f"{target} is not connected to ground, and OpenDSS then measures another voltage")
            rated_pu = coil_v(unit["kv"], unit["phases"], "wye") / self.circuit.base_v_of(unit["nodes"])[0]
            for kind in _INVERTER_MODES[mode]:
                entry = self._volt_var(control, unit) if kind == "volt_var" else self._volt_watt(control, unit)
                entry["curve"] = [[vm_pu * rated_pu, share] for vm_pu, share in entry["curve"]]
                entries[f"{name}.{target.partition('.')[2]}.{kind}"] = {"type": kind, "target": target, **entry}
        self.controllers |= entries
        self.sets_kvar |= {entry["target"] for entry in entries.values() if entry["type"] == "volt_var"}

    def _volt_var(self, control: Record, unit: Record) -> Entry:
        _expect(control, hysteresis_offset=0)
        _expect(unit, varfollowinverter=False, pfpriority=False)
        if max(unit["%pminnovars"], unit["%pminkvarmax"]) > 0:
            raise _Differs("an inverter's kvar limit depends on its active power")
        vm_pu, given = self._points(control["vvc_curve1"], -1, 1)
        limits = np.where(given > 0, unit["kvarmax"], unit["kvarmaxabs"]) / unit["kva"]
        of_available = control["refreactivepower"].lower() == "varaval"
        if of_available and (abs(given) > limits + 1e-9).any():
            raise _Differs("with RefReactivePower=VARAVAL its curve can go beyond an inverter's kvar limit")
        drawn = -given * (1 if of_available else limits)
        if (np.diff(drawn) < 0).any() or abs(drawn).max() > 1:
            raise _Differs("its curve rises with the voltage, or goes beyond an inverter's kVA")
        curve = np.column_stack([vm_pu, drawn + 0.0]).tolist()
        if of_available:
            return {"curve": curve, "reference": "available"}
        return {"curve": curve, "prefer": "active" if unit["wattpriority"] else "reactive"}

    def _volt_watt(self, control: Record, unit: Record) -> Entry:
        if "pmpp" not in unit:
            raise _Differs("volt_watt does not act on a battery")
        bases_kw = {"pmpppu": unit["pmpp"], "pctpmpppu": unit["pmpp"] * unit["%pmpp"] / 100, "kvaratingpu": unit["kva"]}
        if not (base_kw := bases_kw.get(control["voltwattyaxis"].lower())):
            raise _Differs(f"it has VoltwattYAxis={control['voltwattyaxis']}")
        scale = base_kw / min(unit["pmpp"], unit["kva"])
        vm_pu, shares = self._points(control["voltwatt_curve"], 0, 1 / scale)
        if (np.diff(shares) > 0).any():
            raise _Differs("its curve rises with the voltage")
        return {"curve": np.column_stack([vm_pu, np.minimum(np.round(shares * scale, 12), 1)]).tolist()}

    def _points(self, curve: str | None, lowest: float, highest: float) -> tuple[Floats, Floats]:
        """The corners of a curve held between two bounds, with its crossings of 0. Ours is level beyond them."""
        if not curve:
            raise _Differs("it has no curve")
        own = np.array(self.circuit.described["xycurve"][curve.lower()]["xarray"])
        x = np.unique(np.clip([*own, *_VOLTAGES_PU], *_VOLTAGES_PU))
        y = curve_at(self.circuit, curve, x)
        with np.errstate(divide="ignore", invalid="ignore"):
            along = (np.array([[lowest], [0], [highest]]) - y[:-1]) / np.diff(y)
            crossings = (x[:-1] + along * np.diff(x))[(along > 1e-9) & (along < 1 - 1e-9)]
        x = np.unique([*x, *crossings])
        y = curve_at(self.circuit, curve, x).clip(lowest, highest).round(12)
        is_corner = (np.diff(y, prepend=y[0]) != 0) | (np.diff(y, append=y[-1]) != 0)
        if not 2 <= is_corner.sum() <= _MOST_POINTS:
            raise _Differs(f"its curve is level, or has over {_MOST_POINTS} corners")
        return x[is_corner], y[is_corner]

    def _add_peak_shaving(self, name: str, control: Record) -> None:
        listed = [f"storage.{unit.lower().removeprefix('storage.')}" for unit in control["elementlist"] or ()]
        fleet = [unit for unit in listed or self._units if unit in self._units and unit.startswith("storage.")]
        self.leaves_idle.update(fleet)
        _expect(control, modedischarge="peakshave", modecharge="peakshavelow", terminal=1)
        element = control["element"].lower()
        state = self.circuit.described["elements"].get(element, {})
        if not element.startswith(("line.", "transformer.")):
            raise _Differs("it watches neither a line nor a transformer")
        if state["phases"] > 1:
            _expect(control, monphase="avg")
        if len(fleet) != 1:
            raise _Differs("it shares power among several units by weights")
        entry = {"limit_kw": control["kwtarget"], "fill_below_kw": min(control["kwtargetlow"], control["kwtarget"])}
        self.controllers[name] = {"type": "peak_shaving", "target": fleet[0], "branch": our_name(element), **entry}
        self.sets_kw.update(fleet)
        if control["kwband"] or control["kwbandlow"]:
            self.circuit.remark("storagecontroller", [name], "it holds its targets exactly, with no band around them")


def curve_at(circuit: Circuit, name: str | None, x: Floats) -> Floats:
    """An XYcurve's values; 1 if there is no curve. Beyond its ends it goes straight on."""
    if not name:
        return np.ones_like(x)
    curve = circuit.described["xycurve"][name.lower()]
    xs, ys = np.array(curve["xarray"] or [0.0]), np.array(curve["yarray"] or [0.0])
    if len(xs) == 1:
        return np.full_like(x, ys[0])
    right = np.clip(np.searchsorted(xs, x), 1, len(xs) - 1)
    width = xs[right] - xs[right - 1]
    along = np.divide(x - xs[right - 1], width, out=np.zeros_like(x), where=width != 0)
    return np.asarray(ys[right - 1] + along * (ys[right] - ys[right - 1]))


def _expect(record: Record, **values: Any) -> None:
    for key, value in values.items():
        found = record[key].lower() if isinstance(record[key], str) else record[key]
        if found != value and (found or value):
            raise _Differs(f"it has {key}={found}")
