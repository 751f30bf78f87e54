"""An FMU in each study gives what its logic gives in Python, or is refused by name."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from fmus import Ems, edited, ems, site, store

import cosim
from cosim.cli import main
from cosim.engine.inputs import Inputs
from cosim.environment import ScenarioEnv
from cosim.progress import Progress
from cosim.results.layout import provenance
from cosim.simulation import InnerSimulation

pytestmark = pytest.mark.slow

CANNOT_SAVE = ('canSerializeFMUstate="true"', "")


def priced(rule, **sections):
    scenario = site(rule, **sections)
    scenario["components"]["grid"] = {"type": "grid", "price_per_kwh": 0.1, "demand_charge_per_kw": 10}
    scenario["components"]["bess"]["soc_initial"] = 0
    return scenario


def interrupted(scenario, output, monkeypatch):
    def stop(bar, done):
        if done >= 256:
            raise KeyboardInterrupt

    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "reach", stop)
        cosim.run(scenario, output)


@pytest.mark.parametrize("version", [2, 3])
def test_resuming_goes_on_from_the_saved_state(built, version, tmp_path, monkeypatch, caplog):
    scenario = site(ems(built[f"ems{version}"], period="3h"), hours=300)
    scenario["components"]["bess"] = store(built[f"store{version}"])
    interrupted(scenario, tmp_path / "out.h5", monkeypatch)
    resumed, whole = cosim.run(scenario, tmp_path / "out.h5", resume=True), cosim.run(scenario)
    assert "no checkpoint" not in caplog.text
    assert resumed.values("bess.steps")[-1] == 300
    for signal in ("bess.soc", "ems.mean", "ems.began"):
        assert resumed.values(signal) == pytest.approx(whole.values(signal), rel=1e-6)
    assert resumed.summary == whole.summary


def test_resuming_says_if_it_cannot(ems2, tmp_path, monkeypatch, caplog):
    scenario = site(ems(edited(ems2, tmp_path / "a.fmu", CANNOT_SAVE)), hours=300)
    interrupted(scenario, tmp_path / "out.h5", monkeypatch)
    assert "This run cannot be resumed: The FMU of ems cannot save its state" in caplog.text
    assert cosim.run(scenario, tmp_path / "out.h5", resume=True).values("ems.steps")[-1] == 300


def test_a_changed_file_is_not_resumed(ems2, tmp_path, monkeypatch):
    scenario = site(ems(shutil.copy(ems2, tmp_path / "a.fmu")), hours=300)
    interrupted(scenario, tmp_path / "out.h5", monkeypatch)
    edited(ems2, tmp_path / "a.fmu", ('start="0.5"', 'start="0.6"'))
    with pytest.raises(cosim.InputError, match="have changed since"):
        cosim.run(scenario, tmp_path / "out.h5", resume=True)


def test_variants(ems2):
    variants = {"strong": {"controllers.ems.parameters.gain": 2}}
    ours = cosim.compare(priced(ems(ems2), variants=variants)).to_dataframe()
    theirs = cosim.compare(priced(Ems(target="bess"), variants={"strong": {"controllers.ems.gain": 2}})).to_dataframe()
    assert ours.equals(theirs)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_sizing_varies_a_parameter(ems2, workers):
    gains = [0.25, 0.5, 1, 2, 3]
    costs = [cosim.run(priced(Ems(target="bess", gain=gain))).summary["total_cost"] for gain in gains]
    size = {"vary": {"controllers.ems.parameters.gain": gains}, "minimize": "total_cost"}
    found = cosim.size(priced(ems(ems2), size=size), workers=workers).to_dataframe()
    assert found.sort_values("controllers.ems.parameters.gain")["total_cost"].tolist() == pytest.approx(costs)


def test_a_changed_file_changes_what_a_sizing_study_is_resumed_by(ems2, tmp_path):
    other = shutil.copy(ems2, str(tmp_path / "other.fmu"))
    scenario = cosim.load(site(ems(ems2), size={"vary": {"controllers.ems.file": [ems2, other]}}))
    before = provenance(scenario, Inputs(scenario))
    assert provenance(scenario, Inputs(scenario)) == before
    edited(ems2, other, ('start="0.5"', 'start="0.6"'))
    assert provenance(scenario, Inputs(scenario))["input_hashes"] != before["input_hashes"]


def test_a_worker_needs_no_shared_disk(ems2, tmp_path):
    scenario = cosim.load(site(ems(shutil.copy(ems2, tmp_path / "a.fmu"))))
    sent = pickle.dumps((scenario, InnerSimulation(scenario).inputs))
    (tmp_path / "a.fmu").unlink()
    scenario, inputs = pickle.loads(sent)
    assert InnerSimulation(scenario, inputs=inputs).run().values("bess.p_kw")[0] == -5


def test_typical_days_have_a_note_and_markov_states_are_refused(ems2):
    def validated(rule, model):
        return cosim.validate(priced(rule, hours=240, reduce={"short": model}))

    days = {"method": "typical_days", "days": 2}
    ours = validated(ems(ems2), days)
    assert "does not know their dates" in str(ours.to_dict())
    theirs = validated(Ems(target="bess"), days)
    assert ours.to_dict()["models"]["short"]["metrics"] == theirs.to_dict()["models"]["short"]["metrics"]
    with pytest.raises(cosim.InputError, match="Markov states have no order in time"):
        validated(ems(ems2), {"method": "markov"})


def islanding(rule):
    scenario = site(rule, hours=16, resilience={"max_duration": "8h"})
    scenario["components"]["bess"] |= {"energy_kwh": 150}
    scenario["components"]["backup"] = {"type": "battery", "power_kw": 200, "energy_kwh": 250, "grid_forming": True}
    return scenario


def test_each_outage_starts_from_a_copy(each_ems):
    ours = cosim.resilience(islanding(ems(each_ems, parameters={"gain": 3}))).to_dataframe()
    assert ours.equals(cosim.resilience(islanding(Ems(target="bess", gain=3))).to_dataframe())
    assert not ours.equals(cosim.resilience(islanding(Ems(target="bess", gain=0))).to_dataframe())


def test_resilience_refuses_what_cannot_be_copied(ems2, tmp_path):
    with pytest.raises(cosim.InputError, match=r"controllers\.ems: .*a\.fmu cannot save its state"):
        cosim.resilience(islanding(ems(edited(ems2, tmp_path / "a.fmu", CANNOT_SAVE))))


def test_hosting_runs_every_step_in_order(ems2):
    def capacity(rule):
        scenario = site(rule, network={"case": "case33bw"}, hosting={"component": "roof", "buses": [17]})
        scenario["components"]["roof"] = {"type": "pv", "rated_kw": 10, "profile": 0.8}
        scenario["components"] = {name: entry | {"bus": 17} for name, entry in scenario["components"].items()}
        return cosim.hosting(scenario, workers=1).to_dataframe()["capacity_kw"].tolist()

    assert capacity(ems(ems2)) == capacity(Ems(target="bess"))


def test_a_group_has_an_instance_for_each_member(built):
    cells = store(built["store2"], each=[3, 4], inputs={"asked": "demand", "connected": "online"})
    results = cosim.run(site(None, controllers={}, components={"cells": cells}, network={"case": "case33bw"}))
    assert results.values("cells.p_kw")[:4] == pytest.approx([20, 60, 20, 0])


class Foresight(cosim.Controller):
    ahead_kw = cosim.forecast("heater.p_kw", 2)
    next_kw = cosim.signal()

    def control(self, clock):
        self.next_kw = self.ahead_kw[1]


def with_heater(rule, counter):
    scenario = priced(rule)
    scenario["components"]["heater"] = counter[0] | {"outputs": {"count": "p_kw"}}
    return scenario


def test_a_forecast_comes_from_an_instance_of_its_own(counter):
    results = cosim.run(with_heater(Foresight(), counter))
    assert results.values("heater.p_kw").tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    assert results.values("ems.next_kw").tolist() == [2, 3, 4, 5, 6, 7, 8, 8]


def test_a_schedule_plans_around_a_component_and_replaces_a_controller(counter, ems2):
    plain = priced(Ems(target="bess"))
    plain["series"]["rising"] = {"values": list(range(1, 9))}
    plain["components"]["heater"] = {"type": "load", "p_kw": "rising"}
    ours, theirs = cosim.schedule(with_heater(ems(ems2), counter)), cosim.schedule(plain)
    assert ours.summary["total_cost"] == pytest.approx(theirs.summary["total_cost"])


def test_each_episode_starts_afresh(built):
    scenario = site(None, controllers={}, components={"bess": store(built["store2"])})
    env = ScenarioEnv(scenario, actions={"bess.request_kw": (-50, 50)}, observations={"bess.soc": (0, 1)})
    for _ in range(2):
        env.reset()
        assert [env.step(np.array([10]))[0][0] for _ in range(2)] == pytest.approx([0.6, 0.7])


def test_cosim_test_shows_what_a_vendors_controller_saw(ems2, tmp_path, capsys):
    for least_kw, status in ((-30, 0), (-10, 1)):
        expect = [{"signal": "bess.request_kw", "at_least": least_kw}]
        Path(tmp_path, "s.json").write_text(json.dumps(site(ems(ems2), expect=expect)))
        assert main(["test", str(tmp_path / "s.json")]) == status
    assert "ems.load" in capsys.readouterr().out
