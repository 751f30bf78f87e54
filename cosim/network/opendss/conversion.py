"""From a script to the arrays of a `Feeder`."""

import contextlib
import io
import json
import zipfile

import numpy as np

from cosim import cache
from cosim.errors import InputError, InputIssue
from cosim.network.energise_phases import energise_phases
from cosim.network.model import Edits
from cosim.network.multiphase import Legs, Primitives
from cosim.network.native import Native
from cosim.network.opendss.circuit import Circuit, Record, refused
from cosim.network.opendss.elements import Elements
from cosim.network.opendss.files import ScriptFiles
from cosim.network.opendss.injections import OwnInjections
from cosim.network.opendss.inverters import Inverters
from cosim.network.opendss.process import EngineError, EngineProcess
from cosim.network.opendss.relays import relays_of
from cosim.network.opendss.script import CheckedScript, Vocabulary, read_script
from cosim.network.opendss.shapes import ShapeLibrary
from cosim.network.stored import Arrays, flatten

_READ = frozenset(
    ("line", "transformer", "autotrans", "capacitor", "reactor", "vsource", "load", "generator", "pvsystem", "storage")
) | {"regcontrol", "capcontrol", "invcontrol", "storagecontroller", "energymeter", "sensor"}
_NOT_ACTING = {
    "fuse": "it can blow in the script's own Solve, but not during a run. Open a line with an event",
    "recloser": "it can trip in the script's own Solve, but not during a run. Open a line with an event",
    "relay": "it can trip in the script's own Solve, but not during a run. Open a line with an event",
    "swtcontrol": "its switch stays as the script leaves it. Move it with an event",
    "expcontrol": "it does not act. The nearest controller is volt_var",
    "gendispatcher": "it does not act. Use a `generator` component with load_following",
    "espvlcontrol": "it does not act. Use export_limit or peak_shaving",
}
_MOST_REFUSALS = 10


def convert(name: str, files: ScriptFiles, fixed_controls: bool, edits: Edits = ()) -> Arrays:
    script, described = _describe(name, files, fixed_controls, edits)
    circuit = Circuit(script, described)
    _check_kinds(circuit)
    shapes, elements = ShapeLibrary(circuit), Elements(circuit)
    injections, inverters = OwnInjections(circuit, shapes), Inverters(circuit, shapes)
    controllers = inverters.controllers
    if not fixed_controls and circuit.options["controlmode"] != "off":
        controllers |= (relays := relays_of(circuit))
        if relays and (mode := circuit.options["controlmode"]) != "static":
            text = "The step's length decides how the controls count time: at long steps, as in the static mode"
            circuit.notes.append(f"The script's ControlMode={mode} is not followed. {text}")
    if refusals := circuit.refusals:
        more = [InputIssue(f"{len(refusals) - _MOST_REFUSALS} more elements are refused")]
        raise InputError(*refusals[:_MOST_REFUSALS], *more[: len(refusals) > _MOST_REFUSALS])

    primitives, legs = Primitives.of(elements.primitives), Legs.of(injections.legs)
    topology = energise_phases(circuit.terminals, primitives, legs, len(circuit.buses.id))
    dead = circuit.terminals.bus[(topology.node_of_terminal < 0) & ~circuit.terminals.is_neutral]
    circuit.remark("bus", circuit.buses.name[np.unique(dead)].tolist(), "one phase or all have no path to a source")
    parts = {
        "buses": circuit.buses,
        "terminals": circuit.terminals,
        "branches": elements.branches(),
        "settings": elements.settings(),
        "adjustable": elements.adjustable(),
        "primitives": primitives,
        "injections": injections.table(),
        "legs": legs,
        "native": Native.of(
            inverters.components,
            controllers,
            shapes.kept,
            injections.follows,
            injections.exempt,
            inverters.limits,
            inverters.unfollowed_limits,
        ),
        "topology": topology,
    }
    arrays = {key: array for prefix, part in parts.items() for key, array in flatten(prefix, part).items()}
    replay = {
        "commands": script.commands,
        "fixed_controls": fixed_controls,
        "primitives": elements.names,
        "injections": injections.names,
        "components": [name for name in inverters.components if name in script.defined_at],
        "capacitors": {name: one["order"] for name, one in described["elements"].items() if "order" in one},
    }
    reached = [[*request, digest] for request, digest in files.digests.items()]
    return arrays | {
        "storage_kwh": np.array(0.0),  # its Storage elements are batteries of the run
        "digest": np.array(cache.digest(script.commands, *script.data.values(), script.coordinates, fixed_controls)),
        "notes": np.array(circuit.notes, np.str_),
        "packed": np.frombuffer(_pack(replay, script.data), np.uint8),
        "files": np.frombuffer(json.dumps(reached).encode(), np.uint8),
    }


def _describe(name: str, files: ScriptFiles, fixed_controls: bool, edits: Edits) -> tuple[CheckedScript, Record]:
    script = CheckedScript()
    try:
        with contextlib.closing(EngineProcess()) as engine:
            script = read_script(name, files, Vocabulary(*engine.call("vocabulary")), edits)
            engine.call("run", script.commands, script.data)
            described = engine.call("describe", fixed_controls)
    except EngineError as error:
        problem, command = error.args
        file, line = script.places[command] if command >= 0 else ("", None)
        remedy = "Correct this line" if line else "Check that the script solves in OpenDSS"
        raise InputError(InputIssue(problem, remedy, file, line)) from None
    if described is None:
        raise InputError(InputIssue("The script defines no circuit", "Name the feeder's master file, with New Circuit"))
    if not described["has_settled"]:
        problem = (
            "OpenDSS finds no settled solution at nominal load, so there are no taps for `controls: fixed` to hold"
        )
        raise InputError(InputIssue(problem, "Set the taps in the script, and end it with Set ControlMode=off"))
    return script, described


def _check_kinds(circuit: Circuit) -> None:
    for kind, names in sorted(circuit.described["enabled"].items()):
        if kind in _NOT_ACTING:
            circuit.remark(kind, names, _NOT_ACTING[kind])
        elif kind not in _READ:
            for name in names:
                with circuit.reading(f"{kind}.{name}"):
                    raise refused("this class of element is not supported", "Disable it, or remove it")
    for option, usual in (("loadmodel", "powerflow"), ("cktmodel", "multiphase")):
        if circuit.options[option] != usual:
            problem = f"{option}={circuit.options[option]} is not supported"
            circuit.refusals.append(InputIssue(problem, f"End the script with Set {option}={usual}"))


def _pack(replay: Record, data: dict[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in {"replay": json.dumps(replay).encode(), **data}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return packed.getvalue()
