"""Electrical networks: where they come from, their model as arrays, and their power flow.

model.py      the arrays that the rest of cosim sees, and the `Network` protocol
multiphase.py the further arrays of an unbalanced network: terminals, primitives and legs
adjustable.py taps and capacitor steps: how an element's admittance depends on its setting
sources.py    `open_network`, which chooses the reader for a source and caches what it gives
stored.py     a `Network` that is restored from those cached arrays
energise.py   from branches and voltage sources to islands and the admittance matrix
energise_phases.py  the same for an unbalanced network, phase by phase; ordering.py orders its nodes
powerflow/    the solvers; they know the model only
pandapower/   pandapower's nets, files and cases, SimBench, and `runpp` as the reference solver
opendss/      OpenDSS's scripts, and its engine as the reference solver
matpower/     MATPOWER's case files, which become pandapower nets

The folders of the sources import heavy libraries. Import them only inside the function that needs them.
"""
