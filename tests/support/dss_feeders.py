"""Small OpenDSS feeders, and OpenDSS itself as the oracle for them."""

import functools
from pathlib import Path
from types import SimpleNamespace

import numpy as np

# 12.47 kV and unbalanced: source - head - mid - end on three phases, and a lateral from mid on phase 2.
TRUNK = """
clear
new circuit.small basekv=12.47 pu=1.02 angle=10 bus1=source mvasc3=200 mvasc1=180
new linecode.overhead nphases=3 units=km normamps=300
~ rmatrix=[0.29 | 0.10 0.30 | 0.09 0.10 0.28] xmatrix=[0.66 | 0.31 0.64 | 0.24 0.26 0.67]
~ cmatrix=[9.5 | -2.9 9.1 | -1.2 -1.8 8.6]
new linecode.single nphases=1 units=km rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7.4] normamps=120
new line.head bus1=source bus2=head linecode=overhead length=1 units=km
new line.trunk bus1=head bus2=mid linecode=overhead length=3 units=km
new line.tail bus1=mid bus2=end linecode=overhead length=2 units=km
new line.lateral bus1=mid.2 bus2=lateral.2 linecode=single length=1.5 units=km
new load.mid bus1=mid kv=12.47 kw=900 kvar=300
new load.end_a bus1=end.1 phases=1 kv=7.2 kw=420 kvar=150
new load.end_c bus1=end.3 phases=1 kv=7.2 kw=160 kvar=90
new load.lateral bus1=lateral.2 phases=1 kv=7.2 kw=250 pf=0.95
"""
BASES = """
set voltagebases=[69 12.47 4.16 0.48 0.208]
calcvoltagebases
"""

# A bank of three regulators between head and the trunk, and a capacitor that follows the voltage.
REGULATORS = "edit line.trunk bus1=regulated\n" + "".join(
    f"new transformer.reg{k} phases=1 buses=[head.{k} regulated.{k}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01\n"
    f"~ %loadloss=0.01\nnew regcontrol.reg{k} transformer=reg{k} winding=2 vreg=122 band=2 ptratio=60\n"
    "~ ctprim=300 r=3 x=6\n"
    for k in (1, 2, 3)
)
SWITCHED_CAPACITOR = """
new capacitor.bank bus1=end kv=12.47 kvar=600
new capcontrol.bank capacitor=bank element=line.tail terminal=2 type=voltage ptratio=60 onsetting=118 offsetting=123
"""
# 120/240 V from the lateral.
SERVICE = """
new transformer.service phases=1 windings=3 buses=[lateral.2 house.1.0 house.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2
new load.lights bus1=house.1 phases=1 kv=0.12 kw=6 pf=0.97
new load.oven bus1=house.1.2 phases=1 kv=0.24 kw=14 pf=0.99
"""
# 480 V with a neutral conductor, which is grounded through a resistance.
FOUR_WIRES = """
new transformer.shop buses=[end panel.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4 %loadloss=1.2
new reactor.rod bus1=panel.4 bus2=panel.0 phases=1 r=5 x=0
new line.cable bus1=panel.1.2.3.4 bus2=shop.1.2.3.4 phases=4 length=0.1 units=km normamps=350
~ rmatrix=[0.25 | 0.05 0.25 | 0.05 0.05 0.25 | 0.05 0.05 0.05 0.37]
~ xmatrix=[0.78 | 0.70 0.78 | 0.68 0.70 0.78 | 0.70 0.68 0.70 0.79] cmatrix=[0 | 0 0 | 0 0 0 | 0 0 0 0]
new load.shop_a bus1=shop.1.4 phases=1 kv=0.277 kw=50 kvar=15
new load.shop_b bus1=shop.2.4 phases=1 kv=0.277 kw=20 kvar=10
"""


def write_feeder(folder, *additions, after="", name="master.dss"):
    """The trunk with some more lines, then the voltage bases, then `after`."""
    path = Path(folder, name)
    path.write_text("\n".join((TRUNK, *additions, BASES, after, "")))
    return path


@functools.cache
def _engine():
    import opendssdirect

    engine = opendssdirect.dss.NewContext()
    engine.Basic.AllowEditor(False)
    engine.Basic.AllowChangeDir(False)
    return engine


def open_in_opendss(path, *commands):
    """The engine with this script compiled, at a tight tolerance. There is one engine, so use it before the next."""
    engine = _engine()
    engine.Text.Commands(["clear", "new circuit.none", "set defaultbasefrequency=60", "clear", f'compile "{path}"'])
    engine.Text.Commands(["set tolerance=1e-10 maxiterations=300 maxcontroliter=300", *commands])
    return engine


def by_opendss(path, factors=(1.0,), commands=(), yearly_steps=None, step="1h"):
    """One snapshot for each load factor, or else steps of the yearly mode. Arrays have a row for each step."""
    engine = open_in_opendss(path, *commands)
    if yearly_steps:
        engine.Text.Command(f"set mode=yearly number=1 stepsize={step}")
    vm_pu, loss_kw, import_kw, taps, steps, powers = [], [], [], {}, {}, {}
    for factor in [None] * yearly_steps if yearly_steps else factors:
        if factor is not None:
            engine.Solution.LoadMult(factor)
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        vm_pu.append(engine.Circuit.AllBusMagPu())
        loss_kw.append(engine.Circuit.Losses()[0] / 1000)
        import_kw.append(-engine.Circuit.TotalPower()[0])
        for control in engine.RegControls:
            taps.setdefault(control.Transformer().lower(), []).append(control.TapNumber())
        for capacitor in engine.Capacitors:
            steps.setdefault(capacitor.Name().lower(), []).append(sum(capacitor.States()))
        for kind in (engine.PVsystems, engine.Storages):
            for _ in kind:
                kva = complex(*engine.CktElement.TotalPowers()[:2])
                powers.setdefault(engine.CktElement.Name().lower(), []).append(kva)
    return SimpleNamespace(
        nodes=[name.lower() for name in engine.Circuit.AllNodeNames()],
        vm_pu=np.array(vm_pu),
        loss_kw=np.array(loss_kw),
        import_kw=np.array(import_kw),
        taps=taps,  # by transformer
        steps=steps,  # closed, by capacitor
        kva={name: np.array(values) for name, values in powers.items()},  # drawn by each PVSystem and Storage
        stored_kwh={f"storage.{unit.Name()}": float(engine.Properties.Value("kwhstored")) for unit in engine.Storages},
    )


def feeder_scenario(path, factors=None, hours=1, **sections):
    """Hourly steps from 1 January, with one load factor each if there are any."""
    scenario = {
        "time": {"start": "2023-01-01", "duration": f"{len(factors) if factors else hours}h", "step": "1h"},
        "network": {"file": str(path)} | ({"load_profile": "factor"} if factors else {}),
        "series": {"factor": {"values": list(factors)}} if factors else {},
    }
    return scenario | {key: scenario[key] | one if key in scenario else one for key, one in sections.items()}
