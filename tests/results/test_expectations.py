"""Each kind of expectation holds where it should, and breaks at the right step."""

import functools
import math

import pytest
from builders import FEEDER, battery, run, scenario, schedule

import cosim
from cosim.results.expectations import judge, judge_summary

PLAN = [10, 10, -20, 0, 30, 60]  # the last is cut to 20: the battery is then full


def rules(*entries):
    return scenario(expect=list(entries)).expect


@functools.cache
def planned():
    sections = {"components": {"bess": battery()}, "controllers": {"plan": schedule("bess", "plan")}}
    return run(6, timezone="Europe/Berlin", values={"plan": PLAN}, **sections)


def verdict(**entry):
    return judge(rules(entry), planned())[0]


@pytest.mark.parametrize(
    ("entry", "first_broken"),
    [
        ({"between": [-20, 30]}, None),
        ({"between": [-19, 30]}, 2),
        ({"at_most": 29.99}, 4),
        ({"at_most": 29.9999}, None),
        ({"at_most": 29.9999, "tolerance": 0}, 4),
        ({"at_most": 29, "tolerance": 1}, None),
        ({"below": 30}, 4),
        ({"above": -20}, 2),
        ({"above": -21, "below": 31}, None),
        ({"equals": [10, 10, -20, 0, 30, 20]}, None),
        ({"equals": [10, None, -20, 1, 30, 20]}, 3),
        ({"equals": "bess.request_kw"}, 5),
        ({"at_most": "bess.request_kw"}, None),
        ({"at_least": 0, "allowed_share": 1 / 6}, None),
        ({"at_least": 1, "allowed_share": 1 / 6}, 2),
        ({"at_least": 20, "when": {"signal": "bess.soc", "above": 0.7}}, None),
        ({"at_least": 20, "when": {"signal": "bess.soc", "at_least": 0.7}}, 1),
        ({"equals": [-20, 0], "when": {"hours": "2-4"}}, None),
        ({"equals": 10, "when": {"end": "2023-01-02 02:00"}}, None),
        ({"equals": 10, "when": {"start": "2023-01-02 01:00"}}, 2),
        ({"equals": 30, "when": [{"hours": "0-5"}, {"signal": "bess.p_kw", "above": 10}]}, None),
        ({"max_switchings": 4}, None),
        ({"max_switchings": 2}, 4),
        ({"max_switchings": 1, "when": {"hours": "3-6"}}, 4),
        ({"max_reversals": 2}, None),
        ({"max_reversals": 1}, 4),
    ],
    ids=str,
)
def test_a_rule_on_a_signal_breaks_at_its_first_failing_step(entry, first_broken):
    found = verdict(signal="bess.p_kw", **entry)
    assert (found.step, found.holds, found.violation > 0) == (first_broken, first_broken is None, not found.holds)
    assert not found.warning


def test_the_reason_names_the_value_the_local_time_and_the_count():
    found = verdict(signal="bess.p_kw", at_most=15)
    assert found.reason == "bess.p_kw at most 15: bess.p_kw is 30 at 2023-01-02 04:00 CET; broken in 2 of 6 steps"
    assert found.violation == pytest.approx(1)


def test_a_condition_that_never_holds_is_pointed_out():
    found = verdict(signal="bess.p_kw", at_most=0, when={"months": [7]})
    assert found.holds and "never holds" in found.warning


def test_a_list_of_the_wrong_length_is_bad_input_unless_the_run_chose_the_steps():
    with pytest.raises(cosim.InputError, match="2 values for 6 steps"):
        verdict(signal="bess.p_kw", equals=[1, 2])
    assert not verdict(signal="bess.p_kw", equals=[1, 2], when={"signal": "bess.p_kw", "below": 0}).holds


@functools.cache
def troubled():
    """A dead lateral in the second hour, and more load than can be solved in the third."""
    network = FEEDER | {"load_profile": "demand", "on_failure": "continue"}
    events = [{"at": "2023-01-02 01:00", "duration": "1h", "outage": "line.21"}]
    return run(4, values={"demand": [0.5, 0.5, 50, 1]}, network=network, events=events)


@pytest.mark.parametrize(
    ("entry", "finding"),
    [
        ({"signal": "bus.23.vm_pu", "at_least": 0}, "bus.23.vm_pu has no value at 2023-01-02 01:00"),
        ({"signal": "bus.vm_pu", "at_least": 0}, "bus.22.vm_pu has no value at 2023-01-02 01:00"),
        ({"signal": "bus.23.vm_pu", "at_least": 0, "allowed_share": 0.9}, "has no value"),
        ({"signal": "bus.23.vm_pu", "max_switchings": 9}, "has no value"),
        ({"signal": "bus.3.vm_pu", "at_least": 0, "when": {"signal": "bus.23.vm_pu", "above": 2}}, "bus.23.vm_pu has"),
        ({"signal": "network.demand_kw", "at_least": 0}, "the power flow failed at 2023-01-02 02:00"),
        ({"summary": "loss_kwh", "at_least": 0}, "1 steps failed"),
    ],
    ids=str,
)
def test_what_has_no_value_breaks_a_rule_unless_it_is_skipped(entry, finding):
    strict, skipping = judge(rules(entry, entry | {"skip_missing": True}), troubled())
    assert not strict.holds and strict.violation > 0 and finding in strict.reason
    assert skipping.holds or "when" in entry


def test_a_table_names_the_element_that_breaks_it():
    (found,) = judge(rules({"signal": "bus.vm_pu", "at_least": 0.92, "skip_missing": True}), troubled())
    assert (found.signal, found.step) == ("bus.17.vm_pu", 3)  # the feeder's lowest voltage is 0.9131 there


def test_skipping_cannot_pass_a_signal_that_never_has_a_value():
    assert not judge(rules({"signal": "line.loading_percent", "at_most": 1, "skip_missing": True}), troubled())[0].holds


def test_summary_rules_need_only_a_summary():
    expect = rules(
        {"signal": "bess.soc", "at_most": 0},
        {"summary": "peak_import_kw", "at_most": 100},
        {"summary": "peak_import_kw", "at_least": "other_kw"},
        {"summary": "broken", "at_most": 1},
    )
    verdicts = judge_summary(expect, {"peak_import_kw": 125, "other_kw": 125.0005, "broken": math.nan})
    assert [(v.number, v.holds, v.violation) for v in verdicts] == [(1, False, 0.25), (2, True, 0), (3, False, 1)]


def test_a_misspelt_summary_key_gets_a_suggestion():
    with pytest.raises(cosim.InputError, match=r"expect\.0\.summary.*Did you mean 'peak_import_kw'"):
        verdict(summary="peak_imports_kw", at_most=1)


def test_a_misspelt_signal_is_caught_before_the_run():
    expect = [{"signal": "bess.p_kw", "at_most": 1, "when": {"signal": "bess.sco", "above": 0}}]
    with pytest.raises(cosim.InputError, match="Did you mean 'soc'"):
        cosim.Simulation(scenario(components={"bess": battery()}, expect=expect))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"signal": "a.b"}, "expects nothing"),
        ({"at_most": 1}, "exactly one of signal, summary"),
        ({"signal": "a.b", "between": [2, 1]}, "Swap them"),
        ({"signal": "a.b", "at_most": 1, "below": 1}, "do not go together"),
        ({"signal": "a.*", "at_most": 1}, "is a pattern"),
        ({"signal": "a.b", "at_most": "nan"}, "neither a finite number nor a name"),
        ({"signal": "a.b", "at_most": "50.5 kW"}, "no unit"),
        ({"signal": "a.b", "equals": []}, "holds no number"),
        ({"signal": "a.b", "at_most": 1, "when": {"signal": "a.c"}}, "signal and a limit go together"),
        ({"summary": "loss_kwh", "at_most": 1, "when": {"hours": "1-2"}}, "no steps to choose"),
    ],
    ids=str,
)
def test_a_rule_that_could_not_be_judged_is_refused(entry, message):
    with pytest.raises(cosim.InputError, match=message):
        rules(entry)
