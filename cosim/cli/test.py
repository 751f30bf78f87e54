"""`cosim test`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cosim import notes
from cosim.cli.options import BAD_INPUT, RUN_FAILED, AsJson, Settings, output_path, parse_settings, warn_of_own_copy
from cosim.errors import InputError, InputIssue
from cosim.reporting.terminal import (
    formatted,
    print_alarm,
    print_heading,
    print_json,
    print_note,
    print_table,
    print_text,
    print_warning,
)

if TYPE_CHECKING:
    from cosim.studies.scenario_tests import Excerpt, ScenarioOutcome

Paths = Annotated[
    list[str], typer.Argument(metavar="PATH...", help="Scenario files, folders of them, or names from `cosim list`.")
]
Junit = Annotated[
    Path | None, typer.Option("--junit", "--output", "-o", metavar="FILE.xml", help="Write JUnit XML.", readable=False)
]
_VERDICT_KEYS = ("rule", "holds", "reason", "warning", "time", "signal")


def command(paths: Paths, junit: Junit = None, settings: Settings = None, as_json: AsJson = False) -> None:
    """Run scenarios, and check their `expect` rules.

    A broken rule shows its first failing time with the signals around it. In a folder, every scenario with
    expectations is run. The exit status is the worst of: 1 a rule is broken, 2 bad input, 3 a run failed.

    Example:
      cosim test island
      cosim test studies/ --junit report.xml
    """
    from cosim.reporting.export import write_junit
    from cosim.studies.scenario_tests import trials

    report = junit and output_path(junit, "junit", ".xml")
    for path in paths:
        warn_of_own_copy(path)
    outcomes = []
    for trial in trials(paths, parse_settings(settings)):
        _print_trial(trial)
        outcomes.append(trial)
    if not outcomes:
        raise InputError(
            InputIssue(f"No scenario in {', '.join(paths)} has expectations", "Add an `expect` section to one")
        )
    if report:
        write_junit(outcomes, report)
    passed = sum(trial.passed for trial in outcomes)
    print_text(f"{passed} of {len(outcomes)} scenarios passed.")
    if as_json:
        print_json({"passed": passed == len(outcomes), "scenarios": [_as_dict(trial) for trial in outcomes]})
    raise typer.Exit(max(map(_status, outcomes)))


def _status(trial: "ScenarioOutcome") -> int:
    if trial.error:
        return BAD_INPUT if isinstance(trial.error, InputError) else RUN_FAILED
    return int(not trial.passed)


def _print_trial(trial: "ScenarioOutcome") -> None:
    print_heading(trial.source)
    if trial.error:
        for line in str(trial.error).splitlines():
            print_alarm(line)
    elif not trial.verdicts:
        print_warning(f"{trial.source} runs, but has no expectations.")
    for verdict in trial.verdicts:
        if verdict.holds:
            print_text(f"   ok  {verdict.rule}" + f"  (but {verdict.warning})" * bool(verdict.warning))
        else:
            print_alarm(f"FAILED  {verdict.reason}")
            if excerpt := trial.excerpts.get(verdict.number):
                _print_excerpt(excerpt)
    for note in trial.notes:
        print_note(note, trial.origins.locate)
    print_text()


def _print_excerpt(excerpt: "Excerpt") -> None:
    times = [f"> {time}" if place == excerpt.failing else time for place, time in enumerate(excerpt.times)]
    rows = [[name, *(formatted(value, name) for value in values)] for name, values in excerpt.signals.items()]
    print_table(["", *times], rows, indent=7)


def _as_dict(trial: "ScenarioOutcome") -> dict[str, Any]:
    excerpts = {number: dataclasses.asdict(excerpt) for number, excerpt in trial.excerpts.items()}
    return {
        "source": trial.source,
        "passed": trial.passed,
        "error": trial.error and str(trial.error),
        **notes.as_json(trial.notes),
        "expectations": [
            {key: getattr(verdict, key) for key in _VERDICT_KEYS} | {"around": excerpts.get(verdict.number)}
            for verdict in trial.verdicts
        ],
    }
