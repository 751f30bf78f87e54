"""The directions in which the parts of cosim may depend on each other, and what users may rely on."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cosim

ROOT = Path(__file__).parents[1]
ABOVE_THE_ENGINE = ("cosim.results", "cosim.session", "cosim.simulation", "cosim.studies", "cosim.cli")
FORBIDDEN = {
    "cosim": ("cosim.components", "cosim.controllers", "components", "controllers"),
    "components": ("cosim.components", "cosim.controllers", "controllers", *ABOVE_THE_ENGINE),
    "controllers": ("cosim.components", "cosim.controllers", "components", "cosim.simulation", "cosim.cli"),
    "cosim/engine": (*ABOVE_THE_ENGINE, "pandapower"),
    "cosim/network": (*ABOVE_THE_ENGINE, "cosim.scenario"),
    "cosim/series": (*ABOVE_THE_ENGINE, "cosim.engine", "cosim.network"),
    "cosim/scenario": ("cosim.results", "cosim.studies", "cosim.cli", "pandapower"),
    "cosim/results": ("cosim.cli", "pandapower"),
    "cosim/studies": ("cosim.cli", "pandapower"),
    "cosim/studies/economics": ("cosim.simulation", "cosim.results", "cosim.studies.sizing"),
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_go_one_way(folder):
    found = [(path, name) for path in (ROOT / folder).rglob("*.py") for name in imports_of(path)]
    assert found
    forbidden = tuple(f"{name}." for name in FORBIDDEN[folder])
    assert [f"{path.name} imports {name}" for path, name in found if f"{name}.".startswith(forbidden)] == []


def test_every_public_name_can_be_imported():
    assert all(callable(getattr(cosim, name)) or name == "Varying" for name in cosim.__all__)


def test_a_second_run_imports_no_heavy_library_that_it_can_do_without(tmp_path):
    cosim.run("feeder-year")
    script = "import sys, cosim; cosim.run('feeder-year', 'out.h5'); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {"numba", "pandapower", "pvlib", "scipy.sparse", "plotly", "highspy", "clarabel"} & set(
        done.stdout.split()
    )
    assert "Compiling" not in done.stderr
