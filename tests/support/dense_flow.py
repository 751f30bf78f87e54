"""A slow, obvious power flow on a `Topology`, against which the arrays are tested."""

from types import SimpleNamespace

import numpy as np

from cosim.network.model import BASE_KW


def dense_matrix(topology):
    size = len(topology.start_v)
    y = np.zeros((size, size), dtype=complex)
    y[np.repeat(np.arange(size), np.diff(topology.y_start)), topology.y_node] = topology.y
    return y


def solve(network, topology, p_kw, q_kvar):
    """Newton's method in rectangular coordinates, with the fields of the reference's `Solution`."""
    y, size = dense_matrix(topology), len(topology.start_v)
    live = topology.node_of_bus >= 0
    draw = np.zeros(size, dtype=complex)
    np.add.at(draw, topology.node_of_bus[live], (p_kw + 1j * q_kvar)[live] / BASE_KW)
    v = np.exp(1j * np.angle(topology.start_v))  # only the angles: a flat start fails behind a phase shift
    v[topology.slack_node] = topology.slack_v
    free = np.setdiff1d(np.arange(size), topology.slack_node)
    unknowns, pv = np.concatenate([free, size + free]), topology.pv_node
    for _ in range(40):
        mismatch = v * np.conj(y @ v) + draw
        own, cross = np.diag(np.conj(y @ v)), v[:, None] * np.conj(y)
        slope = np.hstack([own + cross, 1j * (own - cross)])
        errors, jacobian = np.concatenate([mismatch.real, mismatch.imag]), np.vstack([slope.real, slope.imag])
        errors[size + pv], jacobian[size + pv] = abs(v[pv]) ** 2 - topology.pv_vm**2, 0
        jacobian[size + pv, pv], jacobian[size + pv, size + pv] = 2 * v[pv].real, 2 * v[pv].imag
        step = np.linalg.solve(jacobian[np.ix_(unknowns, unknowns)], -errors[unknowns])
        v[free] += step[: len(free)] + 1j * step[len(free) :]
        if np.all(abs(step) < 1e-11):
            return _results(network, topology, v, (v * np.conj(y @ v) + draw) * BASE_KW)
    raise AssertionError("the dense power flow did not converge")


def _results(network, topology, v, supply):
    ends = np.column_stack([v[topology.port_from], v[topology.port_to]])
    current = np.einsum("pij,pj->pi", topology.port_y.reshape(-1, 2, 2), ends)
    power = ends * np.conj(current) * BASE_KW
    loading = np.full(len(network.branches.id), np.nan)
    np.fmax.at(loading, topology.port_branch, (abs(current) * topology.port_rating).max(axis=1))
    flow = np.full(len(loading), complex(np.nan, np.nan))
    branches, first_ports = np.unique(topology.port_branch, return_index=True)
    flow[branches] = power[first_ports, 0]
    return SimpleNamespace(
        vm_pu=np.append(abs(v), np.nan)[topology.node_of_bus],
        va_degree=np.append(np.angle(v, deg=True), np.nan)[topology.node_of_bus],
        loading_percent=np.where(network.branches.rated, loading, np.nan),
        p_kw=flow.real,
        q_kvar=flow.imag,
        loss_kw=power.real.sum(),
        shunt_kw=topology.shunt_g @ abs(v) ** 2 * BASE_KW,
        slack_p_kw=np.bincount(topology.slack_island, supply[topology.slack_node].real),
        slack_q_kvar=np.bincount(topology.slack_island, supply[topology.slack_node].imag),
    )
