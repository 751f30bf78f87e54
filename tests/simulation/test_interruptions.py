"""Real processes are killed, interrupted and starved of disk. An earlier result must survive, and a resumed run must
give the answer of an unbroken one."""

import contextlib
import json
import os
import random
import resource
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pandapower
import pytest
from builders import STAGES, after_each_chunk, battery
from networks import feeder

import cosim
from cosim.cli import main
from cosim.scenario.structure import to_plain

RULE = """
import collections, random, time
import numpy as np
import cosim

class Restless(cosim.Controller):
    request_kw = cosim.writes("bess.request_kw")
    vm_pu = cosim.reads("bus.3.vm_pu")

    def prepare(self, setup):
        self.numpy, self.python = np.random.default_rng(1), random.Random(2)
        self.recent, self.counts = collections.deque(maxlen=5), {"low": 0}

    def control(self, clock):
        self.recent.append(self.numpy.normal(0, 30) + self.python.random())
        self.counts["low"] += self.vm_pu < 0.96
        self.request_kw = sum(self.recent) + self.counts["low"] % 3

    def tally(self, signals, totals):
        totals.add("_chunks", 1)

    def summarise(self, totals):
        totals.note("low", f"It was low {self.counts['low']} times in {totals['_chunks']} chunks")
"""
# Small chunks, a checkpoint after each, and a line out and in for each, so that it cannot outrun the test.
SCRIPT = """
import sys, cosim, cosim.engine.system, cosim.simulation.session, cosim.progress
cosim.engine.system._NUMBERS_IN_A_CHUNK, cosim.simulation.session.CHECKPOINT_EVERY_S = 1, 0
def reach(bar, done):
    print(done, flush=True)
    sys.stdin.readline()
cosim.progress.Progress.reach = reach
cosim.run("study.json", "out.h5", resume=True)
"""
STEPS = 256 * 40


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    (tmp_path / "rule.py").write_text(RULE)
    pandapower.to_json(feeder(), "net.json")
    ageing = {"cycle_life": 3000, "end_of_life_capacity": 0.8}
    study = {
        "time": {"start": "2023-01-01", "duration": f"{STEPS}h"},
        "network": {"file": "net.json", "load_profile": "demand"},
        "series": {"demand": {"builtin": "ieee-rts"}},
        "components": {
            "grid": {"type": "grid", "demand_charge_per_kw": 9},
            "bess": battery(bus=3, energy_kwh=300, charge_stages=STAGES, grid_forming=True, ageing=ageing),
        },
        "controllers": {
            "mine": {"type": "rule.py:Restless", "period": "3h"},
            "taps": {"type": "tap_changer", "target": "trafo.0", "band_pu": 0.03, "delay": "2h"},
        },
        "events": [{"outage": "line.1", "failures_per_year": 40, "repair_time": "9h"}],
    }
    (tmp_path / "study.json").write_text(json.dumps(study))
    return tmp_path


def start(**options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], **pipes, **options)


def interrupt_at(step):
    def interrupt(done):
        if done >= step:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), after_each_chunk(interrupt):
        cosim.run("study.json", "out.h5")


def assert_identical(one, other):
    assert (one.summary, one.notes) == (other.summary, other.notes)
    for name in one.signals:
        assert np.array_equal(one.values(name), other.values(name), equal_nan=True), name
    assert one.elements().equals(other.elements()[one.elements().columns])


@pytest.mark.slow
def test_a_run_killed_at_random_moments_resumes_to_the_same_answer(folder):
    unbroken = cosim.run("study.json")
    cosim.run(cosim.load("study.json", {"time.duration": "2h"}), "out.h5")
    earlier, moments, reached = (folder / "out.h5").read_bytes(), random.Random(0), 0
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        with start() as process:
            chunks = moments.randint(2, 4)
            print("\n" * chunks, file=process.stdin, flush=True)
            done = [int(process.stdout.readline()) for _ in range(chunks)]
            time.sleep(moments.uniform(0, 0.01))
            process.send_signal(how)
            process.wait(60)
        assert done[0] > reached  # it went on, and did not start again
        reached = done[-1]
        assert (folder / "out.h5").read_bytes() == earlier
        with h5py.File(folder / "out.h5.partial" / "results.h5") as unfinished:
            assert not unfinished.attrs["complete"]
    assert_identical(unbroken, cosim.run("study.json", "out.h5", resume=True))
    assert not (folder / "out.h5.partial").exists()


@pytest.mark.parametrize("change", ["scenario", "network", "rule"])
def test_resuming_is_refused_once_anything_has_changed(folder, change):
    interrupt_at(512)
    scenario = cosim.load("study.json", {"components.bess.power_kw": 99} if change == "scenario" else {})
    if change == "network":
        (folder / "net.json").write_text((folder / "net.json").read_text().replace("0.05", "0.06"))
    elif change == "rule":
        (folder / "rule.py").write_text(RULE.replace("0.96", "0.97"))
        scenario = cosim.load(to_plain(scenario))
    with pytest.raises(cosim.InputError, match="changed"):
        cosim.run(scenario, "out.h5", resume=True)
    assert (folder / "out.h5.partial" / "checkpoint.npz").exists()


@pytest.mark.parametrize("damaged", ["checkpoint.npz", "results.h5"])
@pytest.mark.slow
def test_a_damaged_checkpoint_means_starting_again(folder, damaged, caplog):
    interrupt_at(512)
    path = folder / "out.h5.partial" / damaged
    path.write_bytes(path.read_bytes()[:900])
    assert_identical(cosim.run("study.json"), cosim.run("study.json", "out.h5", resume=True))
    assert "starting at the first step" in caplog.text


def test_state_that_cannot_be_stored_is_named_and_the_run_goes_on(folder, caplog):
    (folder / "rule.py").write_text(RULE.replace('{"low": 0}', "collections.Counter()"))
    assert cosim.run("study.json", "out.h5").summary["steps"] == STEPS
    assert "mine keeps a Counter in self.counts" in caplog.text


@pytest.mark.slow
def test_a_second_run_aimed_at_the_same_file_is_turned_away(folder):
    refusals = []

    def intrude(done):
        if not refusals:
            with start() as other:
                refusals.append(other.communicate()[1])

    with after_each_chunk(intrude):
        written = cosim.run("study.json", "out.h5")
    assert_identical(cosim.run("study.json"), written)
    assert "Another run is writing this file" in refusals[0]


@pytest.mark.parametrize("room", [0, 20_000, 400_000])
@pytest.mark.slow
def test_a_full_disk_is_reported_and_leaves_the_earlier_result(folder, room):
    cosim.run("study.json", "out.h5")
    earlier = (folder / "out.h5").read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    command = [sys.executable, "-B", "-m", "cosim", "run", "study.json", "-o", "out.h5"]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr
    assert "cannot be written" in done.stderr
    assert (folder / "out.h5").read_bytes() == earlier


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_text("time,load"), "damaged or is not HDF5"),
        (lambda path: h5py.File(path, "w").close(), "not a result file"),
        (lambda path: set_attribute(path, "format_version", 2), "newer"),
        (lambda path: set_attribute(path, "complete", 0), "did not finish"),
        (os.remove, "no such file"),
    ],
)
def test_a_file_that_is_not_a_whole_result_gets_a_clear_message(tmp_path, spoil, message):
    cosim.run({"time": {"start": "2023-01-01", "duration": "1h"}}, tmp_path / "out.h5")
    spoil(tmp_path / "out.h5")
    with pytest.raises(cosim.InputError, match=message):
        cosim.open_results(tmp_path / "out.h5")


@pytest.mark.parametrize("command", [cosim.run, cosim.compare, cosim.schedule, cosim.size, cosim.validate])
@pytest.mark.parametrize(("output", "message"), [("meter.csv", "be replaced"), ("no/a.h5", "no folder")])
def test_an_output_that_cannot_be_meant_is_refused_before_the_work(tmp_path, monkeypatch, command, output, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meter.csv").write_text("1")
    with pytest.raises(cosim.InputError, match=message):
        command(
            {"time": {"start": "2023-01-01", "duration": "1h"}, "variants": {"long": {"time.duration": "2h"}}}, output
        )
    assert (tmp_path / "meter.csv").read_text() == "1"


@pytest.mark.parametrize(
    ("output", "written"),
    [("a.HDF5", "a.HDF5"), ("a.nc", "a.nc"), (".", "site.h5"), ("~/a.h5", "a.h5"), ("site.yaml", ""), ("no/a.h5", "")],
)
def test_the_command_line_and_python_take_the_same_outputs(tmp_path, monkeypatch, output, written):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "site.yaml").write_text("time: {start: 2023-01-01, duration: 1h}")
    for write in (
        lambda: main(["run", "site.yaml", "-o", output]),
        lambda: cosim.run("site.yaml", output),
        lambda: cosim.run("site.yaml").save(output),
    ):
        with contextlib.suppress(cosim.InputError):
            write()
        assert {file.name for file in tmp_path.iterdir() if h5py.is_hdf5(file)} == {written} - {""}
        if written:
            (tmp_path / written).unlink()


def test_one_changed_bit_anywhere_in_a_file_is_noticed(tmp_path):
    results = cosim.run({"time": {"start": "2023-01-01", "duration": "99h"}}, tmp_path / "streamed.h5")
    results.save(tmp_path / "saved.h5")
    for name in ("streamed.h5", "saved.h5"):
        whole = (tmp_path / name).read_bytes()
        (tmp_path / f"copy-{name}").write_bytes(whole)
        assert cosim.open_results(tmp_path / f"copy-{name}").summary["steps"] == 99
        for place in random.Random(1).sample(range(len(whole) - 16), 50):
            path = tmp_path / f"{place}-{name}"
            path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
            with pytest.raises(cosim.InputError, match="damaged"):
                cosim.open_results(path)


def test_a_file_that_its_owner_has_annotated_still_opens(tmp_path):
    cosim.run({"time": {"start": "2023-01-01", "duration": "2h"}}, tmp_path / "out.h5")
    set_attribute(tmp_path / "out.h5", "remark", "checked")
    assert cosim.open_results(tmp_path / "out.h5").summary["steps"] == 2


def set_attribute(path, name, value):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value


def test_stepping_after_an_interrupted_run_to_a_file_starts_from_the_initial_state(folder):
    def interrupt(done):
        raise KeyboardInterrupt

    simulation, fresh = cosim.Simulation("study.json"), cosim.Simulation("study.json")
    with pytest.raises(KeyboardInterrupt), after_each_chunk(interrupt):
        simulation.run("out.h5")
    simulation.step()
    fresh.step()
    assert simulation["bess.soc"] == fresh["bess.soc"]
