"""A feeder's meter, shared among the network's own loads."""

import pandapower as pp
import pytest
from builders import run
from networks import empty_net

import cosim
from cosim.simulation.checking import check

METER = {"meter": {"values": [0.3, 1.2], "unit": "MW"}}


def feeder(dairy_mw=0.4, farm_mw=0.2, solar_mw=0.0):
    net = empty_net()
    buses = pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines(net, buses[:2], buses[1:], 4.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, buses[1], dairy_mw, dairy_mw / 4)
    pp.create_load(net, buses[2], 2 * farm_mw, farm_mw, scaling=0.5)
    pp.create_sgen(net, buses[2], solar_mw)
    return net


def test_the_loads_share_it_by_their_own_powers_and_keep_their_power_factors():
    results = run(2, network={"net": feeder(solar_mw=0.1), "load_kw": "meter"}, series=METER)
    assert results["network.own_load_kw"].tolist() == pytest.approx([300, 1200])
    for step, net in enumerate([feeder(0.2, 0.1, 0.1), feeder(0.8, 0.4, 0.1)]):
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        assert results["bus.vm_pu"].iloc[step].to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)


@pytest.mark.parametrize("keys", [{"load_mw": 0.9}, {"load_kw": 600, "load_scale": 1.5}])
def test_it_may_be_in_megawatts_and_may_grow(keys):
    assert run(2, network={"net": feeder(), **keys}).summary["demand_kwh"] == pytest.approx(1800)


@pytest.mark.parametrize(
    ("sizes", "keys", "message"),
    [
        ((), {"load_kw": "meter", "load_profile": 0.5}, "both set"),
        ((0.0, 0.0), {"load_kw": "meter"}, "draw nothing"),
        ((), {"load_profile": "meter"}, "network.load_kw"),
    ],
)
def test_a_meter_that_cannot_be_shared_is_refused(sizes, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        run(2, network={"net": feeder(*sizes), **keys}, series=METER)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"load_kw": "meter"}, "100 kW day and night"),
        ({"load_profile": "shape"}, "100 kW day and night"),
        ({"load_kw": "shape", "generation_profile": 0}, "only about 1 kW"),
        ({"load_kw": "meter", "generation_profile": 1}, None),
        ({"load_profile": 0.5}, None),
    ],
)
def test_likely_mistakes_are_warned_of(keys, warning):
    series = {**METER, "shape": {"builtin": "ieee-rts"}}
    scenario = {
        "time": {"start": "2023-01-02", "duration": "2h"},
        "network": {"net": feeder(solar_mw=0.1), **keys},
        "series": {name: entry for name, entry in series.items() if name in keys.values()},
    }
    findings = check(scenario)
    assert not findings.faults
    assert [warning in str(note) for note in findings.warnings] == ([True] if warning else [])
