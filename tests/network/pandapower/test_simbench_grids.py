import copy
import datetime

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench

import cosim
from cosim.errors import InputError
from cosim.network.pandapower import simbench_grids
from cosim.network.sources import open_network

CODE = "1-LV-rural1--2-sw"


@pytest.mark.slow
def test_a_grid_comes_with_its_profiles_on_a_utc_clock():
    network = open_network(simbench=CODE)
    profiles, injections = network.profiles, network.injections
    assert profiles.start_s == datetime.datetime(2015, 12, 31, 23, tzinfo=datetime.UTC).timestamp()
    assert (profiles.step_s, profiles.shapes.shape[1]) == (900, 366 * 96)
    summer_noon_s = datetime.datetime(2016, 7, 1, 10, tzinfo=datetime.UTC).timestamp()
    shapes = profiles.shapes[:, int(summer_noon_s - profiles.start_s) // 900]

    folder = simbench.complete_data_path(scenario=2)
    for kind, file, p_column, ending in (("load", "Load", "pLoad", "_pload"), ("sgen", "RES", "pRES", "")):
        rows = np.flatnonzero(injections.kind == kind)
        elements = pd.read_csv(f"{folder}/{file}.csv", sep=";", index_col="id").loc[injections.name[rows]]
        at_noon = published_row(f"{folder}/{file}Profile.csv", "01.07.2016 12:00")
        expected_kw = 1000 * elements[p_column].to_numpy() * at_noon[elements.profile + ending].to_numpy()
        assert abs(injections.p_kw[rows]) * shapes[profiles.p_shape[rows]] == pytest.approx(expected_kw)
        if kind == "load":
            assert shapes[profiles.q_shape[rows]] == pytest.approx(at_noon[elements.profile + "_qload"].to_numpy())
    assert set(injections.kind[profiles.p_shape >= 0]) == {"load", "sgen", "storage"}


def published_row(path, stamp):
    with open(path) as file:
        header, row = next(file), next(line for line in file if line.startswith(stamp))
    return pd.Series(row.strip().split(";")[1:], header.strip().split(";")[1:]).astype(float)


def test_an_unknown_code_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean '1-MV-rural--0-sw'"):
        open_network(simbench="1-MV-rural-0-sw")


NOON = {"start": "2016-07-01 12:00", "duration": "15min", "step": "15min", "timezone": "Europe/Berlin"}


def net_with_a_day_of_profiles():
    """As the simbench package gives it, but for the length of its profiles."""
    net, folder = copy.deepcopy(simbench_grids.build(CODE)), simbench.complete_data_path(scenario=2)
    for key, file in (("load", "Load"), ("renewables", "RES"), ("storage", "Storage")):
        net.profiles[key] = pd.read_csv(f"{folder}/{file}Profile.csv", sep=";", skiprows=range(1, 17469), nrows=96)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("form", ["set", "net", "json"])
def test_an_edited_grid_keeps_its_profiles_and_its_tap_acts(form, tmp_path):
    net, larger = net_with_a_day_of_profiles(), "0.4 MVA 20/0.4 kV Dyn5 ASEA"
    pp.change_std_type(net, 0, larger, "trafo")
    network = {"net": net}
    if form == "set":
        network = {"simbench": CODE, "set": {"trafo.0.std_type": larger}}
    if form == "json":
        pp.to_json(net, str(tmp_path / "net.json"))
        network = {"file": str(tmp_path / "net.json")}
    events = [{"at": "2016-07-01 12:15", "set": {"trafo.0.tap_pos": -2}}]
    results = cosim.run({"time": NOON | {"duration": "30min"}, "network": network, "events": events})

    assert net.trafo.tap_pos[0] == 1
    assert any("off neutral and acts" in note.text for note in results.notes)
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    noon = net.profiles["load"].time.tolist().index("01.07.2016 12:00")
    for step, tap in enumerate((1, -2)):
        for (kind, column), table in absolute.items():
            if len(net[kind]):
                net[kind][column] = table.iloc[noon + step]
        net.trafo["tap_changer_type"], net.trafo["tap_pos"] = "Ratio", tap
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        assert results.values("bus.vm_pu")[step] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_a_scenario_that_drives_the_loads_of_a_net_does_so_in_place_of_its_profiles():
    net = net_with_a_day_of_profiles()
    results = cosim.run({"time": NOON, "network": {"net": net, "load_profile": 0.5}})
    assert results.summary["demand_kwh"] == pytest.approx(0.5 * 1000 * net.load.p_mw.sum() / 4)
    assert any("the scenario drives them" in note.text for note in results.notes)


def test_a_profile_that_the_net_lacks_is_refused():
    net = net_with_a_day_of_profiles()
    net.load.loc[0, "profile"] = "H9"
    with pytest.raises(InputError, match="'H9_pload', which"):
        open_network(net=net)
