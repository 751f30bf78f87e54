"""A small unbalanced feeder as arrays, a way to run the kernels on it, and a slow, obvious solution beside them."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import root

from cosim.jit import Clock, lanes
from cosim.network.energise_phases import energise_phases
from cosim.network.model import BASE_KW
from cosim.network.multiphase import GROUND, Legs, Primitive, Primitives, Terminals
from cosim.network.powerflow import FastFlow
from cosim.network.powerflow.arrays import InjectionTerms, Probe, ResultBuffers
from cosim.network.powerflow.factors import factorise

NAMES = [
    f"{bus}.{phase}" for bus, own in enumerate(["123", "123", "1234", "2", "12", "123", "123", "1234"]) for phase in own
]
AT = {name: place for place, name in enumerate(NAMES)} | {"0": GROUND}
SIZE_ROW, UNBALANCE_ROW, METER_ROW, PROBE_ROW = 13, 14, 15, 17


def _at(names):
    return [AT[name] for name in names.split()]


def _line(name, branch, start, end, z):
    count = len(start.split())
    y = np.linalg.inv(z * (0.6 * np.eye(count) + 0.4))
    y = np.block([[y, -y], [-y, y]]) + 1e-4j * np.eye(2 * count)
    return Primitive(_at(f"{start} {end}"), y, np.repeat([0, 1], count), 100.0, 0j, branch, name, is_line=True)


def _coupled(branch, names, coils, z, side):
    """A transformer. Each row of `coils` gives the voltage across one leakage impedance."""
    coils = np.array(coils, float)
    return Primitive(_at(names), coils.T @ coils / z, side, 100.0, 0j, branch)


def feeder(legs):
    """Three phases to bus 1. From there: four wires to 2, one phase to 3, and a delta winding to 5.

    Bus 4 is a centre-tapped service from 3. Bus 6 follows 5, and has no path to ground. Bus 7 follows 1 by a switch,
    and its neutral is joined to nothing.
    """
    bus, phase = np.array([name.split(".") for name in NAMES], int).T
    delta = (np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3)
    emf = 1.03 * np.exp(-2j * np.pi / 3 * np.arange(3))
    elements = [
        Primitive(_at("0.1 0.2 0.3"), np.linalg.inv((0.002 + 0.01j) * (np.eye(3) + 0.3)), emf=emf),
        _line("main", 0, "0.1 0.2 0.3", "1.1 1.2 1.3", 0.01 + 0.02j),
        _line("four", 1, "1.1 1.2 1.3 0", "2.1 2.2 2.3 2.4", 0.05 + 0.04j),
        _line("lateral", 2, "1.2", "3.2", 0.04 + 0.02j),
        _coupled(3, "3.2 4.1 4.2", [[1, -1, 0], [1, 0, 1]], 0.1 + 0.2j, [0, 1, 2]),
        _coupled(4, "1.1 1.2 1.3 5.1 5.2 5.3", np.hstack([delta, -delta]), 0.01 + 0.05j, [0, 0, 0, 1, 1, 1]),
        _line("delta", 5, "5.1 5.2 5.3", "6.1 6.2 6.3", 0.02 + 0.02j),
        _line("fuse", 6, "1.1", "7.1", 0.01 + 0.01j),
        _line("switch", 7, "1.2 1.3", "7.2 7.3", 0.01 + 0.01j),
        Primitive(_at("1.3"), [[0.01 + 0.05j]], is_loss=False),
    ]
    elements[6] = elements[6]._replace(y=elements[6].y - 1e-4j * np.eye(6))
    return SimpleNamespace(
        terminals=Terminals(bus, phase, phase == 4),
        primitives=Primitives.of(elements),
        legs=Legs.of(legs),
        elements=elements,
        buses=SimpleNamespace(id=np.arange(8)),
    )


def run(network, sizes, *, changes=(), forming=(), probes=(), in_step=False, threads=1):
    """Solve one step for each size. Each leg is an injection of its own, of its nominal power times the size."""
    legs, steps = network.legs, len(sizes)
    topology = energise_phases(network.terminals, network.primitives, legs, 8, changes, forming)
    trace, vm_pu, loading, node_vm, unbalance = (
        lanes.table(rows, steps) for rows in (PROBE_ROW + len(probes), 8, 8, len(NAMES), 8)
    )
    trace[SIZE_ROW, :steps], each = sizes, np.ones(len(legs.start), np.int64)
    probes = [Probe(*probe, row) for row, probe in enumerate(probes, PROBE_ROW)]
    limits = np.full(8, 0.95), np.full(8, 1.05), np.ones(8, bool)
    tables = {"node_vm_pu": node_vm, "unbalance_percent": unbalance, "unbalance_row": UNBALANCE_ROW}
    buffers = ResultBuffers(trace, vm_pu, loading, 3, probes, *limits, **tables)
    bus = network.terminals.bus[legs.start]
    terms = InjectionTerms(bus, SIZE_ROW * each, legs.nominal_kva, -each, legs.injection, legs, METER_ROW * each)
    flow = FastFlow(topology, factorise(topology), terms, buffers, threads, network=network)
    for step in range(steps * in_step):
        solve, finish = (call.on(Clock(step=step, column=step)) for call in flow.in_step)
        solve()
        if trace[0, step]:
            flow.retry(step)
        finish()
    if not in_step:
        flow.solve(0, steps)
    found = {"trace": trace, "vm_pu": vm_pu, "loading": loading, "node_vm": node_vm, "unbalance": unbalance}
    return SimpleNamespace(topology=topology, **{name: table[:, :steps] for name, table in found.items()})


def taken_kva(leg, size, v):
    """The power of a leg at a voltage in p.u. of its rated one, model by model."""
    s, fixed_q, c = leg.nominal_kva * size, 1j * leg.nominal_kva.imag, leg.coefficients
    low, least, most = leg.v_low_pu, leg.v_min_pu, leg.v_max_pu
    if v <= low or leg.model == 2:
        return s * v**2
    if v < least:
        power, current = (v * np.interp(v, [low, least], [low, top]) for top in (1 / least, 1))
    else:
        power, current = ((v / most) ** 2, v**2 / most) if v > most else (1, v)
    inside = least <= v <= most
    if leg.model in (6, 7):
        return s.real * (v / np.clip(v, least, most)) ** 2 + fixed_q * (1 if inside and leg.model == 6 else v**2)
    if leg.model == 8:
        parts = np.array([v**2, current, power])
        return complex(s.real * parts @ c[:3], s.imag * parts @ c[3:6]) * (1 + np.tanh(500 * (v - c[6]))) / 2
    if leg.model in (3, 4) and inside:
        p, q = (0, 2) if leg.model == 3 else c[:2]
        return complex(s.real * v**p, s.imag * v**q)
    return s * (current if leg.model == 5 else power)


def dense_voltages(network, legs, size):
    """Kirchhoff's law at each terminal, by scipy's root finder. The last voltage is that of ground."""
    count = len(NAMES)
    y, driven = np.zeros((count + 1, count + 1), complex), np.zeros(count + 1, complex)
    for element in network.elements:
        np.add.at(y, np.ix_(element.terminal, element.terminal), element.y)
        np.add.at(driven, element.terminal, element.y @ np.broadcast_to(element.emf, len(element.terminal)))
    for name in ("5.1", "5.2", "5.3", "6.1", "6.2", "6.3"):  # holds the zero sequence of the delta part
        own = _at(" ".join(name[:2] + phase for phase in "123"))
        y[AT[name], own] += name[0] == "5"
    if not any(leg.end == AT["7.4"] for leg in legs):
        y[AT["7.4"], AT["7.4"]] = 1

    def mismatch(parts, share):
        v = np.append(parts.view(complex), 0)
        current = y @ v - driven
        for leg in legs:
            across = v[leg.start] - v[leg.end]
            i = share * np.conj(taken_kva(leg, size, abs(across) / leg.base_pu) / BASE_KW / across)
            current[[leg.start, leg.end]] += i, -i
        return current[:-1].view(float)

    parts = np.linalg.lstsq(y[:-1, :-1], driven[:-1], rcond=None)[0].view(float)
    for share in (0.5, 1.0):
        parts = root(mismatch, parts, (share,), tol=1e-13).x
    assert abs(mismatch(parts, 1.0)).max() < 1e-9
    return np.append(parts.view(complex), 0)
