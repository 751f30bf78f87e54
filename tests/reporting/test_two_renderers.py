"""The terminal and the report say the same, and tell notes apart only by their codes."""

import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from result_files import result_file

from cosim.cli import main
from cosim.reporting.reports import page_of
from cosim.results.study_file import read_json, write_json

# 1,234.567 kW for a day at 0.5 cost 14,814.804. The battery is free, and gains nothing at one price.
SITE = {
    "time": {"start": "2023-01-02", "duration": "1d"},
    "components": {
        "grid": {"type": "grid", "price_per_kwh": 0.5, "import_limit_kw": 2000},
        "site": {"type": "load", "p_kw": 1234.567},
        "bess": {"type": "battery", "power_kw": 5, "energy_kwh": 10, "soc_initial": 0},
    },
    "variants": {"larger": {"components.site.p_kw": 3000}},
    "size": {"vary": {"components.bess.energy_kwh": [0, 10]}},
    "reduce": {"day": {"method": "typical_days", "days": 1}},
}
COMMANDS = ["run", "compare", "schedule", "size --workers=1", "validate --no-size"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(json.dumps(SITE))


@pytest.mark.parametrize("command", COMMANDS)
def test_the_verdict_and_a_figure_read_the_same_in_both(command, capsys):
    assert main([*command.split(), "site.yaml", "-o", "out.h5", "--report"]) == 0
    printed = capsys.readouterr().out
    shown = html.unescape(Path("out.html").read_text("utf-8").partition("<body>")[2].partition("<footer>")[0])
    assert re.search("<h1>(.*)</h1>", shown)[1] in printed.splitlines()
    for text in (printed, shown):
        assert set(re.findall(r"14,81\d(?:\.\d+)?", text)) == {"14,814.80"}
    assert all(f"!! {alarm}" in printed for alarm in page_of("out.h5").alarms)


def test_the_terminal_does_not_rank_cases_of_other_days(capsys):
    changes = "variants.larger={time.start: 2023-07-03, components.site.p_kw: 1}"
    assert main(["compare", "site.yaml", "--set", changes]) == 0
    assert "do not cover the same steps" in capsys.readouterr().out


def test_a_sizing_shows_the_figures_that_are_asked_for_in_both(capsys):
    assert main(["size", "site.yaml", "--workers=1", "--set", "size.show=[import_kwh]"]) == 0
    (table,) = [block for block in page_of("site.h5").sections["Other candidates"] if block.title == "Runners-up"]
    assert table.rows[0][table.header.index("import_kwh")] == "29,630"
    assert "29,630" in capsys.readouterr().out.partition("Runners-up")[2]


def edited(kind, without="", **changes):
    with h5py.File(shutil.copy(result_file(kind), "edited.h5"), "r+") as file:
        result = {key: value for key, value in (read_json(file, "result") | changes).items() if key != without}
        del file["result"]
        write_json(file, "result", result)
    return page_of("edited.h5")


def test_a_note_is_known_by_its_code_and_an_old_one_is_never_lost():
    cut = {"complete": False, "notes": ["Any words."], "note_codes": ["search_cut_short"]}
    new, old = edited("size", **cut), edited("size", "note_codes", **cut)
    assert (new.alarms[0], new.notes) == ("Any words.", [])
    assert (old.alarms[0], old.notes) == ("The search did not finish.", ["Any words."])

    unmet = {"feasible": False, "unmet": ["A limit", "An end"], "unmet_codes": ["overload_hours", "end_state_missed"]}
    assert edited("schedule", **unmet).alarms == ["An end."]
    assert edited("schedule", "unmet_codes", **unmet).alarms == ["A limit.", "An end."]


def test_the_terminal_loads_no_charts():
    modules = ", ".join(f"cosim.reporting.{name}" for name in ("terminal", "run", "schedule", "sizing", "validation"))
    script = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "cosim.reporting.comparison" in loaded
    assert not {"plotly", "cosim.reporting.drawing", "cosim.reporting.html"} & set(loaded)
