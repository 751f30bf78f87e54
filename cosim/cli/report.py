"""`cosim report`."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.options import ResultFile, write_report

Page = Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="The page's name.", readable=False)]


def command(file: ResultFile, output: Page = None) -> None:
    """Turn a result file into a page to look at.

    The page is one HTML file that opens offline. It goes beside the result file, as NAME.html.
    `--report` on run, compare, schedule, size, hosting and validate does the same in one go.

    Example:
      cosim report feeder-year.h5
      cosim report feeder-year.h5 -o for-the-board.html
    """
    write_report(file, output)
