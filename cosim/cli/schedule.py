"""`cosim schedule`."""

from pathlib import Path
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
    refuse_to_replace,
    write_report,
)
from cosim.notes import findings, merged
from cosim.reporting.terminal import print_alarm, print_json, print_page, print_text

Plan = Annotated[
    Path | None, typer.Option(metavar="FILE.csv", help="Also save the plan as a series file.", readable=False)
]


def command(
    source: Source,
    output: Output = None,
    settings: Settings = None,
    variant: Variant = None,
    plan: Plan = None,
    report: Report = False,
    as_json: AsJson = False,
) -> None:
    """Optimise the dispatch of storage, and replay it.

    The plan replaces the controllers that drive the batteries. What is printed is its replay in the simulator.
    With a `commitment` section the generators are planned too.
    The exit status is 1 if the replay breaks a limit, an end state that was asked for, or an expectation.

    Example:
      cosim schedule loss-schedule --plan plan.csv
      cosim schedule feeder-year --set schedule.objective=peak
    """
    from cosim.reporting.schedule import schedule_page
    from cosim.reporting.stored import Run
    from cosim.studies.commitment.solver import InfeasibleError
    from cosim.studies.schedule import schedule

    scenario, name = load_scenario(source, settings, variant)
    path, plan_path = output_path(output, name, with_report=report), plan and output_path(plan, f"{name}-plan", ".csv")
    refuse_to_replace(plan_path, scenario)
    try:
        result = schedule(scenario, path, progress=True)
    except InfeasibleError as error:
        print_alarm(str(error))
        if as_json:
            print_json({"feasible": False, "unmet": [str(error)]})
        raise typer.Exit(1) from None
    if plan_path:
        result.save_plan(plan_path)
    page = schedule_page(result.to_dict(), Run(result.replay), list(result.plan), {}, result.verdicts)
    print_page(page, findings(merged(result.notes)), brief=as_json)
    if as_json:
        print_json(result.to_dict())
    else:
        print_text(f"\nResults: {path}" + (f"\nPlan: {plan_path}" if plan_path else ""))
    if report:
        write_report(path)
    if not result.feasible:
        raise typer.Exit(1)
