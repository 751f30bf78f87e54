"""What a validation says: how far each reduced model is from the run that it stands for."""

from collections.abc import Iterator, Mapping

from cosim.formatting import ABSENT, counted, differs, is_known, listed, number, percent, quantity, signed, unit
from cosim.notes import from_json
from cosim.reporting.page import Alarm, Entry, Key, Page, PageTable, Tile
from cosim.reporting.wording import design, quoted, words
from cosim.scenario.sections.year_models import REGRET

Models = Mapping[str, Entry]
_HEADLINES = ("loss_kwh", "energy_cost", "total_cost", "peak_import_kw", "vm_min_pu", "discharged_kwh")
_VERDICTS = {True: "pass", False: "FAIL", None: ""}


def validation_page(result: Entry) -> Page:
    models, reference = result["models"], result["reference"]
    figures = [_figures(name, model, reference["name"]) for name, model in models.items() if model["metrics"]]
    sections = {
        "Each model": [_effort(models, reference), *figures],
        "Error against size": [_sizes(name, m["smallest"]) for name, m in models.items() if "smallest" in m],
        "Regret": list(_picks(models, reference)),
        "Errors": list(_overview(models)),
    }
    return Page(
        "Validation",
        _answer(models),
        list(_details(models, reference)),
        list(map(Alarm, _failures(models))),
        [*from_json(result), *(note.about(name) for name, model in models.items() for note in from_json(model))],
        list(_tiles(models)),
        sections,
        f"against {quoted(reference['name'])}, {counted(reference['steps'], 'step')}",
    )


def fewest_that_pass(smallest: Entry) -> str:
    """From how many days or states on a model meets its tolerances."""
    if smallest["size"] is None:
        return "No size that was tried meets the tolerances."
    steady = smallest["reliable_from"]
    beyond = f"and at every size tried from {steady} on" if steady else "but not by the largest"
    return f"The tolerances are first met at {_size(smallest['size'], smallest)}, {beyond}."


def error_text(key: str, metric: Entry) -> str:
    """An error in the same terms as its tolerance. Without one it is in percent, or for a voltage in per unit."""
    in_units = key.endswith("_pu") if "tolerance" not in metric else not isinstance(metric["tolerance"], str)
    if metric["error"] is None:
        return "not given"
    is_share = metric["error_percent"] is not None and not in_units
    return signed(percent(metric["error_percent"]) if is_share else quantity(metric["error"], key))


def regret_text(pick: Entry, key: str) -> str:
    """How much worse than the best design known a model's choice is, in the objective `key`."""
    if _has_no_regret(pick):
        return "none"
    amount = (
        f"{number(pick['regret'], key)} ({percent(pick['regret_percent'])})" if is_known(pick["regret"]) else ABSENT
    )
    return amount + ", infeasible" * (not pick["feasible"])


def _answer(models: Models) -> str:
    passed, failed = ([quoted(name) for name, model in models.items() if model["passed"] is v] for v in (True, False))
    parts = [f"{listed(passed, 4)} {'meets its' if len(passed) == 1 else 'meet their'} tolerances"] * bool(passed)
    parts += [f"{listed(failed, 4)} {'misses its' if len(failed) == 1 else 'miss their'} tolerances"] * bool(failed)
    if parts:
        return f"The model{'s' * (len(passed or failed) > 1)} {'; '.join(parts)}."
    errors = _worst_errors(models)
    if not errors:
        return "No model gives a figure to compare."
    name = min(errors, key=lambda name: abs(errors[name][1]))
    which = f"The closest model, {quoted(name)}," if len(errors) > 1 else f"The model {quoted(name)}"
    return f"{which} is off by up to {percent(abs(errors[name][1]))}, in {words(errors[name][0])}."


def _worst_errors(models: Models) -> dict[str, tuple[str, float]]:
    """Each model's largest error in percent, with its key. If any key has a tolerance, only such keys count."""
    judged = {key for model in models.values() for key, metric in model["metrics"].items() if "tolerance" in metric}
    found = {}
    for name, model in models.items():
        errors = {key: m["error_percent"] for key, m in model["metrics"].items() if not judged or key in judged}
        if known := [(key, error) for key, error in errors.items() if is_known(error)]:
            found[name] = max(known, key=lambda pair: abs(pair[1]))
    return found


def _details(models: Models, reference: Entry) -> Iterator[str]:
    yield "A reduced model stands in for the whole run with fewer steps. A positive error is an overestimate."
    if unjudged := [name for name, model in models.items() if model["passed"] is None]:
        yield f"No tolerance is set for {listed(unjudged)}. For a verdict, give one such as {{loss_kwh: 1%}}."
    if best := reference.get("size", {}).get("parameters"):
        alike = [name for name, model in models.items() if _has_no_regret(model.get("size"))]
        yield f"The best design known is {design(best)}."
        yield f"Sizing on {listed(alike)} does as well." if alike else "Sizing on a reduced model does not find it."
    among = " among the figures that have a tolerance" * any(model["passed"] is not None for model in models.values())
    yield f"Below is each model's largest error{among}."


def _has_no_regret(pick: Entry | None) -> bool:
    return bool(pick and pick["feasible"] and is_known(pick["regret"]) and not differs(pick["regret"], 0))


def _failures(models: Models) -> Iterator[str]:
    for name, model in models.items():
        if "reason" in model:
            yield f"{name} gives no figures: {model['reason']}"
        for key in model["failures"]:
            entry = model["size"] if key == REGRET else model["metrics"][key]
            found = "is " + percent(entry["regret_percent"]) if key == REGRET else f"is off by {error_text(key, entry)}"
            if (entry["regret"] if key == REGRET else entry["error"]) is None:
                found = "is not given"
            if key != REGRET or entry["feasible"]:
                yield f"{name}: {words(key)} {found}, against a tolerance of {_tolerance(key, entry)}."
        if (pick := model.get("size")) and pick["parameters"] is None:
            yield f"{name} finds no feasible design."
        elif pick and not pick["feasible"]:
            yield f"{name} picks a design that is infeasible in the real year: {' '.join(pick['breaks'])}"


def _tiles(models: Models) -> Iterator[Tile]:
    for name, (key, error) in _worst_errors(models).items():
        remark = f"in {words(key)}, with {counted(models[name]['steps'], 'step')}"
        yield Tile(name, signed(percent(error)), remark, models[name]["passed"] is False)


def _tolerance(key: str, entry: Entry) -> str:
    tolerance = entry.get("tolerance", "")
    return tolerance if isinstance(tolerance, str) else f"{tolerance:,g} {unit(key)}".strip()


def _design(pick: Entry) -> str:
    return "nothing feasible" if pick["parameters"] is None else design(pick["parameters"])


def _effort(models: Models, reference: Entry) -> PageTable:
    rows = [
        [reference["name"], "the reference", number(reference["steps"]), "", _duration(reference["seconds"]), "", ""]
    ]
    for name, m in models.items():
        steps, seconds = (number(m["steps"]), number(m["steps_run"])), (m["seconds"], m["build_seconds"])
        rows.append([name, m["method"], *steps, *map(_duration, seconds), _VERDICTS[m["passed"]]])
    flagged = [row for row, model in enumerate(models.values(), 1) if model["passed"] is False]
    header = ("model", "method", "steps counted", "with warm-up", "one run", "to build", "")
    return PageTable("Effort", header, rows, flagged=flagged)


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def _figures(name: str, model: Entry, reference: str) -> PageTable:
    """A model's figures beside the reference's, apart from those that are zero in both."""

    def figure(key: str, value: float | None, interval: list[float] | None) -> str:
        return number(value, key) + (f" ({number(interval[0], key)} to {number(interval[1], key)})" if interval else "")

    metrics = {key: m for key, m in model["metrics"].items() if m["full"] or m["reduced"] != 0 or "tolerance" in m}
    rows = [
        [
            Key(key),
            figure(key, m["full"], m.get("full_interval")),
            figure(key, m["reduced"], m.get("interval")),
            signed(number(m["error"], key)),
            signed(percent(m["error_percent"])),
            _tolerance(key, m),
            _VERDICTS[m.get("passed")],
        ]
        for key, m in metrics.items()
    ]
    caption = ""
    if doubted := listed(words(key) for key, metric in metrics.items() if _fails_within_doubt(metric)):
        caption = (
            f"The reference has an interval. The error of {doubted} is within that doubt, so it may be what is off."
        )
    flagged = [row for row, metric in enumerate(metrics.values()) if metric.get("passed") is False]
    header = ("", reference, "reduced", "error", "error %", "tolerance", "")
    width = len(header) if any("tolerance" in metric for metric in metrics.values()) else -2
    return PageTable(
        f"{name}: every figure", header[:width], [row[:width] for row in rows], caption, flagged, folded=True
    )


def _fails_within_doubt(metric: Entry) -> bool:
    """Whether a figure misses its tolerance, although the reference's own interval holds it."""
    if metric.get("passed") is not False or "full_interval" not in metric or metric["reduced"] is None:
        return False
    return bool(metric["full_interval"][0] <= metric["reduced"] <= metric["full_interval"][1])


def _sizes(name: str, smallest: Entry) -> PageTable:
    bounds = {key: {"tolerance": tolerance} for key, tolerance in smallest["tolerance"].items()}
    rows = [["tolerance", *(_tolerance(key, bound) for key, bound in bounds.items()), ""]]
    for point in smallest["curve"]:
        errors = (error_text(key, point["metrics"][key] | bound) for key, bound in bounds.items())
        rows.append([_size(point["size"], smallest), *errors, _VERDICTS[point["passed"]].lower()])
    header = ["", *map(Key, bounds), ""]
    return PageTable(f"{name}: errors at each size", header, rows, fewest_that_pass(smallest), folded=True)


def _size(count: int, smallest: Entry) -> str:
    return counted(count, smallest["unit"].removesuffix("s"))


def _picks(models: Models, reference: Entry) -> Iterator[PageTable]:
    if not (best := reference.get("size")):
        return
    key, picks = best["objective"], {name: model["size"] for name, model in models.items() if "size" in model}
    rows = [["best known", "", number(best["true_objective"], key), "", "", _design(best)]]
    for name, pick in picks.items():
        figures = (number(pick[which], key) for which in ("predicted_objective", "true_objective"))
        rows.append([name, *figures, regret_text(pick, key), _VERDICTS[pick.get("passed")], _design(pick)])
    title = f"What each model picks, and its {words(key)}"
    choices = {"The best design known": best} | {f"The choice of {name}": pick for name, pick in picks.items()}
    caption = " ".join(f"{who} breaks: {' '.join(p['breaks'])}" for who, p in choices.items() if p.get("breaks"))
    flagged = [row for row, pick in enumerate(picks.values(), 1) if not pick["feasible"] or pick.get("passed") is False]
    yield PageTable(title, ("", "predicted", "in the real year", "regret", "", "design"), rows, caption, flagged)


def _overview(models: Models) -> Iterator[PageTable]:
    scored = {name: model for name, model in models.items() if model["metrics"]}
    keys = [key for key in _HEADLINES if all(model["metrics"].get(key, {}).get("full") for model in scored.values())]
    rows = [
        [name, *(error_text(key, model["metrics"][key]) for key in keys), _VERDICTS[model["passed"]]]
        for name, model in scored.items()
    ]
    if len(rows) > 1 and keys:
        yield PageTable("Errors side by side", ["", *map(Key, keys), ""], rows, folded=True)
