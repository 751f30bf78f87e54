"""The limits of the network model that change an answer are among its notes."""

import math

import pandapower as pp
import pytest
from builders import run
from networks import empty_net


def found(results, code):
    return [note for note in results.notes if note.code == code]


def held_bus(*limits_mvar):
    """With 1 p.u. at both ends and no active power the line is idle, so the generators give the load's 400 kvar."""
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 1, 3, 0, 1)
    pp.create_load(net, 1, 0, 0.4)
    for index, limit in enumerate(limits_mvar, 7):
        pp.create_gen(net, 1, 0, min_q_mvar=-limit, max_q_mvar=limit, index=index)
    return net


@pytest.mark.parametrize("solver", ["fast", "pandapower"])
def test_a_generator_beyond_its_reactive_limit_is_named_once(solver):
    network = {"net": held_bus(0.1, 0.2), "load_profile": "demand", "solver": solver}
    (note,) = found(run(4, values={"demand": [0.5, 1, 2, 0.75]}, network=network), "reactive_limit")
    assert "for 2 h" in note
    assert "gen 7 gave 800 kvar, which is 500 kvar beyond" in note
    assert "network.enforce_q_lims" in note
    assert not run(4, values={"demand": [0.5, 1, 2, 0.75]}, network=network | {"enforce_q_lims": True}).notes


@pytest.mark.parametrize("limits", [(0.4,), (0.2, 0.2), (math.nan,), (0.1, math.nan)])
def test_generators_within_their_limits_or_without_any_get_no_note(limits):
    assert not run(2, network={"net": held_bus(*limits)}).notes


def test_only_steps_in_which_the_generator_runs_count():
    events = [{"at": "2023-01-02 03:00", "outage": "gen.7"}]
    (note,) = found(run(20_000, network={"net": held_bus(0.1)}, events=events), "reactive_limit")
    assert "for 3 h" in note


def test_the_lower_limit_of_a_matpower_generator(tmp_path):
    (path := tmp_path / "case.m").write_text("""function mpc = case
        mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 2 0 -5 0 0 1 1 0 20];
        mpc.gen = [1 0 0 0 0 1 1 1; 2 0 0 Inf -2 1 1 1];
        mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1];""")
    (note,) = found(run(network={"file": str(path)}), "reactive_limit")
    assert "gen 2 drew 5,000 kvar, which is 3,000 kvar beyond" in note


@pytest.mark.parametrize(("p_mw", "word"), [(0.1, "took"), (-0.1, "gave")])
def test_the_networks_own_storage_beyond_its_capacity(p_mw, word):
    net = held_bus()
    pp.create_storage(net, 1, p_mw, max_e_mwh=0.3)
    assert not run(3, network={"net": net}).notes
    (note,) = found(run(4, network={"net": net}), "own_storage")
    assert f"{word} 400 kWh on balance, and holds 300 kWh" in note
