"""Spreads a study's work over local processes or a Dask cluster. Workers get all they need by message, not by disk."""

import contextlib
import ctypes
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any, Self, TypeVar

from cosim.errors import Fault, InputError, SimulationError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = Callable[[Any, Any], Any]
_Batch = tuple[list[Any], float]  # the results, and the seconds that they took

_QUICK_S = 0.25
_ALONE_S = 2.0  # less work than this does not repay starting processes
_BATCH_S = 0.1  # long enough to hide a message's cost, short enough to lose little when interrupted
_PLUG_IN_PREFIX = "cosim_plugin_"
_CONNECT_S = 10
_NO_WORKERS_S = 120
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Pool:
    """Calls `function(context, item)` on workers, each with its own copy of the context.

    With `workers=1` all is done in this process. Left open, every core is used if the work is long enough.
    """

    def __init__(self, context: Any, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(Fault(f"{workers} workers cannot work", "Give 1 or more", field="workers"))
        if workers is not None and scheduler is not None:
            raise InputError(Fault("a Dask scheduler has its own workers", "Give workers or scheduler, not both"))
        self._context, self._count = context, workers
        self._own_s, self._own_items = 0.0, 0
        self._item_s: dict[_Function, float] = {}
        self._workers: _Processes | _Cluster | None = _Cluster(context, scheduler) if scheduler else None
        self._takes_part = False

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
        item_s = self._own_s / max(self._own_items, 1)
        if waiting > 1 and self._count is None and self._own_s + item_s * waiting >= _ALONE_S:
            import loky

            # Between quick items this process can still feed the others, so it takes the place of one.
            self._count, self._takes_part = loky.cpu_count(), item_s < _QUICK_S
        if waiting > 1 and self._count is not None and self._count > 1:
            self._workers = _Processes(self._context, self._count - self._takes_part)
        return self._workers is not None

    def _spread(
        self, workers: "_Processes | _Cluster", function: _Function, waiting: deque[tuple[int, Any]]
    ) -> Iterator[tuple[int, Any]]:
        running: dict[Future[_Batch], list[int]] = {}
        try:
            while waiting or running:
                slots = workers.slots() if self._takes_part else max(workers.slots(), 1)
                while len(waiting) > self._takes_part and len(running) < 2 * slots:
                    share = len(waiting) // (2 * (slots + self._takes_part))
                    size = max(1, min(share, int(_BATCH_S / self._item_s.get(function, _BATCH_S))))
                    batch = [waiting.popleft() for _ in range(size)]
                    running[workers.submit(function, [item for _, item in batch])] = [index for index, _ in batch]
                if busy := self._takes_part and bool(waiting):
                    yield self._do(function, *waiting.popleft())
                for future in wait(running, timeout=0 if busy else 5, return_when=FIRST_COMPLETED).done:
                    results, seconds = future.result()
                    self._item_s[function] = max(seconds / len(results), 1e-5)
                    yield from zip(running.pop(future), results, strict=True)
        except workers.failures as error:
            problem = f"The workers were lost ({type(error).__name__}), perhaps for want of memory"
            raise SimulationError(f"{problem}. Try again with fewer of them.") from error


class _Processes:
    failures: tuple[type[BaseException], ...] = (BrokenExecutor,)

    def __init__(self, context: Any, count: int) -> None:
        import loky

        self._count = count
        self._executor = loky.ProcessPoolExecutor(
            count, initializer=_start_process, initargs=(_packed(context), os.getpid()), env=_ONE_THREAD
        )
        self._started = self._executor.submit(os.getpid)

    def slots(self) -> int:
        return self._count if self._started.done() else 0

    def submit(self, function: _Function, items: list[Any]) -> Future[_Batch]:
        future: Future[_Batch] = self._executor.submit(_run_batch, None, function, items)
        return future

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


class _Cluster:
    def __init__(self, context: Any, address: str) -> None:
        try:
            import distributed
            from distributed.comm.addressing import get_address_host_port
        except ImportError:
            remedy = "Install it with: pip install 'grid-cosim[dask]'"
            raise InputError(Fault("Dask is not installed", remedy)) from None
        try:
            get_address_host_port(address)  # a client that is given nonsense hangs on exit
            self._client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, NotImplementedError) as error:
            remedy = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
            raise InputError(Fault(f"no Dask scheduler answers at {address}", remedy)) from error
        self.failures: tuple[type[BaseException], ...] = (distributed.KilledWorker, CancelledError, ConnectionError)
        self._executor = self._client.get_executor(pure=False)
        self._slots, self._counted_at, self._staffed_at = 1, -float("inf"), time.monotonic()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, where scattered data would be lost with the worker that holds it.
            self._parcel = self._client.submit(_parcel, uuid.uuid4().hex, _packed(context), pure=False)

    def slots(self) -> int:
        now = time.monotonic()
        if now - self._counted_at > 2:
            self._slots, self._counted_at = sum(self._client.nthreads().values()), now
        if self._slots:
            self._staffed_at = now
        elif now - self._staffed_at > _NO_WORKERS_S:
            raise SimulationError("The Dask scheduler has no workers. Start some with `dask worker ADDRESS`.")
        return self._slots

    def submit(self, function: _Function, items: list[Any]) -> Future[_Batch]:
        # Packed, because Dask would search plain lists and dicts for tasks of its own.
        future: Future[_Batch] = self._executor.submit(_run_packed, self._parcel, _packed((function, items)))
        return future

    def close(self) -> None:
        self._client.close()


def keep_freed_memory() -> None:
    """For a process of our own. glibc would hand each run's arrays back, and faulting them in again costs a third."""
    trim_threshold, mmap_threshold = -1, -3
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        library = ctypes.CDLL(None)
        library.mallopt(trim_threshold, 128 << 20)
        library.mallopt(mmap_threshold, 32 << 20)


# On a worker. A Dask worker runs several threads, and a context may keep state, so each thread unpacks its own.
_held = threading.local()


def _packed(value: Any) -> bytes:
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(_PLUG_IN_PREFIX):  # a worker cannot import a user's file by this name, or see it at all
            cloudpickle.register_pickle_by_value(module)
    return bytes(cloudpickle.dumps(value))


def _parcel(token: str, context: bytes) -> tuple[str, bytes]:
    return token, context


def _start_process(context: bytes, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent ends the workers
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    keep_freed_memory()
    _held.context = pickle.loads(context)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _run_packed(parcel: tuple[str, bytes], work: bytes) -> _Batch:
    return _run_batch(parcel, *pickle.loads(work))


def _run_batch(parcel: tuple[str, bytes] | None, function: _Function, items: list[Any]) -> _Batch:
    if parcel and getattr(_held, "token", None) != parcel[0]:
        _held.token, _held.context = parcel[0], pickle.loads(parcel[1])
    started = time.monotonic()
    results = [function(_held.context, item) for item in items]
    return results, time.monotonic() - started
