import numpy as np
import pandas as pd
import pytest
from builders import battery, run

import cosim

MODULE = {
    "open_circuit_v": 36.96,
    "short_circuit_a": 8.38,
    "max_power_v": 28.36,
    "max_power_a": 7.76,
    "voltage_coefficient_v_per_c": 0.1278,
    "current_coefficient_a_per_c": 0.00545,
    "nominal_operating_c": 43,
}


def test_a_load_follows_its_profile_and_power_factor():
    components = {
        "lags": {"type": "load", "p_mw": 0.4, "profile": "shape", "power_factor": 0.8},
        "leads": {"type": "load", "p_kw": "shape", "power_factor": 0.6, "leading": True},
    }
    results = run(2, values={"shape": [1, 0.5]}, components=components)
    assert results["lags.p_kw"].tolist() == [400, 200]
    assert results["lags.q_kvar"].tolist() == pytest.approx([300, 150])
    assert results["leads.q_kvar"].tolist() == pytest.approx([-4 / 3, -2 / 3])


def test_a_pandas_series_can_be_given_directly():
    meter = pd.Series([10.0, 30.0, 50.0, 70.0], pd.date_range("2023-01-02", periods=4, freq="30min", tz="UTC"))
    assert run(2, components={"site": {"type": "load", "p_kw": meter}})["site.p_kw"].tolist() == [20, 60]


def test_pv_is_limited_by_its_inverter_curtailed_and_gives_reactive_power_within_its_rating():
    results = run(
        4,
        values={"sun": [1, 0.4, 0.4, 0], "limit": [999, 999, 30, 999]},
        components={"solar": {"type": "pv", "rated_kw": 100, "rated_kva": 50, "profile": "sun"}},
        controllers={"ask": {"type": "schedule", "target": "solar", "limit_kw": "limit", "q_kvar": -999}},
    )
    assert results["solar.p_kw"].tolist() == [-50, -40, -30, 0]
    assert results["solar.q_kvar"].tolist() == [0, -30, -40, -50]
    assert results.summary["curtailed_kwh"] == 10


def test_a_datasheet_gives_the_recomputed_expected_output():
    sky = {"irradiance_kw_m2": 0.525, "irradiance_deviation_kw_m2": 0.212, "ambient_c": 30.76}
    results = run(components={"solar": {"type": "pv", "module": MODULE, "modules": 1000, **sky}})
    assert results.summary["generation_kwh"] == pytest.approx(97.688, abs=5e-4)


def test_pv_from_weather_favours_the_side_that_it_faces():
    def plant(azimuth_deg):
        return {"type": "pv", "rated_kw": 100, "weather": "site", "tilt_deg": 40, "azimuth_deg": azimuth_deg}

    components = {"east": plant(90), "west": plant(270)}
    results = run(720, start="2023-06-01", series={"site": {"builtin": "tmy3-greensboro"}}, components=components)
    peak_hour = {
        name: results[f"{name}.generation_kw"].groupby(results.index.hour).mean().idxmax() for name in components
    }
    assert peak_hour["east"] < 11 < peak_hour["west"]


@pytest.mark.parametrize(
    ("keys", "output_pu"),
    [
        ({"curve": "linear"}, [0, 0, 1 / 3, 1, 1, 0]),
        ({"curve": "cubic"}, [0, 0, (216 - 27) / (1728 - 27), 1, 1, 0]),
        ({"curve": [[3, 0], [9, 1500], [12, 2000], [25, 2000]]}, [0, 0, 0.375, 1, 1, 0]),
        (
            {"curve": "linear", "hub_height_m": 40, "wind_height_m": 10, "shear_exponent": 0.5},
            [1 / 9, 1 / 3, 1, 1, 0, 0],
        ),
    ],
)
def test_a_turbine_follows_its_curve(keys, output_pu):
    components = {"farm": {"type": "wind", "rated_kw": 90, "wind_speed_m_s": "speed", **keys}}
    results = run(6, values={"speed": [2, 3, 6, 12, 25, 26]}, components=components)
    np.testing.assert_allclose(results["farm.generation_kw"], 90 * np.array(output_pu))


GUST = pd.Series([0.0, 12.0], pd.date_range("2023-01-02", periods=2, freq="30min", tz="UTC"))


@pytest.mark.parametrize("speed", ["speed", {"series": "half", "scale": 2}, GUST], ids=["name", "scaled", "pandas"])
def test_the_curve_is_applied_before_speeds_are_averaged(speed):
    series = {"speed": {"values": [0, 12], "step": "30min"}, "half": {"values": [0, 6], "step": "30min"}}
    results = run(series=series, components={"farm": {"type": "wind", "rated_kw": 90, "wind_speed_m_s": speed}})
    assert results.summary["generation_kwh"] == 45


@pytest.mark.parametrize(("forms", "fed_in_kw"), [(False, 0), (True, 4)])
def test_what_an_outage_keeps_a_negative_load_from_feeding_in_is_curtailed(forms, fed_in_kw):
    components = {"roof": {"type": "load", "p_kw": -10}, "bess": battery(power_kw=4, grid_forming=forms)}
    summary = run(2, "30min", components=components, events=[{"at": "2023-01-02 01:00", "outage": "grid"}]).summary
    assert (summary["export_kwh"], summary["charged_kwh"]) == pytest.approx((10, fed_in_kw))
    assert summary["demand_kwh"] == summary["roof.demand_kwh"] == pytest.approx(-10 - fed_in_kw)
    assert (summary["curtailed_kwh"], summary["unserved_kwh"]) == pytest.approx((10 - fed_in_kw, 0))


def test_what_a_plant_draws_at_night_is_demand():
    components = {"solar": {"type": "pv", "rated_kw": 100, "profile": "meter"}}
    summary = run(2, values={"meter": [-0.01, 0.5]}, components=components).summary
    assert [summary[f"{key}_kwh"] for key in ("import", "demand", "generation", "export")] == pytest.approx(
        [1, 1, 50, 50]
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"type": "pv", "rated_kw": 1}, "exactly one of profile, weather, module"),
        ({"type": "pv", "profile": 1}, "rated_kw"),
        ({"type": "pv", "rated_kw": 1, "profile": 1, "tilt_deg": 30}, "tilt_deg has an effect only"),
        ({"type": "wind", "rated_kw": 1, "wind_speed_m_s": 5, "hub_height_m": 80}, "wind_height_m"),
        ({"type": "wind", "rated_kw": 1, "wind_speed_m_s": 5, "cut_in_m_s": 15}, "must rise"),
        ({"type": "wind", "rated_kw": 1, "wind_speed_m_s": 5, "shear_exponent": 0.2}, "without hub_height_m"),
        ({"type": "load", "p_kw": 1, "q_kvar": 1, "power_factor": 0.9}, "Keep one"),
        ({"type": "load", "p_kw": "metre"}, "no series 'metre'"),
    ],
)
def test_what_would_be_ignored_or_guessed_is_refused(entry, message):
    with pytest.raises(cosim.InputError, match=message):
        run(components={"device": entry})
