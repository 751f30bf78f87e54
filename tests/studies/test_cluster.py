"""A Dask cluster that cannot do the work says why. Each part is a real process on this machine."""

import contextlib
import importlib.metadata
import json
import subprocess
import sys

import cloudpickle
import distributed
import pytest

from cosim.errors import InputError, SimulationError
from cosim.studies import pool
from cosim.studies.pool import Pool


@contextlib.contextmanager
def started(part, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.dask_{part}", "--host=127.0.0.1", "--no-dashboard", *arguments]
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def scheduler_in(folder):
    file = folder / "scheduler.json"
    with started("scheduler", "--port=0", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={file}") as process:
        with distributed.Client(scheduler_file=str(file), timeout=120, set_as_default=False):
            address = json.loads(file.read_text())["address"]
        yield process, address


def worker_of(address):
    return started("worker", address, "--no-nanny", "--nthreads=1", "--dashboard-address=127.0.0.1:0")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        scheduler_in(tmp_path_factory.mktemp("dask")) as (_, address),
        worker_of(address),
        distributed.Client(address, set_as_default=False) as client,
    ):
        client.wait_for_workers(1, timeout=120)
        yield client


def install(version, modules):
    """Makes the process in which it runs see another install of cosim."""
    true_version = importlib.metadata.version

    def version_of(name):
        return true_version(name) if name != "grid-cosim" else version or true_version("no-such-package")

    sys.patch = patch = pytest.MonkeyPatch()
    patch.setattr(importlib.metadata, "version", version_of)
    if modules == "none":
        for name in ("cosim", "cosim.studies.pool"):
            patch.setitem(sys.modules, name, None)
    elif modules == "older":
        patch.delattr("cosim.studies.pool._source_digest")
    elif modules == "edited":
        patch.setattr("cosim.studies.pool._source_digest", lambda: "other")


@contextlib.contextmanager
def installed(run, *what):
    """`run` calls a function on the scheduler or the workers, which cannot import this file."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    run(lambda: install(*what))
    try:
        yield
    finally:
        run(lambda: sys.patch.undo())


OURS = importlib.metadata.version("grid-cosim")
INSTALLS = [
    (None, "none", "has no cosim"),
    (OURS, "none", "cannot import cosim"),
    ("0.0.1", "same", r"has another version of cosim, 0\.0\.1"),
    (OURS, "older", "has another version of cosim, with the same number"),
    (OURS, "edited", "has another version of cosim, with the same number"),
]


@pytest.mark.parametrize("role", ["scheduler", "worker"])
@pytest.mark.parametrize(("version", "modules", "message"), INSTALLS)
@pytest.mark.slow
def test_another_install_is_named_before_any_work(client, role, version, modules, message):
    with (
        installed(client.run if role == "worker" else client.run_on_scheduler, version, modules),
        pytest.raises(InputError, match=rf"The Dask {role} at tcp://127\.0\.0\.1:\d+ {message}"),
    ):
        Pool(None, scheduler=client.scheduler.address)


@pytest.mark.parametrize(("version", "modules", "message"), [INSTALLS[0], INSTALLS[-1]])
def test_a_worker_that_was_not_checked_in_time_gives_no_result(client, version, modules, message):
    with Pool(10, scheduler=client.scheduler.address) as workers:
        assert list(workers.map(divmod, [3])) == [(0, (3, 1))]
        with pytest.raises(ZeroDivisionError):
            list(workers.map(divmod, [0]))
        with installed(client.run, version, modules), pytest.raises(InputError, match=f"worker .* {message}"):
            next(workers.map(divmod, [3]))


@pytest.mark.slow
def test_a_scheduler_without_workers_and_a_lost_one_are_named(tmp_path, monkeypatch, caplog):
    with scheduler_in(tmp_path) as (process, address):
        monkeypatch.setattr(pool, "_CONNECT_S", 2)
        with Pool(None, scheduler=address) as workers:
            assert "has no workers. Waiting" in caplog.text

            def items():
                yield 1
                process.kill()

            with pytest.raises(SimulationError, match=f"The Dask scheduler at {address} was lost"):
                list(workers.map(divmod, items()))
