"""The program of the child process: all the code that calls OpenDSS's engine. See `process.py`.

It imports nothing of cosim, so that it starts quickly. It answers with plain data, in volts, siemens and kW.
"""

import contextlib
import json
import os
import pickle
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]

_CONDUCTING = ("line", "transformer", "autotrans", "capacitor", "reactor", "vsource")
_INJECTING = ("load", "generator", "pvsystem", "storage")
_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "storagecontroller")
_OTHERS = ("transformer", "autotrans", "capacitor", "vsource", "xycurve", "growthshape", "tshape")
_DESCRIBED = (*_INJECTING, *_CONTROLS, *_OTHERS)
_ALL_PROPERTIES_IN_LOWER_CASE = 1 | 128
_TEXT_OR_NO_NUMBER = re.compile(r'("(?:[^"\\]|\\.)*")|[-+]?(?:nan|inf\w*)', re.IGNORECASE)
_WHOLE_MATRIX = 2
_CONTROLS_DO_NOT_SETTLE = 485  # the number of the engine's error
_MOST_ITERATIONS = 1000


def records_in(text: str) -> list[Record]:
    """The engine's JSON. A property that is not in use may hold any bits, which it then writes as Nan or +Inf."""
    return list(json.loads(_TEXT_OR_NO_NUMBER.sub(lambda found: found[1] or "NaN", text)))


class Worker:
    def __init__(self, folder: Path) -> None:
        import opendssdirect

        self.folder = folder
        self.dss: Any = opendssdirect.dss.NewContext()
        for allow in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
            getattr(self.dss.Basic, allow)(False)

    def vocabulary(self) -> tuple[list[str], list[str], dict[str, list[str]]]:
        """The names of the commands, of the options, and of each class's properties."""
        dss, properties = self.dss.NewContext(), {}
        commands = [dss.Executive.Command(k + 1).lower() for k in range(dss.Executive.NumCommands())]
        options = [dss.Executive.Option(k + 1).lower() for k in range(dss.Executive.NumOptions())]
        dss.Text.Command("new circuit.empty")
        for kind in dss.Basic.Classes():
            try:
                dss.Text.Command(f"new {kind}.empty")
            except dss.DSSException:  # it lacks a value, but is there
                dss.Basic.SetActiveClass(kind)
                dss.ActiveClass.First()
            properties[kind.lower()] = [name.lower() for name in dss.Element.AllPropertyNames()]
        return commands, options, properties

    def run(self, commands: list[str], data: dict[str, bytes]) -> None:
        """Give the commands. The file `progress` has the number of the present one, and so survives a crash."""
        self.dss.Basic.DataPath(str(self.folder))
        for name, content in data.items():
            (self.folder / name).write_bytes(content)
        with (self.folder / "progress").open("wb", buffering=0) as progress:
            for number, command in enumerate(commands):
                progress.seek(0)
                progress.write(b"%d" % number)
                if command == "solve":
                    self._solve()
                else:
                    self.dss.Text.Command(command)
        (self.folder / "progress").unlink()

    def _solve(self) -> bool:
        """A snapshot. Whether it has converged, and its controls have settled."""
        solution = self.dss.Solution
        solution.MaxIterations(min(solution.MaxIterations(), _MOST_ITERATIONS))
        solution.MaxControlIterations(min(solution.MaxControlIterations(), _MOST_ITERATIONS))
        try:
            self.dss.Text.Command("solve")
        except self.dss.DSSException as error:
            if error.args[0] != _CONTROLS_DO_NOT_SETTLE:
                raise
            self.dss.Text.Command("set loadmult=" + repr(solution.LoadMult()))  # any command ends the aborted state
            return False
        return bool(solution.Converged())

    def describe(self, settle: bool) -> Record | None:
        """The circuit, which this changes. With `settle`, its controls act first. None if there is no circuit."""
        dss = self.dss
        if not dss.Basic.NumCircuits():
            return None
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        names = ["year", "%growth", "loadmult", "genmult", "controlmode", "loadmodel", "cktmodel", "frequency"]
        names += ["normvminpu", "normvmaxpu"]
        circuit: Record = {"options": {name: self._option(name) for name in names}}
        circuit["enabled"] = {kind.lower(): list(self._each(kind)) for kind in self._element_classes()}
        circuit |= {kind: self._records(kind) for kind in _DESCRIBED}
        circuit["loadshape"] = self._shapes()
        circuit["has_settled"] = self.settle(settle)
        circuit["transformer"], circuit["autotrans"] = self._records("transformer"), self._records("autotrans")
        for kind in _INJECTING:
            for name in self._each(kind):
                circuit[kind][name] |= {"nodes": self._nodes(), "is_open": dss.CktElement.IsOpen(1, 0)}

        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        circuit["nodes"] = dss.Circuit.AllNodeNames()
        circuit["buses"] = self._buses()
        circuit["elements"] = elements = self._states()
        dss.Text.Command("calcvoltagebases")
        circuit["buses_at_no_load"] = self._buses()
        self._close_all(elements)
        dss.Text.Command("calcvoltagebases")
        circuit["buses_when_closed"] = self._buses()
        circuit["volts_when_closed"] = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
        self._read_closed(elements)
        return circuit

    def _option(self, name: str) -> str:
        self.dss.Text.Command(f"get {name}")
        return str(self.dss.Text.Result()).lower()

    def _element_classes(self) -> set[str]:
        return {name.partition(".")[0] for name in self.dss.Circuit.AllElementNames()}

    def _each(self, kind: str, disabled_too: bool = False) -> Iterator[str]:
        """Make each element of a class the active one in turn, and give its name."""
        self.dss.Basic.SetActiveClass(kind)
        for name in self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else ():
            self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if disabled_too or self.dss.CktElement.Enabled():
                yield name.lower()

    def _records(self, kind: str) -> dict[str, Record]:
        self.dss.Basic.SetActiveClass(kind)
        text = self.dss.ActiveClass.ToJSON(_ALL_PROPERTIES_IN_LOWER_CASE) if self.dss.ActiveClass.Count() else "[]"
        return {record["Name"].lower(): record for record in records_in(text)}

    def _shapes(self) -> dict[str, Record]:
        return {
            shape.Name().lower(): {
                "sinterval": shape.SInterval(),
                "hour": np.array(shape.TimeArray()),
                "mult": np.array(shape.PMult()),
                "qmult": np.array(shape.QMult())
                if len(shape.QMult()) > 1 or self.dss.Properties.Value("qmult")
                else None,
                "useactual": shape.UseActual(),
                "interpolation": self.dss.Properties.Value("interpolation").lower(),
            }
            for shape in self.dss.LoadShape
        }

    def settle(self, all_controls: bool) -> bool:
        """Solve, so that the controls act. A SwtControl moves its switch only in a solution, so it always needs one."""
        if self._option("controlmode") == "off" or not (all_controls or list(self._each("swtcontrol"))):
            return True
        for kind in () if all_controls else (*_CONTROLS, "fuse", "relay", "recloser"):
            for name in list(self._each(kind)):
                self.dss.Circuit.Disable(f"{kind}.{name}")
        self.dss.Text.Command(f"set controlmode=static maxiterations={_MOST_ITERATIONS} maxcontroliter=300")
        return self._solve() or not all_controls

    def _nodes(self) -> list[tuple[str, int]]:
        """The bus and node number of each conductor of the active element."""
        element = self.dss.CktElement
        buses, count = [bus.partition(".")[0].lower() for bus in element.BusNames()], element.NumConductors()
        nodes = [(buses[k // count], int(node)) for k, node in enumerate(element.NodeOrder())]
        if element.Name().lower().startswith("autotrans."):  # its series winding ends at the next winding's bus
            phases = element.NumPhases()
            nodes[phases:count] = nodes[count : count + phases]
        return nodes

    def _primitive(self) -> Any:
        y = np.array(self.dss.CktElement.YPrim(), float).view(complex)
        return y.reshape(round(len(y) ** 0.5), -1).T

    def _buses(self) -> dict[str, tuple[float, bool, tuple[float, float] | None]]:
        """Each bus's base in kV to ground, whether it has a voltage, and its coordinates."""
        found, bus = {}, self.dss.Bus
        for k in range(self.dss.Circuit.NumBuses()):
            self.dss.Circuit.SetActiveBusi(k)
            is_live = max(map(abs, bus.Voltages()), default=0.0) > 1.0
            found[bus.Name().lower()] = bus.kVBase(), is_live, (bus.X(), bus.Y()) if bus.Coorddefined() else None
        return found

    def _states(self) -> dict[str, Record]:
        """Whether each element conducts. One that is open at a terminal may still draw current at another."""
        states, element = {}, self.dss.CktElement
        for kind in _CONDUCTING:
            for name in self._each(kind, disabled_too=kind != "vsource"):
                phases, ends = element.NumPhases(), range(1, element.NumTerminals() + 1)
                opened = [end for end in ends if element.IsOpen(end, 0)]
                opened = [end for end in opened if all(element.IsOpen(end, k + 1) for k in range(phases))]
                state = {"phases": phases, "ends": len(ends), "enabled": element.Enabled(), "opened": opened}
                if opened and element.Enabled():
                    state["y_open"] = self._primitive()
                if kind == "capacitor":
                    self.dss.Capacitors.Name(name)
                    state["states"] = [int(closed) for closed in self.dss.Capacitors.States()]
                states[f"{kind}.{name}"] = state
        return states

    def _close_all(self, elements: dict[str, Record]) -> None:
        for name, state in elements.items():
            if not state["enabled"] or state["opened"]:
                self.dss.Circuit.SetActiveElement(name)
                self.dss.CktElement.Enabled(True)
                for end in state["opened"]:
                    self.dss.CktElement.Close(end, 0)

    def _read_closed(self, elements: dict[str, Record]) -> None:
        dss = self.dss
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        for name, state in elements.items():
            dss.Circuit.SetActiveElement(name)
            state |= {"nodes": self._nodes(), "y": self._primitive()}
            if not name.startswith("vsource."):
                state |= {"normamps": dss.CktElement.NormalAmps(), "is_shunt": dss.PDElements.IsShunt()}
        banks = {name: state for name, state in elements.items() if "states" in state}
        for state in banks.values():  # the steps that are closed now come first
            state["order"] = np.argsort(np.argsort([not closed for closed in state["states"]], kind="stable")).tolist()
            state["y_steps"] = []
        for steps in range(1 + max((len(state["states"]) for state in banks.values()), default=-1)):
            for name, state in banks.items():
                dss.Text.Command(f'edit "{name}" states={[int(rank < steps) for rank in state["order"]]}')
            dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
            for name, state in banks.items():
                dss.Circuit.SetActiveElement(name)
                state["y_steps"] += [self._primitive()] * (steps <= len(state["states"]))

    def solve(self, commands: list[str], elements: list[str]) -> Record | None:
        """Give some commands, and solve. The voltages, and the flows of `elements`; None if there is no solution."""
        dss = self.dss
        dss.Text.Commands(commands)
        dss.Text.Command(f"set maxiterations={_MOST_ITERATIONS} maxcontroliter=10 tolerance=1e-10")
        solved = self._solve()
        volts = np.array(dss.Circuit.AllBusVolts(), float).view(complex)
        if not (solved and np.isfinite(volts).all()):
            return None
        flows = {}
        for name in elements:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                amperes, kva = dss.CktElement.Currents(), dss.CktElement.Powers()
                flows[name] = np.array(amperes, float).view(complex), np.array(kva, float).view(complex)
        volts_by_node = dict(zip(dss.Circuit.AllNodeNames(), volts.tolist(), strict=True))
        return {"volts": volts_by_node, "flows": flows, "loss_kw": dss.Circuit.Losses()[0] / 1000}


def answer(worker: Worker, function: str, arguments: tuple[Any, ...]) -> tuple[str, Any]:
    """The engine's complaint, if it has one, and the function's result."""
    try:
        return "", getattr(worker, function)(*arguments)
    except worker.dss.DSSException as error:
        return f"OpenDSS says: {' '.join(str(error.args[1]).split())[:400]}", None


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the engine may print
    sys.modules["pandas"] = None  # type: ignore[assignment]  # opendssdirect works without it, and starts faster
    worker = Worker(Path.cwd())
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(answer(worker, *pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
