"""What-if: the summaries of several runs side by side."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import h5py
import pandas as pd

from cosim.engine.fields import unit_of
from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError, SimulationError, suggest
from cosim.results.atomic import replacing_hdf5
from cosim.results.expectations import judge
from cosim.results.results import Results
from cosim.results.run_file import open_results, write_results
from cosim.results.study_file import read_json, reading, write_json, write_table
from cosim.scenario.loading import load_with_origins
from cosim.scenario.origins import Origins
from cosim.scenario.schema import Scenario
from cosim.simulation import Simulation, Source

KIND = "compare"
_RESULT_SUFFIXES = (".h5", ".hdf5")
_PROVENANCE = ("format", "format_version", "scenario", "versions", "input_hashes")


@dataclass(frozen=True)
class Comparison:
    """The first case is the one that the others are measured against."""

    summaries: dict[str, dict[str, float]]
    broken: dict[str, list[str]] = field(default_factory=dict)  # the expectations that each case breaks

    @property
    def base(self) -> str:
        return next(iter(self.summaries))

    @property
    def keys(self) -> list[str]:
        """Of any case: the whole system's first, then each device's."""
        keys = dict.fromkeys(key for summary in self.summaries.values() for key in summary)
        return sorted(keys, key=lambda key: key.rpartition(".")[0])

    def change(self, case: str, key: str) -> tuple[float | None, float | None]:
        """From the base, as a difference and in percent. None where a figure is absent, or the base's is 0."""
        before, after = self.summaries[self.base].get(key), self.summaries[case].get(key)
        if before is None or after is None:
            return None, None
        return after - before, 100 * (after - before) / abs(before) if abs(before) > 1e-6 else None

    def table(self) -> pd.DataFrame:
        """A row for each key; for each case its value, and after the base its change."""
        columns: dict[str, list[float | None]] = {}
        for case, summary in self.summaries.items():
            columns[case] = [summary.get(key) for key in self.keys]
            if case != self.base:
                changes = [self.change(case, key) for key in self.keys]
                columns[f"{case} change"] = [difference for difference, _ in changes]
                columns[f"{case} change %"] = [percent for _, percent in changes]
        return pd.DataFrame(columns, pd.Index(self.keys, name="key"), dtype=float)

    def only(self, patterns: Iterable[str]) -> "Comparison":
        """With just the keys that match names such as `loss_kwh` or `bess.*`."""
        kept = []
        for pattern in patterns:
            if not (found := [key for key in self.keys if fnmatchcase(key, pattern)]):
                raise InputError(Fault(f"No summary has a key '{pattern}'", suggest(pattern, self.keys)))
            kept += found
        return replace(self, summaries={c: {k: s[k] for k in kept if k in s} for c, s in self.summaries.items()})

    def warnings(self) -> list[str]:
        """Why the figures may not be alike in kind."""
        hours = {case: summary["hours"] for case, summary in self.summaries.items() if "hours" in summary}
        spans = ", ".join(f"{case} {length:g} h" for case, length in hours.items())
        found = [f"The cases cover different lengths of time: {spans}."] if len(set(hours.values())) > 1 else []
        return found + [
            f"{case} has {summary['failed_steps']:g} failed steps, which its totals leave out."
            for case, summary in self.summaries.items()
            if summary.get("failed_steps")
        ]

    def to_dict(self) -> dict[str, Any]:
        others = [case for case in self.summaries if case != self.base]
        return {
            "base": self.base,
            "cases": self.summaries,
            "differences": {case: {key: self.change(case, key)[0] for key in self.keys} for case in others},
            "differences_percent": {case: {key: self.change(case, key)[1] for key in self.keys} for case in others},
            "broken_expectations": self.broken,
        }


@dataclass(frozen=True)
class _Case:
    name: str
    source: Scenario | Results
    origins: Origins = field(default_factory=Origins)
    variant: str | None = None


def compare(
    sources: Iterable[Source | Results],
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Run each scenario and its `variants`, or read each result, and set their summaries side by side.

    `overrides` apply to every scenario, under its variants. `output` keeps every case's run in one HDF5 file.
    `progress` is told the name of each case as it begins.
    """
    given = [sources] if isinstance(sources, str | os.PathLike | Scenario | Mapping | Results) else list(sources)
    cases = _named_apart([case for source in given for case in _cases(source, overrides, len(given) > 1)])
    if len(cases) < 2:
        raise InputError(
            Fault("There is nothing to compare with", "Name a second scenario or result, or add `variants`")
        )
    comparison, inputs = Comparison({}), None
    with contextlib.nullcontext() if output is None else replacing_hdf5(Path(output)) as file:
        for number, case in enumerate(cases):
            if progress:
                progress(case.name)
            if isinstance(results := case.source, Scenario):
                results, inputs, broken = _run(case, results, inputs, keeps_signals=file is not None)
                comparison.broken[case.name] = broken
            comparison.summaries[case.name] = dict(results.summary)
            if file is not None:
                write_results(file.create_group(f"runs/{number}"), results)
                file[f"runs/{number}"].attrs["case"] = case.name
        if file is not None:
            _complete(file, comparison)
    return comparison


def open_cases(path: str | os.PathLike[str]) -> dict[str, Results]:
    """The runs in a comparison's file, by case."""
    with reading(path, KIND) as file:
        names = list(read_json(file, "result")["cases"])
    return {name: open_results(path, f"/runs/{number}") for number, name in enumerate(names)}


def _cases(source: Source | Results, overrides: Mapping[str, Any] | None, is_one_of_several: bool) -> list[_Case]:
    is_file = isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _RESULT_SUFFIXES
    if overrides and (is_file or isinstance(source, Results)):
        raise InputError(Fault("A finished run cannot be changed", "Name its scenario, or leave out the changes"))
    if isinstance(source, Results):
        return [_Case(str(source.scenario.get("name", "results")), source)]
    if is_file and isinstance(source, str | os.PathLike):
        with reading(source) as file:
            kind = file.attrs.get("kind")
        runs = open_cases(source) if kind == KIND else {Path(source).stem: open_results(source)}
        return [_Case(name, results) for name, results in runs.items()]
    scenario, origins = load_with_origins(source, overrides, "--set")
    cases = [_Case(scenario.name, scenario, origins)]
    for variant, changes in scenario.variants.items():
        case = _Case(f"{scenario.name}: {variant}" if is_one_of_several else variant, scenario, origins, variant)
        with _blaming(case):
            changed = scenario.override(changes).model_copy(update={"variants": {}})
        cases.append(replace(case, source=changed))
    return cases


def _named_apart(cases: list[_Case]) -> list[_Case]:
    named: dict[str, _Case] = {}
    for case in cases:
        names = (case.name, *(f"{case.name} ({number})" for number in range(2, len(cases) + 2)))
        name = next(name for name in names if name not in named)
        named[name] = replace(case, name=name)
    return list(named.values())


def _run(
    case: _Case, scenario: Scenario, inputs: Inputs | None, keeps_signals: bool
) -> tuple[Results, Inputs, list[str]]:
    with _blaming(case):
        rules = scenario.expect
        # A variant may remove what an expectation is about. That breaks the expectation, not the comparison.
        absent = [rule for rule in rules if case.variant and _names_absent_device(rule.signals(), scenario)]
        scenario = scenario.model_copy(update={"expect": [rule for rule in rules if rule not in absent]})
        simulation = Simulation(scenario, record=None if keeps_signals else [], inputs=inputs)
        results = simulation.run()
        absent += [r for r in scenario.expect if case.variant and r.summary and r.summary not in results.summary]
        verdicts = judge([rule for rule in rules if rule not in absent], results)
    broken = [verdict.reason for verdict in verdicts if not verdict.holds]
    return results, simulation.inputs, broken + [f"{rule}: this case has no such figure" for rule in absent]


def _names_absent_device(signals: list[str], scenario: Scenario) -> bool:
    present = {"grid", "network", "bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ext_grid", "gen"}
    return any(
        name.partition(".")[0] not in {*present, *scenario.components, *scenario.controllers} for name in signals
    )


@contextlib.contextmanager
def _blaming(case: _Case) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise case.origins.locate(error.within(f"variants.{case.variant}") if case.variant else error) from None
    except SimulationError as error:
        raise type(error)(f"In {case.name}: {error}") from error.__cause__


def _complete(file: h5py.File, comparison: Comparison) -> None:
    """The root's provenance is the base case's, which may itself have come from a file."""
    file.attrs.update({key: file["runs/0"].attrs[key] for key in _PROVENANCE}, kind=KIND, complete=1)
    summaries, keys = comparison.summaries, comparison.keys
    columns = {key: [float(summary.get(key, "nan")) for summary in summaries.values()] for key in keys}
    write_table(file, "cases", "case", {"name": list(summaries), **columns}, {key: unit_of(key) for key in keys})
    write_json(file, "result", comparison.to_dict())
