"""What is refused or converted before an FMU runs, and that checking runs none of its code."""

import json
import sys
from pathlib import Path

import pytest
from fmus import build, edited, ems, site, store, with_units

import cosim
from cosim.cli import main
from cosim.simulation.checking import check

WATT = 'kg="1" m="2" s="-3"'


def defined(name, attributes):
    return f'<Unit name="{name}"><BaseUnit {attributes}/></Unit>'


def issues(scenario):
    with pytest.raises(cosim.InputError) as error:
        cosim.Simulation(scenario)
    return {issue.field: str(issue) for issue in error.value.faults}


@pytest.mark.parametrize(
    ("unit", "definition", "per_kw"),
    [
        ("W", "", 1000),
        ("MW", defined("MW", f'{WATT} factor="1e6"'), 0.001),
        ("kW", defined("kW", ""), 1),
        ("V.A", defined("V.A", WATT), 1000),
        ("hp", defined("hp", f'{WATT} factor="745.7"'), 1000 / 745.7),
    ],
)
def test_powers_are_converted(ems2, tmp_path, unit, definition, per_kw):
    file = with_units(ems2, tmp_path / "a.fmu", definition, load=unit, setpoint=unit)
    results = cosim.run(site(ems(file)))
    assert results.values("ems.mean")[0] == pytest.approx(5 * per_kw)
    assert results.values("bess.p_kw")[:2] == pytest.approx([-5, -12.5])


@pytest.mark.parametrize(
    ("unit", "definition", "series", "inside"),
    [
        ("K", "", {"values": [20], "unit": "degC"}, 293.15),
        ("degC", defined("degC", 'K="1" offset="273.15"'), {"values": [68], "unit": "degF"}, 20),
        ("Rankine", defined("Rankine", f'K="1" factor="{5 / 9}"'), {"values": [20], "unit": "degC"}, 527.67),
    ],
)
def test_temperatures_are_converted(ems2, tmp_path, unit, definition, series, inside):
    file = with_units(ems2, tmp_path / "a.fmu", definition, load=unit, mean=unit)
    for name, expected in (("mean", inside), ("mean_c", 20)):
        scenario = site(ems(file, "air", parameters={"memory": 1}, outputs={"mean": name}), hours=1)
        scenario["series"]["air"] = series
        assert cosim.run(scenario).values(f"ems.{name}")[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("unit", "signal", "inside"),
    [
        ("%", "bess.soc", 50),
        ("J", "bess.stored_kwh", 200 * 3.6e6),
        ("EUR/MWh", "grid.price_per_kwh", 250),
        ("V", {"signal": "bess.soc", "unit": "pu", "scale": 800}, 400),
        ("kW", "demand", 10),
        ("W", {"signal": "demand", "unit": "p.u."}, 10),
        ("W", "large", 3e6),
        ("ct/kWh", "price", 8),
        ("", {"signal": "site.demand_kw", "unit": "W"}, 10000),
    ],
)
def test_other_units(ems2, tmp_path, unit, signal, inside):
    scenario = site(ems(with_units(ems2, tmp_path / "a.fmu", load=unit), signal, parameters={"memory": 1}), hours=1)
    scenario["components"]["grid"] = {"type": "grid", "price_per_kwh": 0.25}
    scenario["series"] |= {"large": {"values": [3], "unit": "MW"}, "price": {"values": [80], "unit": "EUR/MWh"}}
    assert cosim.run(scenario).values("ems.mean")[0] == pytest.approx(inside)


def test_a_unit_may_come_from_a_declared_type_in_fmi_3(built, tmp_path):
    types = r'<TypeDefinitions><Float64Type name="Power" unit="W"/></TypeDefinitions>\g<0>'
    changes = ('name="load"', r'\g<0> declaredType="Power"'), ("<ModelVariables>", types)
    assert cosim.run(site(ems(edited(built["ems3"], tmp_path / "a.fmu", *changes)))).values("ems.mean")[0] == 5000


@pytest.mark.parametrize(
    ("unit", "definition", "signal", "problem"),
    [
        ("K", "", "site.demand_kw", "load is in K, and site.demand_kw is in kW"),
        ("kWh", "", "site.demand_kw", "load is in kWh"),
        ("var", defined("var", WATT), "site.demand_kw", "load is in var"),
        ("W", "", "bess.soc", "bess.soc is a pure number"),
        ("furlong", "", "site.demand_kw", "load is in furlong"),
        ("kW", defined("kW", WATT), "site.demand_kw", "called kW, but the FMU defines it as another"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(ems2, tmp_path, unit, definition, signal, problem):
    found = issues(site(ems(with_units(ems2, tmp_path / "a.fmu", definition, load=unit), signal)))
    assert problem in found["controllers.ems.inputs.load"]


def test_a_series_of_another_kind_is_refused(ems2, tmp_path):
    scenario = site(ems(with_units(ems2, tmp_path / "a.fmu", load="K"), "demand"))
    assert "the series demand states no unit" in "".join(issues(scenario).values())
    scenario["series"]["demand"]["unit"] = "kW"
    assert "load is in K, and demand is in kW" in "".join(issues(scenario).values())


def test_all_issues_of_an_entry_come_at_once(each_ems):
    parameters = {"gian": 1, "gain": "high", "fail_at": 1.5, "enabled": 2, "memory": [1, 2], "mean": 1}
    inputs = {"lod": "site.demand_kw", "load": "demnd", "mode": "demand", "steps": "demand"}
    found = issues(site(ems(each_ems, parameters=parameters, inputs=inputs, outputs={"set_point": "a", "load": "b"})))
    expected = {
        "parameters.gian": "Did you mean 'gain'?",
        "parameters.gain": "takes a number",
        "parameters.fail_at": "takes a whole number",
        "parameters.enabled": "takes true or false",
        "parameters.memory": "has 1 value, not 2",
        "parameters.mean": "cannot be set",
        "inputs.lod": "Did you mean 'load'?",
        "inputs.load": "Did you mean 'demand'?",
        "inputs.mode": "of type String",
        "inputs.steps": "is no input",
        "outputs.set_point": "Did you mean 'setpoint'?",
        "outputs.load": "is an input",
    }
    assert len(found) == len(expected)
    assert [key for key, text in expected.items() if text not in found[f"controllers.ems.{key}"]] == []


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"inputs": {"load": "site.demnd_kw"}}, "Did you mean 'demand_kw'?"),
        ({"inputs": {"load": 3}}, "Give a constant under parameters"),
        ({"inputs": {"load": "{target}.soc"}}, "has no target"),
        ({"inputs": {"load": "site.{x"}}, "races can only begin a signal"),
        ({"outputs": {"setpoint": "bess.soc"}}, "not something that a controller can set"),
        ({"outputs": {"setpoint": "period"}}, "cannot name a signal"),
        ({"outputs": {"setpoint": "a", "mean": "a"}}, "outputs set a"),
        ({"parameters": {"load": 1}}, "under both"),
        ({"file": "absent.fmu"}, "cannot be read"),
        ({"file": "ems.py"}, "no FMU"),
    ],
)
def test_a_wrong_entry(ems2, keys, problem):
    assert problem in "".join(issues(site(ems(ems2) | keys)).values())


@pytest.mark.parametrize(
    ("outputs", "problem"), [({"level": "soc"}, "No output sets p_kw"), ({"power": "site.p_kw"}, "only its own")]
)
def test_a_wrong_component(built, outputs, problem):
    scenario = site(None, controllers={}, components={"bess": store(built["store2"], outputs=outputs)})
    assert problem in "".join(issues(scenario).values())


def test_files_that_cannot_run_here(each_ems, tmp_path):
    def problem(*changes, **options):
        return issues(site(ems(edited(each_ems, tmp_path / "a.fmu", *changes, **options))))["controllers.ems.file"]

    assert "has no binary for this platform" in problem(without="binaries")
    assert "not for co-simulation" in problem(("CoSimulation", "ModelExchange"))
    assert "cannot be read as an FMU" in problem(without="modelDescription")
    assert "cannot be read as an FMU" in problem(("</ModelVariables>", ""))


def test_bounds_events_and_equal_steps(counter):
    entry, _ = counter
    assert "allows 0 to 4" in "".join(issues(site(entry | {"parameters": {"status": 5}})).values())
    assert "Write 24h" in issues(site(entry | {"period": "1d"}))["controllers.ems.period"]
    for name in ("ems.status", "ems.parameters.status"):
        events = [{"at": "2023-01-02 01:00", "set": {name: 1}}]
        assert "fixed when the run starts" in issues(site(entry, events=events))["events.0"]


ARRAY = """
import numpy as np

class {name}(Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.add("output", total=0.0)
        self.curve = np.zeros(3)
        kinds = dict(causality=Causality.parameter, variability=Variability.tunable)
        self.register_variable(fmi.Float64("curve", dimensions=[fmi.Dimension(start="3")], **kinds))

    def set_float64(self, references, values):  # PythonFMU3's own fails with a new NumPy
        self.curve = np.array(values)

    def do_step(self, time, step):
        self.total = float(np.dot(self.curve, [100, 10, 1]))
        return True
"""


def test_an_array_can_be_a_parameter_and_no_signal(tmp_path):
    entry = {"type": "fmu", "file": build(tmp_path, "array", ARRAY, 3), "outputs": {"total": "total"}}
    assert cosim.run(site(entry | {"parameters": {"curve": [1, 2, 3]}})).values("ems.total")[0] == 123
    assert "is an array" in "".join(issues(site(entry | {"inputs": {"curve": "demand"}})).values())


def test_without_the_extra(ems2, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    assert "pip install 'grid-cosim[fmi]'" in issues(site(ems(ems2)))["controllers.ems.file"]


def test_a_power_whose_variable_states_no_unit_is_noted(ems2, tmp_path):
    def noted(entry):
        return [note.text for note in cosim.run(site(entry)).notes if note.code == "fmu_unit_assumed"]

    assert "takes load in kW and setpoint in kW," in noted(ems(ems2))[0]
    assert "takes setpoint in kW," in noted(ems(ems2, "bess.soc"))[0]
    assert "takes setpoint in kW," in noted(ems(ems2, "demand"))[0]  # a series that states none either
    in_watts = with_units(ems2, tmp_path / "watts.fmu", setpoint="W")
    assert not noted(ems(in_watts, {"signal": "site.demand_kw", "unit": "kW"}))


def test_notes_on_unset_inputs_and_on_the_net_load(built):
    scenario = site({"type": "self_consumption", "target": "bess"})
    scenario["components"]["extra"] = store(built["store2"], inputs={})
    notes = {note.code: note for note in cosim.run(scenario).notes}
    assert "Nothing sets asked and connected" in notes["fmu_input_unset"]
    assert notes["fmu_unseen"].place == "components.extra"


@pytest.mark.parametrize(
    ("signal", "is_late"),
    [("bess.vm_pu", True), ("line.3.p_kw", True), ("network.loss_kw", True), ("network.net_load_kw", False)],
)
def test_check_says_which_inputs_are_late(ems2, signal, is_late):
    scenario = site(ems(ems2, signal), network={"case": "case33bw"})
    scenario["components"] = {name: entry | {"bus": 2} for name, entry in scenario["components"].items()}
    findings = check(scenario)
    assert (findings.faults, "fmu_delay" in findings.warning_codes) == ([], is_late)


def test_check_lists_the_variables_even_of_a_wrong_entry(ems2, tmp_path, capsys):
    file = with_units(ems2, tmp_path / "a.fmu", load="W")
    for entry, status in ((ems(file), 0), ({"type": "fmu", "file": file}, 2)):
        (tmp_path / "s.json").write_text(json.dumps(site(entry)))
        assert main(["check", str(tmp_path / "s.json")]) == status
        rows = [line.split()[:4] for line in capsys.readouterr().out.splitlines()]
        assert ["load", "input", "Real", "W"] in rows


def test_only_a_run_loads_the_binary(counter, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    entry, calls = counter
    scenario = site(entry, variants={"calm": {"controllers.ems.parameters.status": 1}})
    scenario["size"] = {"vary": {"controllers.ems.parameters.status": [0, 1]}}
    Path("s.json").write_text(json.dumps(scenario))
    assert main(["check", "s.json"]) == 0
    assert calls() == []
    assert main(["run", "s.json", "-o", "out.h5"]) == 0
    assert "load" in calls()
    for command in (["report", "out.h5"], ["export", "out.h5"], ["compare", "out.h5", "out.h5"]):
        assert main(command) == 0
    cosim.open_results("out.h5").to_dataframe()
    assert calls() == []


def test_check_does_not_load_a_component_for_a_forecast(counter, tmp_path):
    entry, calls = counter
    scenario = site({"type": "day_ahead", "target": "bess"})
    scenario["components"]["extra"] = entry | {"outputs": {"count": "p_kw"}}
    (tmp_path / "s.json").write_text(json.dumps(scenario))
    assert main(["check", str(tmp_path / "s.json")]) == 0
    assert calls() == []
