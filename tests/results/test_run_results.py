import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from builders import FEEDER, random_scenario, run, scenario
from networks import random_net

import cosim
from cosim.simulation import InnerSimulation
from cosim.timeline import Sample


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "year.h5"
    return cosim.run("feeder-year", path), path


def test_the_file_has_the_documented_layout(year):
    results, path = year
    with h5py.File(path) as file:
        assert (file.attrs["format"], file.attrs["format_version"], file.attrs["complete"]) == ("cosim-results", 1, 1)
        assert json.loads(file.attrs["scenario"])["network"]["case"] == "case33bw"
        assert set(json.loads(file.attrs["input_hashes"])) == {
            "network",
            "series.demand",
            "series.site",
            "series.evenings",
        }
        assert file["time"][:2].tolist() == [1672531200, 1672534800]
        assert file["network/bus/id"][:].tolist() == list(range(33))
        assert file["network/bus/vm_pu"].shape == (8760, 33)
        assert np.isnan(file["network/line/loading_percent"][:]).all()
        assert not file["network/status"][:].any()
        assert file["components/bess/p_kw"].attrs["units"] == "kW"
        assert file["network/loss_kw"][:].sum() == pytest.approx(file["summary"].attrs["loss_kwh"])
        assert set(np.unique(file["components/homes/rule"])) == {1, 2, 3, 4, 5, 6}
    assert list(path.parent.iterdir()) == [path]
    assert results.summary["steps"] == 8760


def test_xarray_reads_it_without_us(year):
    with xarray.open_datatree(year[1], engine="h5netcdf") as tree:
        assert tree["network/bus/vm_pu"].dims == ("time", "id")
        assert tree["components/bess/soc"].time[1] == np.datetime64("2023-01-01T01:00")


def test_a_file_holds_what_memory_does(tmp_path):
    one = scenario(3, timezone="Asia/Kolkata", network={"net": random_net(0)}, record=["*", "grid.import_limit_kw"])
    kept = cosim.run(one)
    kept.save(tmp_path / "saved.h5")
    for other in (
        cosim.run(one, tmp_path / "run.h5"),
        cosim.open_results(tmp_path / "saved.h5"),
        pickle.loads(pickle.dumps(kept)),
    ):
        assert list(other.summary.items()) == list(kept.summary.items())
        assert other.signals == kept.signals
        for name in kept.signals:
            assert other[name].equals(kept[name]), name
        pd.testing.assert_frame_equal(other.elements("trafo"), kept.elements("trafo"), check_like=True)
    assert kept["bus.vm_pu"].columns.tolist() == random_net(0).bus.index.tolist()
    assert str(kept.index.tz) == "Asia/Kolkata"


def test_the_summary_does_not_depend_on_what_is_recorded():
    whole = random_scenario(0, outages=True)
    everything = cosim.run(whole)
    few = cosim.run(whole.override({"record": ["bess.s*", "bus.17.vm_pu"]}))
    assert few.summary == everything.summary == cosim.run(whole.override({"record": []})).summary
    assert few.signals == ["bess.soc", "bess.stage", "bess.stored_kwh", "bus.17.vm_pu", "network.status"]
    assert few["bus.17.vm_pu"].equals(everything["bus.17.vm_pu"])
    with pytest.raises(KeyError, match=r"No signal 'bess\.p_kw' was recorded"):
        few["bess.p_kw"]


@pytest.mark.parametrize("name", ["bses.*", "network.los_kw", "trafo.loading_percent"])
def test_recording_what_does_not_exist_is_refused(name):
    with pytest.raises(cosim.InputError, match="record"):
        run(network=FEEDER, record=[name])


def test_a_failed_run_leaves_the_earlier_file(tmp_path):
    good = scenario(2, values={"demand": [1, 1]}, network=FEEDER | {"load_profile": "demand"})
    first = cosim.run(good, tmp_path / "out.h5")
    with pytest.raises(cosim.SimulationError):
        cosim.run(good.override({"series.demand.values": [1, 9]}), tmp_path / "out.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]
    assert first["network.loss_kw"].sum() == pytest.approx(2 * 202.677, abs=1e-3)

    cosim.run(good, tmp_path / "out.h5")
    with pytest.raises(cosim.InputError, match="replaced"):
        first["network.loss_kw"]


def test_a_sample_weights_totals_and_leaves_the_state_alone():
    whole = random_scenario(0)
    full = cosim.run(whole)
    sampled = InnerSimulation(whole, sample=Sample(np.arange(24), np.repeat([0.0, 3.0], 12))).run()
    assert sampled["bess.soc"].equals(full["bess.soc"].iloc[:24])
    assert sampled.summary["loss_kwh"] == pytest.approx(3 * full["network.loss_kw"].iloc[12:24].sum())
    assert sampled.summary["vm_min_pu"] == pytest.approx(full["network.vm_min_pu"].iloc[12:24].min())
    assert sampled.summary["hours"] == 36
