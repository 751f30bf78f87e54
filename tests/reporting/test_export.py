import csv
import shutil

import numpy as np
import pandas as pd
import pytest
from builders import run
from result_files import FORMULA, KINDS, MARKUP, result_file

import cosim
from cosim.cli import main
from cosim.formatting import as_text
from cosim.reporting import export as exporting
from cosim.reporting.export import export, table_names


def exported(kind, folder, *arguments):
    assert main(["export", str(result_file(kind)), "-o", str(folder / "out.csv"), *arguments]) == 0
    return pd.read_csv(folder / "out.csv", float_precision="round_trip")


def test_signals_keep_every_digit_however_they_are_cut_into_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_CELLS_AT_ONCE", 9000)
    results, table = cosim.open_results(result_file("run")), exported("run", tmp_path)
    assert list(table) == ["time", *(name for name in results.signals if results.values(name).ndim == 1)]
    assert pd.DatetimeIndex(table.pop("time")).equals(results.index)
    for name in table:
        np.testing.assert_array_equal(table[name], results.values(name))


def test_what_was_not_solved_or_not_energised_is_empty(tmp_path):
    table = exported("troubled", tmp_path, "--table", "bus.vm_pu")
    assert table.shape == (6, 34)
    assert table["bus.17.vm_pu"].isna().all()
    assert table["bus.5.vm_pu"].isna().tolist() == [False, False, True, False, False, False]
    assert "nan" not in (tmp_path / "out.csv").read_text()


def test_signals_are_chosen_by_name_pattern_and_case(tmp_path):
    assert list(exported("run", tmp_path, "-s", "bess.s*c", "-s", "bus.17.vm_pu")) == [
        "time",
        "bess.soc",
        "bus.17.vm_pu",
    ]
    assert not exported("compare", tmp_path, "--run", MARKUP, "-s", "bess.p_kw")["bess.p_kw"].any()
    assert exported("compare", tmp_path, "--run", FORMULA, "-s", "bess.p_kw")["bess.p_kw"].any()


def test_the_two_hours_of_a_clock_change_are_told_apart(tmp_path):
    run(4, start="2023-10-29", timezone="Europe/Berlin").save(tmp_path / "night.h5")
    export(tmp_path / "night.h5", tmp_path / "night.csv")
    assert pd.read_csv(tmp_path / "night.csv").time[2:].tolist() == [
        "2023-10-29T02:00:00+02:00",
        "2023-10-29T02:00:00+01:00",
    ]


def test_each_study_has_its_table(tmp_path):
    assert exported("compare", tmp_path).case.tolist() == ["scenario", MARKUP, f"'{FORMULA}"]
    candidates = exported("size", tmp_path)
    assert len(candidates) == 12
    assert candidates.objective.equals(candidates.total_cost)
    metrics = exported("validate", tmp_path).set_index(["model", "metric"])
    assert metrics.passed["first", "peak_import_kw"] == 0
    assert exported("commitment", tmp_path, "--table", "plan")["dear.request_on"].tolist() == [0, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_cell_of_any_table_is_a_formula(kind, tmp_path):
    for table in table_names(result_file(kind)):
        export(result_file(kind), tmp_path / "out.csv", table)
        with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as stream:
            rows = list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))  # whatever is not quoted must be a number
        assert len(rows) > 1
        assert not [cell for row in rows for cell in row if isinstance(cell, str) and cell.startswith(tuple("=+-@"))]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-a", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1"])
def test_a_formula_gets_an_apostrophe(name):
    assert as_text(name) == f"'{name}"
    assert as_text(f"a{name}") == f"a{name}"


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("run", ["--table", "busses"], "It has signals, summary, buses"),
        ("run", ["-s", "bess.sok"], "bess.soc"),
        ("run", ["--table", "summary", "-s", "bess.soc"], "Give --table or --signal"),
        ("run", ["--run", "baseline"], "none to choose from"),
        ("compare", ["-s", "bess.soc"], "Choose a case with --run"),
    ],
)
def test_a_wrong_choice_is_explained_and_writes_nothing(kind, arguments, message, tmp_path, capsys):
    assert main(["export", str(result_file(kind)), "-o", str(tmp_path), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_export_replaces_neither_its_source_nor_the_scenario_s_input(tmp_path, capsys):
    meter = tmp_path / "site.csv"
    meter.write_text(text := "time,load_kw\n2023-01-02 00:00,1\n2023-01-02 01:00,2\n")
    load = {"a": {"type": "load", "p_kw": "meter"}}
    run(2, series={"meter": {"file": str(meter)}}, components=load).save(source := tmp_path / "site.h5")
    assert main(["export", str(source)]) == main(["export", str(source), "-o", str(source)]) == 2
    assert "The scenario reads a file of this name" in capsys.readouterr().err
    assert meter.read_text() == text
    assert main(["export", shutil.copy(source, str(tmp_path / "copy.h5")), "--table", "summary"]) == 0
    assert pd.read_csv(tmp_path / "copy-summary.csv", index_col="key").value["import_kwh"] == 3
