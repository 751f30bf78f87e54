"""Bills, the cash flow and the currency in reports."""

import pytest
from sizing_cases import ENERGY, arbitrage

import cosim
from cosim.reporting.export import export
from cosim.reporting.reports import page_of

# The battery's import is 200 kW until noon and none after: 240 a day for energy in place of 480, and twice the peak.
TWO_MONTHS = {"time.duration": "59d", "components.grid.demand_charge_per_kw": 2, "economics.currency": "EUR"}
BILLS = {
    "Energy, before": [31 * 480, 28 * 480],
    "Demand, before": [200, 200],
    "Energy, after": [31 * 240, 28 * 240],
    "Demand, after": [400, 400],
}


def drawn(chart):
    return {trace.name: pytest.approx(list(trace.y)) for trace in chart.data}


def sized(path, changes):
    cosim.size(arbitrage({"size.vary": {ENERGY: [1200]}} | changes), path, workers=1)
    return page_of(path)


def test_a_run_shows_its_bills_beside_those_of_the_demand_alone(tmp_path):
    cosim.run(arbitrage(TWO_MONTHS), tmp_path / "run.h5")
    chart = cosim.figures(tmp_path / "run.h5")["bill"]
    assert drawn(chart) == BILLS
    assert (chart.layout.yaxis.title.text, chart.layout.xaxis.ticktext) == ("Bill (EUR)", ("Jan 2023", "Feb 2023"))


def test_a_run_that_did_not_record_its_prices_shows_no_bill_before():
    results = cosim.run(arbitrage(TWO_MONTHS | {"record": ["network.*"]}))
    assert drawn(cosim.figures(results)["bill"]).keys() == {"Energy", "Demand"}


def test_a_years_run_shows_its_payments_and_what_they_leave_out():
    ageing = {"calendar_life_years": 5, "end_of_life_capacity": 0.8}
    page = page_of(cosim.run(arbitrage({"time.duration": "365d", "components.bess.ageing": ageing})))
    chart = next(chart for chart in page.charts if chart.key == "cash_flow")
    paid = {trace["name"]: trace["y"] for trace in chart.figure["data"]}
    assert (paid["Investment"][0], paid["Replacement"][5]) == pytest.approx((-365 * 1300, -365 * 1200))
    assert "leaves out capacity fade" in chart.caption


def test_a_sizing_shows_the_bills_and_the_cash_flow(tmp_path):
    sized(tmp_path / "s.h5", TWO_MONTHS)
    charts = cosim.figures(tmp_path / "s.h5")
    assert drawn(charts["bill"]) == BILLS
    saving = (59 * 240 - 400) * 365 / 59
    assert drawn(charts["cash_flow"])["Sum so far"] == [year * saving - 365 * 1300 for year in range(11)]
    assert "scenario's currency" not in cosim.report(tmp_path / "s.h5", tmp_path / "s.html").read_text()
    export(tmp_path / "s.h5", tmp_path / "s.csv", "cash_flow")
    assert (tmp_path / "s.csv").read_text().startswith('"year","investment"')


def test_the_headline_says_what_it_costs_and_saves(tmp_path):
    answer = sized(tmp_path / "s.h5", {"economics.currency": "EUR"}).answer
    assert answer.endswith(
        "It costs 474,500 EUR, saves 87,600 EUR in the first year, and pays for itself in 5.4 years."
    )


def test_a_baseline_with_pv_is_not_called_building_nothing(tmp_path):
    assert "Against building nothing" in sized(tmp_path / "s.h5", {}).details[0]
    roof = {"components.roof": {"type": "pv", "rated_kw": 40, "profile": 0.5}}
    details = " ".join(sized(tmp_path / "s.h5", roof).details)
    assert "building nothing" not in details
    assert "The baseline keeps roof with 40 kW." in details


def test_npvs_over_different_horizons_each_show_their_own(tmp_path):
    life = "components.bess.costs.life_years"
    page = sized(tmp_path / "s.h5", {"size.vary": {life: [10, 25]}, "size.for_each": [life]})
    assert [row[-1] for row in page.sections["Other candidates"][-1].rows] == ["10 years", "25 years"]


def test_the_headlines_saving_is_the_first_year_of_the_cash_flow(tmp_path):
    costs = {"components.bess.costs.replacement_at_years": [5], "components.bess.costs.replacement_per_kwh": 100}
    assert "saves 87,600 in the first year" in sized(tmp_path / "s.h5", costs).answer


def test_the_headline_says_when_the_baseline_has_its_own_investment(tmp_path):
    roof = {"type": "pv", "rated_kw": 10, "profile": 0.5, "costs": {"capital_per_kw": 1000}}
    assert "It costs 474,500 more than the baseline," in sized(tmp_path / "s.h5", {"components.roof": roof}).answer
