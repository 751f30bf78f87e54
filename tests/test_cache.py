import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cosim import InputError, cache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_is_made_once():
    assert cache.cached_bytes("kind", "key", lambda: b"first") == b"first"
    assert cache.cached_bytes("kind", "key", lambda: b"second") == b"first"


@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"])
def test_a_damaged_entry_is_made_again(folder, spoil):
    cache.cached_bytes("kind", "key", lambda: b"first")
    (folder / "kind" / "key").write_bytes(spoil((folder / "kind" / "key").read_bytes()))
    assert cache.cached_bytes("kind", "key", lambda: b"second") == b"second"
    assert cache.cached_bytes("kind", "key", lambda: b"third") == b"second"


def test_an_entry_under_another_key_is_not_trusted(folder):
    cache.cached_bytes("kind", "old", lambda: b"stale")
    (folder / "kind" / "old").rename(folder / "kind" / "new")
    assert cache.cached_bytes("kind", "new", lambda: b"fresh") == b"fresh"


def test_a_cache_that_cannot_be_written_is_bypassed(folder):
    folder.write_text("a file where the folder should be")
    assert cache.cached_arrays("kind", "key", lambda: {"x": np.arange(3)})["x"].tolist() == [0, 1, 2]
    assert cache.cached_bytes("code", "key", lambda: b"code") == b"code"


def test_writers_at_once_never_see_half_an_entry(folder):
    def use(number):
        key = str(number // 8)
        return cache.cached_bytes("kind", key, lambda: key.encode() * 200_000) == key.encode() * 200_000

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(use, range(160)))
    assert len(list((folder / "kind").iterdir())) == 20


def test_code_that_several_want_at_once_is_compiled_once():
    made = []

    def make():
        made.append(time.sleep(0.1))
        return b"code"

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda _: cache.cached_bytes("code", "key", make), range(3))) == {b"code"}
    assert len(made) == 1


def test_a_lock_that_is_never_freed_only_delays(monkeypatch):
    monkeypatch.setattr(cache, "_LONGEST_WAIT_S", 0.01)
    with cache._turn_to_make("code", "key"):
        assert cache.cached_bytes("code", "key", lambda: b"code") == b"code"


def test_keys_tell_apart_what_prints_alike():
    long = np.zeros(5000)
    changed = long.copy()
    changed[2500] = 1
    assert len({cache.digest(long), cache.digest(changed), cache.digest("ab", "c"), cache.digest("a", "bc")}) == 4


def use(number, size=10_000):
    data = bytes([number]) * size
    assert cache.cached_bytes("kind", cache.digest(number), lambda: data) == data


def kept(folder):
    return [number for number in range(256) if (folder / "kind" / cache.digest(number)).exists()]


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_LIMIT_MB", "0.05")  # nine tenths of it hold four entries
    for number in range(4):
        use(number)
        os.utime(folder / "kind" / cache.digest(number), (number, number))
    use(0)
    use(4)
    use(5)
    use(6, size=60_000)
    assert kept(folder) == [0, 3, 4, 5]


def test_a_warm_start_does_not_measure_the_cache(folder, monkeypatch):
    use(0)
    monkeypatch.setattr(cache, "_room_bytes", {})
    monkeypatch.setenv("COSIM_CACHE_LIMIT_MB", "0")
    use(0)
    assert kept(folder) == [0]
    use(1)
    assert kept(folder) == []


def test_what_a_killed_run_left_goes_and_a_users_files_stay(folder, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_LIMIT_MB", "0")
    (folder / "kind").mkdir(parents=True)
    mine = {folder / "kind" / name for name in ("meter.csv", "video.part", "0" * 64)}
    for path in (*mine, folder / "kind" / f"{cache.digest(1)}.k3_x.part"):
        path.write_text("text")
    use(0)
    assert set((folder / "kind").iterdir()) == mine


def test_runs_that_remove_each_others_entries_still_get_their_own(folder, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_LIMIT_MB", "0.05")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(use, [number % 20 for number in range(200)]))
    use(20)
    assert sum(path.stat().st_size for path in (folder / "kind").iterdir()) <= 50_000


@pytest.mark.parametrize("limit", ["2GB", "-1", "nan"])
def test_a_limit_that_is_not_a_size_is_refused(limit, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_LIMIT_MB", limit)
    with pytest.raises(InputError, match=r"COSIM_CACHE_LIMIT_MB is .* megabytes"):
        use(0)


def test_arrays_come_back_as_they_were_made():
    table = np.arange(6.0).reshape(2, 3)
    made = {"table": table, "turned": table.T, "strided": table[:, ::2], "empty": np.zeros((0, 2), complex)}
    made |= {"text": np.array(["Süd\n", ""]), "flag": np.array(True)}
    cache.cached_arrays("kind", "key", lambda: made)
    found = cache.cached_arrays("kind", "key", dict)
    assert list(found) == list(made) and np.isfortran(found["turned"]) and found["table"].flags.writeable
    for name, values in made.items():
        np.testing.assert_array_equal(found[name], values, strict=True)
