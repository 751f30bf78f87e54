"""`cosim compare`."""

import contextlib
import os
import sys
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.options import (
    AsJson,
    Report,
    Settings,
    output_path,
    parse_settings,
    refuse_to_replace,
    warn_of_own_copy,
    write_report,
)
from cosim.errors import InputError, InputIssue, suggest
from cosim.notes import BROKEN_LIMITS
from cosim.reporting.terminal import formatted, print_alarm, print_json, print_table, print_text, print_warning, signed

if TYPE_CHECKING:
    from cosim.studies.comparison import Comparison

Sources = Annotated[
    list[str], typer.Argument(metavar="CASE...", help="Scenario files, bundled names or result files (.h5).")
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="FILE.h5 keeps every run; FILE.csv the table.", readable=False),
]
Keys = Annotated[
    list[str] | None, typer.Option("--key", "-k", metavar="KEY", help="Show only this, or as in 'bess.*'. Repeatable.")
]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print the table as CSV, with all digits.")]


def command(
    sources: Sources,
    output: Output = None,
    settings: Settings = None,
    keys: Keys = None,
    as_csv: AsCsv = False,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Set the summaries of several cases side by side.

    A scenario brings its `variants`. Each case is measured against the first. Limits and expectations that a case
    breaks are listed, and leave the exit status at 0.

    Example:
      cosim compare voltage-control
      cosim compare before.h5 after.yaml -k loss_kwh -k 'bess.*' --csv
    """
    from cosim.results.files import write_text
    from cosim.studies.comparison import cases_of, compare_cases

    if as_csv and as_json:
        raise InputError(InputIssue("--csv and --json each take the whole output", "Keep one, or add -o FILE.csv"))
    is_table = bool(output and output.suffix.lower() == ".csv")
    path = output and output_path(output, "comparison", ".csv" if is_table else ".h5", report)
    runs = None if is_table else path
    if report and not runs:
        runs = output_path(path and path.with_suffix(".h5"), "comparison")
    if runs and runs.exists() and any(os.path.exists(source) and runs.samefile(source) for source in sources):
        raise InputError(InputIssue("The comparison would replace one of its own cases", "Change -o", str(runs)))
    for source in sources:
        warn_of_own_copy(source)
    cases = cases_of(sources, parse_settings(settings))
    for case in cases:
        refuse_to_replace(path, getattr(case.source, "scenario", case.source))
    comparison = compare_cases(cases, runs, progress=True)
    shown = _narrowed(comparison, keys) if keys else comparison
    if path and is_table:
        write_text(path, _as_csv(shown))
    if as_json:
        print_json(shown.to_dict())
    elif as_csv:
        print(_as_csv(shown), end="")
    else:
        _print_figures(shown)
    with contextlib.redirect_stdout(sys.stderr if as_csv else sys.stdout):
        _print_findings(comparison)
        if path:
            print_text(f"\nResults: {path}")
        if report and runs:
            write_report(runs)


def _narrowed(comparison: "Comparison", patterns: list[str]) -> "Comparison":
    from cosim.studies.comparison import keys_of

    keys, kept = keys_of(comparison.summaries), []
    for pattern in patterns:
        if not (found := [key for key in keys if fnmatchcase(key, pattern)]):
            raise InputError(InputIssue(f"No summary has a key '{pattern}'", suggest(pattern, keys)))
        kept += found
    return replace(
        comparison, summaries={c: {k: s[k] for k in kept if k in s} for c, s in comparison.summaries.items()}
    )


def _as_csv(comparison: "Comparison") -> str:
    from cosim.formatting import as_text

    return str(comparison.table().rename(index=as_text, columns=as_text).to_csv(lineterminator="\n"))


def _print_figures(comparison: "Comparison") -> None:
    from cosim.studies.comparison import keys_of

    (first, base), *others = comparison.summaries.items()
    rows = []
    for key in keys_of(comparison.summaries):
        row = [key, formatted(base.get(key), key)]
        for _, own in others:
            row += [formatted(own.get(key), key), *_change_cells(key, base.get(key), own.get(key))]
        rows.append(row)
    print_table(["", first, *(title for case, _ in others for title in (case, "change", "%"))], rows)


def _change_cells(key: str, before: float | None, after: float | None) -> tuple[str, str]:
    """Blank where nothing changed, so that what did stands out."""
    from cosim.formatting import change_percent, differs, is_known

    if not (is_known(before) and is_known(after)):
        return "-", ""
    if not differs(before, after):
        return "", ""
    percent = change_percent(before, after)
    return signed(after - before, key), "" if percent is None else f"{percent:+,.1f}"


def _print_findings(comparison: "Comparison") -> None:
    """Whichever keys are shown: a case that sheds load is cheap for that reason."""
    limits = [note for note in comparison.notes if note.code in BROKEN_LIMITS]
    alarms = [f"{note.case}: {note.about('')}" for note in limits]
    for case, reasons in comparison.broken_expectations.items():
        alarms += [f"{case}: Expected {reason}" for reason in reasons]
    if alarms:
        print_text()
    for alarm in alarms:
        print_alarm(alarm)
    for warning in comparison.warnings:
        print_warning(warning)
