"""The directions in which the parts of cosim may depend on each other, and what users may rely on."""

import ast
import functools
import graphlib
import subprocess
import sys
from pathlib import Path

import cosim

ROOT = Path(__file__).parents[1]
# From the lowest up. The single modules in cosim/, such as errors.py, lie below all of them.
ORDER = [
    "jit",
    "series",
    "device",
    "network",
    "economics",
    "scenario",
    "engine",
    "fmi",
    "results",
    "simulation",
    "studies",
    "reporting",
    "cli",
]
ON_TOP = ("components", "controllers", "testing", "environment", "mosaik", "__main__", "__init__")
MODULES = {
    ".".join(("cosim", *path.relative_to(ROOT).with_suffix("").parts)).replace("cosim.cosim", "cosim"): path
    for folder in ("cosim", "components", "controllers")
    for path in (ROOT / folder).rglob("*.py")
}


def module_of(name):
    """The module that holds a dotted name, or None if it is not ours."""
    return next((m for m in (name, f"{name}.__init__") if m in MODULES), None) or (
        module_of(name.rpartition(".")[0]) if "." in name else None
    )


@functools.cache
def imports_of(module):
    """All of them: those in functions and under TYPE_CHECKING too."""
    names = []
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ".".join(filter(None, (module.rsplit(".", node.level)[0] if node.level else "", node.module)))
            names += [f"{base}.{alias.name}" for alias in node.names]
    return names


def our_imports(module):
    return set(filter(None, map(module_of, imports_of(module)))) - {module}


def level(module):
    package = module.split(".")[1]
    return len(ORDER) if package in ON_TOP else ORDER.index(package) if module.count(".") > 1 else -1


def test_each_package_imports_only_from_those_below_it():
    pairs = [(module, other) for module in MODULES for other in our_imports(module)]
    assert ("cosim.engine.system", "cosim.device.__init__") in pairs
    assert [(module, other) for module, other in pairs if level(other) > level(module)] == []


def test_each_part_of_the_studies_imports_only_from_those_listed_before_it():
    listed = ast.get_docstring(ast.parse(MODULES["cosim.studies.__init__"].read_text("utf-8")))
    order = ["__init__", *(line.split()[0] for line in listed.splitlines() if line.startswith(" "))]
    places = {module: order.index(module.split(".")[2]) for module in MODULES if module.startswith("cosim.studies.")}
    assert [(m, other) for m in places for other in our_imports(m) if places.get(other, 0) > places[m]] == []


def test_devices_are_found_by_their_type_and_never_imported():
    for package in ("components", "controllers"):
        inside = {module for module in MODULES if module.split(".")[1] == package}
        assert inside
        assert [module for module in MODULES.keys() - inside if our_imports(module) & inside] == []


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: our_imports(module) for module in MODULES}).prepare()


def test_only_the_network_package_knows_pandapower():
    users = {module for module in MODULES for name in imports_of(module) if name.split(".")[0] == "pandapower"}
    assert {module.split(".")[1] for module in users} == {"network"}


def test_only_the_jit_package_knows_numba():
    users = {module for module in MODULES for name in imports_of(module) if name.startswith(("numba", "llvmlite"))}
    assert {module.split(".")[1] for module in users} == {"jit"}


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
