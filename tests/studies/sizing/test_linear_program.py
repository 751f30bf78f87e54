"""`search: linear_program`, against arithmetic and against a program that shares nothing with it."""

import numpy as np
import pytest
from schedule_cases import STAGES
from scipy.optimize import linprog
from sizing_cases import BEST, ENERGY, POWER, arbitrage, arbitrage_data, daily_cost

import cosim
from cosim.errors import InputError

PV = "components.pv.rated_kw"
RANGES = {ENERGY: {"min": 0, "max": 3000}, POWER: {"min": 0, "max": 400}}
STEPS = 96  # the last two days of January, and the first two of February
HOUR = np.arange(STEPS) % 24
LOAD_KW = 100 + np.repeat([150, 120, 60, 90], 24) * np.exp(-(((HOUR - 15) / 3) ** 2))
SUN = np.repeat([0.8, 0.5, 0.9, 0.7], 24) * np.cos((HOUR - 12) / 12 * np.pi).clip(0)
IS_DEAR = (HOUR >= 14) & (HOUR < 20)


def sized(changes=None):
    return cosim.size(arbitrage({"size": {"vary": RANGES, "search": "linear_program"}, **(changes or {})}), workers=1)


def codes(study):
    return {note.code for note in study.notes}


def shop(grid, **economics):
    costs = {"capital_per_kw": 300, "capital_per_kwh": 350, "life_years": 10, "om_per_kwh_delivered": 0.01}
    tariff = [{"hours": "14-20", "price_per_kwh": 0.2}]
    return {
        "time": {"start": "2023-01-30", "duration": "4d", "step": "1h"},
        "series": {"load": {"values": LOAD_KW.tolist()}, "sun": {"values": SUN.tolist()}},
        "economics": {"interest_rate": 0.06, **economics},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": 0.1, "export_price_per_kwh": 0.03, "tariff": tariff, **grid},
            "shop": {"type": "load", "p_kw": "load"},
            "pv": {"type": "pv", "rated_kw": 0, "profile": "sun", "costs": {"capital_per_kw": 1100, "life_years": 10}},
            "bess": {"type": "battery", "power_kw": 0, "energy_kwh": 0, "soc_min": 0.2, "costs": costs},
        },
        "size": {"search": "linear_program", "vary": RANGES | {PV: {"min": 0, "max": 1000}}},
    }


def shop_optimum(largest, ratchet, escalation, most_export_kw):
    """The least present cost of `shop` over ten years, and its sizes. Each month pays 18 a kW, and 12 in dear hours."""
    names = {"kw": 1, "kwh": 1, "pv": 1, "peak": 2, "dear": 2, "billed": 1, "stored": STEPS + 1}
    names |= dict.fromkeys(("buy", "sell", "spill", "put", "take"), STEPS)
    x = dict(zip(names, np.split(np.eye(sum(names.values())), np.cumsum(list(names.values()))[:-1]), strict=True))
    month, solar = np.arange(STEPS) // 48, SUN[:, None] * x["pv"]
    balance = x["buy"] - x["sell"] + solar - x["spill"] + x["take"] - x["put"]
    cells = x["stored"][1:] - x["stored"][:-1] - 0.95 * x["put"] + x["take"] / 0.95
    equal = np.vstack([balance, cells, x["stored"][[0, -1]] - 0.5 * x["kwh"]])
    below = [x["put"] - x["kw"], x["take"] - x["kw"], x["stored"] - x["kwh"], 0.2 * x["kwh"] - x["stored"]]
    below += [x["buy"] - x["peak"][month], (x["buy"] - x["dear"][month])[IS_DEAR], x["spill"] - solar]
    below += [x["peak"][1] - x["billed"], ratchet * x["peak"][0] - x["billed"]]
    below = np.vstack([*below, x["sell"], x["kw"], x["kwh"], x["pv"]])
    most = np.concatenate([np.zeros(len(below) - STEPS - 3), np.full(STEPS, most_export_kw), largest])
    bill = np.where(IS_DEAR, 0.2, 0.1) @ x["buy"] - 0.03 * x["sell"].sum(axis=0)
    bill += 2 / 31 * (18 * x["peak"][0] + 12 * x["dear"][0]) + 2 / 28 * (18 * x["billed"][0] + 12 * x["dear"][1])
    worth = 1.06 ** -np.arange(1.0, 11) * 365 / 4
    cost = (300 * x["kw"] + 350 * x["kwh"] + 1100 * x["pv"])[0] + worth.sum() * 0.01 * x["take"].sum(axis=0)
    cost += worth @ (1 + escalation) ** np.arange(10) * bill
    found = linprog(cost, below, most, equal, np.append(LOAD_KW, np.zeros(STEPS + 2)))
    return found.fun, found.x[:3]


@pytest.mark.parametrize(("ratchet", "escalation", "most_export_kw"), [(0, 0, 1e6), (0.9, 0.04, 1e6), (0, 0, 10)])
def test_it_agrees_with_a_separate_program(ratchet, escalation, most_export_kw):
    charges = [{"rate_per_kw": 18}, {"rate_per_kw": 12, "hours": "14-20"}]
    charges[0] |= {"ratchet": {"share": ratchet}} if ratchet else {}
    grid = {"demand_charges": charges, "export_limit_kw": most_export_kw}
    scenario = shop(grid, electricity_escalation_rate=escalation)
    scenario["controllers"] = {"cap": {"type": "export_limit", "target": "pv"}}
    best = cosim.size(scenario, workers=1).best
    (cost, sizes), (without, _) = (
        shop_optimum(largest, ratchet, escalation, most_export_kw) for largest in ([400, 3000, 1000], [0, 0, 0])
    )
    assert sizes.min() > 10
    assert [best.parameters[path] for path in (POWER, ENERGY, PV)] == pytest.approx(sizes, rel=1e-3)
    assert best.appraisal["npv"] == pytest.approx(without - cost, rel=1e-4)


def test_the_best_design_can_be_run_and_planned_again():
    scenario = shop({"demand_charge_per_kw": 25})
    study = cosim.size(scenario, workers=1)
    assert cosim.run(study.scenario).summary["total_cost"] == study.best.objective
    assert codes(study) == {"perfect_foresight", "short_run"}
    words = next(note.remedy for note in study.notes if note.code == "perfect_foresight").split()
    settings = dict(word.split("=") for word in words if "=" in word)
    again = cosim.load(
        scenario, overrides={k: float(v) if k in study.best.parameters else v for k, v in settings.items()}
    )
    assert cosim.schedule(again).summary["total_cost"] == pytest.approx(study.best.objective, rel=1e-5)


def test_it_replaces_the_batterys_own_controller():
    study = sized({"controllers.dispatch.discharge_kw": 10})
    assert study.best.parameters == BEST
    assert study.best.objective == pytest.approx(daily_cost(BEST))
    assert len(study.candidates) == 1


@pytest.mark.parametrize(
    ("vary", "best"),
    [
        ({ENERGY: {"min": 0, "max": 3000, "step": 550}, POWER: [30, 95, 200]}, {ENERGY: 1100, POWER: 95}),
        ({ENERGY: RANGES[ENERGY], POWER: {"follows": ENERGY, "times": 0.25}}, {ENERGY: 1200, POWER: 300}),
    ],
)
def test_it_keeps_to_steps_and_followers(vary, best):
    assert sized({"size.vary": vary}).best.parameters == best


@pytest.mark.parametrize(("fixed", "energy_kwh"), [(3e5, 1200), (5e5, 0)])
def test_a_fixed_price_may_rule_a_device_out(fixed, energy_kwh):
    """The battery gains 110 a day, which over its life is 401,500."""
    assert sized({"components.bess.costs.capital_fixed": fixed}).best.parameters[ENERGY] == energy_kwh


def test_a_plant_can_be_sized_alone():
    """A kW saves 2.4 a day until it covers the load, and costs 1."""
    plant = {"type": "pv", "rated_kw": 0, "profile": 0.5, "costs": {"capital_per_kw": 3650, "life_years": 10}}
    changes = {"components.pv": plant, "components.bess": None, "controllers.dispatch": None}
    assert sized(changes | {"size.vary": {PV: [900, 200, 0, 100]}}).best.parameters == {PV: 200}


def test_it_keeps_the_import_limit():
    best = sized({"components.grid.import_limit_kw": 150}).best
    assert best.parameters == pytest.approx({ENERGY: 600, POWER: 50}, rel=1e-5)
    assert best.summary["import_violation_hours"] == 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"components.bess.charge_stages": STAGES}, "charging stages"),
        ({"components.bess.charge_stages": STAGES, "controllers.dispatch": None}, "charging stages"),
        ({"components.bess.ageing": {"cycle_life": 3000}}, "ageing"),
        ({"expect": [{"summary": "discharged_kwh", "at_most": 900}]}, "an expectation"),
    ],
)
def test_what_it_cannot_hold_starts_an_ordinary_search(changes, words):
    study = sized(changes | {"size.evaluations": 12})
    assert study.candidates[0].parameters == BEST
    assert len(study.candidates) == 12
    assert study.best.feasible
    assert any(note.code == "program_started_search" and words in note.text for note in study.notes)


def test_on_a_network_it_starts_a_search_for_the_bus_too():
    scenario = arbitrage_data() | {"network": {"case": "case33bw"}, "controllers": {}}
    for name in ("plant", "bess"):
        scenario["components"][name]["bus"] = 1
    scenario["size"] = {"search": "linear_program", "vary": RANGES | {"components.bess.bus": [1, 17]}, "evaluations": 4}
    study = cosim.size(scenario, workers=1)
    assert study.best.objective < study.baseline.objective
    assert any("a network's losses" in note.text and "bess.bus" in note.text for note in study.notes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"size.minimize": "peak_import_kw"}, "cost alone"),
        ({"size.vary": {"components.bess.soc_max": [0.9, 1]}}, "Give one of them a range"),
        ({"components.grid.connected": False}, "stands alone"),
    ],
)
def test_a_study_that_it_cannot_start_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        sized(changes)


@pytest.mark.parametrize("grid", [{"demand_charge_per_kw": 25}, {"import_limit_kw": 0.8 * LOAD_KW.max()}, {}])
def test_the_solver_for_long_runs_finds_the_same_design(grid, monkeypatch):
    scenario = shop(grid) | {
        "expect": [{"summary": "import_violation_hours", "at_most": 0}] * ("import_limit_kw" in grid)
    }
    simplex = cosim.size(scenario, workers=1).best
    monkeypatch.setattr("cosim.studies.scheduling.whole_run._MOST_SIMPLEX_STEPS", 0)
    result = cosim.size(scenario, workers=1)
    assert len(result.candidates) == 1
    assert result.best.parameters == pytest.approx(simplex.parameters, rel=1e-3)
    assert result.best.objective == pytest.approx(simplex.objective, rel=1e-5)
