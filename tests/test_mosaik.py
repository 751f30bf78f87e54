"""A scenario as one of the simulators in a mosaik world."""

import math
from contextlib import contextmanager
from types import SimpleNamespace

import mosaik
import mosaik_api_v3
import numpy as np
import pytest
from builders import FEEDER, battery, scenario
from dss_feeders import REGULATORS, feeder_scenario, write_feeder

import cosim

HOUR = 3600
SIMULATORS = {
    "cosim": {"python": "cosim.mosaik:Simulator"},
    "output": {"python": "mosaik.basic_simulators:OutputSimulator"},
    "rule": {"python": f"{__name__}:Sender"},
}


class Sender(mosaik_api_v3.Simulator):
    """Sends what a function makes of its step's number and its inputs, unless that is None."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["out"], "any_inputs": True, "non-persistent": ["out"]}
        super().__init__({"type": "hybrid", "models": {"Sender": model}})

    def init(self, sid, time_resolution, function, ticks):
        self.function, self.ticks = function, ticks
        return self.meta

    def create(self, num, model):
        return [{"eid": "rule", "type": model}]

    def step(self, time, inputs, max_advance):
        seen = {key: value for key, sources in inputs.get("rule", {}).items() for value in sources.values()}
        self.out = self.function(time // self.ticks, **seen)
        return time + self.ticks

    def get_data(self, outputs):
        return {} if self.out is None else {"rule": {"out": self.out}}


pytestmark = pytest.mark.filterwarnings("ignore:A connection between the non-persistent")


@contextmanager
def coupled(source, time_resolution=1.0, **options):
    with mosaik.World(SIMULATORS, time_resolution=time_resolution, skip_greetings=True, configure_logging=False) as w:
        simulator = w.start("cosim", scenario=source, **options)
        root = simulator.Scenario()

        def port(name):
            eid, _, key = name.rpartition(".")
            return root.children_dict[eid], key

        def send(name, values, every=HOUR, reads=()):
            function = values if callable(values) else lambda step: values[step]
            rule = w.start("rule", function=function, ticks=every).Sender()
            w.connect(rule, port(name)[0], ("out", port(name)[1]))
            for signal, initial in dict(reads).items():
                entity, key = port(signal)
                w.connect(entity, rule, key, time_shifted=True, initial_data={key: initial})

        def watch(name):
            output = w.start("output")
            w.connect(port(name)[0], sink := output.Dict(), port(name)[1])
            return lambda: {t: x for t, got in output.get_dict(sink.eid).items() for x in got[port(name)[1]].values()}

        def run(until=None):
            w.run(until or root.extra_info["until"], print_progress=False)
            return simulator.results()

        yield SimpleNamespace(send=send, watch=watch, run=run, root=root, simulator=simulator, graph=w.entity_graph)


def site(hours=3, **sections):
    components = {"house": {"type": "load", "p_kw": 20}, "bess": battery(energy_kwh=1000)}
    return scenario(hours, components=components, **sections)


def notes_of(results):
    return {note.code: note.text for note in results.notes}


def support_kw(soc, vm_pu):
    return 0.0 if math.isnan(vm_pu) else 4000 * (vm_pu - 0.94) + 100 * (0.5 - soc)


class Support(cosim.Controller):
    soc = cosim.reads("{target}.soc")
    vm_pu = cosim.reads("bus.17.vm_pu")
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.request_kw = support_kw(self.soc, self.vm_pu)


@pytest.mark.parametrize(("step", "time_resolution", "ticks"), [("1h", 1, HOUR), ("15min", 60, 15), ("1h", 0.5, 7200)])
def test_an_outside_controller_gives_the_same_result_as_our_own(step, time_resolution, ticks):
    """Over a change of the clock, with an outage."""
    steps = 12 * (1 if step == "1h" else 4)
    feeder = scenario(
        12,
        step,
        "2023-03-26",
        "Europe/Berlin",
        values={"demand": np.random.default_rng(1).uniform(0.3, 1, steps)},
        network=FEEDER | {"load_profile": "demand"},
        components={"bess": battery(bus=17, energy_kwh=300, charge_efficiency=0.9)},
        events=[{"at": "2023-03-26 05:00", "outage": "line.10", "duration": "2h"}],
    )
    own = cosim.run(feeder.override({"controllers.support": Support(target="bess")}))
    with coupled(feeder, time_resolution) as world:
        world.send("bess.request_kw", lambda _, **seen: support_kw(**seen), ticks, {"bess.soc": 0.5, "bus.17.vm_pu": 1})
        voltages = world.watch("bus.32.vm_pu")
        results = world.run()
        assert list(voltages()) == list(range(0, steps * ticks, ticks))
        assert list(voltages().values()) == pytest.approx(own.values("bus.vm_pu")[:, 32], abs=1e-8)
    assert own.values("bess.p_kw").min() < -10 < 10 < own.values("bess.p_kw").max()
    assert results.values("bess.p_kw") == pytest.approx(own.values("bess.p_kw"), abs=1e-4)
    assert results.summary == pytest.approx(own.summary, abs=1e-3, nan_ok=True)
    assert notes_of(results).keys() == {*notes_of(own), "outside_inputs"}


def test_powers_from_several_sources_add_up_and_the_lowest_limit_holds():
    with coupled(site(), inputs=["house.p_kw"]) as world:
        for name, values in [("bess.request_kw", [1, 2, 3]), ("bess.request_kw", [10, 20, 30])]:
            world.send(name, values)
        for name, values in [
            ("p_kw", [5, 5, 5]),
            ("p_kw", [1, 2, 3]),
            ("limit_kw", [9, 4, 9]),
            ("limit_kw", [9, 9, 2]),
        ]:
            world.send(f"house.{name}", values)
        results = world.run()
    assert results.values("bess.p_kw") == pytest.approx([11, 22, 33])
    assert results.values("house.p_kw") == pytest.approx([6, 4, 2])


def test_a_value_holds_until_its_source_sends_another_and_a_note_says_so():
    with coupled(site(4), inputs=["house.limit_kw", "house.p_kw"]) as world:
        world.send("bess.request_kw", [1, None, None, 4])
        world.send("bess.request_kw", [10, 20, 30, 40])
        world.send("house.limit_kw", [None, 5, None, 7])
        results = world.run()
    assert results.values("bess.p_kw") == pytest.approx([11, 21, 31, 44])
    assert results.values("house.p_kw") == pytest.approx([20, 5, 5, 7])
    for gap in ("bess.request_kw in 2 of 4", "house.limit_kw in 2 of 4", "house.p_kw in 4 of 4"):
        assert gap in notes_of(results)["held_input"]


def test_a_controller_with_a_priority_has_the_last_word():
    shave = {"type": "peak_shaving", "target": "bess", "limit_kw": 25, "priority": 1}
    with coupled(site(2, controllers={"shave": shave})) as world:
        world.send("bess.request_kw", [50, -10])
        assert world.run().values("bess.p_kw") == pytest.approx([5, -10])


def test_with_nothing_connected_it_is_the_plain_run_and_writes_its_file(tmp_path):
    with coupled(site(), output=tmp_path / "run.h5") as world:
        world.run()
    stored = cosim.open_results(tmp_path / "run.h5")
    assert stored.summary["import_kwh"] == 60
    assert list(notes_of(stored)) == ["idle_device"]


def test_the_file_of_a_coupled_run_has_its_notes_and_gives_a_report(tmp_path):
    with coupled(site(), output=tmp_path / "run.h5") as world:
        world.send("bess.request_kw", [1, 2, 3])
        world.run()
    assert cosim.open_results(tmp_path / "run.h5").summary["import_kwh"] == pytest.approx(66)
    assert "mosaik set bess.request_kw" in cosim.report(tmp_path / "run.h5", tmp_path / "run.html").read_text("utf-8")


def test_a_group_gives_totals_and_its_members_and_the_networks_own_elements_take_requests():
    roofs = {"type": "pv", "each": [5, 17], "rated_kw": 100, "rated_kva": 100, "profile": 0.5}
    feeder = scenario(2, network=FEEDER, components={"roof": roofs}, record=["*", "line.0.p_kw"])
    with coupled(feeder, inputs=["load.0.limit_kw", "line.16.in_service"]) as world:
        world.send("roof.5.limit_kw", [10, 20])
        world.send("load.0.limit_kw", [math.inf, 30])
        world.send("line.16.in_service", [True, np.False_])
        total, load, head = map(world.watch, ["roof.p_kw", "load.0.p_kw", "line.0.p_kw"])
        results = world.run()
        assert list(total().values()) == pytest.approx([-60, -20])
        assert list(load().values()) == pytest.approx([100, 30])
        assert list(head().values()) == pytest.approx(results.values("grid.import_kw"))
        assert world.graph.has_edge("cosim-0.roof.5", "cosim-0.bus.5")
    with pytest.raises(cosim.InputError, match="roof is a group"), coupled(feeder, inputs=["roof.limit_kw"]):
        pass


def test_an_unbalanced_feeder_goes_by_name_and_an_outside_tap_replaces_its_regulator(tmp_path):
    path = write_feeder(tmp_path, REGULATORS)
    with coupled(feeder_scenario(path, hours=2), inputs=["Transformer.Reg1.tap_pos"]) as world:
        world.send("trafo.reg1.tap_pos", [0, 4])
        node, bus, line = map(
            world.watch, ["node.regulated.1.vm_pu", "bus.regulated.vm_pu", "line.trunk.loading_percent"]
        )
        results = world.run()
        assert results.values("trafo.reg1.tap_pos").tolist() == [0, 4]
        assert node()[HOUR] / node()[0] == pytest.approx(1 + 4 * 0.00625, abs=1e-3)
        assert list(bus().values()) == pytest.approx(results["bus.vm_pu"]["regulated"].tolist())
        assert list(line().values()) == pytest.approx(results["line.loading_percent"]["trunk"].tolist())


@pytest.mark.parametrize(
    ("options", "sent", "until", "message"),
    [
        ({"time_resolution": 7}, [], None, "no multiple of the world's time_resolution"),
        ({"time_resolution": 9000}, [], None, "no multiple"),
        ({}, [], 3 * HOUR + 1, "until=10800"),
        ({}, [], 2 * HOUR, "no results before the scenario's end.*until=10800"),
        ({"output": "run.h5"}, [], 2 * HOUR, "does not end with the world"),
        ({}, [("bess.requets_kw", [1])], None, "destination attribute does not exist"),
        ({}, [("bess.p_kw", [1])], None, "destination attribute does not exist"),
        ({"inputs": ["bess.p_kw"]}, [], None, "is an outcome"),
        ({"inputs": ["bess.requets_kw"]}, [], None, "Did you mean 'request_kw'"),
        ({"inputs": ["bes.request_kw"]}, [], None, "Did you mean 'bess.request_kw'"),
        ({}, [("bess.request_kw", [None, 1, 1])], None, "no value in the first step"),
        ({}, [("bess.request_kw", [1, math.nan])], None, "01:00.*rule-0.rule gave nan for bess.request_kw"),
        ({}, [("bess.request_kw", ["1"])], None, "gave '1'"),
        ({"inputs": "bess.power_kw"}, [("bess.power_kw", [-1])], None, "cannot be -1"),
        (
            {"source": site(events=[{"at": "2023-01-02 01:00", "set": {"house.p_kw": 1}}]), "inputs": "house.p_kw"},
            [("house.p_kw", [5])],
            None,
            "sets house.p_kw too",
        ),
        ({}, [("bess.reactive_first", [1])] * 2, None, "rule-0.rule and rule-1.rule each set"),
        (
            {"source": site(controllers={"own": {"type": "self_consumption", "target": "bess"}})},
            [("bess.request_kw", [1])],
            None,
            "each write bess.request_kw",
        ),
    ],
)
def test_what_would_give_a_wrong_run_is_refused(options, sent, until, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        pytest.raises((cosim.CosimError, mosaik.exceptions.ScenarioError), match=f"(?s){message}"),
        coupled(**{"source": site()} | options) as world,
    ):
        for name, values in sent:
            world.send(name, values)
        world.run(until)


def test_a_misspelt_output_and_a_second_scenario_are_refused():
    with coupled(site()) as world:
        with pytest.raises(mosaik.exceptions.ScenarioError, match="source attribute does not exist"):
            world.watch("bess.sco")
        with pytest.raises(cosim.InputError, match="holds one Scenario"):
            world.simulator.Scenario()
