"""`cosim compare`."""

import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.options import AsJson, Settings, output_path, parse_settings
from cosim.cli.printing import formatted, print_alarm, print_json, print_table, print_text, print_warning
from cosim.cli.reporting import Report, write_report
from cosim.errors import Fault, InputError
from cosim.studies.progress import Progress

if TYPE_CHECKING:
    from cosim.results.comparison import Comparison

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

_ROUNDING = 1e-9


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

    A scenario brings its `variants`. Each case is measured against the first. Expectations that a case breaks are
    listed, and leave the exit status at 0.

    Example:
      cosim compare voltage-control
      cosim compare before.h5 after.yaml -k loss_kwh -k 'bess.*' --csv
    """
    from cosim.results.atomic import replacing
    from cosim.results.comparison import compare

    if as_csv and as_json:
        raise InputError(Fault("--csv and --json each take the whole output", "Keep one, or add -o FILE.csv"))
    is_table = bool(output and output.suffix.lower() == ".csv")
    path = output and output_path(output, "comparison", ".csv" if is_table else ".h5")
    runs = None if is_table else path
    if report and not runs:
        runs = output_path(path and path.with_suffix(".h5"), "comparison")
    if runs and runs.exists() and any(os.path.exists(source) and runs.samefile(source) for source in sources):
        raise InputError(Fault("The comparison would replace one of its own cases", "Change -o", str(runs)))
    with Progress(enabled=True) as bar:
        comparison = compare(
            sources,
            runs,
            overrides=parse_settings(settings),
            progress=lambda case: bar.begin(case, None),
        )
    shown = comparison.only(keys) if keys else comparison
    if path and is_table:
        with replacing(path) as temporary:
            temporary.write_text(_as_csv(shown), encoding="utf-8")
    if as_json:
        print_json(shown.to_dict())
    elif as_csv:
        print(_as_csv(shown), end="")
    else:
        _print_comparison(shown)
        if path:
            print_text(f"\nResults: {path}")
    for warning in comparison.warnings():
        print_warning(warning)
    if report and runs:
        with contextlib.redirect_stdout(sys.stderr if as_csv else sys.stdout):
            write_report(runs)


def _as_csv(comparison: "Comparison") -> str:
    from cosim.results.export import as_text

    return str(comparison.table().rename(index=as_text, columns=as_text).to_csv(lineterminator="\n"))


def _print_comparison(comparison: "Comparison") -> None:
    base, *others = comparison.summaries
    rows = []
    for key in comparison.keys:
        row = [key, formatted(comparison.summaries[base].get(key), key)]
        for case in others:
            row += [formatted(comparison.summaries[case].get(key), key), *_change_cells(comparison, case, key)]
        rows.append(row)
    print_table(["", base, *(title for case in others for title in (case, "change", "%"))], rows)
    if any(comparison.broken.values()):
        print_text()
    for case, reasons in comparison.broken.items():
        for reason in reasons:
            print_alarm(f"{case}: expected {reason}")


def _change_cells(comparison: "Comparison", case: str, key: str) -> tuple[str, str]:
    """Blank where nothing changed, so that what did stands out."""
    difference, percent = comparison.change(case, key)
    if difference is None:
        return "-", ""
    if abs(difference) <= _ROUNDING * max(abs(comparison.summaries[case][key]), 100):
        return "", ""
    return "+" * (difference > 0) + formatted(difference, key), "" if percent is None else f"{percent:+,.1f}"
