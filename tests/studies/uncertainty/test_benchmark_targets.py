import runpy
from pathlib import Path

import pytest

MET = {
    "baseline_error_percent": 0.016,
    "printed_size_error_percent": 0.008,
    "best_error_percent": -0.04,
    "speed_ratio": 12,
    "cosim_s": 100,
}


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("baseline_error_percent", 0.06, "without storage"),
        ("printed_size_error_percent", 0.06, "the paper's best size"),
        ("best_error_percent", -0.069, "our best size"),
        ("speed_ratio", 9, "as fast"),
        ("cosim_s", 121, "under 120 s"),
    ],
)
def test_the_benchmark_names_the_target_that_is_missed(key, value, words):
    verdicts = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "commitment.py"))["verdicts"]
    (missed,) = (target for target, met in verdicts(MET | {key: value}).items() if not met)
    assert words in missed
