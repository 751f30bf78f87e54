"""Spreads a study's work over local processes or a Dask cluster.

Workers are sent all that they need, so they need not see the same files.
"""

import contextlib
import functools
import importlib.metadata
import logging
import multiprocessing
import os
import pickle
import platform
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeVar

from cosim import cache, process
from cosim.errors import CosimError, InputError, InputIssue, SimulationError

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = Callable[[Any, Any], Any]
_Batch = tuple[list[Any], float]  # the results, and the seconds that they took

_QUICK_S = 0.25  # an item that takes less is quick
_WORTH_PROCESSES_S = 2.0  # less work than this does not repay starting processes
_BATCH_S = 0.1  # long enough to hide a message's cost, short enough to lose little when interrupted
_PLUG_IN_PREFIX = "cosim_plugin_"
_PACKAGE = "grid-cosim"
_PACKAGES_BESIDE = ("components", "controllers", "scenarios")  # in a checkout; within the package, once installed
_MOST_ON_WINDOWS = 60  # it cannot wait for more processes at once
_CONNECT_S = 10
_SILENCE_S = 60  # how long a Dask worker or scheduler may take to answer
_NO_WORKERS_S = 120
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Pool:
    """Calls `function(context, item)` on workers, each with its own copy of the context.

    With `workers=1` all is done in this process. With None, the work starts here, and moves to all cores if it takes
    long.
    """

    def __init__(self, context: Any, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(InputIssue(f"{workers} workers cannot work", "Give 1 or more", field="workers"))
        if workers is not None and scheduler is not None:
            raise InputError(InputIssue("a Dask scheduler has its own workers", "Give workers or scheduler, not both"))
        self._context, self._count = context, workers
        self._own_s, self._own_items = 0.0, 0
        self._item_s: dict[_Function, float] = {}
        self._workers: _Processes | _Cluster | None = _Cluster(context, scheduler) if scheduler else None
        self._works_too = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._workers:
            self._workers.close()
            self._workers = None

    def map(self, function: Callable[[Any, _Item], _Result], items: Iterable[_Item]) -> Iterator[tuple[int, _Result]]:
        """Yields each item's index and result, in the order in which they finish."""
        waiting = deque(enumerate(items))
        while waiting and not self._workers and not self._start_processes(len(waiting)):
            yield self._do(function, *waiting.popleft())
        if self._workers:
            yield from self._spread(self._workers, function, waiting)

    def _do(self, function: _Function, index: int, item: Any) -> tuple[int, Any]:
        started = time.monotonic()
        result = function(self._context, item)
        self._own_s, self._own_items = self._own_s + time.monotonic() - started, self._own_items + 1
        return index, result

    def _start_processes(self, waiting: int) -> bool:
        """Starts them if they were asked for, or if the items so far show that they will pay. True if they run."""
        item_s = self._own_s / max(self._own_items, 1)
        if waiting > 1 and self._count is None and self._own_s + item_s * waiting >= _WORTH_PROCESSES_S:
            import loky

            # Between quick items this process has time to send work to the others, so it replaces one worker.
            self._count, self._works_too = loky.cpu_count(), item_s < _QUICK_S
        if waiting > 1 and self._count is not None and self._count > 1:
            self._workers = _Processes(self._context, self._count - self._works_too)
        return self._workers is not None

    def _spread(
        self, workers: "_Processes | _Cluster", function: _Function, waiting: deque[tuple[int, Any]]
    ) -> Iterator[tuple[int, Any]]:
        """Keeps two batches of items waiting for each worker. A batch is sized to take about `_BATCH_S`."""
        running: dict[Future[_Batch], list[int]] = {}
        try:
            while waiting or running:
                slots = workers.slots() if self._works_too else max(workers.slots(), 1)
                while len(waiting) > self._works_too and len(running) < 2 * slots:
                    share = len(waiting) // (2 * (slots + self._works_too))
                    size = max(1, min(share, int(_BATCH_S / self._item_s.get(function, _BATCH_S))))
                    batch = [waiting.popleft() for _ in range(size)]
                    running[workers.submit(function, [item for _, item in batch])] = [index for index, _ in batch]
                if busy := self._works_too and bool(waiting):
                    yield self._do(function, *waiting.popleft())
                for future in wait(running, timeout=0 if busy else 5, return_when=FIRST_COMPLETED).done:
                    results, seconds = future.result()
                    self._item_s[function] = max(seconds / len(results), 1e-5)
                    yield from zip(running.pop(future), results, strict=True)
        except CosimError:
            raise
        except Exception as error:
            workers.explain(error)
            raise


def _workers_lost(error: Exception) -> SimulationError:
    problem = f"The workers were lost ({type(error).__name__}), perhaps for want of memory"
    return SimulationError(f"{problem}. Try again with fewer of them.")


class _Processes:
    """Workers on this machine."""

    def __init__(self, context: Any, count: int) -> None:
        import loky

        self._count = min(count, _MOST_ON_WINDOWS) if platform.system() == "Windows" else count
        # Only this process holds the second end, so the pipe closes when it ends, however it ends.
        self._lifeline = multiprocessing.Pipe(duplex=False)
        self._executor = loky.ProcessPoolExecutor(
            self._count, initializer=_start_process, initargs=(_packed(context), self._lifeline[0]), env=_ONE_THREAD
        )
        self._started = self._executor.submit(os.getpid)

    def slots(self) -> int:
        return self._count if self._started.done() else 0

    def submit(self, function: _Function, items: list[Any]) -> Future[_Batch]:
        future: Future[_Batch] = self._executor.submit(_run_batch, None, function, items)
        return future

    def explain(self, error: Exception) -> None:
        """Raises the cause in words, if it lies with the workers and not with the work."""
        if isinstance(error, BrokenExecutor):
            raise _workers_lost(error) from error

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()


class _Cluster:
    """The workers of a Dask scheduler."""

    def __init__(self, context: Any, address: str) -> None:
        try:
            import distributed
            from distributed.comm.addressing import get_address_host_port
        except ImportError:
            remedy = "Install it with: pip install 'grid-cosim[dask]'"
            raise InputError(InputIssue("Dask is not installed", remedy)) from None
        try:
            get_address_host_port(address)  # a client that is given nonsense hangs on exit
            self._client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, NotImplementedError) as error:
            remedy = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
            raise InputError(InputIssue(f"no Dask scheduler answers at {address}", remedy)) from error
        self._address, self._executor = address, self._client.get_executor(pure=False)
        self._threads: dict[str, int] = {}  # of each worker that has been checked
        try:
            self._check_scheduler()
            self._find_workers()
        except BaseException:
            self.close()
            raise
        if not self._threads:
            logging.getLogger("cosim").warning(
                "The Dask scheduler has no workers. Waiting %d s for one.", _NO_WORKERS_S
            )
        self._counted_at = self._had_workers_at = time.monotonic()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Sent as a task, which Dask can run again. Scattered data would be lost with the worker that holds it.
            self._packed_context = self._client.submit(
                lambda *parts: parts, uuid.uuid4().hex, _packed(context), pure=False
            )

    def slots(self) -> int:
        now = time.monotonic()
        if now - self._counted_at > 2:
            self._find_workers()
            self._counted_at = now
        if self._threads:
            self._had_workers_at = now
        elif now - self._had_workers_at > _NO_WORKERS_S:
            raise SimulationError("The Dask scheduler has no workers. Start some with `dask worker ADDRESS`.")
        return sum(self._threads.values())

    def submit(self, function: _Function, items: list[Any]) -> Future[_Batch]:
        # Packed, because Dask would search plain lists and dicts for tasks of its own.
        work = _packed(functools.partial(_run_checked, _source_digest(), function, items))

        # A local function is pickled by value. One imported from cosim would silently end a worker that lacks cosim.
        def run_batch(work: bytes, context: tuple[str, bytes]) -> object:
            return pickle.loads(work)(context)

        future: Future[_Batch] = self._executor.submit(run_batch, work, self._packed_context)
        return future

    def explain(self, error: Exception) -> None:
        """Raises the cause in words, if it lies with the cluster and not with the work."""
        from distributed import KilledWorker

        self._threads = {}
        self._find_workers()
        if isinstance(error, KilledWorker):
            raise _workers_lost(error) from error
        if isinstance(error, CancelledError | ConnectionError):
            raise self._scheduler_lost() from error

    def close(self) -> None:
        with contextlib.suppress(OSError):  # the scheduler may be gone
            self._client.close(timeout=_CONNECT_S)

    def _check_scheduler(self) -> None:
        """The scheduler unpacks tasks too, so it needs the same cosim as the workers."""

        def ask(*call: Any) -> dict[str, Any]:
            try:
                return {self._address: self._client.run_on_scheduler(*call)}
            except Exception as error:
                return {self._address: error}

        _require_same_cosim("scheduler", ask)

    def _find_workers(self) -> None:
        try:
            threads = self._client.nthreads(callback_timeout=_SILENCE_S)
            if new := [worker for worker in threads if worker not in self._threads]:
                options: dict[str, Any] = {"workers": new, "on_error": "return", "callback_timeout": _SILENCE_S}
                with contextlib.suppress(TimeoutError):  # of a busy worker; each task checks again
                    _require_same_cosim("worker", functools.partial(self._client.run, **options))
        except CosimError:
            raise
        except Exception as error:  # a client without a scheduler fails in many ways
            raise self._scheduler_lost() from error
        self._threads = threads

    def _scheduler_lost(self) -> SimulationError:
        problem = f"The Dask scheduler at {self._address} was lost, or has dropped the work"
        return SimulationError(f"{problem}. Check that it runs and can be reached, and try again.")


def _require_same_cosim(role: str, ask: Callable[..., dict[str, Any]]) -> None:
    """Raises an InputError unless each remote machine has the same version and source of cosim as this one.

    `ask(function, *arguments)` calls a function there, and gives each machine's answer or error by its address.
    """
    version = importlib.metadata.version(_PACKAGE)

    def refuse(address: str, problem: str) -> NoReturn:
        remedy = f"Install there the same {_PACKAGE} {version} as here, and start the {role} again"
        raise InputError(InputIssue(f"The Dask {role} at {address} {problem}", remedy))

    # A function of the standard library works without cosim. An OSError is from a machine that has just left.
    for address, answer in ask(importlib.metadata.version, _PACKAGE).items():
        if isinstance(answer, ImportError):
            refuse(address, "has no cosim")
        if isinstance(answer, str) and answer != version:
            refuse(address, f"has another version of cosim, {answer}")
    for address, answer in ask(_source_digest).items():
        if answer == _source_digest() or isinstance(answer, OSError):
            continue
        if isinstance(answer, str) or _source_digest.__name__ in str(answer):
            refuse(address, "has another version of cosim, with the same number but other code")
        refuse(address, f"cannot import cosim ({answer})")


@functools.cache
def _source_digest() -> str:
    """A hash of cosim's source, since installs from two commits can have the same version number.

    The files are read as text, so that the line endings of Windows make no difference.
    """
    root = Path(cache.__file__).parent
    sources = []
    for folder in (root, *(Path(importlib.import_module(f"cosim.{name}").__path__[0]) for name in _PACKAGES_BESIDE)):
        sources += [path.read_text("utf-8") for path in folder.rglob("*.py")]
    return cache.digest(*sorted(set(sources)))


# On a worker. A Dask worker runs several threads, and a context may keep state, so each thread unpacks its own.
_held = threading.local()


def _packed(value: Any) -> bytes:
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(_PLUG_IN_PREFIX):  # a worker cannot import a user's file by this name, or see it at all
            cloudpickle.register_pickle_by_value(module)
    return bytes(cloudpickle.dumps(value))


def _start_process(context: bytes, lifeline: "Connection") -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent ends the workers
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    process.keep_freed_memory()
    process.begin_start_up()
    _held.context = pickle.loads(context)
    process.end_start_up()


def _end_with(lifeline: "Connection") -> None:
    """Ends this worker when its parent ends, which closes the pipe.

    The parent's process id cannot show that: on Windows it stays the same after the parent has ended.
    """
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _run_checked(source_digest: str, function: _Function, items: list[Any], context: tuple[str, bytes]) -> _Batch:
    if source_digest != _source_digest():  # a worker that joins late can be given work before it is checked
        raise RuntimeError("This Dask worker has another version of cosim")
    return _run_batch(context, function, items)


def _run_batch(context: tuple[str, bytes] | None, function: _Function, items: list[Any]) -> _Batch:
    if context and getattr(_held, "token", None) != context[0]:
        _held.token, _held.context = context[0], pickle.loads(context[1])
    started = time.monotonic()
    results = [function(_held.context, item) for item in items]
    return results, time.monotonic() - started
