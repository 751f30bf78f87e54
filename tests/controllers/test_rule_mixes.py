"""Random mixes of rules: storage comes before curtailment, and all that can converge does."""

import numpy as np
import pandapower as pp
import pytest
from builders import battery
from random_mixes import EVENTS, GENERATOR_RULES, RULES, STORAGE_RULES, VOLTAGE_RULES, random_mix, small_feeder

import cosim

CLOSE_KW = 1e-3
# With these, a battery's mean power over a step depends on how fast it reaches its end.
UNEVEN = ("charge_stages", "self_discharge")
ALWAYS_AWAKE = {"peak_shaving", "tap_changer", "switched_capacitor"}  # they refuse a period


@pytest.fixture(scope="module")
def run_mix(tmp_path_factory):
    """A network in a file is converted once, and not for each run."""
    file = str(tmp_path_factory.mktemp("feeder") / "feeder.json")
    pp.to_json(small_feeder(), file)
    return lambda mix: cosim.run(
        mix | {"network": {"file": file, "load_profile": "demand"}} if "network" in mix else mix
    )


def storing_mix(seed):
    """Batteries that are told to store the surplus, and plants under an export limit.

    On a network all devices but the site's load stand behind line.0, so any meter up to there sees them all.
    """
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    mix = random_mix(seed, seed % 2, [*STORAGE_RULES, *GENERATOR_RULES, *UNEVEN], ["export_limit"], hours=24)
    rules, devices, steps = mix["controllers"], mix["components"], len(mix["series"]["sun"]["values"])
    batteries = [name for name in ("bess", "spare") if name in devices]
    export_kw = one_of(0, 0, 0.1, -5, 20, rng.choice([0, 10, 30], steps)) * np.ones(steps)
    above_kw = one_of(0, 0, 0.001, 0.1, 30, -0.1, -10, rng.choice([-1, 0, 0.1, 50], steps))
    mix["series"] |= {"export": {"values": list(export_kw)}, "import": {"values": list(above_kw - export_kw)}}
    rules["export_limit"] |= {"limit_kw": "export", "priority": one_of(-1, 99)}
    shave = {"type": "peak_shaving", "limit_kw": "import"}
    if "network" in mix:
        for name in devices.keys() - {"grid", "site"}:
            devices[name]["bus"] = max(devices[name]["bus"], 2)
        rules["export_limit"]["branch"] = one_of(None, "trafo.0", "line.0")
        shave["branch"] = one_of(None, "trafo.0")
    groups = one_of([batteries], [[name] for name in batteries])
    rules |= {f"shave_{group[0]}": shave | {"target": group} for group in groups}
    mix["controllers"] = {str(name): rules[name] for name in rng.permutation(list(rules))}
    return with_states(mix)


def with_states(mix):
    names = sorted(mix["components"].keys() & {"bess", "spare", "solar", "turbine"})
    states = [f"{name}.{key}" for name in names for key in ("on_grid", "inverter_kva")]
    return mix | {"record": ["*", *states, *(["trafo.0.p_kw", "line.0.p_kw"] if "network" in mix else [])]}


def plants_of(mix):
    return mix["controllers"]["export_limit"]["target"]


def active_room_kw(results, name):
    kva, q_kvar, first = (results.values(f"{name}.{key}") for key in ("inverter_kva", "q_kvar", "reactive_first"))
    return np.sqrt(np.maximum(kva**2 - (first * q_kvar) ** 2, 0))


def curtailed_for_export_kw(mix, results):
    """Beyond what volt-watt, reactive power and islands take."""
    total_kw = 0
    for name in plants_of(mix):
        plant = mix["components"][name]
        most_kw = np.minimum(results.values(f"{name}.available_kw"), active_room_kw(results, name))
        if watts := mix["controllers"].get("volt_watt"):
            share = np.interp(np.nan_to_num(results.values(f"bus.{plant['bus']}.vm_pu")), *np.transpose(watts["curve"]))
            most_kw = np.minimum(most_kw, share * np.minimum(plant["rated_kw"], results.values(f"{name}.inverter_kva")))
        total_kw += (most_kw - results.values(f"{name}.generation_kw")) * results.values(f"{name}.on_grid")
    return total_kw


def unused_kw(mix, results, way):
    """How much more the batteries on the grid could have charged, or discharged."""
    total_kw = 0
    for name in mix["components"].keys() & {"bess", "spare"}:
        most_kw = np.minimum(results.values(f"{name}.{way}_limit_kw"), active_room_kw(results, name))
        done_kw = results.values(f"{name}.p_kw") * (1 if way == "charge" else -1)
        total_kw += (most_kw - done_kw) * results.values(f"{name}.on_grid")
    return total_kw


@pytest.mark.parametrize("seed", range(10))
def test_nothing_is_curtailed_while_a_battery_has_room_and_both_limits_hold(seed, run_mix):
    mix = storing_mix(seed)
    results, rules = run_mix(mix), mix["controllers"]
    export_kw, import_kw = (np.array(mix["series"][name]["values"]) for name in ("export", "import"))
    capped_kw, shaved_kw = (
        np.nan_to_num(results.values(f"{branch}.p_kw" if (branch := rules[name].get("branch")) else "grid.import_kw"))
        for name in ("export_limit", "shave_bess")
    )
    generation_kw = sum(results.values(f"{n}.generation_kw") * results.values(f"{n}.on_grid") for n in plants_of(mix))
    curtailed_kw, room_kw = curtailed_for_export_kw(mix, results), unused_kw(mix, results, "charge")
    assert np.minimum(curtailed_kw, room_kw).max() < CLOSE_KW, "curtailed beside room"
    assert np.minimum(curtailed_kw, capped_kw + export_kw).max() < CLOSE_KW, "curtailed below the export limit"
    assert np.minimum(generation_kw, -capped_kw - export_kw).max() < CLOSE_KW, "exported beyond the limit"
    could_shave_kw = np.minimum(unused_kw(mix, results, "discharge"), capped_kw + export_kw)
    assert np.minimum(could_shave_kw, shaved_kw - import_kw).max() < CLOSE_KW, "imported beyond the limit"


@pytest.mark.parametrize("seed", range(6))
def test_a_rule_of_the_net_load_leaves_nothing_to_curtail_while_it_has_room(seed, run_mix):
    kind = ["self_consumption", "dess"][seed % 2]
    without = [*GENERATOR_RULES, *UNEVEN, "microgrid"]  # what generators and other batteries give is no surplus
    mix = with_states(random_mix(seed, seed % 3 == 0, without, [kind, "export_limit"], hours=24))
    results = run_mix(mix)
    assert np.minimum(curtailed_for_export_kw(mix, results), unused_kw(mix, results, "charge")).max() < CLOSE_KW


def crowded_mix(seed):
    """Several meters with limits that are equal or close, beside any other rules. Each step has a fixed point."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    mix = random_mix(seed, seed % 4 > 0, always=["second_battery"], hours=24)
    rules, devices = mix["controllers"], mix["components"]
    for rank, name in enumerate(sorted(devices.keys() & {"bess", "spare", "solar", "turbine"})):
        meters = [None, "trafo.0", "line.0", "line.1"][: devices[name].get("bus", 0) + 1]
        kind = "peak_shaving" if devices[name]["type"] == "battery" else "export_limit"
        for number in range(one_of(0, 1, 1, 2)):
            rule = {"type": kind, "target": name, "branch": one_of(*meters), "limit_kw": one_of(0, 0, 0.1, -0.1, 20)}
            if kind == "peak_shaving":
                rule |= one_of({}, {}, {"fill_below_kw": rule["limit_kw"] - one_of(0, 0.1, 20)})
            rules[f"{name}_{number}"] = rule | {"priority": one_of(-1, 1) * (20 + 2 * rank + number)}
    return mix


@pytest.mark.parametrize("seed", range(8))
def test_every_mix_converges(seed, run_mix):
    assert not run_mix(crowded_mix(seed)).values("network.status").any()


class Switch(cosim.Controller):
    """Charges at 30 kW while another battery charges, or while it does not."""

    settles = True
    other: str
    opposes: bool = False

    other_kw = cosim.reads("{other}.p_kw")
    request_kw = cosim.writes("{target}.request_kw")

    def control(self, clock):
        self.request_kw = 30 * ((self.other_kw > 15) != self.opposes)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_rules_in_conflict_are_named(seed, run_mix):
    mix = random_mix(seed, True, [*EVENTS, "tap_changer"], ["peak_shaving", "export_limit", "volt_var"], hours=24)
    mix["components"] |= {name: battery(bus=3, energy_kwh=1e4) for name in "ab"}
    conflict = [
        {"relay": {"type": "tap_changer", "target": "trafo.0", "band_pu": 1e-6}},
        {"copy": Switch(target="a", other="b"), "oppose": Switch(target="b", other="a", opposes=True)},
        {"flip": Switch(target="a", other="a", opposes=True, priority=1)},
    ][seed % 3]
    mix["controllers"] |= conflict
    if "flip" in conflict:  # a bystander that writes the same signal
        mix["controllers"]["far_off"] = {"type": "peak_shaving", "target": "a", "limit_kw": 1e4, "priority": 2}
    with pytest.raises(cosim.SimulationError, match=f"^{' and '.join(conflict)} did not converge"):
        run_mix(mix)


@pytest.mark.parametrize("kind", sorted(set(RULES) - ALWAYS_AWAKE))
def test_a_period_of_one_step_equals_none(kind, run_mix):
    network, always = kind in VOLTAGE_RULES, [kind, "generator", "peak_shaving", "export_limit"]
    mix = random_mix(3, network, {"load_following"} - {kind}, always, hours=24)
    rules = mix["controllers"]
    waking = {name: rules[name] | {"period": mix["time"]["step"]} for name in (kind, "export_limit")}
    plain, periodic = run_mix(mix), run_mix(mix | {"controllers": rules | waking})
    for name in plain.signals:
        np.testing.assert_array_equal(periodic.values(name), plain.values(name), err_msg=name)
    assert periodic.notes == plain.notes


@pytest.mark.parametrize(("seed", "kind"), [(72, "ramp_smoothing"), (78, "cycle_charging")])
def test_the_control_loop_may_overshoot_a_generator_that_stops(seed, kind, run_mix):
    results = run_mix(random_mix(seed, True, always=[kind, "volt_watt", "generator"]))
    assert results.values("engine.request_kw").max() < CLOSE_KW
