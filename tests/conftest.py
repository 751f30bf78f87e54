import os
from pathlib import Path

# Not the user's own cache. A fresh checkout therefore compiles everything, as a new user's machine does.
os.environ.setdefault("COSIM_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "cosim"))
