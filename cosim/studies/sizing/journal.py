"""Every outcome of a sizing study, kept in HDF5 so that an interrupted study can resume.

An HDF5 file does not survive a kill during a write, so the file is never changed in place: a new one is renamed over
it. That happens after each candidate, unless candidates come so fast that saving would slow them.
"""

import functools
import json
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py

from cosim.cache import digest
from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue
from cosim.formatting import unit_of
from cosim.results import study_file
from cosim.results.layout import provenance
from cosim.results.study_file import write_feeder
from cosim.scenario.schema import Scenario
from cosim.studies.sizing.result import Candidate, Objectives, Sizing
from cosim.studies.sizing.space import key_of
from cosim.studies.year_model import Outcome, Parameters

_SAVING_SHARE = 0.02  # of the study's time, at most
_KIND = "size"
_FREE_TO_CHANGE = ("time_limit", "evaluations", "rerun", "show")


class OutcomeTable:
    """The outcomes of one model of the year, by point."""

    def __init__(self, objectives: Objectives) -> None:
        self._objectives = objectives
        self.outcomes: dict[str, Outcome] = {}

    def candidate(self, parameters: Parameters) -> Candidate | None:
        outcome = self.outcomes.get(key_of(parameters))
        return None if outcome is None else Candidate(parameters, outcome, self._objectives)

    def candidates(self, points: Mapping[str, Parameters]) -> list[Candidate]:
        known = (key for key in points if key in self.outcomes)
        return [Candidate(points[key], self.outcomes[key], self._objectives) for key in known]


class Journal:
    """The points of a study by key, in the order in which they were asked for, and their outcomes."""

    def __init__(
        self, scenario: Scenario, inputs: Inputs, objectives: Objectives, plug_ins: Iterable[type], output: Path | None
    ) -> None:
        self.model, self.full_year = OutcomeTable(objectives), OutcomeTable(objectives)
        self.baselines: dict[str, Parameters] = {}
        self.reruns: dict[str, Parameters] = {}  # the designs that are run again on the full year
        self.asked: dict[str, Parameters] = {}  # the candidates that the search has asked for
        self._resumed: dict[str, Parameters] = {}  # those of the study that was interrupted
        self._scenario, self._inputs, self._output = scenario, inputs, output
        self._varied_plug_ins = list(plug_ins)
        self._save_after = 0.0

    def candidates(self) -> list[Candidate]:
        return self.model.candidates(self.asked | self._resumed)

    def resume(self) -> None:
        """Takes over the outcomes of an unfinished study or, failing that, of a finished one."""
        if self._output is None:
            raise InputError(InputIssue("a study without a result file has nothing to resume", "Give an output"))
        path = next((path for path in (unfinished_path(self._output), self._output) if path.exists()), None)
        if path is None:
            return
        with study_file.reading(path, _KIND) as file:
            if file.attrs["fingerprint"] != self._fingerprint:
                problem = "the scenario, its input files or cosim have changed since this study was saved"
                raise InputError(InputIssue(problem, "Start it again, without --resume", file=str(path)))
            for name, table, points in self._tables():
                outcomes = _read_outcomes(file, name)
                table.outcomes |= outcomes
                points |= {key: json.loads(key) for key in outcomes}

    def save_if_due(self) -> None:
        if self.asked and time.monotonic() >= self._save_after:
            self.save()

    def save(self, result: Sizing | None = None) -> Path | None:
        """Writes the file, and returns its path. That is `unfinished_path` until the result is complete."""
        if self._output is None:
            return None
        started, complete = time.monotonic(), result is not None and result.complete
        path = self._output if complete else unfinished_path(self._output)
        self.write(path, result)
        if complete:
            unfinished_path(self._output).unlink(missing_ok=True)
        self._save_after = started + (time.monotonic() - started) / _SAVING_SHARE
        return path

    def write(self, path: Path, result: Sizing | None) -> None:
        with study_file.writing(path, _KIND, self._scenario, self._inputs, bool(result and result.complete)) as file:
            file.attrs["fingerprint"] = self._fingerprint
            for name, table, points in self._tables():
                rows = self.candidates() if points is self._resumed else table.candidates(points)
                _write_candidates(file, name, rows)
            if result is not None:
                study_file.write_json(file, "result", result.to_dict())
                if result.best and result.best.cash_flow_columns:
                    study_file.write_table(file, "cash_flow", "year", result.best.cash_flow_columns)
                write_feeder(file, self._inputs.network)

    def _tables(self) -> list[tuple[str, OutcomeTable, dict[str, Parameters]]]:
        return [
            ("candidates", self.model, self._resumed),
            ("baselines", self.model, self.baselines),
            ("full_year", self.full_year, self.reruns),
        ]

    @functools.cached_property
    def _fingerprint(self) -> str:
        """A hash of all that the outcomes depend on. It leaves out the keys that a resumed study may change."""
        made_from = provenance(self._scenario, self._inputs)
        plain = json.loads(made_from.pop("scenario"))
        plain["size"] = {key: v for key, v in plain["size"].items() if key not in _FREE_TO_CHANGE}
        devices = self._scenario.components | self._scenario.controllers
        classes = (*map(type, devices.values()), *self._varied_plug_ins)
        plug_ins = sorted(cls.__module__ for cls in classes)  # a user's module is named by its content
        return digest(made_from, json.dumps(plain, sort_keys=True), plug_ins)


def unfinished_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}.partial{output.suffix}")


def _write_candidates(file: h5py.File, name: str, rows: Sequence[Candidate]) -> None:
    if not rows:
        return
    outcomes = [row.outcome for row in rows]
    columns: dict[str, Any] = {
        "point": [key_of(row.parameters) for row in rows],
        "objective": [math.nan if row.objective is None else float(row.objective) for row in rows],
        "feasible": [row.feasible for row in rows],
        "reason": [outcome.reason for outcome in outcomes],
        "violation": [float(outcome.violation) for outcome in outcomes],
        "screened": [outcome.screened for outcome in outcomes],
        "memo": ["" if outcome.memo is None else json.dumps(outcome.memo) for outcome in outcomes],
        "tables": [json.dumps(outcome.tables) for outcome in outcomes],
    }
    study_file.write_table(file, name, "candidate", columns)
    parts: dict[str, Iterable[Mapping[str, Any]]] = {
        "parameters": (row.parameters for row in rows),
        "summary": (outcome.summary for outcome in outcomes),
        "low": ({key: low for key, (low, _) in outcome.intervals.items()} for outcome in outcomes),
        "high": ({key: high for key, (_, high) in outcome.intervals.items()} for outcome in outcomes),
    }
    for part, records in parts.items():
        if table := _columns(list(records)):
            study_file.write_table(file, f"{name}/{part}", "candidate", table, {key: unit_of(key) for key in table})


def _columns(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Numbers with NaN for what is absent; anything else as text."""
    columns: dict[str, Any] = {}
    for key in dict.fromkeys(key for record in records for key in record):
        values = [record.get(key, math.nan) for record in records]
        numeric = {type(value) for value in values} <= {int, float, bool}
        columns[key] = values if numeric else [v if isinstance(v, str) else json.dumps(v, default=str) for v in values]
    return columns


def _read_outcomes(file: h5py.File, name: str) -> dict[str, Outcome]:
    if name not in file:
        return {}
    table = {key: column.tolist() for key, column in study_file.read_table(file, name).items()}
    summaries, lows, highs = (
        _records(file, f"{name}/{part}", len(table["point"])) for part in ("summary", "low", "high")
    )
    return {
        point: Outcome(
            summaries[row],
            table["reason"][row],
            table["violation"][row],
            {key: (low, highs[row][key]) for key, low in lows[row].items()},
            bool(table["screened"][row]),
            json.loads(table["memo"][row] or "null"),
            json.loads(table["tables"][row]),
        )
        for row, point in enumerate(table["point"])
    }


def _records(file: h5py.File, name: str, count: int) -> list[dict[str, float]]:
    table = study_file.read_table(file, name) if name in file else {}
    columns = {key: column.tolist() for key, column in table.items()}
    return [{key: v[row] for key, v in columns.items() if not math.isnan(v[row])} for row in range(count)]
