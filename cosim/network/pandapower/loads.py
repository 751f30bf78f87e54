"""The legs of a net's loads and generators: their phases, their connection, and how they depend on the voltage."""

from collections.abc import Iterator

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.errors import InputError, InputIssue
from cosim.network.model import Injections, Net, listed
from cosim.network.multiphase import CONSTANT_POWER, GROUND, ZIP, Leg, Legs
from cosim.network.pandapower.tables import numbers, power_flow_options


def balanced_legs(net: Net, injections: Injections) -> Legs | None:
    """One leg for each load that depends on the voltage. None if there is no such load."""
    shares, power_kva = _zip_shares(net, injections), injections.p_kw + 1j * injections.q_kvar
    legs = [
        Leg(row, injections.bus[row], nominal_kva=power_kva[row], model=ZIP, coefficients=tuple(shares[row]))
        for row in np.flatnonzero(_depends(shares)).tolist()
    ]
    return Legs.of(legs) if legs else None


def phase_legs(net: Net, injections: Injections) -> Legs:
    """One leg for each phase that has power. As in `runpp_3ph`, a delta's a, b and c stand for ab, bc and ca."""
    shares, power_kva = _zip_shares(net, injections), injections.p_kw + 1j * injections.q_kvar
    models, legs = np.where(_depends(shares), ZIP, CONSTANT_POWER), []
    split, is_delta = np.full((len(shares), 3), 1 / 3, complex), np.zeros(len(shares), bool)
    for kind in np.unique(injections.kind).tolist():
        rows = injections.kind == kind
        table = net[kind].loc[injections.id[rows]]
        if "type" in table:
            is_delta[rows] = table["type"].astype(str).str.lower().isin(["delta"])
        if kind.startswith("asymmetric"):
            phases = [numbers(table, f"p_{phase}_mw") + 1j * numbers(table, f"q_{phase}_mvar") for phase in "abc"]
            split[rows] = _split(kind, injections.id[rows], np.column_stack(phases))
    for row, phase in np.argwhere(split).tolist():
        first, share = 3 * injections.bus[row], split[row, phase]
        end, base_pu = (first + (phase + 1) % 3, np.sqrt(3)) if is_delta[row] else (GROUND, 1.0)
        leg = Leg(row, first + phase, end, share, share * power_kva[row], models[row], base_pu)
        legs.append(leg._replace(coefficients=tuple(shares[row])))
    return Legs.of(legs)


def notes(net: Net, injections: Injections, node_of_bus: Ints) -> Iterator[str]:
    """Say where `runpp` gives another answer. It applies the loads' mean shares to the net power of their bus."""
    shares, node = _zip_shares(net, injections), node_of_bus[injections.bus]
    counts = (injections.kind != "gen") & (node >= 0)
    distinct = np.unique(np.column_stack([node, shares])[counts], axis=0)[:, 0]
    is_mixed = np.isin(node, distinct[1:][np.diff(distinct) == 0])
    if len(ids := injections.id[is_mixed & _depends(shares)]):
        yield (
            f"{listed('load', ids)}: each depends on the voltage by its own shares. pandapower's runpp gives another "
            "answer here, as it applies the mean of the loads' shares to all power at their bus, generation included."
        )


def _split(kind: str, ids: Ints, power: Complexes) -> Complexes:
    """[element, phase] its share of the element's complex power. One that has no power gets equal shares."""
    total, size = power.sum(axis=1, keepdims=True), abs(power).sum(axis=1, keepdims=True)
    if (cancels := abs(total) < 1e-6 * size).any():
        problem = f"{listed(kind, ids[cancels[:, 0]])}: the powers of its phases add up to zero"
        raise InputError(InputIssue(problem, "Give each phase an element of its own"))
    return np.asarray(np.divide(power, total, out=np.full(power.shape, 1 / 3, complex), where=size > 0))


def _zip_shares(net: Net, injections: Injections) -> Floats:
    """[injection, 6] the shares of constant impedance, current and power in its P, then those in its Q."""
    shares, is_load = np.zeros((len(injections.id), 2, 3)), injections.kind == "load"
    if power_flow_options(net).get("voltage_depend_loads", True):
        table = net.load.loc[injections.id[is_load]]
        for side, power in enumerate("pq"):
            for place, kind in enumerate("zi"):
                # Early releases of pandapower 3 have one pair of columns for P and Q together.
                column = own if (own := f"const_{kind}_{power}_percent") in table else f"const_{kind}_percent"
                shares[is_load, side, place] = (
                    np.nan_to_num(numbers(table, column), posinf=np.inf, neginf=-np.inf) / 100
                )
    shares[:, :, 2] = 1 - shares.sum(axis=2)
    if len(ids := injections.id[~((shares[:, :, 2] > -1e-9) & np.isfinite(shares[:, :, 2])).all(axis=1)]):
        problem = f"{listed('load', ids)}: its shares of constant impedance and current must add up to at most 100%"
        raise InputError(InputIssue(problem, "Correct its const_z and const_i columns"))
    return shares.reshape(-1, 6)


def _depends(shares: Floats) -> Bools:
    return np.asarray(shares[:, [0, 1, 3, 4]].any(axis=1))
