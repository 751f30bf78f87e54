"""A candidate of a study equals its single run, whichever candidates its system has served before."""

import math
import pickle

import numpy as np
import pytest
from builders import FEEDER, battery, scenario
from random_mixes import KINDS, random_mix

import cosim
from cosim.engine.inputs import Inputs
from cosim.errors import CosimError, InputError
from cosim.simulation import InnerSimulation
from cosim.simulation.reuse import SpareSystem


def outcome(design, inputs, spare=None):
    """All that a run gives, and a mark that tells its system from others."""
    try:
        simulation = InnerSimulation(design, inputs=inputs, threads=1, spare=spare)
        results = simulation.run()
    except CosimError as error:
        return str(error), object()
    signals = {name: results.values(name) for name in results.store.paths}
    return (results.summary, list(results.notes), signals), simulation._system.vector


def nudged(base, rng):
    """The scenario with one real-valued parameter changed, given or not. None if that is not valid."""
    devices = [(s, name, device) for s in ("components", "controllers") for name, device in getattr(base, s).items()]
    section, name, device = devices[rng.integers(len(devices))]
    values = {key: getattr(device, field) for key, field in device.keys_to_fields().items()}
    if not (keys := [key for key, value in values.items() if isinstance(value, float)]):
        return None
    given = [key for key in keys if key in device.model_fields_set]
    key = rng.choice(given if given and rng.random() < 0.7 else keys)
    value = values[key] * rng.choice([0, 0.6, 0.95, 1.3]) if 0 < abs(values[key]) < math.inf else rng.choice([0.1, 30])
    try:
        return base.override({f"{section}.{name}.{key}": float(value)})
    except InputError:
        return None


def check_a_walk_through_designs(design, seed, count):
    """Returns how many of them ran on the system of the one before."""
    rng, inputs, spare, last, reused = np.random.default_rng(seed), Inputs(design), SpareSystem(), None, 0
    for _ in range(count):
        changed = nudged(design, rng) or design
        found, system = outcome(changed, inputs, spare)
        np.testing.assert_equal(found, outcome(changed, inputs)[0])
        design, last, reused = design if isinstance(found, str) else changed, system, reused + (system is last)
    return reused


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 18))])
def test_a_reused_system_gives_the_very_numbers_of_a_new_one(seed):
    mix = random_mix(seed, network=[False, True, "unbalanced"][seed % 3])
    assert check_a_walk_through_designs(cosim.load(mix), seed, 10) >= 2


@pytest.mark.parametrize("seed", range(2))
def test_so_it_does_with_islands_and_fleets(seed):
    mix = random_mix(seed, network=True, always=["grid_forming", "grid_outage", "second_battery", "export_limit"])
    assert check_a_walk_through_designs(cosim.load(mix), seed, 10)


def test_so_it_does_with_a_closed_loop_that_is_long_enough_for_stretches():
    mix = random_mix(3, network=True, without=KINDS, step="1h", hours=1700)
    mix["controllers"] = {"shave": {"type": "peak_shaving", "target": "bess", "limit_kw": 40.0}}
    assert check_a_walk_through_designs(cosim.load(mix), 3, 6) >= 2


def test_a_rule_that_finds_its_own_limit_finds_it_for_the_new_battery_and_the_new_load():
    shop, bess = {"type": "load", "p_kw": 100, "profile": "demand"}, battery(power_kw=20, energy_kwh=900)
    site = scenario(
        hours=4,
        values={"demand": [0.1, 1, 0.1, 0.1]},
        components={"grid": {"type": "grid"}, "shop": shop, "bess": bess},
        controllers={"shave": {"type": "peak_shaving", "target": "bess"}},
    )
    inputs, spare = Inputs(site), SpareSystem()
    changes = ({}, {"components.bess.power_kw": 50}, {"components.shop.p_kw": 60})
    runs = [outcome(site.override(change), inputs, spare) for change in changes]
    assert [found[0]["peak_import_kw"] for found, _ in runs] == pytest.approx([80, 50, 40], abs=0.1)
    assert [found[2]["shave.excess_kw"].max() for found, _ in runs] == [0, 0, 0]
    assert runs[0][1] is runs[1][1] is runs[2][1]


def test_a_fleet_weighs_its_batteries_by_their_new_sizes():
    class Gauge(cosim.Controller):
        soc = cosim.reads("{target}.soc")
        seen = cosim.signal()

        def control(self, clock):
            self.seen = self.soc

    cells = {"a": battery(energy_kwh=100, soc_initial=1), "b": battery(energy_kwh=100, soc_initial=0)}
    base = scenario(components=cells, controllers={"gauge": Gauge(target=["a", "b"])})
    inputs, spare = Inputs(base), SpareSystem()
    for kwh in (100, 300):
        (_, _, signals), _ = outcome(base.override({"components.a.energy_kwh": kwh}), inputs, spare)
        assert signals["gauge.seen"][0] == pytest.approx(kwh / (kwh + 100))


def test_only_the_latest_spare_holds_a_system_and_a_copy_holds_none():
    site = scenario(components={"bess": battery()})
    inputs, first, second = Inputs(site), SpareSystem(), SpareSystem()
    system = outcome(site, inputs, first)[1]
    assert outcome(site, inputs, first)[1] is system
    assert not vars(pickle.loads(pickle.dumps(first)))
    outcome(site, inputs, second)
    assert not vars(system)  # released


def python_controller(**keys):
    """A local class, which is sent to workers whole."""

    class Cap(cosim.Controller):
        """In Python, with a memory of its own and a number that `prepare` works out from another device."""

        gain: float = 0.1
        import_kw = cosim.reads("grid.import_kw")
        limit_kw = cosim.writes("{target}.limit_kw")

        def prepare(self, setup):
            self._seen, self._floor_kw = [], 0.5 * setup.components["bess"].power_kw

        def control(self, clock):
            self._seen.append(self.import_kw)
            self.limit_kw = self._floor_kw + self.gain * np.nanmean(self._seen)

    return Cap(**keys)


KINDS_OF_PARAMETER = {
    "components.bess.bus": [5, 17],
    "components.bess.power_kw": [200, 450],
    "components.bess.energy_kwh": [0, 900, 2500],
    "components.solar.rated_kw": [300, 1500],
    "components.grid.demand_charge_per_kw": [0, 12],
    "components.grid.tariff.0.price_per_kwh": [0.07, 0.3],
    "controllers.shave.limit_kw": [2300, 2900],
    "controllers.cap.gain": [0.05, 0.3],
    "network.set.line.0.parallel": [1, 2],
}


@pytest.mark.parametrize("seed", range(3))
def test_each_candidate_of_a_sweep_equals_its_single_run_in_any_order_and_on_any_workers(seed):
    rng = np.random.default_rng(seed)
    ageing = {"cycle_life": 3000, "end_of_life_capacity": 0.8}
    site = scenario(
        hours=48,
        start="2023-01-31",
        values={"demand": rng.uniform(0.4, 1, 48), "sun": rng.uniform(0, 1, 48)},
        network=FEEDER | {"load_profile": "demand"},
        components={
            "grid": {"type": "grid", "price_per_kwh": 0.1, "tariff": [{"hours": "16-21", "price_per_kwh": 0.2}]},
            "solar": {"type": "pv", "bus": 17, "rated_kw": 500, "profile": "sun"},
            "bess": battery(bus=5, power_kw=300, energy_kwh=900, costs={"capital_per_kwh": 1}, ageing=ageing),
        },
        controllers={
            "shave": {"type": "peak_shaving", "target": "bess", "limit_kw": 2600},
            "cap": python_controller(target="solar"),
        },
        events=[
            {"at": "2023-01-31 08:00", "duration": "3h", "set": {"bess.power_kw": 100}},
            {"at": "2023-02-01 04:00", "duration": "2h", "outage": "line.30"},
        ],
        economics={"interest_rate": 0.05, "unserved_cost_per_kwh": 5},
    )
    paths = list(KINDS_OF_PARAMETER)[seed::3]
    studies = []
    for workers, order in ((1, 1), (1, -1), (2, 1))[: 3 if seed == 0 else 2]:
        vary = {path: KINDS_OF_PARAMETER[path][::order] for path in paths}
        spec = {"vary": vary, "search": "grid", "minimize": "loss_kwh"}
        studies.append(cosim.size(site.override({"size": spec}), workers=workers).candidates)
    for candidate in studies[0]:
        single = cosim.Simulation(site.override(candidate.parameters), threads=2).run().summary
        of_the_year = {key: value for key, value in candidate.summary.items() if key != "lifetime_cost"}
        assert of_the_year == pytest.approx({k: v for k, v in single.items() if math.isfinite(v)}, rel=1e-9)
        for other in studies[1:]:
            assert [one.summary for one in other if one.parameters == candidate.parameters] == [candidate.summary]
    assert len({candidate.summary["total_cost"] for candidate in studies[0]}) > len(studies[0]) / 2
