import datetime

import numpy as np
import pandas as pd
import pytest
import simbench

from cosim.errors import InputError
from cosim.network.sources import open_network

CODE = "1-LV-rural1--2-sw"


def test_a_grid_comes_with_its_profiles_on_a_utc_clock():
    network = open_network(simbench=CODE)
    profiles, injections = network.profiles, network.injections
    assert profiles.start_s == datetime.datetime(2015, 12, 31, 23, tzinfo=datetime.UTC).timestamp()
    assert (profiles.step_s, profiles.shapes.shape[1]) == (900, 366 * 96)
    summer_noon_s = datetime.datetime(2016, 7, 1, 10, tzinfo=datetime.UTC).timestamp()
    shapes = profiles.shapes[:, int(summer_noon_s - profiles.start_s) // 900]

    folder = simbench.complete_data_path(scenario=2)
    for kind, file, p_column, ending in (("load", "Load", "pLoad", "_pload"), ("sgen", "RES", "pRES", "")):
        rows = np.flatnonzero(injections.kind == kind)
        elements = pd.read_csv(f"{folder}/{file}.csv", sep=";", index_col="id").loc[injections.name[rows]]
        at_noon = published_row(f"{folder}/{file}Profile.csv", "01.07.2016 12:00")
        expected_kw = 1000 * elements[p_column].to_numpy() * at_noon[elements.profile + ending].to_numpy()
        assert abs(injections.p_kw[rows]) * shapes[profiles.p_shape[rows]] == pytest.approx(expected_kw)
        if kind == "load":
            assert shapes[profiles.q_shape[rows]] == pytest.approx(at_noon[elements.profile + "_qload"].to_numpy())
    assert set(injections.kind[profiles.p_shape >= 0]) == {"load", "sgen", "storage"}


def published_row(path, stamp):
    with open(path) as file:
        header, row = next(file), next(line for line in file if line.startswith(stamp))
    return pd.Series(row.strip().split(";")[1:], header.strip().split(";")[1:]).astype(float)


def test_an_unknown_code_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean '1-MV-rural--0-sw'"):
        open_network(simbench="1-MV-rural-0-sw")
