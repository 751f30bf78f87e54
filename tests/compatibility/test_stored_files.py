"""What was stored in a released format must open, whole, in every later release; and its scenario must still run.

The expected values are what h5py reads from the files. No study is held to their numbers: an optimiser may improve.
"""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

import cosim
from cosim.cli import main
from cosim.reporting.export import table_names

FOLDERS = sorted(Path(__file__).parent.glob("version-*"))
KINDS = ["run", "compare", "schedule", "size", "validate"]
# The plan fills the lossless battery in the first six hours of each day, and empties it in the third.
SOC = [1, 1, 0, 0] * 2

pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def keys_in(value, path=""):
    """The path of each key in JSON data. The length of a list is no part of it."""
    if isinstance(value, dict):
        return {inner for key, item in value.items() for inner in {f"{path}/{key}", *keys_in(item, f"{path}/{key}")}}
    return {inner for item in value for inner in keys_in(item, path)} if isinstance(value, list) else set()


def columns_of(group):
    datasets = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
    return {name: (item.asstr() if item.dtype == object else item)[()] for name, item in datasets.items()}


def assert_holds(table, columns):
    assert columns
    for name, values in columns.items():
        found = table[name].fillna("") if values.dtype == object else table[name]
        assert_array_equal(found.to_numpy(values.dtype), values, name)


@pytest.mark.parametrize(
    ("kind", "run", "place"),
    [
        ("run", None, "/"),
        ("schedule", None, "/"),
        ("schedule", "baseline", "baseline"),
        ("schedule", "own_rules", "own_rules"),
        ("compare", "study", "runs/0"),
        ("compare", "half", "runs/1"),
    ],
)
def test_each_stored_run_has_all_its_figures_signals_and_elements(folder, kind, run, place):
    results = cosim.open_results(folder / f"{kind}.h5", run=run)
    with h5py.File(folder / f"{kind}.h5") as file:
        group, paths = file[place], []
        assert_equal(results.summary, dict(group["summary"].attrs))
        assert results.scenario == json.loads(group.attrs["scenario"])
        assert [time.timestamp() for time in results.index] == group["time"][()].tolist()
        group.visit(paths.append)
        own = [group[path] for path in paths if path.startswith(("network/", "components/", "controllers/"))]
        signals = {item.attrs["signal"]: item[()] for item in own if "signal" in item.attrs}
        assert results.signals == sorted(signals)
        for name, values in signals.items():
            assert_array_equal(results[name], values, name)
        for element in ("bus", "line"):
            columns = {name: v for name, v in columns_of(group[f"network/{element}"]).items() if v.ndim == 1}
            assert_holds(results.elements(element).reset_index(), columns)


def test_each_stored_table_of_a_study_is_exported_as_it_is(folder, tmp_path):
    def exported(kind, table):
        assert main(["export", str(folder / f"{kind}.h5"), "--table", table, "-o", str(tmp_path / "table.csv")]) == 0
        return pd.read_csv(tmp_path / "table.csv", float_precision="round_trip")

    def stored(kind, group, *left_out):
        with h5py.File(folder / f"{kind}.h5") as file:
            return {name: values for name, values in columns_of(file[group]).items() if name not in left_out}

    assert_holds(exported("compare", "cases").rename(columns={"case": "name"}), stored("compare", "cases", "case"))
    assert_holds(exported("schedule", "plan"), stored("schedule", "plan", "time"))
    for table in ("candidates", "baselines"):
        own = stored("size", table, "candidate", "memo", "point", "violation")  # these four serve to resume a study
        parts = stored("size", f"{table}/parameters") | stored("size", f"{table}/summary")
        assert_holds(exported("size", table), own | parts)
    assert_holds(exported("validate", "metrics"), stored("validate", "models/one_day"))
    assert_holds(exported("validate", "regret"), stored("validate", "regret"))


def test_a_stored_run_opens_and_its_scenario_gives_the_same_again(folder):
    stored = cosim.open_results(folder / "run.h5")
    assert stored["bess.soc"].tolist() == SOC
    assert str(stored.index[1]) == "2023-01-02 06:00:00+01:00"
    for fresh in (cosim.run(folder / "study.yaml"), cosim.run(stored.scenario)):
        assert {key: fresh.summary[key] for key in stored.summary} == pytest.approx(stored.summary, rel=1e-6)
        for name in stored.signals:
            np.testing.assert_allclose(fresh[name], stored[name], rtol=1e-6)
        np.testing.assert_allclose(fresh.elements().vm_min_pu, stored.elements().vm_min_pu, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_can_be_reported_and_exported(folder, kind, tmp_path):
    path = folder / f"{kind}.h5"
    assert main(["report", str(path), "-o", str(tmp_path / "page.html")]) == 0
    assert cosim.figures(path)
    for table in table_names(path):
        assert main(["export", str(path), "--table", table, "-o", str(tmp_path / "table.csv")]) == 0
        assert len((tmp_path / "table.csv").read_text().splitlines()) > 1


@pytest.mark.parametrize("kind", KINDS[1:])
def test_each_study_still_prints_each_key_that_it_printed(folder, kind, tmp_path, capsys):
    assert main([kind, str(folder / "study.yaml"), "-o", str(tmp_path / "out.h5"), "--json"]) == 0
    with h5py.File(folder / f"{kind}.h5") as file:
        assert keys_in(json.loads(file["result"][()])) <= keys_in(json.loads(capsys.readouterr().out))
