"""The README and the manual run as they are written.

Each page is followed from top to bottom in an empty folder:

- a block that comes after "as `NAME`:" is saved under that name;
- any other `yaml` block is a scenario, which is run, and given to each study that it has a section for;
- any other `python` block is run;
- each line of an `sh` block is run, and must end with status 0, or that of its comment "# exit status N";
- `console`, `text` and `toml` blocks are only shown.
"""

import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = sorted(page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md"))
PAGES = ["README.md", "CONTRIBUTING.md", *MANUAL]
SLOW = {
    "docs/how-to/hosting-capacity.md",
    "docs/how-to/long-runs.md",
    "docs/how-to/reports.md",
    "docs/how-to/testing.md",
    "docs/how-to/unbalanced-feeders.md",
    "docs/how-to/what-if.md",
    "docs/reference/networks.md",
    "docs/reference/regulators.md",
    "docs/how-to/commitment.md",
    "docs/how-to/neighbourhood.md",
    "docs/how-to/reduced-models.md",
    "docs/how-to/resilience.md",
    "docs/how-to/reinforcement.md",
    "docs/how-to/scheduling.md",
    "docs/how-to/sizing.md",
    "docs/how-to/uncertainty.md",
    "docs/how-to/your-own-feeder.md",
    "docs/how-to/your-own-site.md",
}
BLOCK = re.compile(r"(?:\bas\s`([\w.-]+)`:\n\n)?^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
RUN, SHOWN = {"yaml", "python", "sh"}, {"console", "text", "toml", ""}
STUDIES = {
    "variants": ["compare"],
    "schedule": ["schedule"],
    "commitment": ["schedule"],
    "reduce": ["validate"],
    "resilience": ["resilience"],
    "size": ["size", "--workers", "1", "--set", "size.time_limit=20s"],  # which cuts only unit commitment short
}


class Block(NamedTuple):
    file: str
    language: str
    text: str


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def blocks_of(page):
    return [Block(*found) for found in BLOCK.findall(text_of(page))]


def prose_of(page):
    return BLOCK.sub("", text_of(page))


def follow(block):
    path = Path(block.file or f"example.{block.language}")
    path.write_text(block.text, "utf-8")
    if block.file:
        return
    if block.language == "python":
        runpy.run_path(str(path), run_name="__main__")
    elif block.language == "yaml":
        sections = re.findall(r"^(\w+):", block.text, re.MULTILINE)
        for command in [["run"], *(STUDIES[name] for name in sections if name in STUDIES)]:
            assert main([*command, str(path)]) == 0, f"cosim {command[0]} of:\n{block.text}"
    else:
        for line in block.text.splitlines():
            stated = re.search(r"# exit status (\d+)", line)
            assert status_of(*shlex.split(line, comments=True)) == (int(stated[1]) if stated else 0), line


def status_of(program, *arguments):
    if program == "cosim":
        return main(list(arguments))  # in this process, to save the imports' time
    assert program == "python", f"{program} belongs in a console block"
    return subprocess.run([sys.executable, *arguments], check=False).returncode


def write_the_readers_files():
    """A 20 kV network, and a year of its substation's meter in quarter hours on a German clock, with a gap."""
    import pandapower
    import pandapower.networks

    net = pandapower.networks.create_cigre_network_mv()
    net.load = net.load[~net.load.bus.isin([1, 12])]
    pandapower.to_json(net, "feeder.json")

    stamps = pd.date_range("2023-01-01", "2024-01-01", freq="15min", tz="Europe/Berlin", inclusive="left")
    hour, day = (stamps.hour + stamps.minute / 60).to_numpy(), stamps.dayofyear.to_numpy()
    by_hour = np.interp(hour, [0, 4, 8, 15, 18, 21, 24], [0.4, 0.35, 0.7, 0.7, 1, 0.65, 0.4])
    power_kw = 3800 * by_hour * (0.88 + 0.12 * np.cos(2 * np.pi * day / 365)) * np.where(stamps.weekday < 5, 1, 0.8)
    meter = pd.DataFrame({"Time": stamps.strftime("%d.%m.%Y %H:%M"), "P [kW]": power_kw, "Q [kvar]": power_kw / 3})
    meter.drop(range(9000, 9012)).to_csv("meter.csv", sep=";", decimal=",", float_format="%.1f", index=False)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if page in SLOW else [])
        for page in PAGES
        if any(block.language in RUN for block in blocks_of(page))
    ],
)
def test_a_page_runs_as_written(page):
    if page == "docs/how-to/your-own-feeder.md":
        write_the_readers_files()
    for block in blocks_of(page):
        if block.language in RUN or block.file:
            follow(block)


@pytest.mark.parametrize("page", PAGES)
def test_no_example_escapes_the_runner(page):
    assert "```" not in prose_of(page)
    for block in blocks_of(page):
        assert block.language in RUN | SHOWN
        assert block.language or not block.text.startswith(("cosim ", "import ", "python ")), block.text


def anchors_of(page):
    """As GitHub makes them: lower case, no punctuation, and a number after a repeated one."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    names = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{name}-{names[:at].count(name)}".removesuffix("-0") for at, name in enumerate(names)}


def links_of(page):
    """Each as the file that it leads to, and its anchor."""
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        file, _, anchor = link.partition("#")
        yield ((ROOT / page).parent / file).resolve() if file else ROOT / page, anchor


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in set(links_of(page)):
        assert file.exists()
        assert not anchor or anchor in anchors_of(file), f"{file.name}#{anchor}"


def test_the_tests_and_scripts_that_the_manual_names_exist():
    named = re.findall(r"\b(?:tests|benchmarks|examples)/[\w/-]+\.\w+", "".join(map(text_of, PAGES)))
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_readme_leads_to_the_index_and_that_to_every_page():
    index = ROOT / "docs/index.md"
    assert index in {file for file, _ in links_of("README.md")}
    assert {ROOT / page for page in MANUAL} - {file for file, _ in links_of(index)} == {index}


def test_the_notebook_is_stored_without_outputs():
    (notebook,) = (ROOT / "examples").glob("*.ipynb")
    assert not any(cell.get("outputs") for cell in json.loads(notebook.read_text("utf-8"))["cells"])


def test_every_public_name_is_in_the_manual():
    named = set(re.findall(r"\bcosim\.(\w+)", "".join(map(text_of, PAGES))))
    assert set(cosim.__all__) - named == set()


@pytest.mark.usefixtures("empty_folder")
def test_the_pages_rule_is_short_and_one_decorator_compiles_it():
    rule, scenario, *_ = blocks_of("docs/start/controller.md")
    assert len([line for line in rule.text.splitlines() if line]) <= 15
    follow(rule._replace(text=rule.text.replace("    def control", "    @cosim.compiled\n    def control")))
    follow(scenario)
    assert main(["test", scenario.file]) == 0
