"""The results of an unbalanced network, from its voltages: by terminal, by bus, and from each element's primitive."""

import math
from typing import Any, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.jit import compiled, fixed, listed, rows
from cosim.jit.lanes import (
    Lanes,
    Storage,
    get,
    join,
    larger,
    load,
    pick,
    plus_product,
    root,
    spread,
    square,
    store,
    times_conjugate,
)
from cosim.network.model import BASE_KW, Network, Topology
from cosim.network.multiphase import GROUND, Primitive, Primitives, Terminals
from cosim.network.powerflow.arrays import (
    EXCHANGE,
    LOADING_MAX,
    LOSS,
    SHUNT,
    STATUS,
    VM_MAX,
    VM_MIN,
    VOLTAGE_EXCESS,
    ResultBuffers,
)
from cosim.network.powerflow.factors import Factors

_RANGE = [("first", "u4"), ("end", "u4")]
_MEAN, _UNBALANCE, _VOLTAGE, _CURRENT, _POWER, _LARGEST = range(6)  # what a probe finds from its `members`
_TURNS = {"real": 1, "imag": -1j, "kw": BASE_KW, "kvar": -1j * BASE_KW}  # a probe is the real part, after this factor
_ROUNDING = 1e-14
_SINE_120 = math.sqrt(3) / 2


class PhaseTables(NamedTuple):
    """Nodes are numbered as in the `FlowJob`. A dead terminal has the node -1, and ground is the last node."""

    terminals: Any
    buses: Any  # each with its range of `terminals`
    conductors: Any  # of `Primitives`, each with its range of `entries`
    entries: Any  # the admittances that lead to a node, as positions in `FlowJob.primitive_y`
    branches: Any  # each with its range of `members`; the last holds the elements that are no branch
    resistive: Any  # the terms of the loss in lines that have no rating, and so need no currents
    probes: Any
    members: Any  # conductors, or the nodes of a probe of voltages
    sources: int  # how many of the first `members` are the conductors of sources
    loading_probes: Any
    unbalance_row: int
    node_vm_pu: Floats  # this and the next have no rows if they are not wanted
    unbalance_percent: Floats


def phase_tables(
    topology: Topology, factors: Factors, buffers: ResultBuffers, network: Network | None
) -> tuple[PhaseTables, Ints]:
    """The tables, and the nodes that the probes and the import need. Without a network, the tables are empty."""
    nothing, ground = np.zeros(0, np.int64), len(factors.place)
    if network and network.terminals and network.primitives:
        terminals, primitives, bus_count = network.terminals, network.primitives, len(network.buses.id)
        node_of_conductor, is_live = topology.node_of_conductor, topology.element_is_live
    else:
        terminals, primitives = Terminals(nothing, nothing, nothing > 0), Primitives.of([Primitive([GROUND], [0])])
        bus_count, node_of_conductor, is_live = 0, np.array([-1]), np.array([False])
    place, owner = np.append(factors.place, -1), primitives.element_of_conductor
    node, at = place[topology.node_of_terminal], place[node_of_conductor]
    is_phase = (node >= 0) & ~terminals.is_neutral
    abc = np.full((bus_count, 3), -1)
    numbered = is_phase & (terminals.phase >= 1) & (terminals.phase <= 3)
    abc[terminals.bus[numbered], terminals.phase[numbered] - 1] = node[numbered]
    abc[(abc < 0).any(axis=1)] = -1
    terminal_start = np.searchsorted(terminals.bus, np.arange(bus_count + 1))
    phase_count = np.bincount(terminals.bus[is_phase], minlength=bus_count)

    _, row, column = primitives.entries()
    entry, driven = np.flatnonzero(at[column] >= 0), np.zeros(len(at), complex)
    entry_start, emf = np.searchsorted(row[entry], np.arange(len(at) + 1)), primitives.emf * is_live[owner]
    with_emf = np.flatnonzero(emf[column])
    np.subtract.at(driven, row[with_emf], primitives.y[with_emf] * emf[column[with_emf]])
    is_source = (np.bincount(owner, primitives.emf != 0) > 0)[owner]
    branch = np.where(primitives.branch < 0, len(buffers.rated), primitives.branch)[owner]
    is_line = np.char.startswith(primitives.switch, "line.")  # no tap or step changes its admittance
    lines = np.flatnonzero(is_line & is_live & primitives.is_loss & ~np.append(buffers.rated, True)[primitives.branch])
    resistive, lines = _resistive_terms(primitives, topology.primitive_y, np.where(at < 0, ground, at), lines)
    measured = np.flatnonzero(
        is_live[owner] & ~is_source & ~np.isin(owner, lines) & ((at >= 0) | (primitives.rating > 0))
    )
    measured = measured[np.argsort(branch[measured], kind="stable")]
    sources = np.flatnonzero(is_source & (at >= 0))
    member_start = len(sources) + np.searchsorted(branch[measured], np.arange(len(buffers.rated) + 2))

    members, probes, read = [*sources.tolist(), *measured.tolist()], [], at[is_source].tolist()
    for quantity, position, trace_row in buffers.probes if bus_count else ():
        if quantity == "vm_pu":
            kind, own = _MEAN, node[is_phase & (terminals.bus == position)]
        elif quantity == "unbalance_percent":
            kind, own = _UNBALANCE, abc[position]
        elif quantity in ("node_vm_pu", "v_real", "v_imag"):
            kind, own = _MEAN if quantity == "node_vm_pu" else _VOLTAGE, node[[position]]
        elif quantity in ("i_real", "i_imag"):
            kind, own = _CURRENT, np.array([position])
        elif quantity in ("p_kw", "q_kvar"):
            kind, own = _POWER, np.flatnonzero((branch == position) & (primitives.side == 0))
        elif quantity in ("loss_kw", "current_pu"):
            kind, own = _POWER if quantity == "loss_kw" else _LARGEST, np.flatnonzero(branch == position)
        else:
            continue
        own = own[own >= 0]
        read += (at[np.isin(owner, owner[own])] if kind >= _CURRENT else own).tolist()
        turn = _TURNS.get(quantity.rpartition("_")[2], 1)
        probes.append((trace_row, kind, len(members), len(members) + len(own), turn))
        members += own.tolist()
    loadings = [(probe.row, probe.position) for probe in buffers.probes if probe.quantity == "loading_percent"]
    tables = PhaseTables(
        terminals=rows([("node", "i4"), ("is_phase", "i4")], node, is_phase),
        buses=rows(
            [*_RANGE, ("a", "i4"), ("b", "i4"), ("c", "i4"), ("weight", "f8"), ("lowest", "f8"), ("highest", "f8")],
            *(terminal_start[:-1], terminal_start[1:], *abc.T, 1 / np.where(phase_count, phase_count, np.nan)),
            *(buffers.vm_min_pu[:bus_count], buffers.vm_max_pu[:bus_count]),
        ),
        conductors=rows(
            [*_RANGE, ("node", "u4"), ("is_loss", "u4"), ("rating2", "f8"), ("driven", "c16")],
            *(entry_start[:-1], entry_start[1:], np.where(at < 0, ground, at), primitives.is_loss[owner]),
            *(primitives.rating**2, driven),
        ),
        entries=rows([("node", "u4"), ("position", "u4")], at[column[entry]], entry),
        branches=rows(
            [*_RANGE, ("is_rated", "u8")],
            *(member_start[:-1], member_start[1:], np.append(buffers.rated, False)),
        ),
        resistive=resistive,
        probes=listed([("row", "i8"), ("kind", "i8"), *_RANGE, ("turn", "c16")], probes),
        members=np.array(members, np.uint32),
        sources=len(sources),
        loading_probes=listed([("row", "i8"), ("branch", "i8")], loadings),
        unbalance_row=buffers.unbalance_row,
        node_vm_pu=np.zeros((0, 1)) if buffers.node_vm_pu is None else buffers.node_vm_pu,
        unbalance_percent=np.zeros((0, 1)) if buffers.unbalance_percent is None else buffers.unbalance_percent,
    )
    for table in (tables.terminals, tables.buses, tables.conductors, tables.entries, tables.resistive):
        fixed(table)
    return tables, np.array(read, np.int64)


def _resistive_terms(primitives: Primitives, y: Complexes, node: Ints, lines: Ints) -> tuple[Any, Ints]:
    """The loss of lines as terms g Re(a conj(b)), where a and b are voltage drops along two of a line's conductors.

    That takes a quarter of the work of their currents. It also returns the lines that have such terms: one with a
    conductance to ground has none.
    """
    parts, found, counts = [np.zeros((5, 0))], [lines[:0]], np.diff(primitives.start)[lines]
    for count in np.unique(counts[counts % 2 == 0]).tolist():
        own, half = lines[counts == count], count // 2
        matrix = y[primitives.y_start[own, None] + np.arange(count**2)].reshape(-1, count, count)
        lossy = (matrix + matrix.conj().swapaxes(1, 2)) / 2
        g = -lossy[:, :half, half:].real
        rest = abs(lossy - np.block([[g, -g], [-g, g]])).max(axis=(1, 2))
        fits = rest <= _ROUNDING * abs(matrix).max(axis=(1, 2))
        one, other = np.triu_indices(half)
        ends = (node[primitives.start[own[fits], None] + at] for at in (one, one + half, other, other + half))
        parts.append(np.array([*ends, g[fits][:, one, other] * np.where(one == other, 1, 2)]).reshape(5, -1))
        found.append(own[fits])
    kinds = [*((name, "u4") for name in ("start", "end", "other_start", "other_end")), ("g", "f8")]
    return rows(kinds, *np.concatenate(parts, axis=1)), np.concatenate(found)


@compiled
def add_exchange(trace: Floats, island: int, column: int, power_kva: Lanes, v: Storage) -> None:
    row = EXCHANGE + 2 * island
    store(trace, row, column, load(trace, row, column, v) + power_kva.real)
    store(trace, row + 1, column, load(trace, row + 1, column, v) + power_kva.imag)


@compiled
def measure_phase_outcome(
    tables: PhaseTables, v: Storage, y: Complexes, trace: Floats, column: int, nan_mask: Lanes
) -> None:
    """Add the import at the sources' terminals to the grid's exchange, and write the probes."""
    power, members = spread(0j, v), tables.members
    for index in range(tables.sources):
        conductor = tables.conductors[members[index]]
        power = power - times_conjugate(get(v, conductor.node), current_into(conductor, tables.entries, y, v))
    add_exchange(trace, 0, column, power * BASE_KW, v)
    for probe in tables.probes:
        total = join(nan_mask, nan_mask)
        for index in range(probe.first, probe.end):
            if probe.kind == _MEAN:
                total = total + root(square(get(v, members[index]))) * (1.0 / (probe.end - probe.first))
            elif probe.kind == _VOLTAGE:
                total = get(v, members[index])
            elif probe.kind != _UNBALANCE:
                conductor = tables.conductors[members[index]]
                i = current_into(conductor, tables.entries, y, v)
                if probe.kind == _LARGEST:
                    total = join(larger(total.real, root(square(i))) + nan_mask, nan_mask)
                else:
                    total = total + (i if probe.kind == _CURRENT else times_conjugate(get(v, conductor.node), i))
        value = (total * probe.turn).real
        if probe.kind <= _UNBALANCE and probe.first == probe.end:
            value = spread(math.nan, v)
        elif probe.kind == _UNBALANCE:
            value = _unbalance(v, members[probe.first], members[probe.first + 1], members[probe.first + 2])
        store(trace, probe.row, column, value)


@compiled
def current_into(conductor: Any, entries: Any, y: Complexes, v: Storage) -> Lanes:
    current = spread(conductor.driven, v)
    for index in range(conductor.first, conductor.end):
        entry = entries[index]
        current = plus_product(current, get(v, entry.node), y[entry.position])
    return current


@compiled
def _unbalance(v: Storage, a: int, b: int, c: int) -> Lanes:
    """Negative over positive sequence, in percent. The positive one is the larger, however the phases are numbered."""
    v_b, v_c = get(v, b), get(v, c)
    even, odd = get(v, a) - (v_b + v_c) * 0.5, (v_b - v_c) * _SINE_120
    one = square(join(even.real - odd.imag, even.imag + odd.real))
    other = square(join(even.real + odd.imag, even.imag - odd.real))
    return root(pick(one, other, one, other) / larger(one, other)) * 100.0


@compiled
def measure_phases(
    tables: PhaseTables, v: Storage, y: Complexes, trace: Floats, vm_pu: Floats, loading_percent: Floats, column: int
) -> None:
    """Write the results that need every bus and branch."""
    nan_mask = pick(0.0, load(trace, STATUS, column, v), math.nan, 0.0)
    _measure_terminals(tables, v, vm_pu, trace, column, nan_mask)
    _measure_primitives(tables, v, y, loading_percent, trace, column, nan_mask)


@compiled
def _measure_terminals(
    tables: PhaseTables, v: Storage, vm_pu: Floats, trace: Floats, column: int, nan_mask: Lanes
) -> None:
    """Write the voltages, the unbalance and their extremes. Neutrals count in no mean and no extreme."""
    lowest, highest, excess = spread(math.inf, v), spread(0.0, v), nan_mask
    unknown, most_unbalance = spread(math.nan, v), nan_mask
    for position in range(len(tables.buses)):
        bus, total = tables.buses[position], nan_mask
        for index in range(bus.first, bus.end):
            terminal = tables.terminals[index]
            vm = root(square(get(v, terminal.node))) if terminal.node >= 0 else unknown
            if terminal.is_phase:
                total, lowest, highest = total + vm, pick(vm, lowest, vm, lowest), larger(highest, vm)
                excess = larger(excess, larger(bus.lowest - vm, vm - bus.highest))
            if len(tables.node_vm_pu):
                store(tables.node_vm_pu, index, column, vm)
        if len(vm_pu):
            store(vm_pu, position, column, total * bus.weight)
        unbalance = _unbalance(v, bus.a, bus.b, bus.c) if bus.a >= 0 else unknown
        most_unbalance = larger(most_unbalance, unbalance)
        if len(tables.unbalance_percent):
            store(tables.unbalance_percent, position, column, unbalance)
    store(trace, VM_MIN, column, pick(0.0, highest, lowest, math.nan))
    store(trace, VM_MAX, column, pick(0.0, highest, highest, math.nan))
    store(trace, VOLTAGE_EXCESS, column, excess)
    if tables.unbalance_row >= 0:
        store(trace, tables.unbalance_row, column, most_unbalance)


@compiled
def _measure_primitives(
    tables: PhaseTables, v: Storage, y: Complexes, loading_percent: Floats, trace: Floats, column: int, nan_mask: Lanes
) -> None:
    """Write the losses, and each branch's loading in its worst conductor."""
    loss, consumed, highest = nan_mask, nan_mask, spread(-1.0, v)
    for term in tables.resistive:
        drop, other = get(v, term.start) - get(v, term.end), get(v, term.other_start) - get(v, term.other_end)
        loss = loss + times_conjugate(drop, other).real * term.g
    for position in range(len(tables.branches)):
        branch, worst = tables.branches[position], nan_mask
        for index in range(branch.first, branch.end):
            conductor = tables.conductors[tables.members[index]]
            current = current_into(conductor, tables.entries, y, v)
            power = times_conjugate(get(v, conductor.node), current).real
            if conductor.is_loss:
                loss = loss + power
            else:
                consumed = consumed + power
            worst = larger(worst, square(current) * conductor.rating2)
        if branch.is_rated:
            loading = root(worst) if branch.end > branch.first else spread(math.nan, v)
            highest = larger(highest, loading)
            store(loading_percent, position, column, loading)
    store(trace, LOSS, column, loss * BASE_KW)
    store(trace, SHUNT, column, consumed * BASE_KW)
    store(trace, LOADING_MAX, column, pick(highest, 0.0, math.nan, highest))
    for probe in tables.loading_probes:
        store(trace, probe.row, column, load(loading_percent, probe.branch, column, v))
