"""OpenDSS scripts. The engine builds each element's primitive admittance; the rest is ours.

files.py, syntax.py, script.py   from the files to a list of commands that are safe to give
edits.py                         `network.set`, as further commands
process.py, worker.py            the engine, in a child process
circuit.py                       what the engine reports, with buses, terminals and voltage bases
elements.py                      lines, transformers, capacitors, reactors and sources
injections.py, shapes.py         loads, generators and their shapes
inverters.py                     PVSystem and Storage, as components of a scenario
inverter_controls.py, relays.py  the controls of inverters, taps and capacitors, as its controllers
conversion.py                    all of that, as arrays for the cache
reference.py                     OpenDSS as the reference solver
"""

import functools
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cosim import cache
from cosim.arrays import Floats
from cosim.errors import InputError, suggest
from cosim.network.model import Changes, Edits, ReferenceSolution, Topology
from cosim.network.multiphase import Legs
from cosim.network.opendss.files import ScriptFiles
from cosim.network.stored import Arrays, StoredNetwork, code_version

if TYPE_CHECKING:
    from cosim.network.opendss.reference import OpenDssReference


class Feeder(StoredNetwork):
    """A network from an OpenDSS script. `packed` has the checked script, so it needs no file again."""

    def solve_by_reference(
        self, changes: Changes, forming_units: tuple[int, ...], p_kw: Floats, q_kvar: Floats, legs: Legs | None = None
    ) -> ReferenceSolution | None:
        assert self.legs is not None
        legs = self.legs if legs is None else legs
        with self._reference.lock:
            return self._reference.solve(self._effective(changes), tuple(forming_units), p_kw, q_kvar, legs)

    @functools.cached_property
    def _reference(self) -> "OpenDssReference":
        from cosim.network.opendss.reference import OpenDssReference

        return OpenDssReference(replace(self))  # a copy: with no circle of references, its process ends with us

    def _build(self, changes: Changes, forming_units: tuple[int, ...]) -> Topology:
        from cosim.network.energise_phases import energise_phases

        assert self.terminals and self.primitives and self.legs and self.adjustable
        own = dict(zip(self.settings.name.tolist(), self.settings.value.tolist(), strict=True))
        primitives = self.adjustable.applied(self.primitives, own, changes)
        return energise_phases(self.terminals, primitives, self.legs, len(self.buses.id), changes, forming_units)

    def _remedy(self, name: str) -> str:
        return suggest(name, self._setting_rows)


def open_feeder(path: Path, content: bytes, fixed_controls: bool, edits: Edits = ()) -> Feeder:
    """Read the script at `path`, or take it from the cache if every file that it reached is as it was.

    Which files those are is known only from an entry. So the first key has the main file alone, and where its entry is
    out of date, the next key has the present content of that entry's files too.
    """
    files, is_new = ScriptFiles(path.parent), False

    def read() -> Arrays:
        from cosim.network.opendss.conversion import convert

        nonlocal is_new
        is_new = True
        return convert(path.name, ScriptFiles(path.parent), fixed_controls, edits)

    key = cache.digest(code_version(), cache.code_version("dss-python-backend"), path.name, content)
    while True:
        arrays = cache.cached_arrays("network", cache.digest(key, fixed_controls, edits), read)
        reached = [] if is_new else json.loads(arrays["files"].tobytes())
        present = [[folder, name, _digest(files, folder, name)] for folder, name, _ in reached]
        if present == reached:
            return Feeder.from_arrays(arrays)
        key = cache.digest(key, present)


def _digest(files: ScriptFiles, folder: str, name: str) -> str:
    try:
        files.read(folder, name)
    except InputError:  # reading the script will say where
        return "unreadable"
    return files.digests[folder, name]
