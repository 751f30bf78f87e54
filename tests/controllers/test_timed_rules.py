import pytest
from builders import FEEDER, battery, run

import cosim

BESS = {"bess": battery(power_kw=10, energy_kwh=1000)}


def test_time_of_use_follows_the_local_clock():
    rule = {"type": "time_of_use", "target": "bess", "charge": {"hours": "23-2"}, "discharge_kw": 4}
    rule["discharge"] = {"hours": "18:00-19:30"}
    results = run(24, timezone="Asia/Tokyo", components=BESS, controllers={"rule": rule})
    assert results["bess.p_kw"].tolist() == [10, 10, *[0] * 16, -4, -2, 0, 0, 0, 10]


def test_time_of_use_refuses_windows_that_overlap():
    rule = {"type": "time_of_use", "target": "bess", "charge": {"hours": "23-8"}, "discharge": {"hours": "7-9"}}
    with pytest.raises(cosim.InputError, match="overlap"):
        run(components=BESS, controllers={"rule": rule})


def test_the_demand_threshold_watches_the_whole_systems_load():
    results = run(
        3,
        values={"demand": [0.5, 0.52, 0.6]},  # with the plant: 2157.5, 2231.8 and 2529 kW
        network=FEEDER | {"load_profile": "demand"},
        components={"bess": BESS["bess"] | {"bus": 17}, "plant": {"type": "load", "bus": 3, "p_kw": 300}},
        controllers={"rule": {"type": "demand_threshold", "target": "bess", "threshold_mw": 2.2}},
    )
    assert results["bess.p_kw"].tolist() == [10, -10, -10]
