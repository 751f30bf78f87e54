import math

import numpy as np
import pvlib
import pytest
from builders import run

import cosim

TAU_H = 20


def pump(**keys):
    building = {"heat_loss_kw_per_k": 0.2, "thermal_mass_kwh_per_k": 0.2 * TAU_H, "ambient_c": 1}
    return {"type": "heat_pump", "power_kw": 2, "cop_curve": [[0, 3]], **building, **keys}


@pytest.mark.parametrize("step_h", [0.25, 1, 6])
def test_a_pump_that_is_too_small_follows_the_closed_form(step_h):
    results = run(24, f"{step_h}h", components={"hp": pump(power_kw=0.5, gains_kw=0.5)})
    hours = np.arange(step_h, 24.01, step_h)  # 2 kW of heat hold 1 + 2 / 0.2 = 11 degrees
    assert results.values("hp.indoor_c") == pytest.approx(11 + 10 * np.exp(-hours / TAU_H))
    assert results.summary["hp.too_cold_hours"] == pytest.approx(24 - TAU_H * math.log(10 / 9))
    assert results.summary["unserved_kwh"] == 0
    assert "building_cold" in [note.code for note in results.notes]


def test_the_backup_heater_holds_the_bottom_of_the_band():
    results = run(48, components={"hp": pump(power_kw=1, backup_kw=3)})
    assert results.values("hp.heater_kw")[[0, -1]] == pytest.approx([0, 0.2 * 19 - 3])
    assert [results.summary[f"hp.{key}"] for key in ("indoor_min_c", "too_cold_hours")] == pytest.approx([20, 0])


def test_a_warm_building_cools_freely():
    summary = run(12, components={"hp": pump(initial_c=26)}).summary
    assert summary["hp.too_warm_hours"] == pytest.approx(TAU_H * math.log(25 / 21))


def test_the_cop_follows_the_weather_and_heat_is_conserved():
    given = pump(weather="site", ambient_c=None, cop_curve=None, power_kw=4)
    series = {"site": {"builtin": "tmy3-greensboro"}}
    results = run(48, start="2023-01-01", timezone="Etc/GMT+5", components={"hp": given}, series=series)
    outdoor_c = pvlib.iotools.read_tmy3(f"{pvlib.__path__[0]}/data/723170TYA.CSV")[0]["temp_air"].to_numpy()[:48]
    cop = 6.81 - 0.121 * (45 - outdoor_c) + 0.00063 * (45 - outdoor_c) ** 2
    assert results.values("hp.p_kw") == pytest.approx(0.2 * (21 - outdoor_c) / cop)


@pytest.mark.parametrize("step", ["15min", "2h"])
def test_an_outage_counts_the_heat_that_was_lacking_once(step):
    outage = [{"at": "2023-01-02", "duration": "10h", "outage": "grid"}]
    results = run(48, step, components={"hp": pump(backup_kw=9)}, events=outage)
    summary, cold_h = results.summary, 10 - TAU_H * math.log(20 / 19)
    assert summary["hp.indoor_min_c"] == pytest.approx(1 + 20 * math.exp(-10 / TAU_H))
    assert summary["unserved_kwh"] == pytest.approx(cold_h * 0.2 * 19 / 3)
    assert summary["demand_kwh"] == pytest.approx(summary["import_kwh"] + summary["unserved_kwh"])


def test_preheating_moves_power_out_of_dear_hours_within_the_band():
    components = {"hp": pump(power_kw=3, thermal_mass_kwh_per_k=10), "grid": {"type": "grid", "price_per_kwh": "price"}}
    values = {"price": [0.1] * 12 + [0.4] * 4 + [0.1] * 8}
    alone = run(24, components=components, values=values)
    shifted = run(
        24, components=components, values=values, controllers={"rule": {"type": "preheating", "target": "hp"}}
    )
    assert shifted.values("hp.indoor_c")[[11, 15, 23]] == pytest.approx([22, 1 + 21 * math.exp(-4 / 50), 21])
    assert shifted.values("hp.p_kw")[12:16].tolist() == [0] * 4
    assert shifted.summary["hp.too_cold_hours"] == shifted.summary["hp.too_warm_hours"] == 0
    assert shifted.summary["energy_cost"] < alone.summary["energy_cost"]


def test_a_controller_cannot_shift_it_out_of_the_band():
    class Off(cosim.Controller):
        shift_kw = cosim.writes("hp.shift_kw")

        def control(self, clock):
            self.shift_kw = -100.0

    results = run(12, components={"hp": pump()}, controllers={"off": Off()})
    assert results.values("hp.indoor_c")[-1] == pytest.approx(20)


def test_a_temperature_in_kelvin_is_refused():
    with pytest.raises(cosim.InputError, match="in °C"):
        run(components={"hp": pump(ambient_c=275)})


def test_a_series_that_states_fahrenheit_is_converted():
    series = {"air": {"values": [32, 50], "unit": "degF"}}
    assert run(2, components={"hp": pump(ambient_c="air")}, series=series).values("hp.outdoor_c") == pytest.approx(
        [0, 10]
    )
