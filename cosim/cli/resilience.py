"""`cosim resilience`."""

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


def command(
    source: Source,
    output: Output = None,
    settings: Settings = None,
    variant: Variant = None,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Find how long the critical load survives an outage.

    An outage starts at every step, from the state that normal operation has there.
    The exit status is 1 if an expectation on survival is broken.

    Example:
      cosim resilience backup-site --report
      cosim resilience backup-site --set resilience.critical_share=0.3
    """
    from cosim.reporting.resilience import resilience_page
    from cosim.studies.resilience import resilience

    scenario, name = load_scenario(source, settings, variant)
    path = output_path(output, name, with_report=report)
    result = resilience(scenario, path, progress=True)
    printed = result.to_dict()
    print_page(resilience_page(printed), result.notes, brief=as_json)
    if as_json:
        print_json(printed)
    else:
        print_text(f"\nResults: {path}")
    if report:
        write_report(path)
    if printed["broken_expectations"]:
        raise typer.Exit(1)
