"""Windows is acted here: an open file cannot be removed or replaced, and a parent's id outlives the parent."""

import contextlib
import errno
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
from builders import after_each_chunk, battery, scenario

import cosim
from cosim.results import files

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="/proc shows which files are open")
SITE = scenario(600, components={"bess": battery()})


def open_files():
    for handle in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            yield handle.stat()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    def guarded(action):
        def act(*paths, **options):
            for path in paths:
                with contextlib.suppress(FileNotFoundError):
                    status = os.stat(path, dir_fd=options.get("dir_fd"))
                    if any(os.path.samestat(status, other) for other in open_files()):
                        raise PermissionError(errno.EACCES, "The file is used by another process")
            return action(*paths, **options)

        return act

    cosim.run(SITE)  # libraries load while they can still tell the true system
    for name in ("unlink", "remove", "replace", "rename"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setattr("cosim.engine.system._NUMBERS_IN_A_CHUNK", 1)
    monkeypatch.setattr("cosim.simulation.session.CHECKPOINT_EVERY_S", 0)
    return tmp_path


def test_files_replace_earlier_ones_and_nothing_else_is_left(folder):
    for _ in range(2):
        results = cosim.run(SITE, folder / "run.h5")
        results.save(folder / "copy.h5")
        cosim.compare([folder / "run.h5", folder / "copy.h5"], folder / "both.h5")
        cosim.report(folder / "run.h5", folder / "run.html")
    assert sorted(os.listdir(folder)) == ["both.h5", "copy.h5", "run.h5", "run.html"]


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_resumed_run_leaves_no_partial_folder(folder, is_damaged):
    def interrupt(done):
        if (folder / "run.h5.partial" / "checkpoint.npz").exists():
            raise KeyboardInterrupt

    with after_each_chunk(interrupt), pytest.raises(KeyboardInterrupt):
        cosim.run(SITE, folder / "run.h5")
    if is_damaged:
        os.truncate(folder / "run.h5.partial" / "checkpoint.npz", 100)
    assert cosim.run(SITE, folder / "run.h5", resume=True).summary["steps"] == 600
    assert os.listdir(folder) == ["run.h5"]


def test_a_file_that_is_open_elsewhere_is_waited_for_and_then_named(folder, monkeypatch):
    path = folder / "table.csv"
    path.write_text("earlier")
    with path.open() as viewer:
        monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
        with pytest.raises(cosim.InputError, match="close any program that has the file open"):
            files.write_text(path, "later")
        assert path.read_text() == "earlier"
        monkeypatch.setattr(files.time, "sleep", lambda seconds: viewer.close())
        files.write_text(path, "later")
    assert (path.read_text(), os.listdir(folder)) == ("later", ["table.csv"])


def test_workers_end_with_a_parent_whose_id_stays():
    script = """
import os, time
from cosim.studies.pool import Pool

def work(parent, item):
    os.getppid = lambda: parent
    os.kill(parent, 9)
    time.sleep(40)
    print("outlived", flush=True)
    os._exit(1)

list(Pool(os.getpid(), workers=2).map(work, [1, 2]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (-9, "")
