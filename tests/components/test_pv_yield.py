"""The yearly yield of a PV plant that is left at its defaults, and of one with a `loss_share`."""

import pickle

import numpy as np
import pytest

import cosim

# The `ac_annual` of NREL-PySAM 7.1.1's Pvwattsv8.default("PVWattsNone") on pvlib's two TMY3 files, with
# system_capacity 100, azimuth 180, use_wf_albedo 0, and array_type 0 for a rack or 1 for a roof.
PVWATTS_8 = [  # weather, mounting, tilt, DC/AC ratio, kWh
    ("tmy3-greensboro", "open_rack", 0, 1.2, 121_184),
    ("tmy3-greensboro", "open_rack", 20, 1.2, 135_554),
    ("tmy3-greensboro", "open_rack", 35, 1.6, 131_890),
    ("tmy3-greensboro", "open_rack", 60, 1.0, 120_987),
    ("tmy3-greensboro", "open_rack", 75, 1.2, 103_825),
    ("tmy3-greensboro", "roof", 10, 2.0, 119_338),
    ("tmy3-greensboro", "roof", 30, 1.2, 137_860),
    ("tmy3-greensboro", "roof", 60, 0.8, 125_176),
    ("tmy3-greensboro", "roof", 90, 1.2, 87_807),
    ("tmy3-sand-point", "open_rack", 0, 1.2, 66_467),
    ("tmy3-sand-point", "open_rack", 20, 1.2, 79_128),
    ("tmy3-sand-point", "open_rack", 35, 1.6, 79_962),
    ("tmy3-sand-point", "open_rack", 60, 1.0, 76_579),
    ("tmy3-sand-point", "open_rack", 75, 1.2, 69_118),
    ("tmy3-sand-point", "roof", 10, 2.0, 70_706),
    ("tmy3-sand-point", "roof", 30, 1.2, 83_089),
    ("tmy3-sand-point", "roof", 60, 0.8, 81_654),
    ("tmy3-sand-point", "roof", 90, 1.2, 65_461),
]


def plant(weather="tmy3-greensboro", step="1h", events=(), **keys):
    return cosim.load({
        "time": {"start": "2018-01-01", "duration": "365d", "step": step},
        "series": {"sky": {"builtin": weather}},
        "components": {"pv": {"type": "pv", "rated_kw": 100, "weather": "sky", "azimuth_deg": 180, **keys}},
        "events": list(events),
    })  # fmt: skip


def yield_kwh(scenario):
    return cosim.run(scenario).summary["generation_kwh"]


@pytest.mark.parametrize(("weather", "mounting", "tilt_deg", "dc_ac_ratio", "expected_kwh"), PVWATTS_8)
def test_the_default_yield_is_that_of_pvwatts(weather, mounting, tilt_deg, dc_ac_ratio, expected_kwh):
    scenario = plant(weather, mounting=mounting, tilt_deg=tilt_deg, rated_kva=100 / dc_ac_ratio)
    assert yield_kwh(scenario) == pytest.approx(expected_kwh, rel=0.02)


@pytest.mark.parametrize(
    ("array_type", "keys"),
    [
        (2, {"tracking": "single_axis"}),
        (2, {"tracking": "single_axis", "tilt_deg": 20, "max_rotation_deg": 60}),
        (3, {"tracking": "single_axis", "backtracking": True}),
        (4, {"tracking": "dual_axis"}),
    ],
)
def test_a_tracker_gives_what_pvwatts_gives(array_type, keys):
    import pvlib
    from PySAM import Pvwattsv8

    sam = Pvwattsv8.default("PVWattsNone")
    given = {"solar_resource_file": f"{pvlib.__path__[0]}/data/723170TYA.CSV", "use_wf_albedo": 0, "dc_ac_ratio": 1.3}
    given |= {"system_capacity": 100, "array_type": array_type, "azimuth": 180, "tilt": keys.get("tilt_deg", 0)}
    for key, value in (given | {"rotlim": keys.get("max_rotation_deg", 45)}).items():
        sam.value(key, value)
    sam.execute()
    changes = {f"components.pv.{key}": value for key, value in (keys | {"dc_ac_ratio": 1.3}).items()}
    kw = cosim.run(plant().override(changes | {"components.pv.azimuth_deg": None})).values("pv.generation_kw")
    assert (kw.sum(), kw.max()) == pytest.approx((sam.Outputs.ac_annual, 100 / 1.3), rel=0.01)
    assert np.std(kw - sam.Outputs.gen) < 1


def test_the_inverter_follows_the_size_by_its_ratio():
    larger = plant(dc_ac_ratio=2).override({"components.pv.rated_kw": 300})
    assert yield_kwh(larger) == pytest.approx(3 * yield_kwh(plant(rated_kva=50)))


@pytest.mark.parametrize(
    "keys", [{"dc_ac_ratio": 1.2, "rated_kva": 80}, {"backtracking": True}, {"tracking": "dual_axis"}]
)
def test_keys_that_contradict_each_other_are_refused(keys):
    with pytest.raises(cosim.InputError, match=r"Remove|Keep one"):
        plant(**keys)


@pytest.mark.parametrize("step", ["30min", "1d"])
def test_a_long_step_does_not_hide_what_the_inverter_clips(step):
    assert yield_kwh(plant(step=step, rated_kva=50)) == pytest.approx(yield_kwh(plant(rated_kva=50)), rel=1e-9)


@pytest.mark.parametrize("key", [{"pv.rated_kva": 100}, {"pv.rated_mva": 0.1}])
def test_an_inverter_that_an_event_enlarges_gives_more_than_its_first_rating(key):
    results = cosim.run(plant(step="2h", rated_kva=50, events=[{"at": "2018-01-01", "set": key}]))
    assert results["pv.generation_kw"].max() > 75


@pytest.mark.parametrize("size", [{"rated_kw": 0, "rated_kva": 50}, {"rated_kva": 0}])
def test_a_plant_of_no_size_gives_nothing(size):
    assert yield_kwh(plant(**size)) == 0


def test_a_given_loss_share_is_all_that_is_lost():
    lossless, lossy = (cosim.run(plant(rated_kva=200, loss_share=share))["pv.generation_kw"] for share in (0, 0.14))
    np.testing.assert_allclose(lossy, 0.86 * lossless)


@pytest.mark.parametrize("keys", [{}, {"loss_share": 0.14}])
def test_whether_a_loss_share_was_given_survives_every_copy(tmp_path, keys):
    scenario = plant(**keys)
    stored = cosim.run(scenario, tmp_path / "run.h5")
    copies = [cosim.load(stored.scenario), scenario.override({"name": "other"}), pickle.loads(pickle.dumps(scenario))]
    assert [yield_kwh(copy) for copy in copies] == [stored.summary["generation_kwh"]] * 3
