"""`cosim export`."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.options import ResultFile, output_path
from cosim.reporting.terminal import print_text

Csv = Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="The CSV file.", readable=False)]
Table = Annotated[str | None, typer.Option(metavar="NAME", help="Another table, such as summary, buses or bus.vm_pu.")]
Signals = Annotated[
    list[str] | None, typer.Option("--signal", "-s", metavar="NAME", help="Only this, or as in 'bess.*'. Repeatable.")
]
Run = Annotated[str | None, typer.Option(metavar="NAME", help="A case of a comparison, or a schedule's baseline.")]


def command(
    file: ResultFile, output: Csv = None, table: Table = None, signals: Signals = None, run: Run = None
) -> None:
    """Write a table of a result file as CSV.

    By default it is the signals of a run or a schedule, the cases of a comparison, the candidates of a sizing study or
    the errors of a validation. It goes beside the result file, as NAME.csv or NAME-TABLE.csv.

    Example:
      cosim export feeder-year.h5
      cosim export feeder-year.h5 -s 'bess.*' -s bus.17.vm_pu -o battery.csv
      cosim export feeder-year.h5 --table buses
    """
    from cosim.reporting.export import export, table_names

    offered = table_names(file, run)
    name = "-".join("".join(c if c.isalnum() or c in "._-" else "_" for c in part) for part in (run, table) if part)
    path = output_path(output or file.parent, file.stem + f"-{name}" * bool(name), ".csv")
    export(file, path, table, signals or (), run)
    written = table or offered[0]
    print_text(f"Table {written}: {path}")
    if others := [other for other in offered if other != written]:
        print_text(f"With --table: {', '.join(others)}")
