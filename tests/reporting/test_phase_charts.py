"""The report of an unbalanced feeder, from a stored file, against OpenDSS's own voltages and taps."""

import numpy as np
import pytest
from dss_feeders import FOUR_WIRES, REGULATORS, SERVICE, SWITCHED_CAPACITOR, by_opendss, feeder_scenario, write_feeder

import cosim
from cosim.reporting.page import PageTable
from cosim.reporting.reports import page_of

FACTORS = [0.3, 1.3, 0.6, 1.0]


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    """The page's blocks by title, with no table of the network recorded; and OpenDSS's answers."""
    folder = tmp_path_factory.mktemp("feeder")
    path = write_feeder(folder, REGULATORS, SWITCHED_CAPACITOR, SERVICE, FOUR_WIRES)
    record = ["network.*", "*.tap_pos", "*.step"]
    cosim.run(feeder_scenario(path, FACTORS, record=record), output=folder / "run.h5")
    page = page_of(folder / "run.h5")
    blocks = {block.title: block for own in page.sections.values() for block in own} | {"details": page.details}
    return blocks, by_opendss(path, FACTORS)


def test_each_panel_has_its_own_phase_and_services_stand_apart(feeder):
    blocks, expected = feeder
    lowest = dict(zip(expected.nodes, expected.vm_pu.min(0), strict=True))
    figure = blocks["Voltage along the feeder, by phase"].figure
    panels = {
        trace.get("xaxis", "x1"): {
            text.split("<br>")[0].removeprefix("bus "): y
            for text, y in zip(trace["hovertext"], trace["y"], strict=True)
        }
        for trace in figure["data"]
        if trace["legendgroup"] == "vm_min_pu" and "hovertext" in trace
    }
    for phase in "123":
        own = {node[:-2]: pu for node, pu in lowest.items() if node.endswith(phase) and not node.startswith("house")}
        assert panels[f"x{phase}"] == pytest.approx(own, abs=1e-6)
    assert panels["x4"] == pytest.approx({"house": min(lowest["house.1"], lowest["house.2"])}, abs=1e-6)
    assert len(panels) == 4  # the neutral has none


def test_maps_name_their_buses_and_leave_out_a_phase_that_is_not_there(feeder):
    blocks, _ = feeder
    maps = [" ".join(t["hovertext"]) for t in blocks["Worst voltage, by phase"].figure["data"] if "hovertext" in t]
    assert ["bus lateral" in texts for texts in maps] == [False, True, False]
    traces = blocks["Highest unbalance"].figure["data"]
    assert "lateral" in next(trace["text"] for trace in traces if "text" in trace)
    assert "bus lateral" not in " ".join(next(trace["hovertext"] for trace in traces if "hovertext" in trace))


def test_taps_are_drawn_and_counted(feeder):
    blocks, expected = feeder
    curves = {trace["name"]: trace["y"][:-1].tolist() for trace in blocks["Positions over time"].figure["data"]}
    rows = {row[0]: row[1:] for row in blocks["Movements"].rows}
    assert "; regcontrol.reg1 made the most" in " ".join(blocks["details"])  # phase 1 has the most load
    for name, taps in expected.taps.items():
        assert curves[f"trafo.{name}"] == taps
        assert rows[f"trafo.{name}"][:3] == tuple(map(str, (min(taps), max(taps), abs(np.diff(taps)).sum())))


def test_the_worst_step_has_its_place_without_a_table(feeder):
    blocks, expected = feeder
    assert isinstance(table := blocks["The worst hours"], PageTable)
    lowest = {node: pu for node, pu in zip(expected.nodes, expected.vm_pu.min(0), strict=True) if node[-1] != "4"}
    assert {row[0]: row[3] for row in table.rows}["Lowest voltage"] == f"node {min(lowest, key=lowest.get)}"
