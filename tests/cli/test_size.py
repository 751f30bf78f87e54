import json

import pytest
from sizing_cases import BEST, arbitrage_data

from cosim.cli import main
from cosim.cli.options import load_scenario


@pytest.fixture
def cosim_size(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variants = {"dear": {"components.bess.costs.capital_per_kwh": 5000}}
    (tmp_path / "site.yaml").write_text(json.dumps(arbitrage_data() | {"variants": variants}))
    return lambda *arguments: (main(["size", "site.yaml", "--workers=1", *arguments]), capsys.readouterr().out)


def test_json_has_the_best_the_baseline_and_the_candidates(cosim_size, tmp_path):
    status, text = cosim_size("--json")
    result = json.loads(text)
    assert (status, result["best"]["parameters"], (tmp_path / "site.h5").exists()) == (0, BEST, True)
    for entry in (result["best"], result["baseline"], *result["candidates"]):
        assert {"parameters", "objective", "feasible"} <= entry.keys()


def test_the_best_equals_cosim_run_with_its_values(cosim_size, capsys):
    best = json.loads(cosim_size("--json", "--set", "economics.interest_rate=0.06")[1])["best"]
    settings = [f"--set={path}={value}" for path, value in best["parameters"].items()]
    assert main(["run", "site.yaml", "--json", "--set=economics.interest_rate=0.06", *settings]) == 0
    assert json.loads(capsys.readouterr().out)["total_cost"] == best["objective"]


def test_the_text_gives_costs_npv_and_the_front(cosim_size):
    _, text = cosim_size("--set", "size.minimize=[total_cost, peak_import_kw]")
    for expected in ("370.00", "480.00", "401,500.00", "5.4 years", "Runners-up", "Trade-off front"):
        assert expected in text


def test_a_variant_is_studied_under_its_own_name(cosim_size, tmp_path):
    status, text = cosim_size("--variant", "dear")
    assert (status, "the lowest value tried" in text, (tmp_path / "site-dear.h5").exists()) == (0, True, True)
    assert cosim_size("--variant", "deer")[0] == 2


def test_a_setting_is_made_once_and_after_the_variant(tmp_path):
    expect = [{"summary": "import_kwh", "at_most": limit} for limit in (1, 2, 3)]
    variants = {"dear": {"components.bess.costs.capital_per_kwh": 5000}}
    (path := tmp_path / "site.yaml").write_text(json.dumps(arbitrage_data() | {"expect": expect, "variants": variants}))
    scenario, _ = load_scenario(str(path), ["expect.0=null", "components.bess.costs.capital_per_kwh=7"], "dear")
    assert [rule.at_most for rule in scenario.expect] == [2, 3]
    assert scenario.components["bess"].costs.capital_per_kwh == 7


def test_a_best_that_loses_to_the_baseline_is_headed_so(cosim_size):
    assert "though the baseline is better" in cosim_size("--variant", "dear")[1]
    assert "though the baseline is better" not in cosim_size()[1]


def test_no_feasible_candidate_is_status_1(cosim_size):
    status, text = cosim_size("--set", "expect=[{summary: peak_import_kw, at_most: 1}]")
    assert (status, "candidates is feasible" in text) == (1, True)


def test_it_warns_of_likely_mistakes_as_a_run_does(cosim_size, capsys):
    assert main(["size", "site.yaml", "--workers=1", "--set", "controllers=null"]) == 0
    assert "No rule drives it" in capsys.readouterr().err


def test_the_text_says_what_the_baseline_is_and_when_a_payback_comes_too_late(cosim_size):
    vary = "size.vary={components.plant.p_kw: [100], components.bess.power_kw: [100]}"
    text = " ".join(cosim_size("--variant", "dear", "--set", vary)[1].split())
    assert "The baseline has bess.energy_kwh 0, bess.power_kw 0, and the scenario's own plant.p_kw." in text
    assert "68.9 years beyond the horizon" in text  # 6,036,500 over 365 times 240


def test_a_limit_that_the_best_breaks_is_told_once(cosim_size, capsys):
    assert main(["size", "site.yaml", "--workers=1", "--set", "components.grid.import_limit_kw=1"]) == 0
    out, err = capsys.readouterr()
    assert out.count("!! With the best design: The import limit was exceeded") == 1
    assert "import_violation_hours" not in err
