"""`cosim run`."""

from typing import Annotated

import typer

from cosim import notes
from cosim.cli.options import AsJson, Output, Report, Settings, Source, load_scenario, output_path, write_report
from cosim.reporting.terminal import print_json, print_notes, print_page, print_text

Verify = Annotated[
    int,
    typer.Option(
        metavar="N", min=0, help="Solve N steps again with pandapower or OpenDSS, and show the largest difference."
    ),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where an interrupted run to this output stopped.")]


def command(
    source: Source,
    output: Output = None,
    settings: Settings = None,
    verify: Verify = 0,
    resume: Resume = False,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Simulate a scenario, and print its summary.

    The results go to NAME.h5. An earlier file is replaced only once the new one is complete.
    The exit status is 1 if one of the scenario's expectations fails.

    Example:
      cosim run feeder-year --report
      cosim run my-site.yaml --set components.bess.energy_kwh=600 -o larger.h5
    """
    from cosim.reporting.run import run_page
    from cosim.reporting.stored import Run
    from cosim.results.expectations import judge
    from cosim.simulation import InnerSimulation

    scenario, name = load_scenario(source, settings)
    path = output_path(output, name, with_report=report)
    simulation = InnerSimulation(scenario)
    print_notes(simulation.check())
    results = simulation.run(path, verify=verify, resume=resume, progress=True)
    if as_json:
        print_json(results.summary | (notes.as_json(results.notes) if results.notes else {}))
    verdicts = []
    try:
        verdicts = judge(scenario.expect, results)
    finally:  # an expectation that names an unknown key must not cost the user the summary
        print_page(run_page(Run(results), verdicts, {}), notes.findings(results.notes), brief=as_json)
        if not as_json:
            print_text(f"\nResults: {path}")
    if report:
        write_report(path)
    if not all(verdict.holds for verdict in verdicts):
        raise typer.Exit(1)
