"""The page on writing a component runs as it is written."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from cosim.cli import main
from cosim.device import registry

PAGE = (Path(__file__).parents[1] / "docs/how-to/writing-a-component.md").read_text()
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_devices.py").write_text(BLOCKS["python"])
    Path("pump.yaml").write_text(BLOCKS["yaml"])


@pytest.mark.parametrize("decorator", ["", "    @cosim.compiled\n"])
def test_the_pump_meets_its_expectations_plain_and_compiled(decorator):
    source = re.sub(r"(?m)^(?=    def (offer|dispatch|commit))", decorator, BLOCKS["python"])
    Path("my_devices.py").write_text(source)
    assert main(BLOCKS["sh"].split()[1:]) == 0


def test_an_installed_package_registers_its_types(tmp_path, monkeypatch):
    groups = tomllib.loads(BLOCKS["toml"])["project"]["entry-points"]
    entries = "".join(
        f"[{group}]\n{name} = {target}\n" for group, own in groups.items() for name, target in own.items()
    )
    installed = {
        "mine-1.dist-info/METADATA": "Name: mine\nVersion: 1\n",
        "mine-1.dist-info/entry_points.txt": entries,
        "my_package/rules/__init__.py": "",
        "my_package/rules/idle.py": "import cosim\nclass Idle(cosim.Controller):\n    def control(self, clock): pass\n",
    }
    for name, text in installed.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_locations", registry._locations.__wrapped__)  # past its cache
    try:
        assert main(["test", "pump.yaml", "--set=components.pump.type=pump", "--set=controllers.rest.type=idle"]) == 0
    finally:
        for name in [name for name in sys.modules if name.startswith(("my_devices", "my_package"))]:
            del sys.modules[name]
