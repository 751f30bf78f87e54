"""Real FMUs for tests: some that PythonFMU builds, and one in C for what those cannot show."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import fmpy.fmi2
import pytest
import pythonfmu
import pythonfmu3

import cosim

# A battery rule with a memory, so that a step too many or too few shows. It has a variable of each type.
EMS = """
class {name}(Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.add("parameter", gain=1.0, memory=0.5, fail_at=-1, enabled=True, mode="shave")
        self.add("input", load=0.0)
        self.add("output", setpoint=0.0, mean=0.0, steps=0, began=0.0, length=0.0, is_high=False)

    def do_step(self, time, step):
        if self.steps == self.fail_at:
            return self.fail()
        self.steps, self.began, self.length = self.steps + 1, time, step
        self.mean += self.memory * (self.load - self.mean)
        self.setpoint = self.gain * (self.mean - self.load) * self.enabled * (1 if self.mode == "shave" else -1)
        self.is_high = self.load > self.mean
        return True
"""
STORE = """
class {name}(Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.add("parameter", size=100.0)
        self.add("input", asked=0.0, connected=True)
        self.add("output", power=0.0, level=0.0, steps=0)

    def exit_initialization_mode(self):
        self.level = 0.5

    def do_step(self, time, step):
        full = self.size / (step / 3600)
        self.power = min(max(self.asked, -self.level * full), (1 - self.level) * full) * self.connected
        self.level += self.power / full
        self.steps += 1
        return True
"""
_BASES = {
    2: """
import pythonfmu as fmi
from pythonfmu.enums import Fmi2Status

from pythonfmu import Fmi2Slave
TYPES = {float: fmi.Real, int: fmi.Integer, bool: fmi.Boolean, str: fmi.String}
Causality, Variability = fmi.Fmi2Causality, fmi.Fmi2Variability

def fail(self):
    self.log("The cells are too hot", Fmi2Status.error)
    return False
""",
    3: """
import pythonfmu3 as fmi
from pythonfmu3.fmi3slave import Fmi3StepResult

from pythonfmu3 import Fmi3Slave
TYPES = {float: fmi.Float64, int: fmi.Int32, bool: fmi.Boolean, str: fmi.String}
Causality, Variability = fmi.Fmi3Causality, fmi.Fmi3Variability

def fail(self):
    self.log("The cells are too hot", fmi.Fmi3Status.error)
    ends = self.mode == "end"
    return Fmi3StepResult(fmi.Fmi3Status.ok if ends else fmi.Fmi3Status.discard, terminateSimulation=ends)
""",
}
_ADD = """
def add(self, causality, **starts):
    for name, start in starts.items():
        setattr(self, name, start)
        changing = Variability.continuous if type(start) is float else Variability.discrete
        variability = Variability.tunable if causality == "parameter" else changing
        self.register_variable(TYPES[type(start)](name, causality=Causality[causality], variability=variability))
"""


class Ems(cosim.Controller):
    """The logic of EMS, as a controller in Python."""

    signal: str = "site.demand_kw"
    gain: float = 1.0
    load = cosim.reads("{signal}")
    setpoint = cosim.writes("{target}.request_kw")
    mean = cosim.signal()

    def control(self, clock):
        self.mean += 0.5 * (self.load - self.mean)
        self.setpoint = self.gain * (self.mean - self.load)


def build(folder, name, source, version=2, saves_state=True):
    script = folder / f"{name}.py"
    body = source.format(name=name.title()).replace(
        "(Slave):\n", f"(Fmi{version}Slave):\n    add, fail = add, fail\n", 1
    )
    script.write_text(_BASES[version] + _ADD + body)
    state = "FMUstate" if version == 2 else "FMUState"
    abilities = {f"canGetAndSet{state}": saves_state, f"canSerialize{state}": saves_state}
    builder = pythonfmu.FmuBuilder if version == 2 else pythonfmu3.FmuBuilder
    return str(builder.build_FMU(script, folder / f"{name}.fmu", **abilities))


def edited(file, target, *changes, without="\0"):
    """A copy with patterns replaced in its description, and without the files whose names contain `without`."""
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(target, "w") as new:
        for name in (name for name in old.namelist() if without not in name):
            content = old.read(name)
            for pattern, text in changes if name == "modelDescription.xml" else ():
                content, count = re.subn(pattern.encode(), text.encode(), content, flags=re.DOTALL)
                assert count, pattern
            new.writestr(name, content)
    return str(target)


def with_units(file, target, definitions="", **units):
    """A copy of an FMU of FMI 2 in which some variables state a unit."""
    changes = [(rf'(name="{name}".*?<Real)', rf'\1 unit="{unit}"') for name, unit in units.items()]
    return edited(
        file, target, *changes, ("<ModelVariables>", rf"<UnitDefinitions>{definitions}</UnitDefinitions>\g<0>")
    )


# It writes each call to the file JOURNAL, and answers its third step with the parameter `status`.
_C = r"""
#include <stdio.h>
typedef struct { void (*logger)(void*, const char*, int, const char*, const char*, ...); } Callbacks;
static const Callbacks *callbacks;
static int status, steps;
static int note(const char *call) { FILE *f = fopen(JOURNAL, "a"); fprintf(f, "%s\n", call); fclose(f); return 0; }
__attribute__((constructor)) static void loaded(void) { note("load"); }
void *fmi2Instantiate(const char *name, int type, const char *guid, const char *folder, const Callbacks *given) {
    callbacks = given; steps = note("instantiate"); return &steps;
}
int fmi2SetInteger(void *c, unsigned *references, size_t count, int *values) { status = values[0]; return 0; }
int fmi2GetReal(void *c, unsigned *references, size_t count, double *values) { values[0] = steps; return 0; }
int fmi2DoStep(void *c, double time, double step, int unused) {
    note("step");
    if (++steps != 3 || !status) return 0;
    callbacks->logger(0, "any", status, "cells", "Cell %d is at %.1f K", 7, 351.5);
    return status;
}
int fmi2Terminate(void *c) { return note("terminate"); }
void fmi2FreeInstance(void *c) { note("free"); }
"""
_XML = """<fmiModelDescription fmiVersion="2.0" modelName="counter" guid="{counter}">
<CoSimulation modelIdentifier="counter" canBeInstantiatedOnlyOncePerProcess="true"/>
<ModelVariables>
<ScalarVariable name="status" valueReference="0" causality="parameter" variability="fixed">
<Integer start="0" min="0" max="4"/></ScalarVariable>
<ScalarVariable name="count" valueReference="0" causality="output"><Real/></ScalarVariable>
</ModelVariables><ModelStructure/></fmiModelDescription>"""


def build_counter(folder):
    """The FMU in C, and its journal."""
    if not (compiler := shutil.which("cc")):
        pytest.skip("needs a C compiler")
    journal, binary, file = folder / "journal.txt", folder / "counter.bin", folder / "counter.fmu"
    functions = re.findall(r"fmi2[A-Z]\w+", Path(fmpy.fmi2.__file__).read_text())
    verbs = ("Get", "Set", "Enter", "Exit", "Reset", "Free", "Serial", "DeSerial", "Cancel")
    idle = {name for name in functions if name[4:].startswith(verbs) and f"{name}(" not in _C}
    source = _C + "".join(f"int {name}(void) {{ return 0; }}\n" for name in idle)
    command = [compiler, "-shared", "-fPIC", f'-DJOURNAL="{journal.as_posix()}"', "-o", binary, "-x", "c", "-"]
    subprocess.run(command, input=source, text=True, check=True)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("modelDescription.xml", _XML)
        archive.write(binary, f"binaries/{fmpy.platform}/counter{fmpy.sharedLibraryExtension}")
    return str(file), journal


LOAD_KW = [10, 30, 20, 50, 40, 5, 25, 60]


def site(controller, hours=8, **sections):
    """A load that varies, and a battery that the controller drives."""
    return {
        "time": {"start": "2023-01-02", "duration": f"{hours}h"},
        "series": {"demand": {"values": LOAD_KW, "repeat": True}},
        "components": {
            "site": {"type": "load", "p_kw": "demand"},
            "bess": {"type": "battery", "power_kw": 100, "energy_kwh": 400, "soc_initial": 0.5},
        },
        "controllers": {"ems": controller},
    } | sections


def ems(file, signal="site.demand_kw", **keys):
    outputs = {"setpoint": "bess.request_kw"} | {name: name for name in ("mean", "steps", "began", "length")}
    return {"type": "fmu", "file": file, "inputs": {"load": signal}, "outputs": outputs} | keys


def store(file, **keys):
    outputs = {"power": "p_kw", "level": "soc", "steps": "steps"}
    inputs = {"asked": "request_kw", "connected": "online"}
    return {"type": "fmu", "file": file, "inputs": inputs, "outputs": outputs} | keys
