import subprocess
import sys

import numpy as np
import pandas as pd
import pvlib
import pytest
import weather_files as files
from cosim.components._pv_module import Module, expected_module_power_w
from cosim.components._pv_weather import Array, output_from_weather
from scipy import stats
from series_stores import store_of, timeline

from cosim.errors import InputError
from cosim.series.sources import weather_file

DAY = timeline("2021-06-11", zone="Etc/GMT-2")
MODULE = Module(
    open_circuit_v=36.96,
    short_circuit_a=8.38,
    max_power_v=28.36,
    max_power_a=7.76,
    voltage_coefficient_v_per_c=0.1278,
    current_coefficient_a_per_c=0.00545,
    nominal_operating_c=43,
)


def output(folder, text, run=DAY, fill=None, **array):
    return output_from_weather(store_of(run, file=str(files.saved(folder, text)), fill=fill), "x", Array(**array))


def centre_h(hourly):
    return np.average(np.arange(24) + 0.5, weights=hourly)


@pytest.mark.parametrize("azimuth_deg", [90, 270])
@pytest.mark.parametrize("name", files.FORMATS)
def test_the_same_sky_gives_the_same_output_in_every_format(tmp_path, name, azimuth_deg):
    """Against the sky minute by minute. On these faces, a sun placed ten minutes off moves the energy by over 2%."""
    array = {"tilt_deg": 40, "azimuth_deg": azimuth_deg}
    truth = output(tmp_path, files.nsrdb(minutes=1), **array)
    got = output(tmp_path, files.FORMATS[name](), **array)
    assert got.sum() == pytest.approx(truth.sum(), rel=0.01)
    assert centre_h(got) == pytest.approx(centre_h(truth), abs=3 / 60)


def test_a_real_year_agrees_with_pvlibs_model_chain():
    weather, site = pvlib.iotools.read_tmy3(weather_file("tmy3-greensboro"), coerce_year=2001)
    weather = weather[["ghi", "dni", "dhi", "temp_air", "wind_speed"]].shift(-30, freq="min")
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=25,
        surface_azimuth=200,
        albedo=0.2,
        module_parameters={"pdc0": 1, "gamma_pdc": -0.004},
        inverter_parameters={"pdc0": 1},
        racking_model="open_rack",
        module_type="glass_polymer",
    )
    location = pvlib.location.Location(site["latitude"], site["longitude"], altitude=site["altitude"])
    chain = pvlib.modelchain.ModelChain(system, location, aoi_model="physical", spectral_model="no_loss")
    peer = chain.run_model(weather).results.dc
    store = store_of(timeline("2023-01-01", 8760, zone="America/New_York"), builtin="tmy3-greensboro")
    got = output_from_weather(
        store, "x", Array(tilt_deg=25, azimuth_deg=200, temperature_coefficient_per_c=-0.004, loss_share=0.1)
    )
    # The chain bends light by each hour's air temperature, which moves a low sun a little.
    np.testing.assert_allclose(got, 0.9 * peer, atol=1e-3)
    assert got.sum() == pytest.approx(0.9 * peer.sum(), rel=1e-4)


@pytest.mark.parametrize("step_s", [60, 900, 5400, 86400])
def test_energy_does_not_depend_on_the_step(tmp_path, step_s):
    run = timeline("2021-06-11", 86400 // step_s, step_s, DAY.timezone)
    assert output(tmp_path, files.nsrdb(), run).mean() == pytest.approx(output(tmp_path, files.nsrdb()).mean())


def test_flat_array_under_diffuse_light_by_hand():
    weather = pd.DataFrame({"ghi": 500.0, "dni": 0.0, "dhi": 500.0, "temp_air": 20.0, "wind_speed": 2.0}, DAY.index())
    got = output_from_weather(
        store_of(DAY, data=weather, latitude=40, longitude=22), "x", Array(tilt_deg=0, loss_share=0.14)
    )
    cell_c = 20 + 500 * np.exp(-3.56 - 0.075 * 2) + 0.5 * 3
    assert got[12] == pytest.approx(0.5 * (1 - 0.0037 * (cell_c - 25)) * 0.86)


def at_the_site(weather):
    return output_from_weather(store_of(DAY, data=weather, latitude=40, longitude=22), "x", Array())


@pytest.mark.parametrize("absent", ["ghi", "dni", "dhi"])
def test_two_parts_of_irradiance_give_the_third(absent):
    sky = files.hourly_means("2021-06-11", 1)
    assert at_the_site(sky.drop(columns=absent)).sum() == pytest.approx(at_the_site(sky).sum(), rel=0.005)


def test_global_irradiance_alone_is_split_as_pvlib_does():
    sky = files.hourly_means("2021-06-11", 1)
    middles = DAY.index() + pd.Timedelta(minutes=30)
    zenith = pvlib.solarposition.get_solarposition(middles, 40, 22)["zenith"]
    split = pvlib.irradiance.erbs(sky["ghi"].set_axis(middles), zenith, middles)
    sky[["dni", "dhi"]] = split[["dni", "dhi"]].to_numpy()
    np.testing.assert_allclose(at_the_site(sky.drop(columns=["dni", "dhi"])), at_the_site(sky), atol=1e-9)


def test_by_default_the_array_faces_the_equator():
    store = store_of(DAY, data=files.hourly_means("2021-06-11", 1), latitude=-10, longitude=22)
    np.testing.assert_array_equal(
        output_from_weather(store, "x", Array()), output_from_weather(store, "x", Array(tilt_deg=10, azimuth_deg=0))
    )


def test_missing_weather_is_a_gap_not_darkness(tmp_path):
    sky = files.hourly_means("2021-06-11", 1)
    sky.loc["2021-06-11 12:00", "dni"] = 9999
    with pytest.raises(InputError, match=r"series.x: .*no weather from 2021-06-11 12:00"):
        output(tmp_path, files.epw(weather=sky))
    filled = output(tmp_path, files.epw(weather=sky), fill="interpolate")
    assert filled[12] == pytest.approx((filled[11] + filled[13]) / 2)


def test_irradiance_on_a_tilted_plane_is_not_taken_for_horizontal(tmp_path):
    with pytest.raises(InputError, match="no horizontal irradiance"):
        output(tmp_path, files.pvgis_hourly(slope=35))


def test_a_second_process_needs_no_pvlib_and_an_edit_is_seen(tmp_path, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path / "cache"))
    darker = output(tmp_path, files.epw(weather=files.hourly_means("2021-06-10", 3) / 2))
    first = output(tmp_path, files.epw())
    assert first.sum() > 1.8 * darker.sum()
    script = f"""
import sys
from cosim.components._pv_weather import Array, output_from_weather
from cosim.series.spec import SeriesSpec
from cosim.series.store import SeriesStore
from cosim.timeline import Timeline
store = SeriesStore({{"x": SeriesSpec(file={str(tmp_path / "site.dat")!r})}}, {DAY!r})
print(output_from_weather(store, "x", Array()).sum(), "pvlib" in sys.modules, "scipy" in sys.modules)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == [str(first.sum()), "False", "False"]


def equation_7(irradiance, ambient_c):
    cell_c = ambient_c + irradiance * 23 / 0.8
    current_a, voltage_v = irradiance * (8.38 + 0.00545 * (cell_c - 25)), 36.96 - 0.1278 * cell_c
    return 28.36 * 7.76 / (36.96 * 8.38) * voltage_v * current_a


def test_expected_power_of_the_papers_example():
    assert expected_module_power_w(MODULE, 0.525, 0.212, 30.76) == pytest.approx(97.688, abs=5e-4)


@pytest.mark.parametrize(("mean", "deviation"), [(0.663, 0.162), (0.068, 0.063), (0.007, 0.021)])
def test_expected_power_equals_the_integral(mean, deviation):
    beta = (1 - mean) * (mean * (1 - mean) / deviation**2 - 1)
    integral = stats.beta(mean * beta / (1 - mean), beta).expect(lambda s: equation_7(s, 25))
    assert expected_module_power_w(MODULE, mean, deviation, 25) == pytest.approx(integral, rel=1e-6)


def test_no_deviation_is_the_plain_output():
    means = np.array([0, 0.4, 1, 1.1])  # a clear sky can give more than 1 kW/m2
    np.testing.assert_allclose(expected_module_power_w(MODULE, means, 0, 25), equation_7(means, 25))


@pytest.mark.parametrize(("mean", "deviation"), [(0.5, 0.5), (0, 0.1), (1.1, 0.1), (0.5, -0.1)])
def test_moments_that_no_beta_has(mean, deviation):
    with pytest.raises(InputError, match="no Beta distribution"):
        expected_module_power_w(MODULE, [0.5, mean], [0.1, deviation], 25)


@pytest.mark.parametrize(("mean", "deviation"), [(525, 212), (525, 0), (-0.1, 0)])
def test_an_irradiance_in_watts_or_below_zero_is_refused(mean, deviation):
    with pytest.raises(InputError, match="Give it in kW/m2"):
        expected_module_power_w(MODULE, [0.5, mean], [0.1, deviation], 25)
