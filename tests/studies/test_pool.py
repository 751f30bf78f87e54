import os
import time

import loky
import pytest

from cosim.errors import InputError, SimulationError
from cosim.studies.pool import Pool


def test_each_item_is_done_once_in_another_process():
    with Pool(10, workers=2) as pool:
        results = sorted(pool.map(lambda context, item: (context * item, os.getpid()), range(200)))
        assert [(index, product) for index, (product, _) in results] == [(n, 10 * n) for n in range(200)]
        assert os.getpid() not in {pid for _, (_, pid) in results}
        with pytest.raises(ZeroDivisionError):
            list(pool.map(lambda context, item: context / item, [1, 0]))
        with pytest.raises(SimulationError, match="workers were lost"):
            list(pool.map(lambda context, item: os._exit(1), [1]))


def test_a_little_work_starts_no_processes():
    with Pool(None) as pool:
        assert {pid for _, pid in pool.map(lambda context, item: os.getpid(), range(20))} == {os.getpid()}


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}])
def test_contradictory_options_are_refused(options):
    with pytest.raises(InputError):
        Pool(None, **options)


def test_with_quick_items_this_process_works_beside_the_others(monkeypatch):
    def work(context, item):
        time.sleep(0.01)
        return os.getpid()

    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    processes, done = set(), []
    with Pool(None) as pool:
        for index, process in pool.map(work, range(10_000)):
            processes.add(process)
            done.append(index)
            if len(processes) == 2:
                break
        assert sorted(index for index, _ in pool.map(work, range(30))) == list(range(30))
    assert (len(processes), os.getpid() in processes, len(set(done))) == (2, True, len(done))
