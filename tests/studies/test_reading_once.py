"""A study reads each input once, however many runs it makes."""

from collections import Counter
from pathlib import Path

import pytest
import yaml

import cosim
from cosim.cli import main

SCENARIO = {
    "time": {"start": "2023-01-02", "duration": "2d"},
    "series": {"demand": {"file": "demand.csv"}, "price": {"values": [0.2], "repeat": True}},
    "components": {
        "grid": {"type": "grid", "price_per_kwh": "price"},
        "site": {"type": "load", "p_kw": "demand"},
        "bess": {"type": "battery", "power_kw": 10, "energy_kwh": 40, "soc_initial": 0},
    },
    "controllers": {"rule": {"type": "peak_shaving", "target": "bess", "limit_kw": 25}},
    "variants": {"small": {"components.bess.energy_kwh": 20}, "dear": {"series.price.scale": 2}},
    "size": {"vary": {"components.bess.energy_kwh": [20, 40]}},
    "reduce": {"one": {"method": "typical_days", "days": 1}},
}


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """How often each file has been read, by its name."""
    monkeypatch.chdir(tmp_path)
    rows = (f"2023-01-{2 + hour // 24:02d} {hour % 24:02d}:00,{10 + hour % 24}\n" for hour in range(48))
    Path("demand.csv").write_text("time,load_kw\n" + "".join(rows))
    Path("site.yaml").write_text(yaml.safe_dump(SCENARIO))
    counts, read_bytes = Counter(), Path.read_bytes

    def counted(path):
        counts[path.name] += 1
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", counted)
    return counts


@pytest.mark.parametrize("from_terminal", [False, True])
@pytest.mark.parametrize("study", ["validate", "schedule", "size", "compare"])
@pytest.mark.slow
def test_a_study_reads_its_files_no_more_often_than_one_run(study, from_terminal, reads):
    cosim.run("site.yaml", "run.h5")
    of_one_run = reads["demand.csv"]  # the file is opened for its values, and also for its hash
    assert of_one_run
    reads.clear()
    has_workers = study in ("validate", "size")
    if from_terminal:
        assert main([study, "site.yaml", "-o", "out.h5", *["--workers", "1"] * has_workers]) == 0
    else:
        getattr(cosim, study)("site.yaml", "out.h5", **{"workers": 1} if has_workers else {})
    assert (reads["site.yaml"], reads["demand.csv"]) == (1, of_one_run)


def test_a_series_that_a_case_changes_is_not_taken_from_the_case_before(reads):
    costs = {case: summary["energy_cost"] for case, summary in cosim.compare("site.yaml").summaries.items()}
    assert costs["dear"] == pytest.approx(2 * costs["site"])
