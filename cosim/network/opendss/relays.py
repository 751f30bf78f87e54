"""RegControls and CapControls as entries of a scenario: the controllers `regulator` and `capacitor_control`."""

from cosim.network.opendss.circuit import Circuit, Record, refused
from cosim.network.opendss.elements import our_name

# Our key for each property that needs no conversion.
_REGULATOR = {
    "vreg": "setpoint_v",
    "band": "band_v",
    "winding": "winding",
    "ptratio": "pt_ratio",
    "ctprim": "ct_primary_a",
    "r": "r_v",
    "x": "x_v",
    "ldc_z": "z_v",
    "delay": "delay_s",
    "tapdelay": "tap_delay_s",
    "inversetime": "inverse_time",
    "maxtapchange": "max_taps_per_change",
}
_REVERSE = {
    "revvreg": "reverse_setpoint_v",
    "revband": "reverse_band_v",
    "revr": "reverse_r_v",
    "revx": "reverse_x_v",
    "rev_z": "reverse_z_v",
    "revthreshold": "reverse_threshold_kw",
    "revdelay": "reverse_delay_s",
    "revneutral": "reverse_to_neutral",
}
_CAPACITOR = {
    "onsetting": "on_setting",
    "offsetting": "off_setting",
    "ptratio": "pt_ratio",
    "delay": "on_delay_s",
    "delayoff": "off_delay_s",
    "deadtime": "dead_time_s",
}
_MODES = {"voltage": "voltage", "current": "current", "kvar": "kvar", "powerfactor": "power_factor", "time": "time"}
_POWER_FACTORS = {"onsetting": 0.95, "offsetting": -0.95}  # where the script gives none after the type
_MEASURED = ("line", "transformer", "autotrans", "capacitor", "reactor")


def relays_of(circuit: Circuit) -> dict[str, Record]:
    entries: dict[str, Record] = {}
    for kind, entry_of in (("regcontrol", _regulator), ("capcontrol", _capacitor_control)):
        for name, control in circuit.enabled(kind):
            with circuit.reading(name):
                if not (entry := entry_of(circuit, name, control)):
                    continue
                if kind == "capcontrol" and any(other["target"] == entry["target"] for other in entries.values()):
                    raise refused(f"it is the second CapControl of {entry['target']}", "Disable one of them")
                entries[name] = entry
    return entries


def _regulator(circuit: Circuit, name: str, control: Record) -> Record | None:
    label = control["transformer"].lower().removeprefix("transformer.")
    transformer = circuit.described["transformer"].get(label)
    if not transformer or len(transformer["kvs"]) > 3:
        problem = "an AutoTrans, or a transformer of over three windings, cannot be regulated"
        raise refused(problem, "Write it as a Transformer, or hold its tap with `controls: fixed`")
    side = control["tapwinding"] - 1
    can_move = transformer["numtaps"][side] > 0 and transformer["maxtap"][side] > transformer["mintap"][side]
    if not (can_move and _exists(circuit, f"transformer.{label}")):
        return None
    entry = {"type": "regulator", "target": f"trafo.{label}", **_renamed(control, _REGULATOR)}
    if control["vlimit"] > 0:
        entry["limit_v"] = control["vlimit"]
    if control["bus"]:
        bus, *nodes = control["bus"].lower().split(".")
        if bus not in circuit.bus_position:
            raise refused(f"there is no bus {bus}", "Correct its Bus")
        count = 1 if transformer["conns"][control["winding"] - 1] == "wye" else 2
        phases = [int(node) for node in nodes[:count] if int(node)] or [1]
        return entry | {"bus": bus, "bus_phases": phases, "bus_pt_ratio": control["remoteptratio"]}
    if control["cogen"] or control["reversible"]:
        entry |= {"reverse": "cogeneration" if control["cogen"] else "regulate", **_renamed(control, _REVERSE)}
    return entry | {"pt_phase": _phase(control["ptphase"])}


def _capacitor_control(circuit: Circuit, name: str, control: Record) -> Record | None:
    label, mode = control["capacitor"].lower().removeprefix("capacitor."), _MODES.get(control["type"].lower())
    if not mode or control["usermodel"]:
        problem = f"{'a UserModel' if control['usermodel'] else 'type=' + control['type']} is not supported"
        raise refused(problem, "Disable it, and set the capacitor's step with events or a controller of your own")
    if not _exists(circuit, target := f"capacitor.{label}"):
        return None
    entry = {"type": "capacitor_control", "target": target, "mode": mode, **_renamed(control, _CAPACITOR)}
    overrides, element = control["voltoverride"] and mode != "voltage", (control["element"] or target).lower()
    if mode != "time" or overrides:
        if element.partition(".")[0] not in _MEASURED or not _exists(circuit, element):
            raise refused(f"it cannot measure {element}", "Name a line, transformer, capacitor or reactor")
        entry |= {"element": our_name(element), "terminal": control["terminal"], "pt_phase": _phase(control["ptphase"])}
    if overrides:
        entry |= {"override_below_v": control["vmin"], "override_above_v": control["vmax"]}
        entry |= {"override_bus": control["vbus"].lower()} if control["vbus"] else {}
    if mode == "current":
        entry |= {"ct_ratio": control["ctratio"], "ct_phase": _phase(control["ctphase"])}
        if control["ctphase"].isdigit() and control["terminal"] != 1:  # OpenDSS then takes the current at terminal 1
            if overrides and not control["vbus"]:
                problem = "OpenDSS would measure its current at terminal 1, and its voltage at another"
                raise refused(problem, "Give terminal=1, or a VBus, or a CTPhase of avg, max or min")
            entry["terminal"] = 1
    if mode == "power_factor":
        entry |= {_CAPACITOR[k]: v for k, v in _POWER_FACTORS.items() if not circuit.is_given_last(name, k, "type")}
        entry["bank_kvar"] = sum(circuit.described["capacitor"][label]["kvar"])
        entry["min_bank_share"] = control["pctminkvar"] / 100
    return entry


def _exists(circuit: Circuit, element: str) -> bool:
    return element in circuit.described["elements"] and circuit.has(circuit.described["elements"][element]["nodes"])


def _renamed(control: Record, keys: dict[str, str]) -> Record:
    return {ours: control[theirs] for theirs, ours in keys.items()}


def _phase(choice: str) -> int | str:
    return int(choice) if choice.isdigit() else choice.lower().replace("avg", "mean")
