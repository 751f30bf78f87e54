"""`cosim schedule`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.options import (
    AsJson,
    Output,
    Settings,
    Source,
    Variant,
    load_variant,
    output_path,
    print_warnings,
)
from cosim.cli.printing import formatted, print_alarm, print_heading, print_json, print_table, print_text, print_warning
from cosim.cli.reporting import Report, write_report
from cosim.cli.summary import alarms
from cosim.cli.verdicts import print_verdicts
from cosim.errors import Fault, InputError

if TYPE_CHECKING:
    from cosim.engine.inputs import Inputs
    from cosim.scenario.schema import Scenario
    from cosim.studies.scheduling import Schedule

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

    The plan takes the place of the rules that drive the batteries. What is printed is its replay in the simulator.
    With a `commitment` section the generators are planned too.
    The exit status is 1 if the replay breaks a limit, an end state that was asked for, or an `expect` rule.

    Example:
      cosim schedule loss-schedule --plan plan.csv
      cosim schedule feeder-year --set schedule.objective=peak
    """
    from cosim.studies.commitment.solver import InfeasibleError
    from cosim.studies.scheduling import schedule

    scenario, name = load_variant(source, settings, variant)
    path, plan_path = output_path(output, name), plan and _plan_path(plan, name)
    inputs = _read_with_warnings(scenario)
    try:
        result = schedule(scenario, path, inputs=inputs, progress=True)
    except InfeasibleError as error:
        print_alarm(str(error))
        if as_json:
            print_json({"feasible": False, "unmet": [str(error)]})
        raise typer.Exit(1) from None
    if plan_path:
        result.save_plan(plan_path)
    if as_json:
        print_json(result.to_dict())
    else:
        _print_runs(result, name)
        print_text(f"\nResults: {path}" + (f"\nPlan: {plan_path}" if plan_path else ""))
    _print_judgement(result)
    if report:
        write_report(path)
    if not result.feasible:
        raise typer.Exit(1)


def _read_with_warnings(scenario: "Scenario") -> "Inputs":
    from cosim.scenario.slips import likely_slips
    from cosim.simulation import Simulation

    # With the section, a battery that no rule drives is no slip.
    simulation = Simulation(scenario if scenario.schedule else scenario.override({"schedule": {}}))
    print_warnings(likely_slips(simulation))
    return simulation.inputs


def _plan_path(given: Path, name: str) -> Path:
    if not given.is_dir() and given.suffix.lower() != ".csv":
        raise InputError(Fault("A plan is saved as CSV", "End the name in .csv", str(given)))
    return output_path(given, f"{name}-plan", ".csv")


def _print_runs(result: "Schedule", name: str) -> None:
    from cosim.engine.fields import unit_of

    runs = {
        "schedule": result.replay,
        f"baseline ({result.baseline_name})": result.baseline,
        "own rules": result.own_rules,
    }
    summaries = {label: run.summary for label, run in runs.items() if run}
    planned = tuple({column.rpartition(".")[0] + "." for column in result.plan.columns})
    keys = [key for key in result.summary if "." not in key] + [
        key for key in result.summary if key.startswith(planned)
    ]
    print_heading(f"{name}: {'greatest' if result.objective == 'satisfaction' else 'least'} {result.objective}")
    rows = [
        [key, *(formatted(summary.get(key), key) for summary in summaries.values()), unit_of(key).removeprefix("1")]
        for key in keys
    ]
    print_table(["", *summaries, ""], rows, indent=2)


def _print_judgement(result: "Schedule") -> None:
    for note in result.notes:
        print_warning(note)
    if result.unmet:
        print_alarm("No plan was found that meets every requirement. In the nearest one:")
    for line in [f"  {line.removesuffix('.')}." for line in result.unmet] or alarms(result.summary):
        print_alarm(line)
    print_verdicts(result.verdicts)
