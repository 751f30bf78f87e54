import json
import shutil

import h5py
import pytest
import yaml
from result_files import result_file

from cosim.cli import main

pytestmark = pytest.mark.slow

SITE = {
    "time": {"start": "2023-01-02", "duration": "2d", "step": "1h"},
    "series": {"demand": {"builtin": "ieee-rts"}},
    "components": {
        "grid": {"type": "grid", "price_per_kwh": 0.2},
        "plant": {"type": "load", "p_kw": 10, "profile": "demand"},
        "bess": {"type": "battery", "power_kw": 5, "energy_kwh": 10},
    },
    "variants": {"larger": {"components.plant.p_kw": 20}},
    "size": {"vary": {"components.bess.energy_kwh": [0, 10]}},
    "reduce": {"day": {"method": "typical_days", "days": 1}},
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "kind"),
    [
        ("run", "run"),
        ("compare", "comparison"),
        ("schedule", "schedule"),
        ("size", "sizing"),
        ("validate", "validation"),
    ],
)
def test_each_command_writes_its_report_in_one_go(command, kind, tmp_path, capsys):
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(SITE))
    assert main([command, "site.yaml", "--report", "--json"]) == 0
    printed = capsys.readouterr()
    (page,) = tmp_path.glob("*.html")
    assert json.loads(printed.out)
    assert f"Report: {page.name}" in printed.err
    assert f"<title>site: {kind} report</title>" in page.read_text("utf-8")


def test_a_failed_expectation_still_gives_its_report(tmp_path):
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(SITE | {"expect": [{"summary": "import_kwh", "at_most": 1}]}))
    assert main(["run", "site.yaml", "--report"]) == 1
    assert "<h1>1 expectation failed.</h1>" in (tmp_path / "site.html").read_text("utf-8")


def test_the_page_goes_beside_its_file_and_names_no_folder(tmp_path):
    (folder := tmp_path / "results").mkdir()
    assert main(["init", "my-site"]) == 0
    assert main(["run", "my-site.yaml", "--set", "time.duration=1d", "-o", "results/v1.2.h5"]) == 0
    assert main(["report", "results/v1.2.h5"]) == 0
    text = (folder / "v1.2.html").read_text("utf-8")
    assert "my-site-meter.csv" in text
    assert str(tmp_path) not in text


def damaged(change, kind="run"):
    def make(path):
        with h5py.File(shutil.copy(result_file(kind), path), "r+") as file:
            change(file)

    return make


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_text("time: {}"), "not HDF5"),
        (lambda path: h5py.File(path, "w").close(), "not a result file"),
        (damaged(lambda file: file.attrs.update(complete=0)), "--resume"),
        (damaged(lambda file: file.attrs.update(kind="forecast")), "Upgrade cosim"),
        (damaged(lambda file: file.attrs.update(format_version=2)), "Upgrade cosim"),
        (damaged(lambda file: file.attrs.update(complete=0), "compare"), "did not finish"),
        (damaged(lambda file: file.attrs.update(complete=0), "validate"), "did not finish"),
        (damaged(lambda file: file["summary"].attrs.update(steps="many")), "damaged"),
        (damaged(lambda file: file.pop("time")), "damaged"),
        (lambda path: path.write_bytes(result_file("run").read_bytes()[:50_000]), "damaged"),
    ],
)
def test_a_bad_file_is_refused_in_words_by_every_command(make, message, tmp_path, capsys):
    make(tmp_path / "bad.h5")
    for command in (["report"], ["export"], ["compare", str(result_file("one_step"))]):
        assert main([*command, "bad.h5"]) == 2
        assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} <= {"bad.h5"}


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file.attrs.update(kind="size"),
        lambda file: file.attrs.pop("versions"),
        lambda file: file.attrs.update(scenario="["),
        lambda file: file.pop("network/bus/id"),
    ],
)
def test_damage_that_shows_while_the_page_is_made_leaves_no_page(change, tmp_path, capsys):
    damaged(change)(tmp_path / "bad.h5")
    assert main(["report", "bad.h5"]) == 2
    assert "damaged" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.html"))


def test_the_export_of_an_unfinished_sizing_says_so(tmp_path, caplog):
    damaged(lambda file: file.attrs.update(complete=0), "size")(tmp_path / "part.h5")
    assert main(["export", "part.h5"]) == 0
    assert "did not finish" in caplog.text


def test_a_page_never_replaces_its_result_file(capsys):
    shutil.copy(result_file("one_step"), "run.h5")
    assert main(["report", "run.h5", "-o", "run.h5"]) == 2
    assert "End its name in .html" in capsys.readouterr().err
    assert h5py.is_hdf5("run.h5")
