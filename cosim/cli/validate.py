"""`cosim validate`."""

from typing import Annotated

import typer

from cosim.cli.options import (
    AsJson,
    Output,
    Report,
    Settings,
    Source,
    Variant,
    load_scenario,
    output_path,
    write_report,
)
from cosim.reporting.terminal import print_json, print_page, print_text

Smallest = Annotated[
    bool, typer.Option("--smallest", help="Find the fewest days or states that meet each tolerance, with the curve.")
]
NoSize = Annotated[bool, typer.Option("--no-size", help="Leave out the size section, and so the regret.")]
Reference = Annotated[str | None, typer.Option(metavar="NAME", help="Compare with this entry of reduce instead.")]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Processes for sizing. Default: one a core.")]


def command(
    source: Source,
    output: Output = None,
    settings: Settings = None,
    variant: Variant = None,
    smallest: Smallest = False,
    no_size: NoSize = False,
    reference: Reference = None,
    workers: Workers = None,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Score reduced models against the full chronological run.

    Example:
      cosim validate reduced-models --set reduce.twelve_days.days=8
    """
    from cosim.reporting.validation import validation_page
    from cosim.studies.validation import validate

    scenario, name = load_scenario(source, settings, variant)
    path = output_path(output, name, with_report=report)
    result = validate(
        scenario, path, reference=reference, smallest=smallest, sizes=not no_size, workers=workers, progress=True
    )
    if as_json:
        print_json(result.to_dict())
    else:
        print_page(validation_page(result.to_dict()))
        print_text(f"\nResults: {path}")
    if report:
        write_report(path)
    if not result.passed:
        raise typer.Exit(1)
