"""A run's summary and verdicts for the terminal.

A schedule's result for the terminal.

A sizing study's result for the terminal.

A validation's result for the terminal.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from cosim.economics.cash_flows import COST_ITEMS
from cosim.formatting import unit_of
from cosim.notes import findings, merged
from cosim.reporting.terminal import (
    as_typed,
    formatted,
    print_alarm,
    print_heading,
    print_notes,
    print_section,
    print_study_notes,
    print_table,
    print_text,
    print_warning,
    signed,
    unsaid,
)
from cosim.reporting.wording import evenly
from cosim.results.breaches import comparable
from cosim.results.expectations import Verdict
from cosim.studies.schedule import Scheduling
from cosim.studies.sizing.result import Candidate, Sizing
from cosim.studies.validation.result import Metric, ModelScore, Pick, Smallest, Validation

_FIGURES_IN_A_LINE = 3


def print_summary(summary: Mapping[str, float], title: str) -> None:
    """The figures of the whole system, then each device's."""
    print_heading(title)
    whole = [(key, formatted(value, key), unit_of(key)) for key, value in summary.items() if "." not in key]
    print_table(None, ((key, text, "" if unit == "1" else unit) for key, text, unit in whole), indent=2)
    if devices := list(_device_rows(summary)):
        print_text()
        print_table(None, devices, indent=2)


def print_verdicts(verdicts: Sequence[Verdict]) -> None:
    for verdict in verdicts:
        if not verdict.holds:
            print_alarm(f"Expected {verdict.reason}")
        elif verdict.warning:
            print_warning(f"{verdict.rule}: {verdict.warning}")
    if verdicts:
        print_text(f"{sum(verdict.holds for verdict in verdicts)} of {len(verdicts)} expectations hold.")


def _device_rows(summary: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    figures: dict[str, list[str]] = {}
    for key, value in summary.items():
        device, _, figure = key.rpartition(".")
        if device:
            figures.setdefault(device, []).append(f"{figure} {formatted(value, key)}")
    for device, texts in figures.items():
        for start in range(0, len(texts), _FIGURES_IN_A_LINE):
            yield "" if start else device, "   ".join(texts[start : start + _FIGURES_IN_A_LINE])


def print_runs(result: Scheduling, name: str) -> None:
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


def print_judgement(result: Scheduling) -> None:
    print_notes(findings(merged(result.notes)))
    if result.unmet:
        print_alarm("No plan was found that meets every requirement. In the nearest one:")
        for line in result.unmet:
            print_alarm(f"  {line.removesuffix('.')}.")
        unsaid(result.notes)  # the broken limits are among what is unmet
    else:
        print_notes(result.notes)
    print_verdicts(result.verdicts)


_MOST_ROWS = 20


def print_sizing(result: Sizing, show: Sequence[str] = ()) -> None:
    count = len(result.candidates)
    print_heading(
        f"{count:,} candidate{'s' * (count != 1)}, search: {result.search}, model of the year: {result.model}"
    )
    keys = list(dict.fromkeys([*(key for key, _ in result.objectives), *show]))
    if result.best:
        _print_best(result, result.best, keys)
    _print_candidates("The best for each case", result.best_for_each, keys, beside_baseline=True)
    _print_candidates("Runners-up", result.runners_up, keys)
    _print_candidates("Cannot be told apart from the best", result.ties, keys)
    _print_candidates("Trade-off front", result.front, keys)
    print_text()
    if result.best is None and not result.complete and any(c.outcome.screened for c in result.candidates):
        print_alarm("Time ran out before a screened candidate was solved, so there is no best yet.")
    elif result.best is None:
        print_alarm("No candidate is feasible." if result.complete else "No feasible candidate was found in time.")
    print_study_notes(result.notes)
    if result.path:
        print_text(f"Every candidate is in {result.path}")


def _print_best(result: Sizing, best: Candidate, keys: Sequence[str]) -> None:
    print_section("Best candidate, though the baseline is better" if result.baseline_wins else "Best")
    ends = {"min": "the lowest value tried", "max": "the highest value tried: a wider range may do better"}
    rows = [
        (path, as_typed(v, path), ends.get(result.on_bounds.get(path, ""), "")) for path, v in best.parameters.items()
    ]
    print_table(None, rows, indent=2)
    columns = {"best": best, "baseline": result.baseline}
    if best.full_year and result.baseline.full_year:
        columns = {f"best, {result.model}": best, f"baseline, {result.model}": result.baseline}
        columns |= {"best, full year": best.full_year, "baseline, full year": result.baseline.full_year}
    summaries = [candidate.outcome.summary for candidate in columns.values()]
    items = [key for key in COST_ITEMS if any(summary.get(key) for summary in summaries)]
    lives = [key for key in summaries[-2] if key.endswith(".cell_life_years")]
    shown = dict.fromkeys([*items, *keys, *lives])
    print_text()
    print_table(["Over the run", *columns], [[k, *(formatted(s.get(k), k) for s in summaries)] for k in shown], 2)
    print_text(f"  {_baseline_in_words(result.baseline, best)}")
    if best.interval:
        print_text(f"  The best's {keys[0]} lies between {' and '.join(formatted(v, keys[0]) for v in best.interval)}.")
    if best.appraisal.get("investment") or best.appraisal.get("npv"):
        _print_appraisal(best)


def _baseline_in_words(baseline: Candidate, best: Candidate) -> str:
    changed = [f"{path.removeprefix('components.')} {as_typed(v, path)}" for path, v in baseline.parameters.items()]
    zeroed = {path.rpartition(".")[0] for path in baseline.parameters}
    kept = [path.removeprefix("components.") for path in best.parameters if path.rpartition(".")[0] not in zeroed]
    text = f"The baseline has {', '.join(changed)}" if changed else "The baseline is the scenario as it stands"
    return text + (f", and the scenario's own {', '.join(kept)}." if changed and kept else ".")


def _print_appraisal(best: Candidate) -> None:
    horizon = best.appraisal["horizon_years"] or 0.0

    def years(key: str) -> tuple[str, str]:
        if (count := best.appraisal[key]) is None:
            return "never", ""
        return f"{count:.1f}", "years" + ", which is beyond the horizon" * (count > horizon)

    money = {key: formatted(best.appraisal[key], "cost") for key in ("investment", "yearly_saving", "npv")}
    rows = [
        ("investment", money["investment"], ""),
        ("yearly saving", money["yearly_saving"], "after O&M and replacements"),
        ("NPV", money["npv"], f"over {horizon:g} year{'s' * (horizon != 1)}"),
        ("payback", *years("payback_years")),
        ("discounted payback", *years("discounted_payback_years")),
    ]
    print_section("Against the baseline")
    print_table(None, rows, indent=2)


def _print_candidates(
    title: str, candidates: Sequence[Candidate], keys: Sequence[str], beside_baseline: bool = False
) -> None:
    if not candidates:
        return
    shown = evenly(candidates, _MOST_ROWS)
    print_section(title + (f" ({len(shown)} of {len(candidates)})" if len(shown) < len(candidates) else ""))
    rows = [_cells(candidate, keys, beside_baseline) for candidate in shown]
    header = list(dict.fromkeys(name for row in rows for name in row))
    print_table(header, [[row.get(name, "-") for name in header] for row in rows], indent=2)


def _cells(candidate: Candidate, keys: Sequence[str], beside_baseline: bool) -> dict[str, str]:
    cells = {path.removeprefix("components."): as_typed(v, path) for path, v in candidate.parameters.items()}
    cells |= {key: formatted(candidate.outcome.summary.get(key), key) for key in keys}
    if candidate.full_year:
        cells["full year"] = formatted(candidate.full_year.objective, keys[0])
    if beside_baseline and candidate.baseline:
        name = "baseline, full year" if candidate.baseline.full_year else "baseline"
        cells[name] = formatted((candidate.baseline.full_year or candidate.baseline).objective, keys[0])
    if candidate.appraisal:
        cells["NPV"] = formatted(candidate.appraisal["npv"], "cost")
    return cells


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
    print_table(header[:columns], [_score_cells(key, metric)[:columns] for key, metric in shown.items()], indent=2)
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


def _score_cells(key: str, metric: Metric) -> list[str]:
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
