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
from cosim.formatting import as_text
from cosim.reporting.terminal import print_json, print_page, print_text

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
Seeds = Annotated[
    int | None,
    typer.Option("--seeds", metavar="N", help="Draw each case's groups N times: how often is a limit broken?"),
]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print the table as CSV, with all digits.")]


def command(
    sources: Sources,
    output: Output = None,
    settings: Settings = None,
    keys: Keys = None,
    seeds: Seeds = None,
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
    from cosim.reporting.comparison import Cases, comparison_page
    from cosim.reporting.stored import period_of
    from cosim.results.files import write_text
    from cosim.studies.comparison import cases_of, compare_cases, keys_of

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
    cases = cases_of(sources, parse_settings(settings), seeds)
    for case in cases:
        refuse_to_replace(path, getattr(case.source, "scenario", case.source))
    comparison = compare_cases(cases, runs, progress=True, seeds=seeds)
    chosen = _matching(keys or [], keys_of(comparison.summaries))
    narrowed = {case: {k: own[k] for k in chosen if k in own} for case, own in comparison.summaries.items()}
    draws = {
        c: [{k: v for k, v in d.items() if k in chosen or k.startswith("breaks_")} for d in ds]
        for c, ds in comparison.draws.items()
    }
    shown = replace(comparison, summaries=narrowed, draws=draws) if keys else comparison
    if path and is_table:
        write_text(path, _as_csv(shown))
    if as_json:
        print_json(shown.to_dict())
    elif as_csv:
        print(_as_csv(shown), end="")
    periods = {case.name: period_of(case.source) for case in cases}
    page = comparison_page(
        Cases(comparison.summaries, comparison.broken_expectations, periods, comparison.notes, comparison.draws), chosen
    )
    with contextlib.redirect_stdout(sys.stderr if as_csv else sys.stdout):
        # The warnings are these same notes, with their file and line.
        notes = [note for note in page.notes if note not in comparison.notes]
        print_page(replace(page, notes=notes), comparison.warnings, brief=as_json or as_csv)
        if path:
            print_text(f"\nResults: {path}")
        if report and runs:
            write_report(runs)


def _matching(patterns: list[str], keys: list[str]) -> list[str]:
    kept = []
    for pattern in patterns:
        if not (found := [key for key in keys if fnmatchcase(key, pattern)]):
            raise InputError(InputIssue(f"No summary has a key '{pattern}'", suggest(pattern, keys)))
        kept += found
    return list(dict.fromkeys(kept))


def _as_csv(comparison: "Comparison") -> str:
    if comparison.draws:
        return str(
            comparison.to_dataframe()
            .rename(index=str)
            .rename(index=as_text, columns=as_text)
            .to_csv(lineterminator="\n")
        )
    return str(comparison.table().rename(index=as_text, columns=as_text).to_csv(lineterminator="\n"))
