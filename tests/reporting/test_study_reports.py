import shutil

import h5py
import numpy as np
import pandapower as pp
import pytest
from builders import FEEDER, battery, scenario
from networks import empty_net
from result_files import FORMULA, KINDS, feeder, result_file, sizing, troubled

from cosim import open_results
from cosim.formatting import ABSENT
from cosim.reporting.comparison import Cases, comparison_page
from cosim.reporting.reports import figures, page_of
from cosim.results.study_file import read_json
from cosim.studies.comparison import compare
from cosim.studies.schedule import schedule
from cosim.studies.sizing import size

pytestmark = pytest.mark.slow


def result_of(kind):
    with h5py.File(result_file(kind)) as file:
        return read_json(file, "result")


def site(p_kw=10, hours=2, **keys):
    grid = {"type": "grid", "price_per_kwh": 0.5, "import_limit_kw": 12}
    return scenario(hours, components={"grid": grid, "a": {"type": "load", "p_kw": p_kw}}, **keys)


def compared(tmp_path, *cases):
    compare(cases, tmp_path / "cases.h5")
    return page_of(tmp_path / "cases.h5")


@pytest.mark.parametrize("kind", KINDS)
def test_every_axis_of_numbers_has_a_title_with_its_unit(kind):
    for name, figure in figures(result_file(kind)).items():
        axes = [*figure.select_xaxes(), *figure.select_yaxes()]
        titles = [axis.title.text for axis in axes if axis.visible is not False and not axis.ticktext]
        titles += [bar.title.text for t in figure.data if (bar := t.colorbar if t.type == "heatmap" else None)]
        assert figure.layout.title.text, name
        assert all(title == "Day" or title.endswith(")") for title in titles), (name, titles)


def test_two_cases_are_told_as_a_change(tmp_path):
    page = compared(tmp_path, site(name="now"), site(8, name="later"))
    assert page.answer == "Against “now”, “later” lowers total cost from 10.00 to 8.00 (-20.0%)."
    page = compared(tmp_path, site(name="now"), site(15, name="later"))
    assert page.answer.endswith("(+50.0%). It does not keep every limit and expectation.")
    assert page.alarms == ["later: The import limit was exceeded for 2 h."]


def test_a_cheap_case_that_breaks_an_expectation_does_not_win(tmp_path):
    variants = {"less": {"components.a.p_kw": 8}, "starved": {"components.a.p_kw": 1}}
    page = compared(tmp_path, site(variants=variants, expect=[{"signal": "a.p_kw", "at_least": 5}]))
    assert (
        page.answer == "Of the 2 cases that keep every limit and expectation, “less” has the lowest total cost: 8.00."
    )
    assert page.alarms[0].startswith("starved: Expected")


def test_unlike_or_incomplete_totals_are_not_ranked(tmp_path):
    assert "not ranked" in compared(tmp_path, site(), site(hours=1)).answer
    assert "not ranked" in compared(tmp_path, troubled(), troubled().override({"network.load_scale": 0.5})).answer


def test_no_chart_or_table_shows_the_total_of_a_case_with_failed_steps(tmp_path):
    network = FEEDER | {"load_profile": "demand", "on_failure": "continue"}
    grid = {"grid": {"type": "grid", "price_per_kwh": 1}}
    variants = {"whole": {"series.demand.values": [0.5, 1]}, "low": {"network.load_profile": 0.5}}
    page = compared(
        tmp_path, scenario(2, values={"demand": [0.5, 30]}, network=network, components=grid, variants=variants)
    )
    charts = {chart.key: chart.figure for chart in page.charts}
    assert "“low” has the lowest total cost" in page.answer
    assert charts["cases.total_cost"]["layout"]["yaxis"]["ticktext"] == ["whole", "low"]
    assert [trace["name"] for trace in charts["duration.import_kw"]["data"]] == ["whole", "low"]
    assert "costs.change" not in charts
    row = next(row for row in page.sections["All figures"][0].rows if row[0] == "total_cost")
    assert (row[1], row[3], row[4], row[6], row[7]) == (ABSENT, ABSENT, "", ABSENT, "")


def test_differences_are_the_case_less_the_base():
    runs = (open_results(result_file("compare"), run=name) for name in ("scenario", FORMULA))
    base, moved = (run["network.loss_kw"].to_numpy() for run in runs)
    charts = figures(result_file("compare"))
    drawn = {
        name: [np.array(t.y)[:-1] for t in charts[name].data if t.yaxis == "y2"] for name in ("overlay", "difference")
    }
    assert drawn["overlay"][0] == pytest.approx(base)
    assert drawn["difference"][1] == pytest.approx(moved - base)
    assert charts["difference"].data[1].name == FORMULA
    assert charts["difference"].data[1].line.color == charts["overlay"].data[2].line.color


def test_a_schedule_is_told_against_its_baseline(tmp_path):
    # 10 kW for two hours, at 0.1 and 0.5. The battery buys the second hour's energy in the first: 2 in place of 6.
    grid = {"type": "grid", "price_per_kwh": "price", "export_price_per_kwh": 0}
    components = {"grid": grid, "a": {"type": "load", "p_kw": 10}, "b": battery(soc_initial=0, soc_min=0)}
    schedule(scenario(2, values={"price": [0.1, 0.5]}, components=components), tmp_path / "plan.h5")
    assert page_of(tmp_path / "plan.h5").answer == "The plan lowers total cost from 6.00 to 2.00 (-66.7%)."
    charts = figures(tmp_path / "plan.h5")
    assert charts["plan"].data[0].y[:2] == pytest.approx([10, -10], abs=1e-3)
    assert [trace.name for trace in charts["overlay"].data] == ["Baseline", "Plan"]


def test_a_schedule_that_misses_a_limit_says_so(tmp_path):
    components = site(20).components | {"b": battery(power_kw=1, soc_initial=0.5)}
    schedule(scenario(2, components=components), tmp_path / "plan.h5")
    page = page_of(tmp_path / "plan.h5")
    assert page.answer.startswith("No plan was found")
    assert page.alarms == ["The import limit was exceeded for 2 h."]


@pytest.mark.parametrize(("load_kw", "withheld"), [(20, [False, False, True]), (450, [True, True, True])])
def test_a_schedule_shows_no_total_of_a_run_with_failed_steps(tmp_path, load_kw, withheld):
    """The line can carry V^2 / 4R = 400 kW at most. The scenario's own rule asks for more in the second hour."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_buses(net, 2, 0.4)[0])
    pp.create_line_from_parameters(net, 0, 1, 1, r_ohm_per_km=0.1, x_ohm_per_km=1e-3, c_nf_per_km=0, max_i_ka=9)
    components = {
        "grid": {"type": "grid", "price_per_kwh": 1},
        "a": {"type": "load", "bus": 1, "p_kw": "demand"},
        "b": battery(bus=1, power_kw=500, energy_kwh=2000, soc_initial=0.5),
    }
    sections = {
        "values": {"demand": [10, load_kw], "plan": [0, 500]},
        "network": {"net": net, "on_failure": "continue"},
        "controllers": {"rule": {"type": "schedule", "target": "b", "p_kw": "plan"}},
    }
    schedule(scenario(2, components=components, **sections), tmp_path / "plan.h5")
    page = page_of(tmp_path / "plan.h5")
    row = next(row for row in page.sections["Figures"][0].rows if row[0] == "total_cost")
    assert [row[column] == ABSENT for column in (1, 2, 5)] == withheld  # baseline, plan, own rules
    assert bool(page.tiles) == any(chart.key.startswith("duration") for chart in page.charts) == (not withheld[1])
    assert not any("own rules give" in detail for detail in page.details)
    assert "Own rules: 1 step could not be solved." in page.notes


def test_the_commitment_chart_is_blank_where_a_unit_is_off():
    chart = figures(result_file("commitment"))["commitment"]
    assert chart.layout.yaxis.ticktext == ("cheap", "dear")
    np.testing.assert_allclose(chart.data[0].z, [[50, 100, 100, 80], [np.nan, 50, 80, np.nan]], atol=1e-3)


def test_the_sizing_charts_agree_with_the_candidates():
    result, charts = result_of("size"), figures(result_file("size"))
    costs = {tuple(v for _, v in sorted(c["parameters"].items())): c["objective"] for c in result["candidates"]}
    bus, energy_kwh, power_kw = min(costs, key=costs.get)
    assert f"bess with {power_kw} kW and {energy_kwh:,} kWh at bus {bus}." in page_of(result_file("size")).answer
    least = [[min(costs[b, e, p] for b in (1, 17)) for e in (0, 400, 4000)] for p in (50, 100)]
    np.testing.assert_allclose(charts["surface"].data[0].z, least)
    at_bus = sorted((min(cost for key, cost in costs.items() if key[0] == b), b) for b in (1, 17))
    ranking = charts["ranking.components.bess.bus"]
    assert ranking.layout.yaxis.ticktext == tuple(f"bus {b}" for _, b in at_bus)
    assert ranking.data[0].x == pytest.approx([0, at_bus[1][0] - at_bus[0][0]])
    assert charts["sites.components.bess.bus"].layout.annotations[0].x == bus  # along the trunk, bus n is n-th
    so_far = charts["convergence"].data[1].y
    assert (so_far[0], so_far[-1]) == (result["candidates"][0]["objective"], min(costs.values()))
    assert len(charts["front"].data[1].x) == len(result["front"]) > 1


@pytest.mark.parametrize(
    ("changes", "answer"),
    [
        ({"components.bess.costs.capital_per_kw": 1e6}, "No candidate beats the baseline in total cost."),
        ({"expect": [{"summary": "loss_kwh", "at_most": 1}]}, "None of the 2 candidates is feasible."),
        ({"size.minimize": None, "size.maximize": "discharged_kwh"}, "The best design is bess with 400 kWh."),
    ],
)
def test_a_sizing_answer_does_not_oversell(tmp_path, changes, answer):
    size(sizing(vary={"components.bess.energy_kwh": [100, 400]}).override(changes), tmp_path / "s.h5", workers=1)
    assert page_of(tmp_path / "s.h5").answer == answer
    charts = {"profile.components.bess.energy_kwh", "convergence", "costs.change", "bill", "cash_flow"}
    assert figures(tmp_path / "s.h5").keys() <= charts


def test_a_baseline_that_is_cheaper_but_sheds_load_is_told_as_that(tmp_path):
    components = {
        "grid": {"type": "grid", "connected": False},
        "town": {"type": "load", "p_kw": 100},
        "diesel": {"type": "generator", "p_max_kw": 100, "cost_per_kwh": 0.3, "grid_forming": True},
    }
    study = {"vary": {"components.diesel.p_max_kw": [100]}, "baseline": {"components.diesel.p_max_kw": 40}}
    size(scenario(2, components=components, size=study), tmp_path / "s.h5", workers=1)
    page = page_of(tmp_path / "s.h5")
    assert page.answer.startswith("The baseline is better in total cost, but serves less of the demand. The best cand")
    assert page.details[0] == "Against the baseline, it raises total cost from 24.00 to 60.00 (+150.0%) over the run."


def test_a_note_that_the_sizing_page_tells_in_its_own_way_is_not_repeated(tmp_path):
    changes = {"components.bess.costs.capital_per_kw": 1e6, "components.grid.import_limit_kw": 1}
    result = size(sizing(vary={"components.bess.energy_kwh": [100]}).override(changes), tmp_path / "s.h5", workers=1)
    page = page_of(tmp_path / "s.h5")
    assert page.alarms == ["With the best design: The import limit was exceeded for 48 h."]
    assert [note[:16] for note in result.notes if note not in page.notes] == ["The baseline has", "The best has imp"]


@pytest.mark.parametrize("sizes", [{"min": 0, "max": 200, "step": 100}, [0, 200, 100]])
def test_a_best_at_the_end_of_its_range_is_flagged(tmp_path, sizes):
    size(sizing(vary={"components.bess.energy_kwh": sizes}), tmp_path / "s.h5", workers=1)
    assert page_of(tmp_path / "s.h5").alarms == [
        "The best has the highest bess energy tried, 200 kWh. A wider range may do better."
    ]


def test_an_interrupted_sizing_has_a_page(tmp_path):
    with h5py.File(shutil.copy(result_file("size"), tmp_path), "r+") as file:
        del file["result"], file["network"]
    page = page_of(tmp_path / "size.h5")
    assert page.answer.startswith("This study was interrupted. The best so far is bess")
    assert "surface" in [chart.key for chart in page.charts]


def test_a_validation_names_what_fails():
    page, charts = page_of(result_file("validate")), figures(result_file("validate"))
    assert page.answer == "The model “typical” meets its tolerances; “first” misses its tolerances."
    error = result_of("validate")["models"]["first"]["metrics"]["peak_import_kw"]["error_percent"]
    assert page.alarms == [f"first: peak import is off by {error:.1f}%, against a tolerance of 1%."]
    row = charts["errors"].layout.yaxis.ticktext.index("Peak import")
    assert charts["errors"].data[0].text[row][1] == f"▲ {error:.1f}%"
    assert [trace.name for trace in charts["duration.import_kw"].data] == ["full", "typical", "first"]
    assert {"regret", "curve.typical"} <= charts.keys()


def test_a_validation_without_tolerances_gives_the_worst_error(tmp_path):
    from cosim.studies.validation import validate

    validate(feeder(reduce={"one": {"method": "given_days", "weights": {"2023-01-02": 20}}}), tmp_path / "v.h5")
    assert page_of(tmp_path / "v.h5").answer.startswith("The model “one” is off by up to")


def test_the_npv_names_its_interest_rate(tmp_path):
    rates = {"economics.interest_rate": 0.065, "economics.inflation_rate": 0.02}
    study = sizing(vary={"components.bess.energy_kwh": [100]}).override(rates)
    size(study, tmp_path / "s.h5", workers=1)
    assert "years, at 6.5% interest and 2% inflation" in str(page_of(tmp_path / "s.h5").tiles)


def test_a_comparison_of_total_costs_says_if_the_equipment_is_free():
    def details(**investment):
        shared = {"hours": 24, "failed_steps": 0, "charged_kwh": 5, **investment}
        summaries = {"small": shared | {"total_cost": 9}, "large": shared | {"total_cost": 8}}
        return " ".join(comparison_page(Cases(summaries, {}, {}, [])).details)

    assert "leaves out what the equipment costs" in details()
    assert "equipment" not in details(investment=100)


def test_a_baseline_that_keeps_many_devices_names_only_some(tmp_path):
    plants = {f"components.roof{n}": {"type": "pv", "bus": 5, "rated_kw": 1, "profile": 0.5} for n in range(8)}
    size(sizing(vary={"components.bess.energy_kwh": [100]}).override(plants), tmp_path / "s.h5", workers=1)
    assert "The baseline keeps roof0, roof1, roof2, roof3 and 5 more." in page_of(tmp_path / "s.h5").details
