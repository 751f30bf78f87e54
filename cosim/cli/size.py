"""`cosim size`."""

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
from cosim.errors import SimulationError
from cosim.reporting.terminal import print_json, print_notes, print_page, print_text, print_warning, unsaid

Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of a Dask scheduler.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the candidates that an interrupted study saved.")]


def command(
    source: Source,
    output: Output = None,
    settings: Settings = None,
    variant: Variant = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Search sizes, sites and technologies.

    Example:
      cosim size size-battery --set components.bess.costs.capital_per_kwh=200
    """
    from cosim.process import keep_freed_memory
    from cosim.reporting.sizing import sizing_page
    from cosim.studies.sizing import size
    from cosim.studies.sizing.journal import unfinished_path

    keep_freed_memory()
    scenario, name = load_scenario(source, settings, variant)
    path = output_path(output, name, with_report=report)
    try:
        result = size(scenario, path, workers=workers, scheduler=scheduler, resume=resume, progress=True)
    except (KeyboardInterrupt, SimulationError):
        if unfinished_path(path).exists():
            print_warning(f"The candidates so far are in {unfinished_path(path)}. Add --resume to go on from them.")
        raise
    if as_json:
        print_json(result.to_dict())
        print_notes(result.notes)
    elif scenario.size:
        summaries = ((c.parameters, c.summary) for c in result.candidates)
        print_page(sizing_page(result.to_dict(), scenario.size, summaries, scenario.economics))
        unsaid(result.notes)  # the page has told the rest in its answer and its alarms
        print_text(f"\nEvery candidate is in {result.path or path}")
    if report:
        write_report(result.path or path)
    if result.best is None:
        raise typer.Exit(1)
