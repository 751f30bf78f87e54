"""`cosim hosting`."""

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
from cosim.cli.size import Scheduler, Workers
from cosim.reporting.terminal import print_json, print_page, print_text

_MOST_ROWS = 40


def command(
    source: Source,
    output: Output = None,
    settings: Settings = None,
    variant: Variant = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Find the largest PV plant or load that each bus can take.

    Example:
      cosim hosting feeder-year --set hosting.component=solar --set 'hosting.buses=[17, 32]'
    """
    from cosim.process import keep_freed_memory
    from cosim.reporting.hosting import hosting_page
    from cosim.studies.hosting import hosting

    keep_freed_memory()
    scenario, name = load_scenario(source, settings, variant)
    path = output_path(output, name, with_report=report)
    result = hosting(scenario, path, workers=workers, scheduler=scheduler, progress=True)
    if as_json:
        print_json(result.to_dict())
    else:
        print_page(hosting_page(result.to_dict(), scenario.network, _MOST_ROWS))
        print_text(f"\nResults: {path}")
    if report:
        write_report(path)
