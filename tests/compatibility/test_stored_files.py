"""What was stored in a released format must open, whole, in every later release; and its scenario must still run."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.reporting.export import table_names

FOLDERS = sorted(Path(__file__).parent.glob("version-*"))
KINDS = ["run", "compare", "schedule", "size", "validate"]
# The plan fills the lossless battery in the first six hours of each day, and empties it in the third.
SOC = [1, 1, 0, 0] * 2

pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def leaves(value, path=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{path}/{key}")
    else:
        yield path, value


def test_a_stored_run_opens_and_its_scenario_gives_the_same_again(folder):
    stored = cosim.open_results(folder / "run.h5")
    assert stored["bess.soc"].tolist() == SOC
    assert str(stored.index[1]) == "2023-01-02 06:00:00+01:00"
    for fresh in (cosim.run(folder / "study.yaml"), cosim.run(stored.scenario)):
        assert {key: fresh.summary[key] for key in stored.summary} == pytest.approx(stored.summary, rel=1e-6)
        for name in stored.signals:
            np.testing.assert_allclose(fresh[name], stored[name], rtol=1e-6)
        np.testing.assert_allclose(fresh.elements().vm_min_pu, stored.elements().vm_min_pu, rtol=1e-6)


def test_a_stored_schedule_opens_as_a_run(folder):
    assert cosim.open_results(folder / "schedule.h5")["bess.soc"].tolist() == pytest.approx(SOC, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_can_be_reported_and_exported(folder, kind, tmp_path):
    path = folder / f"{kind}.h5"
    assert main(["report", str(path), "-o", str(tmp_path / "page.html")]) == 0
    assert cosim.figures(path)
    for table in table_names(path):
        assert main(["export", str(path), "--table", table, "-o", str(tmp_path / "table.csv")]) == 0
        assert len((tmp_path / "table.csv").read_text().splitlines()) > 1


@pytest.mark.parametrize("kind", KINDS[1:])
def test_each_study_still_prints_all_that_it_printed(folder, kind, tmp_path, capsys):
    assert main([kind, str(folder / "study.yaml"), "-o", str(tmp_path / "out.h5"), "--json"]) == 0
    fresh = dict(leaves(json.loads(capsys.readouterr().out)))
    with h5py.File(folder / f"{kind}.h5") as file:
        stored = dict(leaves(json.loads(file["result"][()])))
    assert not stored.keys() - fresh.keys()
    numbers = {key: value for key, value in stored.items() if isinstance(value, int | float) and "seconds" not in key}
    assert {key: fresh[key] for key in numbers} == pytest.approx(numbers, rel=1e-5, abs=1e-3)
