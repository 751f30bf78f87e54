from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cosim import cache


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


def test_writers_at_once_never_see_half_an_entry(folder):
    def use(number):
        key = str(number // 8)
        return cache.cached_bytes("kind", key, lambda: key.encode() * 200_000) == key.encode() * 200_000

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(use, range(160)))
    assert len(list((folder / "kind").iterdir())) == 20


def test_keys_tell_apart_what_prints_alike():
    long = np.zeros(5000)
    changed = long.copy()
    changed[2500] = 1
    assert len({cache.digest(long), cache.digest(changed), cache.digest("ab", "c"), cache.digest("a", "bc")}) == 4
