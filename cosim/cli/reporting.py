"""`--report`, for every command that writes a result file."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.options import output_path
from cosim.cli.printing import print_text
from cosim.errors import Fault, InputError

ResultFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="The result of any command.", readable=False)]
Report = Annotated[bool, typer.Option("--report", help="Also write the result as a page, NAME.html.")]


def write_report(result_file: Path, output: Path | None = None) -> None:
    """By default the page lies beside the file, under the same name."""
    from cosim.results.report import report

    if not result_file.exists():  # or a mistyped folder would be blamed on the page's name
        raise InputError(Fault("There is no such file", "Check the path", str(result_file)))
    page = report(result_file, output_path(output or result_file.parent, result_file.stem, ".html"))
    print_text(f"Report: {page}")
