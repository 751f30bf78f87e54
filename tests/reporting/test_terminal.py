import datetime as dt
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cosim.formatting import number
from cosim.reporting.page import PageTable
from cosim.reporting.terminal import print_json, print_table


@pytest.mark.parametrize(
    ("value", "key", "text"),
    [
        (1234567.891, "import_kwh", "1,234,568"),
        (12.34567, "loss_kwh", "12.35"),
        (999.96, "", "1,000"),
        (100.0, "", "100"),
        (0.00123456, "", "0.001235"),
        (3e-9, "difference_pu", "3.00e-09"),
        (-1e-12, "unserved_kwh", "0"),
        (-0.0, "", "0"),
        (0.95, "vm_min_pu", "0.9500"),
        (1234.5, "total_cost", "1,234.50"),
        (np.int64(8760), "steps", "8,760"),
        (5478, "vm_min_bus", "5478"),
        (math.nan, "", "-"),
    ],
)
def test_rounding(value, key, text):
    assert number(value, key) == text


def test_a_table_is_aligned_and_names_stay_text(capsys):
    rows = [["[bold]a", number(5)], ["電池", number(1200.0)], ["\x1b[2J", number(None)]]
    print_table(PageTable("", ["name", "kW"], rows), indent=0)
    assert capsys.readouterr().out.splitlines() == [
        "name        kW",
        "[bold]a      5",
        "電池     1,200",
        "\\x1b[2J      -",
    ]


def test_json_is_strict(capsys):
    print_json({"a": [math.nan, np.float32("inf"), pd.NaT], "b": np.arange(2), 3: (Path("x"), dt.date(2023, 1, 2))})
    assert json.loads(capsys.readouterr().out) == {"a": [None] * 3, "b": [0, 1], "3": ["x", "2023-01-02"]}
