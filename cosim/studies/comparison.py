"""`cosim compare`: the summaries of several runs, side by side."""

import contextlib
import json
import os
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import pandas as pd

from cosim.device import roles
from cosim.economics.first_charge import Drain, with_saving
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError, under
from cosim.formatting import change_percent, is_known, listed, unit_of
from cosim.notebook import Reportable
from cosim.notes import BROKEN_LIMITS, Note, as_issue, as_json, log
from cosim.progress import Progress
from cosim.results import Results, open_results
from cosim.results.breaches import comparable
from cosim.results.expectations import judge, stored_rules
from cosim.results.files import RESULT_SUFFIXES, output_path, replacing_hdf5
from cosim.results.run_file import runs_in, write_results
from cosim.results.study_file import read_json, reading, write_json, write_table
from cosim.scenario.contingencies import variants_of
from cosim.scenario.input_errors import Origins
from cosim.scenario.loading import Source, load_with_origins
from cosim.scenario.schema import Scenario, expanded
from cosim.scenario.sections.expect import Expectation
from cosim.simulation import InnerSimulation
from cosim.studies.draws import check_seeds, run_draws

_KIND = "compare"
_IDLE = ("idle_input", "idle_controller", "overridden_input")  # codes of notes
_PROVENANCE = ("format", "format_version", "scenario", "versions", "input_hashes")


@dataclass(frozen=True)
class Comparison(Reportable):
    """The result of `cosim.compare`. The first case is the base, against which the others are measured.

    Attributes
    ----------
    summaries : dict of str to dict
        Each case's summary, by the name of the case. A total that would leave out failed steps is NaN.
    broken_expectations : dict of str to list of str
        For each case, why it breaks each of the rules under `expect` that it breaks.
    warnings : list of str
        The notes without the broken limits, each with its file and line.
    notes : list of str
        What a reader must know to trust the answer. Each also has `code`, `text`, `remedy` and `place`.
    draws : dict of str to list of dict
        With `seeds`: for each case and draw, `breaks_a_limit` as 0 or 1, and the summary without single members.
    """

    summaries: dict[str, dict[str, float]]
    broken_expectations: dict[str, list[str]]
    warnings: list[str]
    notes: list[Note] = field(default_factory=list)
    draws: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    _write: Callable[[Path], object] | None = field(default=None, repr=False, compare=False)  # its file, for a report

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.summaries)} cases: {textwrap.shorten(', '.join(self.summaries), 100)}>"

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each case or, with `seeds`, for each case and draw. A column for each summary key."""
        if self.draws:
            return pd.concat({case: pd.DataFrame(own) for case, own in self.draws.items()}, names=["case", "draw"])
        return pd.DataFrame(self.summaries.values(), pd.Index(self.summaries, name="case"))

    def table(self) -> pd.DataFrame:
        """The summaries as one table, as `cosim compare --csv` prints it.

        Returns
        -------
        pandas.DataFrame
            A row for each summary key, and a column for each case. Each case after the first also has the columns "NAME
            change" and "NAME change %".
        """
        result, columns = self.to_dict(), []
        keys = pd.Index(keys_of(self.summaries), name="key")
        for case in self.summaries:
            for part, ending in (("cases", ""), ("differences", " change"), ("differences_percent", " change %")):
                if case in result[part]:
                    columns.append(pd.Series(result[part][case], keys, float, case + ending))
        return pd.concat(columns, axis=1)

    def to_dict(self) -> dict[str, Any]:
        """What `cosim compare --json` prints. A figure that is absent, or a percentage of zero, is None."""
        (name, base), *others = self.summaries.items()
        pairs = {case: {k: (base.get(k), own.get(k)) for k in keys_of(self.summaries)} for case, own in others}
        draws = {c: [{k: v if is_known(v) else None for k, v in d.items()} for d in ds] for c, ds in self.draws.items()}
        return {
            "base": name,
            "cases": {c: {k: v if is_known(v) else None for k, v in s.items()} for c, s in self.summaries.items()},
            "differences": {
                case: {key: b - a if is_known(a) and is_known(b) else None for key, (a, b) in own.items()}
                for case, own in pairs.items()
            },
            "differences_percent": {c: {k: change_percent(*pair) for k, pair in p.items()} for c, p in pairs.items()},
            "broken_expectations": self.broken_expectations,
            **({"draws": draws} if draws else {}),
            **as_json(self.notes),
        }


@dataclass(frozen=True)
class ComparedCase:
    """A scenario that is still to be run, or a finished run."""

    name: str
    source: Scenario | Results
    broken: Sequence[str] = ()  # expectations that are known to be broken before it is run
    origins: Origins = field(default_factory=Origins)
    variant: str | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)  # of the variant


def compare(
    sources: Source | Results | Iterable[Source | Results],
    output: str | os.PathLike[str] | None = None,
    *,
    progress: bool = False,
    seeds: int | None = None,
) -> Comparison:
    """Set the summaries of several cases side by side.

    Parameters
    ----------
    sources : scenario, Results or path, or a list of these
        The cases, of which the first is the base. A scenario is run, and so is each of its `variants`. It is given as
        for `cosim.run`. A `Results` object or a result file is taken as it is.
    output : path, optional
        An HDF5 file for every case's run. Without it, nothing is written.
    progress : bool, default False
        Show a progress bar on a terminal.
    seeds : int, optional
        Also runs each case so many times, with the members of its groups drawn anew. One case is then enough.

    Returns
    -------
    Comparison
        `summaries` and `broken_expectations` by case, `notes`, and `table()`, which gives a DataFrame with the changes.

    Raises
    ------
    InputError
        If a case is not valid, or there is only one.
    SimulationError
        If a case cannot be run. The message names it.

    Examples
    --------
    >>> import cosim
    >>> site = {
    ...     "time": {"start": "2024-01-01", "duration": "2h"},
    ...     "series": {"demand": {"values": [30, 50], "repeat": True}},
    ...     "components": {
    ...         "grid": {"type": "grid", "price_per_kwh": 0.2},
    ...         "house": {"type": "load", "p_kw": "demand"},
    ...     },
    ...     "variants": {"dear": {"components.grid.price_per_kwh": 0.3}},
    ... }
    >>> table = cosim.compare(site).table()
    >>> table.loc["energy_cost", ["dear", "dear change"]].round(2).tolist()
    [24.0, 8.0]
    """
    given = [sources] if isinstance(sources, str | os.PathLike | Scenario | Mapping | Results) else list(sources)
    comparison = compare_cases(cases_of(given, {}, seeds), output, progress, seeds)
    log(comparison.notes)
    return comparison


def cases_of(
    sources: Sequence[Source | Results], settings: Mapping[str, Any], seeds: int | None = None
) -> list[ComparedCase]:
    """The cases in some sources, with unique names. `settings` change each scenario before its variants do."""
    named: dict[str, ComparedCase] = {}
    for source in sources:
        for case in _cases(source, settings, len(sources) > 1):
            names = (case.name, *(f"{case.name} ({number})" for number in range(2, len(named) + 2)))
            name = next(name for name in names if name not in named)
            named[name] = replace(case, name=name)
    if seeds is not None:
        check_seeds(seeds, [case.source for case in named.values()])
    elif len(named) < 2:
        remedy = "Name a second scenario or result, or add `variants`"
        raise InputError(InputIssue("There is nothing to compare with", remedy))
    return list(named.values())


def compare_cases(
    cases: Sequence[ComparedCase], output: str | os.PathLike[str] | None, progress: bool, seeds: int | None = None
) -> Comparison:
    """Runs the cases that are scenarios, one after another, and compares all. See `compare`."""
    output = None if output is None else output_path(output, "comparison")
    comparison, inputs = Comparison({}, {}, []), None
    notes: dict[str, list[Note]] = {}
    drains: dict[str, Drain] = {}
    prepared: dict[str, tuple[Scenario, Inputs]] = {}
    with (
        contextlib.nullcontext() if output is None else replacing_hdf5(Path(output)) as file,
        Progress(progress) as bar,
    ):
        bar.begin("Cases", len(cases))
        for number, case in enumerate(cases):
            results, broken = case.source, list(case.broken)
            if isinstance(results, Scenario):
                with _naming_in_errors(case):
                    simulation = InnerSimulation(results, record=[] if file is None else None, inputs=inputs)
                    simulation.check()
                    results, inputs = simulation.run(), simulation.inputs
                    broken += _broken(simulation.scenario.expect, results, may_lack_keys=case.variant is not None)
                    drains[case.name] = Drain.of(
                        expanded(simulation.scenario, inputs.network).components, results.summary
                    )
                    prepared |= {case.name: (simulation.scenario, inputs)} if seeds else {}
                results.notes = [note for note in results.notes if _concerns(note, case, simulation.scenario)]
            else:
                drains[case.name] = drain_of(results)
            if not number:
                provenance = {key: value for key, value in results.store.attributes().items() if key in _PROVENANCE}
            notes[case.name] = results.notes
            comparison.summaries[case.name] = comparable(results.summary)
            comparison.broken_expectations[case.name] = broken
            if file is not None:
                write_results(file.create_group(f"runs/{number}"), results)
                file[f"runs/{number}"].attrs["case"] = case.name
            bar.advance()
        if seeds:
            comparison.draws.update(run_draws(prepared, seeds, bar))
        _add_notes(comparison, cases, _with_savings(notes, drains))
        if file is not None:
            _complete(file, comparison, provenance)
    return replace(comparison, _write=partial(_write, comparison, provenance, output and output.absolute()))


def keys_of(summaries: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Every key that any summary has: those of the whole system first, then each device's."""
    keys = dict.fromkeys(key for summary in summaries.values() for key in summary)
    return sorted(keys, key=lambda key: key.rpartition(".")[0])


def _cases(source: Source | Results, settings: Mapping[str, Any], is_one_of_several: bool) -> list[ComparedCase]:
    if isinstance(source, Results):
        return [_finished(source.scenario.get("name", "results"), source)]
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in RESULT_SUFFIXES:
        if settings:
            raise InputError(InputIssue("A finished run cannot be changed", "Name its scenario, or leave out --set"))
        return _stored_cases(Path(source))
    scenario, origins = load_with_origins(source, settings, "--set")
    base = ComparedCase(scenario.name, scenario, origins=origins)
    prefix = f"{scenario.name}: " if is_one_of_several else ""
    scenario = scenario.model_copy(update={"variants": variants_of(scenario, lambda case: Inputs(case).network)})
    return [base, *(_varied(replace(base, name=prefix + v, variant=v), scenario, v) for v in scenario.variants)]


def _stored_cases(path: Path) -> list[ComparedCase]:
    with reading(path) as file:
        if file.attrs["kind"] != _KIND:
            return [_finished(path.stem, open_results(path))]
        broken = read_json(file, "result")["broken_expectations"]
        return [ComparedCase(name, open_results(path, run=name), broken.get(name, ())) for name in runs_in(file)]


def _finished(name: str, results: Results) -> ComparedCase:
    return ComparedCase(name, results, _broken(stored_rules(results), results, may_lack_keys=True))


def _varied(case: ComparedCase, base: Scenario, variant: str) -> ComparedCase:
    """The case of one variant. An expectation about a device that it removes is counted as broken, and is no error."""
    changes = base.variants[variant]
    with _naming_in_errors(case):
        varied = base.override(changes)
    removed = {*base.components, *base.controllers} - {*varied.components, *varied.controllers, "grid"}
    lacking = [rule for rule in varied.expect if any(name.partition(".")[0] in removed for name in rule.signals())]
    return replace(
        case,
        source=varied.model_copy(
            update={"variants": {}, "n_minus_1": False, "expect": [r for r in varied.expect if r not in lacking]}
        ),
        broken=[_no_figure(rule) for rule in lacking],
        changes=changes,
    )


def drain_of(results: Results) -> Drain:
    """How much emptier the batteries end than they start. It needs no scenario, so the results may be from a file."""
    devices = json.loads(results.store.attributes()["devices"])
    return Drain.of_stores(
        {name: own for name, own in devices.items() if own["role"] == roles.STORAGE}, results.summary
    )


def _with_savings(notes: Mapping[str, list[Note]], drains: Mapping[str, Drain]) -> dict[str, list[Note]]:
    """Adds a note where a saving between the base and another case comes from the first charge of a battery."""
    (base, *others), found = drains, dict(notes)
    for case in others:
        found[case] = with_saving(found[case], drains[case], drains[base], base)
        found[base] = with_saving(found[base], drains[base], drains[case], case)
    return found


def _concerns(note: Note, case: ComparedCase, scenario: Scenario) -> bool:
    """Whether a note on its inputs should be shown for a case.

    A variant may leave a series, a price or a controller unused on purpose, as when it removes a battery. So such a
    note is shown only if the variant itself sets that entry, or changes that controller's target without removing it.
    """
    if case.variant is None or not (note.code in _IDLE or note.place.startswith("series.")):
        return True
    entry = note.place.split(".")[:2]
    target = getattr(scenario.controllers.get(entry[-1]), "target", None) or []
    targets = [["components", name] for name in ([target] if isinstance(target, str) else target)]
    for path, value in case.changes.items():
        words, is_removal = path.split(".")[:2], value is None or (isinstance(value, int | float) and not value)
        if words == entry[: len(words)] or (words in targets and not is_removal):
            return True
    return False


def _is_used(place: str, comparison: Comparison) -> bool:
    """Whether the component at this place moves any energy in any case."""
    keys = [f"{place.removeprefix('components.')}.{key}" for key in ("charged_kwh", "discharged_kwh", "generation_kwh")]
    return any(summary.get(key, 0) > 0 for summary in comparison.summaries.values() for key in keys)


def _add_notes(comparison: Comparison, cases: Sequence[ComparedCase], notes: Mapping[str, list[Note]]) -> None:
    """Adds each note once, with the names of the cases that have it."""
    having: dict[Note, list[ComparedCase]] = {}
    for case in cases:
        for note in notes[case.name]:
            having.setdefault(note, []).append(case)
    for note, own in having.items():
        if note.code == "idle_device" and own[0] is cases[0] and _is_used(note.place, comparison):
            continue  # another case drives it, so it is idle on purpose
        names = listed(case.name for case in own)
        comparison.notes.append(note.about(names))
        if note.code not in BROKEN_LIMITS:
            comparison.warnings.append(f"In {names}: {own[0].origins.located([as_issue(note)])[0]}")
    for note in notes_on_likeness(comparison.summaries):
        comparison.notes.append(note)
        comparison.warnings.append(note)


def _broken(rules: Sequence[Expectation], results: Results, may_lack_keys: bool) -> list[str]:
    """Why each broken rule is broken. With `may_lack_keys`, a rule on an absent summary key is broken, and no error."""

    def lacks_a_key(rule: Expectation) -> bool:
        return rule.summary is not None and not results.summary.keys() >= {rule.summary, *rule.names()}

    lacking = [rule for rule in rules if may_lack_keys and lacks_a_key(rule)]
    verdicts = judge([rule for rule in rules if rule not in lacking], results)
    return [*(verdict.reason for verdict in verdicts if not verdict.holds), *map(_no_figure, lacking)]


def _no_figure(rule: Expectation) -> str:
    return f"{rule}: this case has no such figure"


def notes_on_likeness(summaries: Mapping[str, Mapping[str, float]]) -> Iterator[Note]:
    """Why the figures may not be alike in kind."""
    hours = {case: summary["hours"] for case, summary in summaries.items()}
    if len(set(hours.values())) > 1:
        text = f"The cases cover different lengths of time: {', '.join(f'{c} {h:g} h' for c, h in hours.items())}"
        yield Note("unlike_periods", text, "Give them the same `time`")
    for case, summary in summaries.items():
        if summary["failed_steps"]:
            text = f"The totals of {case} are not given, since they would leave out its failed steps"
            yield Note("totals_withheld", text, "Run that case alone to see them")


@contextlib.contextmanager
def _naming_in_errors(case: ComparedCase) -> Iterator[None]:
    """Gives an error that is raised within it the name of the case, or its file and line."""
    try:
        with under(f"variants.{case.variant}" if case.variant else ""):
            yield
    except InputError as error:
        raise case.origins.locate(error) from None
    except SimulationError as error:
        raise type(error)(f"In {case.name}: {error}") from error.__cause__


def _write(comparison: Comparison, provenance: Mapping[str, Any], output: Path | None, path: Path) -> Path:
    """Only its own file has the cases' signals. Without that, a report is made from the summaries."""
    if output and output.exists():
        return output
    with replacing_hdf5(path) as file:
        _complete(file, comparison, provenance)
    return path


def _complete(file: h5py.File, comparison: Comparison, provenance: Mapping[str, Any]) -> None:
    """Writes the root of the file. Its provenance is that of the base case, which may itself be from a file."""
    file.attrs.update(provenance, kind=_KIND, complete=1)
    summaries, keys = comparison.summaries, keys_of(comparison.summaries)
    columns = {key: [float(summary.get(key, "nan")) for summary in summaries.values()] for key in keys}
    write_table(file, "cases", "case", {"name": list(summaries), **columns}, {key: unit_of(key) for key in keys})
    write_json(file, "result", comparison.to_dict())
