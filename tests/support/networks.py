"""pandapower nets for tests. Each builder returns a fresh net that the caller may change."""

import copy
import functools
import warnings
from unittest import mock

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd


def copied(build):
    """Build once: pandapower takes up to a second to make a net, and a millisecond to copy one."""

    @functools.cache
    def once(*arguments):
        # Some of pandapower's builders end with a power flow, for which numba would compile for seconds.
        with mock.patch("pandapower.auxiliary._check_if_numba_is_installed", return_value=False):
            return build(*arguments)

    return functools.wraps(build)(lambda *arguments: copy.deepcopy(once(*arguments)))


empty_net = copied(pp.create_empty_network)
case33bw = copied(pn.case33bw)
multivoltage = copied(pn.example_multivoltage)


def case33bw_meshed():
    net = case33bw()
    net.line["in_service"] = True
    return net


CASES = {
    "case33bw": case33bw,
    "case33bw_meshed": case33bw_meshed,
    "cigre_mv": copied(lambda: pn.create_cigre_network_mv(with_der="all")),
    "cigre_lv": copied(pn.create_cigre_network_lv),
    "mv_oberrhein": copied(pn.mv_oberrhein),
    "case14": copied(pn.case14),
    "case30": copied(pn.case30),
    "multivoltage": multivoltage,
}


def runpp(net):
    """Solve in place, to more digits than the default, and return the net."""
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-9 / net.sn_mva, max_iteration=30)
    return net


def bus_injections(network):
    """The kW and kvar that a cosim network's own injections draw at each bus position."""
    injections, count = network.injections, len(network.buses.id)
    return np.bincount(injections.bus, injections.p_kw, count), np.bincount(injections.bus, injections.q_kvar, count)


@copied
def feeder():
    """Grid - bus 0 (20 kV) - trafo 0 - bus 1 - line 0 - bus 2 - line 1 - bus 3, with 50 kW at buses 2 and 3."""
    net = empty_net()
    pp.create_buses(net, 4, vn_kv=[20, 0.4, 0.4, 0.4], name=["grid", "station", "middle", "end"])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 3], 0.1, "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3], p_mw=0.05, q_mvar=0.01)
    return net


@copied
def random_net(seed):
    """A 110/20/10/0.4 kV net with one of everything, in tables that are shuffled and have gaps in their indices."""
    rng = np.random.default_rng(seed)
    net = empty_net()
    net.sn_mva, net.f_hz = float(rng.choice([0.1, 1, 100])), float(rng.choice([50, 60]))
    ids = [int(one) for one in rng.choice(500, 22, replace=False)]
    hv, far_hv, tertiary, lv, fused, coupled, dark, lost, cut_off, spare = ids[:10]
    mv = ids[10:]
    kv = {hv: 110, far_hv: 110, tertiary: 10, lv: 0.4}
    pp.create_buses(net, len(ids), [kv.get(bus, 20) for bus in ids], index=ids, in_service=[b != dark for b in ids])

    _add_sources(net, rng, hv, far_hv, mv)
    _add_transformers(net, rng, hv, far_hv, tertiary, lv, mv)
    tree = [(mv[rng.integers(max(0, k - 3), k)], mv[k]) for k in range(1, len(mv))]
    ties = [tuple(rng.choice(mv, 2, replace=False)) for _ in range(4)]
    _add_lines(net, rng, [*ties, *tree, (mv[4], dark), (lost, cut_off), (fused, mv[9])])
    net.line.loc[0, "in_service"] = False
    pp.create_switch(net, ties[1][rng.integers(2)], 1, "l", closed=False)
    pp.create_switches(net, ties[2], [2, 2], "l", closed=bool(rng.integers(2)))
    pp.create_switch(net, mv[2], fused, "b")
    pp.create_switch(net, mv[3], coupled, "b", z_ohm=rng.uniform(0.05, 0.5), in_ka=0.4)
    pp.create_switch(net, mv[5], lost, "b", closed=False)
    pp.create_impedance(net, mv[6], spare, 0.02, 0.03, 10, rtf_pu=0.021, xtf_pu=0.032, gf_pu=1e-4, bt_pu=2e-3)
    _add_consumers(net, rng, [*mv, tertiary, fused, coupled, dark, lost, spare, hv], lv)
    _shuffle(net, rng)
    return net


def _add_sources(net, rng, hv, far_hv, mv):
    pp.create_ext_grid(net, hv, vm_pu=rng.uniform(1, 1.03), va_degree=rng.uniform(-1, 1))
    pp.create_ext_grid(net, mv[7], in_service=False, va_degree=-150)
    if rng.integers(2):
        pp.create_gen(net, far_hv, p_mw=3, vm_pu=1.01, slack=True)
    else:
        pp.create_ext_grid(net, far_hv, vm_pu=1.01, va_degree=0.5)
    pp.create_gens(net, [mv[8], mv[8], mv[10]], 0.5, vm_pu=1.005, scaling=0.8, in_service=[True, True, False])


def _add_transformers(net, rng, hv, far_hv, tertiary, lv, mv):
    def tap(sides):
        steps = {"tap_neutral": 1, "tap_min": -4, "tap_max": 5, "tap_step_percent": 1.25, "tap_changer_type": "Ratio"}
        return steps | {"tap_side": str(rng.choice(sides)), "tap_pos": int(rng.integers(-1, 4))}

    two, three = pp.create_transformer_from_parameters, pp.create_transformer3w_from_parameters
    two(net, hv, mv[0], 25, 110, 20.5, 0.3, 12, 14, 0.1, 150, tap_step_degree=20, parallel=2, **tap(["hv", "lv"]))
    two(net, mv[11], lv, 0.4, 20, 0.41, 1.2, 4, 0.9, 0.3, 150, df=0.9, **tap(["hv", "lv"]))
    idle = two(net, hv, mv[1], 25, 110, 20, 0.3, 12, 14, 0.1, 150)
    pp.create_switch(net, mv[1], idle, "t", closed=False)
    windings = (110, 20, 10, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1, 150, 150)
    at_star = {"tap_at_star_point": bool(rng.integers(2)), "tap_step_degree": 0}
    three(net, far_hv, mv[1], tertiary, *windings, **at_star, **tap(["hv", "mv", "lv"]))
    second = three(net, hv, mv[0], tertiary, *windings)
    pp.create_switch(net, [hv, mv[0], tertiary][rng.integers(3)], second, "t3", closed=False)


def _add_lines(net, rng, ends):
    def spread(low, high):
        return rng.uniform(low, high, len(ends))

    starts, stops = zip(*ends, strict=True)
    per_km = spread(0.1, 0.4), spread(0.1, 0.4), spread(10, 300)
    extras = {"g_us_per_km": spread(0, 2), "df": spread(0.7, 1), "parallel": rng.integers(1, 3, len(ends))}
    pp.create_lines_from_parameters(net, starts, stops, spread(0.5, 3), *per_km, spread(0.2, 0.5), **extras)


def _add_consumers(net, rng, buses, lv):
    def anywhere():
        return int(rng.choice(buses))

    count = len(buses)
    powers = rng.uniform(0, 0.6, count), rng.uniform(-0.05, 0.2, count)
    pp.create_loads(net, buses, *powers, scaling=rng.uniform(0.5, 1.2, count), in_service=rng.random(count) > 0.1)
    pp.create_load(net, lv, 0.2, 0.05)
    pp.create_sgen(net, anywhere(), 0.7, -0.1, scaling=0.9)
    pp.create_storage(net, anywhere(), rng.uniform(-0.3, 0.3), 1, q_mvar=0.02, scaling=0.5)
    pp.create_motor(net, anywhere(), 0.2, 0.85, efficiency_percent=93, loading_percent=80, scaling=1.1)
    pp.create_ward(net, anywhere(), 0.1, 0.02, 0.05, 0.03)
    pp.create_shunt(net, buses[3], -0.2, p_mw=0.003, vn_kv=21, step=2, max_step=4)
    pp.create_asymmetric_load(net, anywhere(), 0.01, 0.02, 0.04, 0.01, 0, 0.005, scaling=0.7)
    pp.create_asymmetric_sgen(net, anywhere(), 0.03, 0.02, 0, 0.01, 0, 0, scaling=0.6)


def _shuffle(net, rng):
    for kind, letter in (("line", "l"), ("trafo", "t"), ("trafo3w", "t3"), ("switch", ""), ("load", ""), ("gen", "")):
        new_id = pd.Series(rng.choice(200, len(net[kind]), replace=False), index=net[kind].index)
        net[kind] = net[kind].set_axis(new_id.to_numpy()).sample(frac=1, random_state=rng)
        switched = net.switch.et == letter
        net.switch.loc[switched, "element"] = new_id[net.switch.element[switched]].to_numpy().astype(np.int32)
    net.bus = net.bus.sample(frac=1, random_state=rng)


@copied
def unbalanced_net(groups=("YNyn", "Dyn")):
    """Grid - 0 (110 kV) - trafo 4 - 1 - line 0 - 2 - trafo 7 - 3 (0.4 kV) - line 1 - 4 - line 2 - 5 - switch - 6.

    Line 3 closes a loop from bus 3 to bus 5, but is open there. It has each kind of load that `runpp_3ph` takes.
    """
    net = empty_net()
    pp.create_buses(net, 7, vn_kv=[110, 20, 20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02, 10, s_sc_max_mva=300, rx_max=0.2, x0x_max=2.5, r0x0_max=0.3)
    taps = {"tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    zero = {"vkr0_percent": 0.9, "mag0_percent": 2000, "mag0_rx": 0.1, "si0_hv_partial": 0.7}
    create = functools.partial(pp.create_transformer_from_parameters, net, **taps, **zero)
    create(0, 1, 10, 110, 20.5, 0.4, 11, 9, 0.2, 0, "lv", tap_pos=-1, vector_group=groups[0], vk0_percent=9, index=4)
    create(2, 3, 0.25, 20, 0.41, 1.2, 4, 0.6, 0.3, 150, "hv", tap_pos=1, vector_group=groups[1], vk0_percent=3, index=7)
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 150}
    pp.create_lines_from_parameters(net, [1, 3, 4, 3], [2, 4, 5, 5], [6, 0.2, 0.1, 0.3], 0.2, 0.08, 260, 0.27, **zero)
    pp.create_switch(net, 5, 3, "l", closed=False)
    pp.create_switch(net, 5, 6, "b")
    pp.create_load(net, 2, 1.5, 0.4, type="delta")
    pp.create_load(net, 4, 0.03, 0.01, scaling=0.8)
    pp.create_shunt(net, 2, -0.2, p_mw=0.002, step=1, max_step=3)
    pp.create_asymmetric_load(net, 2, 0.3, 0.1, 0, 0.1, 0, 0.05, type="delta")
    pp.create_asymmetric_load(net, 6, 0.02, 0.005, 0.01, 0.008, -0.002, 0, scaling=1.2)
    pp.create_asymmetric_sgen(net, 4, 0, 0.015, 0, 0, 0.002, 0)
    pp.create_asymmetric_sgen(net, 5, 0, 0, 0.01, type="delta")
    return net
