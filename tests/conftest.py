import copy
import functools
import gc
import os
import sys
from pathlib import Path

import pytest

# Not the user's own cache. A fresh checkout therefore compiles everything, as a new user's machine does.
os.environ.setdefault("COSIM_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "cosim"))
# The tests' processes fill the cores already, and an idle thread of BLAS spins.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The libraries hold a million objects that never die, and each full collection looks at them all.
gc.set_threshold(50_000, 20, 20)


@pytest.hookimpl(optionalhook=True, wrapper=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores: a worker often waits, for another's compiling or for a process of its own."""
    return (yield) + 1


def pytest_collection_finish():
    gc.freeze()
    if "pandapower" in sys.modules:
        _spare_pandapower_its_repeats()


def _spare_pandapower_its_repeats():
    """pandapower builds up to three empty nets to read one file, at 0.3 s each. Copying one is 20 times as fast."""
    import pandapower

    create = pandapower.create_empty_network
    once = functools.lru_cache(typed=True)(create)

    @functools.wraps(create)
    def copied(*arguments, **options):
        return copy.deepcopy(once(*arguments, **options))

    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "pandapower" and vars(module).get("create_empty_network") is create:
            module.create_empty_network = copied
