"""Studies whose processes are killed."""

import json
import os
import signal
import socket
import subprocess
import sys

import distributed
import pytest
from sizing_cases import BEST, arbitrage, arbitrage_data

import cosim
from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.results import study_file
from cosim.studies import pool
from cosim.studies.sizing import size, size_with

FUSE = """
import os, signal, time
import cosim

class Fuse(cosim.Controller):
    '''Kills a process that has RUNS_LEFT in its environment when they are used up.'''

    steps = cosim.state()

    @cosim.compiled
    def control(self, clock):
        self.steps += 1

    def summarise(self, totals):
        time.sleep(float(os.environ.get("RUN_S", 0)))
        if "RUNS_LEFT" in os.environ:
            os.environ["RUNS_LEFT"] = str(int(os.environ["RUNS_LEFT"]) - 1)
            if os.environ["RUNS_LEFT"] == "-1":
                os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def study(tmp_path):
    data = arbitrage_data() | {"series": {"meter": {"file": "meter.csv"}}}
    data["components"]["plant"]["p_kw"] = "meter"
    data["controllers"]["fuse"] = {"type": "fuse.py:Fuse"}
    (tmp_path / "meter.csv").write_text("time,kW\n" + "".join(f"2023-01-01T{h:02}:00Z,100\n" for h in range(24)))
    (tmp_path / "fuse.py").write_text(FUSE)
    (tmp_path / "study.yaml").write_text(json.dumps(data))
    return tmp_path / "study.yaml"


@pytest.mark.slow
def test_dask_gives_the_same_answer_without_the_files_though_a_worker_is_killed(study):
    scenario = cosim.load(study)
    inputs = Inputs(scenario)
    local = size_with(scenario, inputs, workers=1).to_dict()
    for path in [*study.parent.glob("*.*")]:
        path.unlink()
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, **options) as cluster, distributed.Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--nthreads=2", "--host=127.0.0.1", "--no-dashboard"]
        workers = [subprocess.Popen(command, env=os.environ | own) for own in ({"RUNS_LEFT": "1"}, {"RUN_S": "0.2"})]
        try:
            client.wait_for_workers(2, timeout=120)
            assert size_with(scenario, inputs, scheduler=cluster.scheduler_address).to_dict() == local
            assert [worker.poll() for worker in workers] == [-signal.SIGKILL, None]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("path", ["controllers.dispatch", "controllers.dispatch.type"])
def test_workers_are_sent_a_plug_in_that_only_vary_names(study, path, monkeypatch):
    rule = study.with_name("mine.py")
    rule.write_text("from cosim.controllers.time_of_use import TimeOfUse\nclass Mine(TimeOfUse): pass\n")
    entry = arbitrage_data()["controllers"]["dispatch"] | {"type": f"{rule}:Mine"}
    value = entry["type"] if path.endswith("type") else entry
    scenario, enter = arbitrage({"size.vary": {path: [value]}}), pool.Pool.__enter__

    def enter_without_the_file(self):
        rule.rename(rule.with_suffix(".away"))
        return enter(self)

    monkeypatch.setattr(pool.Pool, "__enter__", enter_without_the_file)
    monkeypatch.setattr(pool.Pool, "__exit__", lambda *_: rule.with_suffix(".away").rename(rule) and None)
    output = study.with_suffix(".h5")
    assert size(scenario, output, workers=1).candidates[0].objective == pytest.approx(370)
    rule.write_text(rule.read_text() + "# edited\n")
    with pytest.raises(InputError, match="changed"):
        size(scenario, output, workers=1, resume=True)


def test_a_killed_study_resumes(study):
    output, command = study.with_suffix(".h5"), "import sys; from cosim.cli import main; main(sys.argv[1:])"
    arguments = [sys.executable, "-c", command, "size", study, "-o", output, "--workers=1"]
    assert subprocess.run(arguments, env=os.environ | {"RUNS_LEFT": "6"}).returncode == -signal.SIGKILL
    assert not output.exists()
    with study_file.reading(study.with_suffix(".partial.h5"), "size") as file:
        assert not file.attrs["complete"]
        assert 0 < len(file["candidates/objective"]) < 12
    assert size(cosim.load(study), output, workers=1, resume=True).best.parameters == BEST


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    monkeypatch.setattr(pool, "_CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            size(arbitrage(), scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        size(arbitrage(), scheduler="foo://")
