"""`cosim test`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.options import BAD_INPUT, RUN_FAILED, AsJson, Settings, output_path, parse_settings, warn_of_own_copy
from cosim.errors import InputError, InputIssue
from cosim.reporting.terminal import (
    print_alarm,
    print_heading,
    print_json,
    print_note,
    print_table,
    print_text,
    print_warning,
)

if TYPE_CHECKING:
    from cosim.studies.scenario_tests import ScenarioOutcome

Paths = Annotated[
    list[str], typer.Argument(metavar="PATH...", help="Scenario files, folders of them, or names from `cosim list`.")
]
Junit = Annotated[
    Path | None, typer.Option("--junit", "--output", "-o", metavar="FILE.xml", help="Write JUnit XML.", readable=False)
]


def command(paths: Paths, junit: Junit = None, settings: Settings = None, as_json: AsJson = False) -> None:
    """Run scenarios, and check their expectations.

    A broken one shows its first failing time with the signals around it. In a folder, every scenario with
    expectations is run. The exit status is the worst of: 1 one is broken, 2 bad input, 3 a run failed.

    Example:
      cosim test island
      cosim test studies/ --junit report.xml
    """
    from cosim.reporting.checks import outcome_as_json, write_junit
    from cosim.studies.scenario_tests import trials

    report = junit and output_path(junit, "junit", ".xml")
    for path in paths:
        warn_of_own_copy(path)
    outcomes = []
    for outcome in trials(paths, parse_settings(settings)):
        _print_outcome(outcome)
        outcomes.append(outcome)
    if not outcomes:
        raise InputError(
            InputIssue(f"No scenario in {', '.join(paths)} has expectations", "Add an `expect` section to one")
        )
    if report:
        write_junit(outcomes, report)
    passed = sum(outcome.passed for outcome in outcomes)
    print_text(f"{passed} of {len(outcomes)} scenarios passed.")
    if as_json:
        print_json({"passed": passed == len(outcomes), "scenarios": [outcome_as_json(outcome) for outcome in outcomes]})
    raise typer.Exit(max(map(_status, outcomes)))


def _status(outcome: "ScenarioOutcome") -> int:
    if outcome.error:
        return BAD_INPUT if isinstance(outcome.error, InputError) else RUN_FAILED
    return int(not outcome.passed)


def _print_outcome(outcome: "ScenarioOutcome") -> None:
    from cosim.reporting.checks import excerpt_table

    print_heading(outcome.source)
    if outcome.error:
        for line in str(outcome.error).splitlines():
            print_alarm(line)
    elif not outcome.verdicts:
        print_warning(f"{outcome.source} runs, but has no expectations.")
    for verdict in outcome.verdicts:
        if verdict.holds:
            print_text(f"   ok  {verdict.rule}" + f"  (but {verdict.warning})" * bool(verdict.warning))
        else:
            print_alarm(f"FAILED  {verdict.reason}")
            if excerpt := outcome.excerpts.get(verdict.number):
                print_table(excerpt_table(excerpt), indent=7)
    for note in outcome.notes:
        print_note(note, outcome.origins.locate)
    print_text()
