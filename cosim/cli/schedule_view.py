"""A schedule's result for the terminal."""

from cosim.cli.notes_view import print_notes, unsaid
from cosim.cli.printing import formatted, print_alarm, print_heading, print_table
from cosim.cli.run_view import print_verdicts
from cosim.engine.fields import unit_of
from cosim.notes import findings, merged
from cosim.results.breaches import comparable
from cosim.studies.scheduling import Schedule


def print_runs(result: Schedule, name: str) -> None:
    runs = {
        "schedule": result.replay,
        f"baseline ({result.baseline_name})": result.baseline,
        "own rules": result.own_rules,
    }
    summaries = {label: comparable(run.summary) for label, run in runs.items() if run}
    planned = tuple({column.rpartition(".")[0] + "." for column in result.plan.columns})
    keys = [key for key in result.summary if "." not in key]
    keys += [key for key in result.summary if key.startswith(planned)]
    print_heading(f"{name}: {'greatest' if result.objective == 'satisfaction' else 'least'} {result.objective}")
    rows = [
        [key, *(formatted(summary.get(key), key) for summary in summaries.values()), unit_of(key).removeprefix("1")]
        for key in keys
    ]
    print_table(["", *summaries, ""], rows, indent=2)


def print_judgement(result: Schedule) -> None:
    print_notes(findings(merged(result.notes)))
    if result.unmet:
        print_alarm("No plan was found that meets every requirement. In the nearest one:")
        for line in result.unmet:
            print_alarm(f"  {line.removesuffix('.')}.")
        unsaid(result.notes)  # the broken limits are among what is unmet
    else:
        print_notes(result.notes)
    print_verdicts(result.verdicts)
