"""The network's own loads and generators, driven by a table or by SimBench's profiles."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from builders import run
from networks import empty_net

import cosim

SIMBENCH = "1-LV-rural1--2-sw"


def feeder():
    """Indices have gaps, one load is scaled, one is out of service, and a load and a generator share a name."""
    net = empty_net()
    buses = pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines(net, buses[:2], buses[1:], 4.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, buses[1], 0.4, 0.1, name="Dairy", index=3)
    pp.create_load(net, buses[2], 0.4, 0.2, name="Farm", index=7, scaling=0.5)
    pp.create_load(net, buses[2], 0.9, name="Closed mill", index=8, in_service=False)
    pp.create_sgen(net, buses[2], 0.3, 0.06, name="Farm", index=7)
    pp.create_storage(net, buses[1], 0.05, 1.0, name="Store")
    return net


def run_with_table(columns, unit=None, **network):
    table = pd.DataFrame(columns, pd.date_range("2023-01-02", periods=2, freq="h", tz="UTC"), dtype=float)
    series = {"table": {"data": table, "unit": unit}}
    return run(2, network={"net": feeder(), "profiles": "table", **network}, series=series)


def assert_as_runpp(results, powers_kva):
    """`powers_kva` has the power in each step of the elements that differ from the network's own."""
    for step in range(2):
        net = feeder()
        for (kind, index), powers in powers_kva.items():
            net[kind].loc[index, ["p_mw", "q_mvar", "scaling"]] = powers[step].real / 1e3, powers[step].imag / 1e3, 1
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        assert results["bus.vm_pu"].iloc[step].to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
        assert results["grid.import_kw"].iloc[step] == pytest.approx(1e3 * net.res_ext_grid.p_mw[0], abs=1e-3)
        assert results["grid.import_kvar"].iloc[step] == pytest.approx(1e3 * net.res_ext_grid.q_mvar[0], abs=1e-3)


@pytest.mark.parametrize(
    ("columns", "unit"),
    [
        ({"load.3": [800, 40]}, "kW"),
        ({3: [0.8, 0.04]}, "MW"),
        ({" DAIRY ": [800, 40]}, "kWh"),
        ({"load.3.p_mw": [0.8, 0.04]}, None),
        ({"Dairy": [2, 0.1]}, "pu"),
    ],
)
def test_a_column_drives_its_load_at_the_networks_power_factor(columns, unit):
    assert_as_runpp(run_with_table(columns, unit), {("load", 3): [800 + 200j, 40 + 10j]})


def test_a_power_replaces_an_elements_scaling_and_a_factor_multiplies_it():
    assert_as_runpp(run_with_table({"load.7": [600, 100]}, "kW"), {("load", 7): [600 + 300j, 100 + 50j]})
    assert_as_runpp(run_with_table({"load.7": [3, 0.5]}, "pu"), {("load", 7): [600 + 300j, 100 + 50j]})


def test_columns_have_pandapowers_signs_and_reactive_power_may_come_first():
    columns = {
        "load.3.q_kvar": [-30, 70],
        "load.3.p_kw": [100, 200],
        "sgen.7.p_kw": [500, 0],
        "sgen.7.q_mvar": [0.02, -0.09],
        "load.7.q_kvar": [5, 15],
        "storage.0.p_kw": [80, -60],
    }
    expected = {
        ("load", 3): [100 - 30j, 200 + 70j],
        ("load", 7): [200 + 5j, 200 + 15j],
        ("sgen", 7): [500 + 20j, -90j],
        ("storage", 0): [80, -60],
    }
    results = run_with_table(columns)
    assert_as_runpp(results, expected)
    assert results.summary["generation_kwh"] == pytest.approx(500)


def test_the_networks_profiles_and_scale_multiply_a_table_and_leave_storage_alone():
    columns = {"load.3": [800, 40], "sgen.7": [100, 200]}
    results = run_with_table(columns, "kW", load_profile=0.5, load_scale=3, generation_profile=2)
    expected = {
        ("load", 3): [1200 + 300j, 60 + 15j],
        ("load", 7): [300 + 150j] * 2,
        ("sgen", 7): [200 + 40j, 400 + 80j],
    }
    assert_as_runpp(results, expected)


@pytest.mark.parametrize(
    ("columns", "unit", "message"),
    [
        (["Diary"], "kW", "Did you mean 'dairy'"),
        (["Closed mill"], "kW", "names no load or generator in service"),
        (["Farm"], "kW", "could mean several elements"),
        (["Dairy", "load.3"], "kW", "are for one element"),
        (["Dairy"], None, "has no unit of power"),
        (["Dairy"], "kvar", "has no unit of power"),
    ],
)
def test_a_column_that_is_not_clear_is_refused(columns, unit, message):
    with pytest.raises(cosim.InputError, match=f"network.profiles: .*{message}"):
        run_with_table({column: [1, 2] for column in columns}, unit)


@pytest.mark.slow
def test_a_simbench_grid_follows_simbenchs_own_absolute_values_across_a_clock_change():
    net = simbench.get_simbench_net(SIMBENCH)
    net.trafo["tap_changer_type"] = "Ratio"  # or pandapower would ignore its tap, which is off neutral
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    first = 96 * (31 + 29 + 26)  # 27 March, when the clocks went forward
    results = run(24, "15min", "2016-03-27", "Europe/Berlin", network={"simbench": SIMBENCH})

    generation_kw = 1e3 * absolute["sgen", "p_mw"].sum(axis=1).to_numpy()[first : first + 96]
    assert results["network.own_generation_kw"].to_numpy() == pytest.approx(generation_kw)
    for step in (0, int(np.argmax(generation_kw)), 76):
        for (kind, column), values in absolute.items():
            if len(values.columns):
                net[kind][column] = values.iloc[first + step]
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        assert results["bus.vm_pu"].iloc[step].to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
        assert results["grid.import_kvar"].iloc[step] == pytest.approx(1e3 * net.res_ext_grid.q_mvar.sum(), abs=1e-3)
