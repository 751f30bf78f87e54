"""The pages on rules and what-if run as they are written."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from cosim.cli import main

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(?:as\s`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def follow(page):
    """Saves each block that names its file, and runs the others. Returns how many there were."""
    blocks = BLOCK.findall((DOCS / page).read_text())
    for name, language, text in blocks:
        Path(name or f"block.{language}").write_text(text)
        if language == "sh":
            for line in text.splitlines():
                assert status_of(*shlex.split(line, comments=True)) == ("# exit status 1" in line), line
        elif language == "yaml" and not name:
            assert main(["test", "block.yaml"]) == 0, text
            assert "variants" not in text or main(["compare", "block.yaml"]) == 0
        elif not name:
            runpy.run_path(f"block.{language}")
    return len(blocks)


def status_of(program, *arguments):
    """In this process, to save the imports' time."""
    if program == "cosim":
        return main(list(arguments))
    tests = [test for name, test in runpy.run_path(arguments[-1]).items() if name.startswith("test_")]
    for test in tests:
        test()
    return int("pytest" in arguments and not tests)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.parametrize(("page", "blocks"), [("writing-a-rule.md", 8), ("rules.md", 2), ("what-if.md", 3)])
def test_a_page_runs_as_written(page, blocks):
    assert follow(page) == blocks


def test_the_pages_rule_is_short_and_one_decorator_compiles_it():
    (_, _, rule), (_, _, scenario), *_ = BLOCK.findall((DOCS / "writing-a-rule.md").read_text())
    assert len([line for line in rule.splitlines() if line]) <= 15
    Path("my_rules.py").write_text(rule.replace("    def control", "    @cosim.compiled\n    def control"))
    Path("night.yaml").write_text(scenario)
    assert main(["test", "night.yaml"]) == 0
