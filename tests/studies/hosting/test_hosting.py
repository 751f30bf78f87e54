"""Hosting capacity against plain runs: at the answer no limit breaks that held before, and at 2% more one does."""

import json
import math

import dss_feeders
import networks
import numpy as np
import pandas as pd
import pytest

import cosim
from cosim import InputError
from cosim.cli import main
from cosim.reporting.hosting import hosting_page

SERIES = {"demand": {"builtin": "ieee-rts"}, "site": {"builtin": "tmy3-greensboro"}}
PV = {"type": "pv", "rated_kw": 100, "weather": "site"}
LOAD = {"type": "load", "p_kw": 100, "power_factor": 0.95}
VOLT_VAR = {"support": {"type": "volt_var", "target": "new"}}


def case33(new=PV, buses=(5, 17), days=20, network=(), grid=(), others=(), hosting=(), **sections):
    return {
        "time": {"start": "2023-05-01", "duration": f"{days}d", "timezone": "America/New_York"},
        "network": {"case": "case33bw", "load_profile": "demand", "vm_min_pu": 0.9, "vm_max_pu": 1.05, **dict(network)},
        "series": SERIES,
        "components": {"new": new, "grid": {"type": "grid", **dict(grid)}, **dict(others)},
        "hosting": {"component": "new", "buses": buses, **dict(hosting)},
        **sections,
    }


def small_dss(folder, *additions, new=PV, **changes):
    scenario = case33(new, **{"buses": None, "days": 3, **changes})
    del scenario["network"]["case"]
    scenario["network"]["file"] = str(dss_feeders.write_feeder(folder, *additions))
    return scenario


def plain_run(scenario, bus, size_kw):
    new = scenario["components"]["new"]
    keys = ("p_kw", "q_kvar") if new["type"] == "load" else ("rated_kw", "rated_kva")
    changes = {f"components.new.{key}": size_kw * (new[key] / new[keys[0]]) for key in keys if key in new}
    return cosim.run(cosim.load(scenario, changes | {"components.new.bus": bus, "network.on_failure": "continue"}))


def broken_in(scenario, results):
    """Each limit, element and time that is broken."""
    network, grid = scenario["network"], scenario["components"]["grid"]
    place = "node" if "node.vm_pu" in results.signals else "bus"
    vm_pu, import_kw = results[f"{place}.vm_pu"].add_prefix(f"{place}."), results["network.import_kw"].to_frame("grid")
    vm_pu = vm_pu.loc[:, ~vm_pu.columns.str.match(r"node\..*\.4$")]
    tables = [
        ("vm_max_pu", vm_pu > network["vm_max_pu"] + 1e-7),
        ("vm_min_pu", vm_pu < network["vm_min_pu"] - 1e-7),
        ("import_limit_kw", import_kw > grid.get("import_limit_kw", math.inf) * (1 + 1e-6)),
        ("export_limit_kw", -import_kw > grid.get("export_limit_kw", math.inf) * (1 + 1e-6)),
        ("power_flow", results["network.status"].to_frame("network") != 0),
    ]
    for kind in (kind for kind in ("line", "trafo") if f"{kind}.loading_percent" in results.signals):
        tables.append(("loading_max_percent", results[f"{kind}.loading_percent"].add_prefix(f"{kind}.") > 100 + 1e-5))
    if most := scenario["hosting"].get("unbalance_max_percent"):
        tables.append(("unbalance_max_percent", results["bus.unbalance_percent"].add_prefix("bus.") > most))
    return {(limit, t.columns[c], t.index[r]) for limit, t in tables for r, c in np.argwhere(t.to_numpy())}


def checked(scenario):
    """The study, once plain runs have confirmed each answer."""
    study = cosim.hosting(scenario, workers=1)
    sized = [at for at in study.buses if at.element]
    before = broken_in(scenario, plain_run(scenario, sized[0].bus, 0))
    assert set(study.already_broken) == {found[:2] for found in before}
    left_out = set(study.already_broken) if scenario["hosting"].get("exempt") == "elements" else set()
    for at in sized:
        held, more = (broken_in(scenario, plain_run(scenario, at.bus, at.capacity_kw * f)) - before for f in (1, 1.02))
        assert {found[:2] for found in held} <= left_out
        assert (at.limit, at.element, at.time) in more
        assert (at.limit, at.element) not in left_out
    return study


def codes(study):
    return {note.code for note in study.notes}


def limits(study):
    return {at.limit for at in study.buses}


BATTERY = {"bess": {"type": "battery", "bus": 16, "power_kw": 500, "energy_kwh": 1500}}
CYCLE = {"type": "time_of_use", "target": "bess", "charge": {"hours": "10-13"}, "discharge": {"hours": "18-22"}}
TIE = [{"at": "2023-05-04", "open": "line.6"}, {"at": "2023-05-04", "close": "line.32"}]
BALANCED = {
    "pv": (case33(), "vm_max_pu"),
    "small inverter": (case33(PV | {"rated_kva": 70}), "vm_max_pu"),
    "wind": (case33({"type": "wind", "rated_kw": 50, "weather": "site"}), "vm_max_pu"),
    "load": (case33(LOAD), "vm_min_pu"),
    "load with kvar": (case33({"type": "load", "p_kw": 10, "q_kvar": 7, "profile": "demand"}), "vm_min_pu"),
    "import": (case33(LOAD, grid={"import_limit_kw": 3700}), "import_limit_kw"),
    "export": (case33(grid={"export_limit_kw": 0}, buses=[0, 2]), "export_limit_kw"),
    "volt-var": (case33(PV | {"rated_kva": 110}, controllers=VOLT_VAR), "vm_max_pu"),
    "battery": (case33(others=BATTERY, controllers={"cycle": CYCLE}), "vm_max_pu"),
    "switching": (case33(events=TIE), "vm_max_pu"),
    "collapse": (case33(LOAD, days=1, network={"vm_min_pu": 0.1}), "power_flow"),
}
QUICK = ("pv", "load", "export", "collapse")


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in BALANCED])
def test_a_balanced_feeder(name):
    scenario, limit = BALANCED[name]
    study = checked(scenario)
    assert limits(study) == {limit}
    assert ("hosting_unsolved" in codes(study)) == (limit == "power_flow")


def test_the_closed_form_of_one_resistive_line():
    """P = V (V - V0) / R, with V at its limit."""
    import pandapower as pp

    net = networks.empty_net()
    start, end = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, start)
    pp.create_line_from_parameters(net, start, end, 10, 1, 1e-6, 0, 5)
    scenario = case33({"type": "pv", "rated_kw": 1, "profile": 0.8}, None, 1)
    source, far = cosim.hosting(scenario | {"network": {"net": net, "vm_max_pu": 1.05}}).buses
    assert 0.995 < far.capacity_kw / (21 * (21 - 20) / 10 * 1000 / 0.8) <= 1
    assert (source.capacity_kw, source.limit) == (math.inf, None)


@pytest.mark.slow
def test_a_load_that_is_a_series_is_sized_by_its_peak():
    def capacity_kw(**keys):
        scenario = case33({"type": "load", **keys}, [17], 2)
        scenario["series"] = SERIES | {"shift": {"values": [0.25, 1, 0.5], "step": "8h", "repeat": True}}
        return cosim.hosting(scenario).buses[0].capacity_kw

    expected = pytest.approx(capacity_kw(p_kw=3, profile="shift"), rel=1e-3)
    assert capacity_kw(p_kw="shift") == expected
    assert capacity_kw(p_mw="shift") == expected
    assert capacity_kw(p_kw={"series": "shift", "scale": 40}) == expected


def test_a_limit_that_is_broken_already_must_hold_in_the_other_steps():
    low = {"network": {"vm_min_pu": 0.935}, "buses": [17, 21]}
    steps, elements = checked(case33(LOAD, **low)), checked(case33(LOAD, hosting={"exempt": "elements"}, **low))
    assert ("vm_min_pu", "bus.17") in steps.already_broken
    assert all(0 < one.capacity_kw < other.capacity_kw for one, other in zip(steps.buses, elements.buses, strict=True))
    assert {"hosting_already_broken", "hosting_worsens"} <= codes(steps) & codes(elements)
    assert ["is set by a limit that is broken" in "".join(study.notes) for study in (steps, elements)] == [True, False]
    pages = [hosting_page(study.to_dict(), cosim.load(case33(**low)).network) for study in (steps, elements)]
    assert [len(page.alarms) for page in pages] == [1, 0]
    assert "The limits are 0.935 to 1.05 p.u., and a loading of 100%." in pages[0].details
    # A low voltage in the evening takes nothing from PV.
    sunny = checked(case33(**low))
    assert sunny.buses[0].capacity_kw == cosim.hosting(case33(buses=[17])).buses[0].capacity_kw
    assert "hosting_worsens" not in codes(sunny)


def test_a_line_that_load_overloads_at_night_still_limits_pv_by_day():
    net = networks.feeder()
    net.line["max_i_ka"] = 0.1
    scenario = case33(buses=[2], days=2, network={"case": None, "net": net, "load_profile": "night", "vm_max_pu": 1.2})
    scenario["series"] = SERIES | {"night": {"values": [1, 0.2, 0.2, 0.2], "step": "6h", "repeat": True}}
    study = checked(scenario)
    assert (
        study.already_broken == [(study.buses[0].limit, study.buses[0].element)] == [("loading_max_percent", "line.0")]
    )


@pytest.mark.slow
def test_steps_that_fail_without_the_component_are_left_out_only_if_the_scenario_says_so():
    scenario = case33(days=1, network={"load_profile": "surge"})
    scenario["series"] = SERIES | {"surge": {"values": [9] + [0.5] * 23}}
    with pytest.raises(cosim.SimulationError, match="no solution"):
        cosim.hosting(scenario)
    scenario["network"]["on_failure"] = "continue"
    assert checked(scenario).already_broken == [("power_flow", "network")]
    scenario["hosting"]["exempt"] = "elements"
    assert limits(checked(scenario)) == {"vm_max_pu"}


def test_an_export_limit_leaves_no_bound_near_the_source():
    rule = {"cap": {"type": "export_limit", "target": "new"}}
    scenario = case33(buses=[1, 17], days=3, grid={"export_limit_kw": 500}, controllers=rule)
    study = checked(scenario)
    assert [at.limit for at in study.buses] == [None, "vm_max_pu"]
    assert "hosting_unbounded" in codes(study)
    assert not broken_in(scenario, plain_run(scenario, 1, 1e6))
    scenario["hosting"]["max_kw"] = 20_000
    study = cosim.hosting(scenario)
    near = study.buses[0]
    assert (near.capacity_kw, near.limit, "hosting_curtailed" in codes(study)) == (20_000, "max_kw", True)
    assert near.curtailed_kwh == pytest.approx(plain_run(scenario, 1, 20_000).summary["curtailed_kwh"])


@pytest.mark.slow
def test_a_bus_that_a_controller_or_the_supply_does_not_reach_has_no_capacity():
    rule = {"cap": {"type": "export_limit", "target": "new", "branch": "line.24", "limit_kw": 9000}}
    dark = [{"at": "2023-05-01", "open": "line.31"}]
    scenario = case33(buses=None, days=1, controllers=rule, events=dark)
    table = cosim.hosting(scenario, workers=1).to_dataframe()
    assert table.capacity_kw.dropna().index.tolist() == list(range(25, 32))
    assert ("not behind" in table.reason[3], "never energised" in table.reason[32]) == (True, True)


def test_a_control_loop_that_does_not_converge_is_a_limit():
    class Trip(cosim.Controller):
        settles = True
        vm_pu = cosim.reads("{target}.vm_pu")
        limit_kw = cosim.writes("{target}.limit_kw")

        def control(self, clock):
            self.limit_kw = 0.0 if self.vm_pu > 1.02 else 1e6

    scenario = case33(PV, [17], 1, controllers={"trip": Trip(target="new")})
    (at,) = cosim.hosting(scenario).buses
    assert at.limit == "control_loop"
    assert plain_run(scenario, 17, at.capacity_kw).summary["vm_max_pu"] <= 1.02
    with pytest.raises(cosim.SimulationError, match=f"did not converge at {at.time:%Y-%m-%d %H:%M}"):
        plain_run(scenario, 17, at.capacity_kw * 1.02)


def test_the_answer_lies_below_a_range_of_sizes_that_break_a_limit():
    class Odd(cosim.Controller):
        available_kw = cosim.reads("{target}.available_kw")
        request_kvar = cosim.writes("bank.request_kvar")

        def control(self, clock):
            self.request_kvar = -3000.0 if 400 < self.available_kw < 700 else 0.0

    bank = {"bank": {"type": "pv", "bus": 17, "rated_kw": 3000, "profile": 0}}
    new = {"type": "pv", "rated_kw": 1, "profile": 1}
    (at,) = checked(case33(new, [17], 1, others=bank, controllers={"odd": Odd(target="new")})).buses
    assert 400 / 1.02 < at.capacity_kw <= 400


@pytest.mark.slow
def test_an_unbalanced_feeder_with_a_neutral_and_a_service(tmp_path):
    study = checked(small_dss(tmp_path, dss_feeders.SERVICE, dss_feeders.FOUR_WIRES))
    assert {"source", "lateral", "house", "shop"} <= {at.bus for at in study.buses}
    assert {"vm_max_pu", "loading_max_percent"} <= limits(study)


def test_a_phase_that_a_bus_lacks_and_a_limit_on_unbalance(tmp_path):
    scenario = small_dss(tmp_path, new=LOAD | {"phases": ["a"]}, hosting={"unbalance_max_percent": 1.5})
    study = checked(scenario)
    lateral = study.to_dataframe().loc["lateral"]
    assert (lateral.limit, lateral.reason) == ("not_connected", "Bus lateral has no phase 1")
    assert "unbalance_max_percent" in limits(study)
    scenario["hosting"]["buses"] = ["END", "Lateral"]
    with pytest.raises(InputError, match=r"hosting\.buses\.1: Bus Lateral has no phase 1"):
        cosim.hosting(scenario)


@pytest.mark.slow
@pytest.mark.parametrize(("new", "controllers"), [(PV, {}), (PV, VOLT_VAR), (LOAD, {})])
def test_regulators_act_and_smaller_sizes_hold_too(tmp_path, new, controllers):
    parts = dss_feeders.REGULATORS, dss_feeders.SWITCHED_CAPACITOR
    scenario = small_dss(tmp_path, *parts, new=new, controllers=controllers, buses=["end", "lateral"], days=2)
    study = checked(scenario)
    assert "hosting_not_monotonic" in codes(study)
    before = broken_in(scenario, plain_run(scenario, "end", 0))
    for share in (0.5, 0.9):
        assert broken_in(scenario, plain_run(scenario, "end", share * study.buses[0].capacity_kw)) <= before


@pytest.mark.slow
def test_a_group_keeps_its_members_and_gets_one_more():
    roofs = PV | {"each": "load.*", "share": 0.4, "seed": 1}
    rules = {"support": {"type": "volt_var", "target": ["new", "roof"]}}
    written_out = checked(case33(days=3, others={"roof": roofs}, controllers=rules))
    study = cosim.hosting(case33(roofs, days=3, controllers=VOLT_VAR))
    assert [at.capacity_kw for at in study.buses] == [at.capacity_kw for at in written_out.buses]
    assert "hosting_group" in codes(study)


def test_an_answer_does_not_depend_on_the_other_buses_or_the_own_bus():
    one = cosim.hosting(case33(buses=[17])).buses
    study = cosim.hosting(case33(PV | {"bus": 30}, [3, 17, 17]))
    assert one == study.buses[1:]
    assert "hosting_moved" in codes(study)


@pytest.mark.slow
def test_processes_and_dask_give_the_same_answer():
    import distributed

    scenario = case33(buses=[0, 3, 9, 17, 24], controllers=VOLT_VAR)
    alone = cosim.hosting(scenario, workers=1).to_dataframe()
    pd.testing.assert_frame_equal(cosim.hosting(scenario, workers=2).to_dataframe(), alone, check_exact=True)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        spread = cosim.hosting(scenario, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(spread.to_dataframe(), alone, check_exact=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hosting": None}, "no `hosting` section"),
        ({"network": None}, "needs a network"),
        ({"hosting.component": "neu"}, "Did you mean 'new'"),
        ({"hosting.component": "grid"}, "pv, wind or load"),
        ({"hosting.buses": [99]}, r"hosting\.buses\.0: There is no bus 99"),
        ({"hosting.unbalance_max_percent": 2}, "no unbalance"),
        ({"components.new.phases": [1]}, r"components\.new\.phases: A balanced network has no phases"),
        ({"components.new.in_service": False}, "no power in any step"),
        ({"events": [{"at": "2023-05-02", "set": {"new.rated_kw": 5}}]}, "the study has to choose"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        cosim.hosting(cosim.load(case33(), changes))


def test_the_command_its_file_and_its_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scenario = small_dss(tmp_path, new=PV | {"phases": [1]})
    (tmp_path / "study.yaml").write_text(json.dumps(scenario))
    study = cosim.hosting(scenario)
    assert main(["hosting", "study.yaml", "--json", "--report"]) == 0
    printed = {row["bus"]: row for row in json.loads(capsys.readouterr().out)["buses"]}
    end = study.to_dataframe().loc["end"]
    assert (printed["end"]["capacity_kw"], pd.Timestamp(printed["end"]["time"])) == (end.capacity_kw, end.time)
    assert printed["lateral"]["capacity_kw"] is None
    assert "cannot be connected" in (tmp_path / "study.html").read_text("utf-8")
    assert main(["hosting", "study.yaml"]) == 0
    assert "kW at bus end" in capsys.readouterr().out
    assert main(["export", "study.h5", "-o", "buses.csv"]) == 0
    assert pd.read_csv("buses.csv", index_col="bus").capacity_kw["end"] == end.capacity_kw
    texts = [text for trace in study.figures()["hosting.map"].data for text in trace.hovertext or ()]
    assert len(texts) == len(study.buses)
    assert any(text.startswith("bus end") and end.element in text for text in texts)


def test_no_note_is_about_a_bus_that_the_study_chose_for_its_base_case():
    feeder = {
        "time": {"start": "2023-06-01", "duration": "1h"},
        "network": {"case": "case33bw"},
        "components": {"roof": {"type": "pv", "each": [3, 4], "rated_kw": 8, "profile": 1}},
        "controllers": {"support": {"type": "volt_var", "target": "roof"}},
        "hosting": {"component": "roof", "buses": [17]},
    }
    notes = cosim.hosting(feeder).notes
    assert "hosting_group" in [note.code for note in notes]
    assert not [note for note in notes if "bus 0" in note.text]
