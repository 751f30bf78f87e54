import functools
import io
import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from networks import feeder, random_net
from numpy.testing import assert_allclose, assert_array_equal
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.io_utils import to_dict_of_dfs
from pandapower.timeseries import DFData, OutputWriter

from cosim.errors import InputError
from cosim.network import model, sources
from cosim.network.pandapower import files
from cosim.network.sources import open_network


def opened(tmp_path, content, name="net.json"):
    content = json.dumps(content) if isinstance(content, dict) else content
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return open_network(file=tmp_path / name)


def as_excel(net):
    """What `pandapower.to_excel` writes, with the Excel library that is installed."""
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_std_types=False, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
    return buffer.getvalue()


@functools.cache
def feeder_json():
    return pp.to_json(feeder())


def edited(change):
    document = json.loads(feeder_json())
    change(document["_object"])
    return document


def table(**columns):
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": pd.DataFrame(columns).to_json(orient="split"),
    }


def assert_same_network(network, expected):
    assert network.notes == expected.notes
    for part in ("buses", "branches", "injections", "settings"):
        for name, array in vars(getattr(expected, part)).items():
            compare = assert_allclose if np.asarray(array).dtype.kind == "f" else assert_array_equal
            compare(getattr(getattr(network, part), name), array, err_msg=f"{part}.{name}")
    for name, array in vars(expected.topology()).items():
        assert_allclose(getattr(network.topology(), name), array, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(("write", "name"), [(pp.to_json, "net.json"), (as_excel, "net.xlsx")])
def test_a_saved_net_is_the_same_network(tmp_path, write, name):
    net = random_net(3)
    net.bus["name"] = [f"{id_:04}" for id_ in net.bus.index]
    net.bus["geo"] = [json.dumps({"coordinates": [id_, 2.5], "type": "Point"}) for id_ in net.bus.index]
    pp.set_user_pf_options(net, trafo_model="pi", neglect_open_switch_branches=True)
    DiscreteTapControl(net, net.trafo.index[0], 0.99, 1.01)
    ConstControl(net, "load", "p_mw", net.load.index[0], "a", DFData(pd.DataFrame({"a": [1.0]})))
    OutputWriter(net)
    network = opened(tmp_path, write(net), name)
    assert_same_network(network, open_network(net=net))
    assert_array_equal(network.buses.x, net.bus.index)
    assert any(note.startswith("controller 0, 1: not run") for note in network.notes)


def in_version_2(net, phase_shifter=False):
    """The tables and columns that pandapower 2.x wrote."""
    trafo = net.trafo.drop(columns=["tap_changer_type", "tap_dependency_table", "id_characteristic_table"])
    load = net.load.drop(columns=net.load.filter(like="const_")).assign(const_z_percent=0.0, const_i_percent=0.0)
    return {
        "bus": table(**net.bus.drop(columns="geo")),
        "bus_geodata": table(x=[1.0, 2.0], y=[3.0, 4.0], coords=None),
        "line": table(**net.line.drop(columns="geo")),
        "trafo": table(**trafo, tap_phase_shifter=phase_shifter),
        "load": table(**load),
        "ext_grid": table(**net.ext_grid.drop(columns="slack_weight")),
        "version": "2.2.0",
        "f_hz": {"_module": "numpy", "_class": "float64", "_object": 50.0},
        "sn_mva": 1,
    }


@pytest.mark.parametrize("wrap", [dict, json.dumps])
def test_a_file_of_version_2_keeps_its_taps_and_coordinates(tmp_path, wrap):
    net = feeder()
    net.trafo["tap_pos"] = -2
    document = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": wrap(in_version_2(net))}
    network = opened(tmp_path, json.dumps(document).encode("utf-16"))
    assert_allclose(network.topology().y, open_network(net=net).topology().y)
    assert_array_equal(network.buses.y, [3, 4, np.nan, np.nan])


def test_an_ideal_phase_shifter_of_version_2_stays_one(tmp_path):
    net = feeder()
    net.trafo["tap_pos"] = -2
    network = opened(tmp_path, in_version_2(net, phase_shifter=True))
    net.trafo["tap_changer_type"] = "Ideal"
    assert_allclose(network.topology().y, open_network(net=net).topology().y)


FOREIGN = {"_module": "tabnanny", "_class": "check", "_object": "x"}


@pytest.mark.parametrize(
    "entry",
    [
        FOREIGN,
        [{"deep": [FOREIGN]}],
        json.dumps(FOREIGN).replace("_", "\\u005f"),
        table(object=[FOREIGN]),
        table(
            object=[{"_module": "pandapower.control", "_class": "Controller", "_object": json.dumps({"a": FOREIGN})}]
        ),
        {"_module": "builtins", "_class": "eval", "_object": "1"},
        {"_module": "pandas", "_class": "read_pickle", "_object": "x"},
        {"_module": "pandapower.control", "_class": "function", "_object": "run_control"},
        {"_module": ["numpy"], "_class": None},
    ],
)
def test_a_class_outside_the_allow_list_is_refused_at_any_depth(tmp_path, entry):
    with pytest.raises(InputError, match="not on the allow-list"):
        opened(tmp_path, edited(lambda net: net.update(extra=entry)))
    assert "tabnanny" not in sys.modules


def test_a_class_outside_the_allow_list_is_refused_in_a_workbook(tmp_path):
    net = feeder()
    net["extra"] = pd.DataFrame({"recycle": [json.dumps(FOREIGN)]})
    with pytest.raises(InputError, match=r"tabnanny\.check"):
        opened(tmp_path, as_excel(net), "net.xlsx")


def test_a_table_is_never_fetched_from_a_path(tmp_path):
    elsewhere = tmp_path / "loads.json"
    feeder().load.to_json(elsewhere, orient="split")
    for place in (str(elsewhere), elsewhere.as_uri()):
        with pytest.raises(InputError, match="load table is not a table written out"):
            opened(tmp_path, edited(lambda net, place=place: net["load"].update(_object=place)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.update(load="none"), "'load' is not a table"),
        (lambda net: net.update(version="1.6.1"), "pandapower 1.6.1"),
        (lambda net: net.update(version="9.0.0", format_version="9.0.0"), "newer"),
        (lambda net: net.pop("f_hz"), "does not state f_hz"),
        (lambda net: net.update(load=table(**feeder().load.assign(bus=2.5))), "load 0, 1: bus is not a whole number"),
        (lambda net: net.update(load=table(**feeder().load.assign(in_service="no"))), "neither true nor false"),
        (lambda net: net.update(line=table(**feeder().line.assign(max_i_ka="0,27"))), "max_i_ka is not a number"),
    ],
)
def test_a_malformed_net_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, edited(change))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.json", '{\n"bus": ', "net.json, line 2: This is not valid JSON"),
        ("net.json", "[1, 2]", "not a pandapower network"),
        ("net.json", "[" * 100_000, "nested"),
        ("net.json", "[" * 100 + "]" * 100, "nested"),
        ("net.xlsx", "a,b", "not a readable .xlsx"),
        ("net.mat", "a,b", "not a MAT-file"),
        ("net.m", "", "no bus matrix"),
        ("net.p", "", "pickle can run code"),
        ("net.raw", "", r"\.json, \.xlsx, \.m, \.mat"),
    ],
    ids=range(9),
)
def test_other_files_are_refused(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, content, name)


def test_a_folder_or_a_missing_file_is_refused(tmp_path):
    (tmp_path / "folder.json").mkdir()
    for name in ("folder.json", "missing.json"):
        with pytest.raises(InputError, match=f"{name}: There is no such file"):
            open_network(file=tmp_path / name)


def test_a_workbook_edited_by_hand(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(as_excel(feeder())))
    loads = book["load"]
    header = [cell.value for cell in loads[1]]
    loads.cell(2, header.index("p_mw") + 1, " 0.07")
    loads.cell(3, header.index("in_service") + 1, "FALSE")
    loads.cell(2, 1, "0.0")
    loads.insert_rows(3)
    book.save(tmp_path / "net.xlsx")
    assert open_network(file=tmp_path / "net.xlsx").injections.p_kw == pytest.approx([70])


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (sources, "MAX_FILE_BYTES", "The file is over"),
        (model, "MAX_UNPACKED_BYTES", "unpacks to over"),
        (files, "MAX_CELLS", "over 3 cells"),
        (model, "MAX_BUSES", "4 buses, and the limit is 3"),
    ],
)
def test_limits(tmp_path, monkeypatch, module, limit, message):
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(InputError, match=message):
        opened(tmp_path, as_excel(feeder()), "net.xlsx")
