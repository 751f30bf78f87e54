"""OpenDSS's engine in a process of its own, where it can crash or hang, and change its folder, without harm."""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

TIME_LIMIT_S = 300.0  # for each call


class EngineError(Exception):
    """The engine refused a command, crashed, or ran out of time. Its arguments: why, and the command's number."""


class EngineProcess:
    """Calls the functions of `worker.py`. The process ends with `close`, or with this object."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="cosim-opendss-"))
        environment = {name: value for name, value in os.environ.items() if not name.startswith("DSS_")}
        environment |= {"PYTHONPATH": os.pathsep.join(filter(os.path.isabs, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        with (self.folder / "errors").open("wb") as errors:
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                cwd=self.folder,
                env=environment,
            )
        self.close = weakref.finalize(self, _end, self._process, self.folder, os.getpid())

    def call(self, function: str, *arguments: Any) -> Any:
        process, timer = self._process, threading.Timer(TIME_LIMIT_S, self._process.kill)
        assert process.stdin
        assert process.stdout
        timer.start()
        try:
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
            problem, answer = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            process.kill()
            said = (self.folder / "errors").read_text(errors="replace").strip().rpartition("\n")[2]
            problem = f"OpenDSS's engine crashed{f' ({said})' if said else ''}"
            timer.join(0.1)
            if not timer.is_alive():
                problem = f"OpenDSS's engine took over {TIME_LIMIT_S:g} s"
        except BaseException:  # after Ctrl-C, its answer must not be taken for that of the next call
            process.kill()
            raise
        finally:
            timer.cancel()
        if problem:
            progress = self.folder / "progress"
            raise EngineError(problem, int(progress.read_text()) if progress.exists() else -1)
        return answer


def _end(process: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked copy must leave it running
        process.kill()
        with contextlib.suppress(OSError, ValueError):
            process.communicate()
        shutil.rmtree(folder, ignore_errors=True)
