"""Over random mixes, no built-in rule beats the plan on the plan's objective, if both end in the same state."""

import math

import pytest
from random_mixes import GENERATOR_RULES, STORAGE_RULES, random_mix

import cosim
from cosim.results.breaches import broken_limits

# Left out: rules that react to the plan, which it holds as they were, and a capacity that fades within one plan.
HELD = (*GENERATOR_RULES, "tap_changer", "switched_capacitor", "microgrid", "ageing")


def value_of(objective, summary):
    keys = {"cost": ("energy_cost", "demand_cost"), "peak": ("peak_import_kw",), "loss": ("loss_kwh",)}[objective]
    return sum(summary.get(key, 0) for key in keys)


def rule_and_plan(seed):
    """The objective, the summary of a rule's run, and the plan that ends where that run does."""
    network, objective = seed % 2 == 1, ("cost", "loss", "peak", "cost", "cost", "peak")[seed % 6]
    rule = ("self_consumption", *STORAGE_RULES)[seed // 6 % 9]
    mix = random_mix(seed, network, without=HELD, always=[rule], hours=24)
    if seed % 5 == 0:
        mix["components"]["grid"]["export_price_per_kwh"] = (-0.05, 0.15)[seed // 5 % 2]
    ruled = cosim.run(mix).summary
    batteries = {name: device for name, device in mix["components"].items() if device["type"] == "battery"}
    ends = {name: min(max(ruled[f"{name}.soc_final"], b["soc_min"]), b["soc_max"]) for name, b in batteries.items()}
    # Where the rule breaks a limit, the plan may too.
    most_kw = mix["controllers"].get("export_limit", {}).get("limit_kw", math.inf)
    keeps = not broken_limits(ruled) and ruled["peak_export_kw"] <= most_kw + 1e-3
    options = {"objective": objective, "end_soc": ends, "keep_limits": keeps, "subproblems": 20}
    return objective, ruled, cosim.schedule(mix | {"schedule": options})


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_no_rule_beats_the_plan(seed):
    objective, ruled, plan = rule_and_plan(seed)
    theirs = value_of(objective, ruled)
    assert not plan.unmet
    # A plan stays a hundred-thousandth of the rating inside each limit, which costs a little.
    assert value_of(objective, plan.summary) <= theirs + 1e-4 * abs(theirs) + 1e-3
