"""A validation's result for the terminal."""

import math
from collections.abc import Mapping

from cosim.cli.notes_view import print_study_notes, unsaid
from cosim.cli.printing import (
    as_typed,
    formatted,
    print_alarm,
    print_heading,
    print_section,
    print_table,
    print_text,
    signed,
)
from cosim.studies.validation import Metric, ModelScore, Pick, Smallest, Validation

_HEADLINES = ("loss_kwh", "energy_cost", "total_cost", "peak_import_kw", "vm_min_pu", "discharged_kwh")
_MOST_PATHS = 6
_VERDICTS = {True: "pass", False: "FAIL", None: ""}


def print_validation(result: Validation) -> None:
    reference = result.reference
    print_heading(f"Reference: {result.reference_name}, {reference.steps:,} steps, {_duration(reference.seconds)}")
    for name, model in result.models.items():
        _print_model(name, model, result.reference_name)
    if result.objective:
        _print_regrets(result, result.objective)
    if result.models:
        _print_overview(result.models)
    print_text()
    print_study_notes(result.notes)
    for name, model in result.models.items():
        if model.passed is False:
            print_alarm(f"{name} fails: {model.reason or ', '.join(model.failures)}")
    if result.models and all(model.passed is None for model in result.models.values()):
        print_text("Nothing was judged. For a verdict, give a model a tolerance such as {loss_kwh: 1%}.")
    if result.path:
        print_text(f"The results are in {result.path}")


def _print_model(name: str, model: ModelScore, reference: str) -> None:
    run = f" ({model.steps_run:,} with warm-up)" if model.steps_run > model.steps else ""
    times = f"{_duration(model.seconds)} a run, {_duration(model.build_seconds)} to build"
    print_section(f"{name}: {model.method}, {model.steps:,} steps{run}, {times}")
    shown = {key: m for key, m in model.metrics.items() if m.full or m.reduced != 0 or m.tolerance is not None}
    header = ["", reference, "reduced", "error", "error %", "tolerance", ""]
    columns = len(header) if any(metric.tolerance is not None for metric in shown.values()) else -2
    print_table(header[:columns], [_cells(key, metric)[:columns] for key, metric in shown.items()], indent=2)
    for key, metric in shown.items():
        for whose, interval in ((reference, metric.full_interval), (name, metric.interval)):
            if interval:
                print_text(f"  By {whose}, {key} lies between {' and '.join(formatted(v, key) for v in interval)}.")
        if metric.passed is False and _is_within_doubt(metric):
            print_text(f"  The error of {key} is within that doubt, so the reference may be what is off.")
    for note in model.notes:
        print_text(f"  {note}")
    unsaid(note.about(name) for note in model.notes)
    if model.smallest:
        _print_smallest(model.smallest)


def _is_within_doubt(metric: Metric) -> bool:
    """Whether the reference's own interval holds the model's figure."""
    low, high = metric.full_interval or (math.inf, -math.inf)
    return metric.reduced is not None and low <= metric.reduced <= high


def _cells(key: str, metric: Metric) -> list[str]:
    values = [formatted(metric.full, key), formatted(metric.reduced, key), signed(metric.error, key)]
    tolerance = "" if metric.tolerance is None else formatted(metric.tolerance)
    return [key, *values, _percent(metric.error_percent), tolerance, _VERDICTS[metric.passed]]


def _print_smallest(smallest: Smallest) -> None:
    print_text()
    rows = [
        [point.size, *(_error(key, metric) for key, metric in point.metrics.items()), _VERDICTS[point.passed].lower()]
        for point in smallest.curve
    ]
    print_table([smallest.unit, *(f"{key} ({bound})" for key, bound in smallest.tolerance.items()), ""], rows, indent=2)
    if smallest.size is None:
        print_text(f"  No number of {smallest.unit} that was tried meets the tolerance.")
        return
    steady = (
        f"All tried from {smallest.reliable_from} on do."
        if smallest.reliable_from
        else "The most that were tried do not."
    )
    print_text(f"  The fewest {smallest.unit} that meet the tolerance: {smallest.size}. {steady}")


def _print_regrets(result: Validation, key: str) -> None:
    every = {"best known": result.reference, **result.models}
    picks = {name: model.size for name, model in every.items() if model.size}
    print_section(f"The size that each model picks, and its {key} in the real year")
    paths = list(dict.fromkeys(path for pick in picks.values() for path in pick.parameters or ()))
    if len(paths) > _MOST_PATHS:
        used = [path for path in paths if any((pick.parameters or {}).get(path) for pick in picks.values())]
        print_text(f"  {len(paths) - len(used)} of the {len(paths)} varied values are 0 in every pick, and not shown.")
        paths = used
    header = ["", *(path.removeprefix("components.") for path in paths), "predicted", "true", "regret", "regret %"]
    rows = [[name, *_regret_cells(pick, paths, key)] for name, pick in picks.items()]
    print_table([*header, "breaks a limit", ""], rows, indent=2)
    for name, pick in picks.items():
        if pick.parameters is None or pick.breaks:
            print_text(f"  {name}: {' '.join(pick.breaks) or 'no feasible design was found.'}")


def _regret_cells(pick: Pick, paths: list[str], key: str) -> list[str]:
    design = [as_typed((pick.parameters or {}).get(path), path) for path in paths]
    figures = [formatted(pick.predicted_objective, key), formatted(pick.true_objective, key), signed(pick.regret, key)]
    breaks = "-" if pick.parameters is None else formatted(bool(pick.breaks))
    return [*design, *figures, _percent(pick.regret_percent), breaks, _VERDICTS[pick.passed]]


def _print_overview(models: Mapping[str, ModelScore]) -> None:
    metrics = next(iter(models.values())).metrics
    keys = [key for key in _HEADLINES if key in metrics and metrics[key].full]
    print_section("Errors side by side")
    rows = [
        [name, model.steps, *(_error(key, model.metrics[key]) for key in keys), _VERDICTS[model.passed]]
        for name, model in models.items()
    ]
    print_table(["", "steps", *keys, ""], rows, indent=2)


def _error(key: str, metric: Metric) -> str:
    """In the terms of its tolerance; else a voltage in per unit, and all others as shares."""
    as_share = isinstance(metric.tolerance, str) or (metric.tolerance is None and not key.endswith("_pu"))
    return (
        _percent(metric.error_percent) if as_share and metric.error_percent is not None else signed(metric.error, key)
    )


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:+.2f}%" if value else "0.00%"


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
