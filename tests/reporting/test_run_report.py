import h5py
import numpy as np
import pytest
from builders import FEEDER, battery, random_scenario, run, scenario
from networks import multivoltage, random_net
from result_files import MARKUP, PEAK_STEP, feeder, result_file

import cosim
from cosim.reporting.page import PageTable
from cosim.reporting.reports import figures, page_of, report


def curves(figure):
    return {trace.name: trace for trace in reversed(figure.data)}


def table(page, title):
    return next(b for blocks in page.sections.values() for b in blocks if isinstance(b, PageTable) and b.title == title)


def test_a_sound_run_says_so_and_has_every_chart():
    page = page_of(result_file("run"))
    assert page.answer == "All demand was served, and every voltage stayed within its limits."
    assert not page.alarms
    assert "loading was not checked" in " ".join(page.details)
    wanted = {"feeder.voltage", "feeder.envelope", "balance", "heat.import_kw", "duration.import_kw", "costs"}
    assert wanted <= {chart.key for chart in page.charts}
    assert table(page, "How each series was read").rows[0][0] == "demand"


def test_the_peak_is_where_the_input_has_it():
    page, charts = page_of(result_file("run")), figures(result_file("run"))
    day, hour = divmod(PEAK_STEP, 24)
    when = f"{2 + day} Jan 2023 {hour}:00"
    assert {tile.label: tile.remark for tile in page.tiles}["Peak import"] == when
    rows = {row[0]: row for row in table(page, "The worst hours").rows}
    assert rows["Highest import"][1] == rows["Lowest voltage"][1] == when
    assert rows["Highest import"][4] == "3,715"  # the feeder's whole load
    cells = np.array(charts["heat.import_kw"].data[0].z)
    assert np.unravel_index(cells.argmax(), cells.shape) == (hour, day)
    start, end = map(np.datetime64, charts["balance"].layout.xaxis.range)
    assert end - start == np.timedelta64(7, "D")
    assert start < np.datetime64("2023-01-02T00") + PEAK_STEP < end


@pytest.mark.parametrize("seed", [1, 2])
def test_the_stacked_power_adds_up_to_demand_and_losses(seed):
    results = cosim.run(random_scenario(seed, outages=seed == 2))
    balance = figures(results)["balance"]
    stacked = sum(np.array(trace.y) for trace in balance.data if trace.stackgroup)[:-1]
    taken = results.values("network.demand_kw") + results.values("network.loss_kw")
    assert stacked == pytest.approx(taken, abs=0.01)
    assert all(np.all(np.array(t.y) >= -1e-9) for t in balance.data if t.stackgroup == "given")


def test_the_network_s_own_storage_is_in_the_stack():
    results = run(network={"net": random_net(0)})
    own = {name: results[f"network.{name}_kw"].iloc[0] for name in ("own_storage", "demand", "loss", "shunt")}
    stacked = sum(trace.y[0] for trace in figures(results)["balance"].data if trace.stackgroup)
    assert abs(own["own_storage"]) > 1
    assert stacked == pytest.approx(own["demand"] + own["loss"] + own["shunt"], abs=0.01)


def test_a_power_spans_its_step_and_a_state_of_charge_ends_it():
    controllers = {"rule": {"type": "schedule", "target": "b", "p_kw": 25}}
    balance = figures(run(2, components={"b": battery(soc_initial=0)}, controllers=controllers))["balance"]
    hours = np.datetime64("2023-01-02T00") + np.arange(3)
    assert np.array_equal(curves(balance)["Storage charging"].x, hours)
    assert np.array_equal(curves(balance)["b"].x, hours[1:])
    assert curves(balance)["b"].y == pytest.approx([25, 50])


def test_charging_stages_are_named():
    layout = figures(result_file("run"))["balance"].layout
    assert layout.yaxis3.ticktext == ("not charging", "CC", "CV 1", "CV 2", "float")


def test_the_cost_bars_add_up_to_the_total():
    *items, total = figures(result_file("run"))["costs"].data[0].x
    assert len(items) == 2
    assert sum(items) == pytest.approx(total)


def test_failed_steps_violations_and_dead_buses_lead_the_page():
    page, charts = page_of(result_file("troubled")), figures(result_file("troubled"))
    assert page.answer == "These results are incomplete: 1 of 6 steps could not be solved."
    failed, unserved, voltage = page.alarms
    assert failed.startswith("1 step could not be solved, first on 2 Jan 2023 02:00.")
    assert unserved.startswith("5,025 kWh of demand was not served")  # 60 + 90 kW, times the profile's sum of 33.5
    assert "for 2 h, first on 2 Jan 2023 02:00. That includes the steps with no solution." in voltage
    assert "the worst is bus 32" in voltage
    assert page.notes[0].startswith("network.load_profile: A profile is a factor")
    assert page.notes[1:] == ["2 buses had no voltage in any step: bus 16 and bus 17."]
    assert len(curves(charts["feeder.voltage"])["No voltage in any step"].x) == 2
    assert [(band.x0[11:], band.x1[11:]) for band in charts["balance"].layout.shapes] == [("02:00:00", "03:00:00")]


def test_a_line_shows_the_step_before_a_gap_and_nothing_in_it():
    network = FEEDER | {"load_profile": "demand", "on_failure": "continue"}
    results = run(3, values={"demand": [0.5, 30, 0.5]}, network=network, record=["network.loss_kw"])
    line = figures(results)["signals"].data[0]
    assert np.array_equal(line.x, np.datetime64("2023-01-02T00") + np.array([0, 1, 1, 2, 3]))
    assert np.isnan(line.y).tolist() == [False, False, True, False, False]


def test_a_run_with_no_solved_step_has_a_page(tmp_path):
    results = run(2, network=FEEDER | {"load_scale": 30, "on_failure": "continue"})
    assert "2 of 2 steps could not be solved" in report(results, tmp_path / "page.html").read_text("utf-8")
    assert "worst" not in " ".join(page_of(results).alarms)


def test_an_overload_is_named_and_drawn():
    page = page_of(result_file("names"))
    assert page.answer == "Branches were overloaded for 3 h."
    assert f"line 1 ({MARKUP}), at 144.7%" in page.alarms[0]
    drawn = curves(figures(result_file("names"))["feeder.loading"])
    assert (np.nanmin(drawn["over 100%"].x), np.nanmax(drawn["over 100%"].x)) == (1, 2)


def test_every_kind_of_branch_is_drawn():
    net = multivoltage()
    charts = figures(run(network={"net": net}))
    joins = len(net.line) + len(net.trafo) + 2 * len(net.trafo3w) + len(net.impedance) + (net.switch.et == "b").sum()
    wires = [trace for trace in charts["feeder.voltage"].data if trace.mode == "lines"]
    assert sum(np.isnan(trace.x).sum() for trace in wires) == joins  # a gap follows each
    assert any("transformer" in text for trace in charts["feeder.loading"].data for text in trace.hovertext or ())


def test_a_broken_expectation_leads_the_page():
    load = {"a": {"type": "load", "p_kw": 5}}
    expect = [{"summary": "peak_import_kw", "at_most": 4}, {"signal": "a.p_kw", "at_most": 6}]
    page = page_of(run(2, components=load, expect=expect))
    assert page.answer == "1 expectation failed."
    assert "peak_import_kw is 5" in page.alarms[0]
    assert "Its expectation holds." in page_of(run(2, components=load, expect=expect[1:])).details


def test_little_recorded_shows_what_there_is():
    charts = figures(cosim.run(feeder(2, record=["bess.soc", "grid.import_kw"])))
    assert "balance" not in charts
    assert set(curves(charts["signals"])) == {"bess.soc", "grid.import_kw"}
    assert "duration.import_kw" in charts
    page = page_of(cosim.run(feeder(2, record=[])))
    assert [chart.key for chart in page.charts] == ["feeder.voltage", "feeder.envelope", "costs", "bill"]
    assert page.notes[0].startswith("No signal was recorded")


def test_a_single_bus_has_no_feeder_and_no_voltages():
    page = page_of(result_file("one_step"))
    assert [chart.key for chart in page.charts] == ["balance"]
    assert [(tile.label, tile.value) for tile in page.tiles] == [("Peak import", "5 kW"), ("Import", "5 kWh")]


def test_a_heat_map_is_on_the_local_clock_and_keeps_a_quarter_hour_s_peak():
    p_kw = np.ones(4 * 95)
    p_kw[4 * 54 + 1] = 9  # 54 hours from 25 March 00:00 is 07:00 on the 27th, since the 26th has no 02:00
    components = {"a": {"type": "load", "p_kw": "meter"}}
    results = run(95, "15min", "2023-03-25", "Europe/Berlin", {"meter": p_kw}, components=components)
    cells = np.array(figures(results)["heat.import_kw"].data[0].z)
    assert cells[7, 2] == np.nanmax(cells) == pytest.approx(9)
    assert np.argwhere(np.isnan(cells)).tolist() == [[2, 1]]


@pytest.mark.slow
def test_a_long_run_is_thinned_and_keeps_its_peak(tmp_path):
    p_kw = np.random.default_rng(0).uniform(1, 2, 120_000)
    p_kw[77_777] = 50
    results = cosim.run(
        scenario(2000, "1min", values={"meter": p_kw}, components={"a": {"type": "load", "p_kw": "meter"}})
    )
    line = curves(figures(results)["balance"])["Demand"]
    assert len(line.y) < 40_000
    assert line.x[np.argmax(line.y)] == np.datetime64("2023-01-02T00:00") + 77_777
    start, end = map(np.datetime64, figures(results)["balance"].layout.xaxis.range)
    assert np.count_nonzero((line.x >= start) & (line.x < end)) == 7 * 24 * 60  # the week that it opens on is whole
    assert (max(line.y), min(line.y)) == (50, p_kw.min())
    assert report(results, tmp_path / "page.html").stat().st_size < 10e6


def test_the_table_of_all_buses_is_read_a_row_at_a_time(monkeypatch):
    sizes, read = [], h5py.Dataset.__getitem__

    def watched(dataset, *selection):
        values = read(dataset, *selection)
        sizes.extend([np.size(values)] * (dataset.ndim == 2))
        return values

    path = result_file("run")
    monkeypatch.setattr(h5py.Dataset, "__getitem__", watched)
    page_of(path)
    assert set(sizes) == {33}


def test_results_in_memory_give_the_page_of_their_file(tmp_path):
    from_file = report(result_file("run"), tmp_path / "file.html").read_bytes()
    assert report(cosim.run(feeder()), tmp_path / "memory.html").read_bytes() == from_file
