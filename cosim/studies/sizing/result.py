"""The result of a sizing study, and the ranking of its candidates."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.notebook import Reportable
from cosim.notes import Note, as_json
from cosim.scenario.schema import Scenario
from cosim.studies.year_model import Outcome, Parameters

Objectives = Sequence[tuple[str, float]]  # each summary key, and the sign that makes less of it better
_RUNNERS_UP = 5


@dataclass(frozen=True)
class Candidate:
    """One design of a sizing study, and its figures from the model of the year.

    Attributes
    ----------
    parameters : mapping of str to value
        The varied values by their dotted paths. `Scenario.override` takes them as they are.
    summary : mapping of str to float
        The figures that the model gives.
    objective : float or None
        The value of the first objective. None if the summary lacks it.
    feasible : bool
        Whether it could be run, and meets the scenario's expectations.
    reason : str
        Why it is infeasible, or else empty.
    interval : tuple of float, or None
        The lower and upper bound of the objective, if the model gives them.
    full_year : Candidate or None
        The same design on the full year, if it was run again after a reduced model.
    appraisal : mapping of str to float or None
        NPV, IRR, paybacks and levelised cost against `baseline`. Only the best designs have them, and only if their
        saving is real.
    cash_flow : pandas.DataFrame or None
        What the appraisal comes from: the gain over `baseline` by year and item, in today's money.
    baseline : Candidate or None
        The design that `appraisal` compares it with.
    """

    parameters: Parameters
    outcome: Outcome
    objectives: Objectives
    full_year: "Candidate | None" = None
    baseline: "Candidate | None" = None
    appraisal: Mapping[str, float | None] = field(default_factory=dict)
    cash_flow_columns: Mapping[str, Sequence[float]] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        verdict = self.reason or f"{self.objectives[0][0]} {self.objective:,.6g}"
        return f"<Candidate {dict(self.parameters)}: {verdict}>"

    @property
    def cash_flow(self) -> pd.DataFrame | None:
        return pd.DataFrame(self.cash_flow_columns).set_index("year") if self.cash_flow_columns else None

    @property
    def summary(self) -> Mapping[str, float]:
        return self.outcome.summary

    @property
    def objective(self) -> float | None:
        return self.summary.get(self.objectives[0][0])

    @property
    def feasible(self) -> bool:
        return not self.reason

    @property
    def reason(self) -> str:
        absent = [key for key, _ in self.objectives if key not in self.summary]
        return self.outcome.reason or (f"its summary has no {absent[0]}" if absent else "")

    @property
    def scores(self) -> tuple[float, ...]:
        """Its objectives, signed so that less is better."""
        return tuple(sign * self.summary.get(key, sign * math.inf) for key, sign in self.objectives)

    @property
    def interval(self) -> tuple[float, float] | None:
        return self.outcome.intervals.get(self.objectives[0][0])

    def to_dict(self, *, detailed: bool = False) -> dict[str, Any]:
        """As in the JSON of the study. `detailed` adds the summary, the baseline and the tables."""
        optional = {
            "reason": self.reason,
            "objectives": len(self.objectives) > 1 and {key: self.summary.get(key) for key, _ in self.objectives},
            "interval": self.interval and list(self.interval),
            "baseline": detailed and self.baseline and self.baseline.to_dict(),
            "screened": self.outcome.screened,
            "full_year": self.full_year and self.full_year.to_dict(detailed=detailed),
            "summary": detailed and dict(self.summary),
            "cash_flow": detailed and _rows(self.cash_flow_columns),
            "simulated_years": detailed and list(self.outcome.tables.get("simulated", {}).get("year", ())),
            "variants": detailed and _rows(self.outcome.tables.get("variants", {})),
            "bill": detailed and _rows(self.outcome.tables.get("bill", {})),
        }
        always = {"parameters": dict(self.parameters), "objective": self.objective, "feasible": self.feasible}
        return always | dict(self.appraisal) | {key: value for key, value in optional.items() if value}


def _rows(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@dataclass(frozen=True)
class Sizing(Reportable):
    """The result of `cosim.size`.

    Attributes
    ----------
    best : Candidate or None
        The best feasible design, or None if there is none. After a reduced model, the full year chooses among the best.
    picked : Candidate or None
        The best by the model of the year alone.
    baseline : Candidate
        The design that the others are compared with. By default it has no storage.
    baseline_keeps : mapping of str to float
        The sizes of the plants, batteries and generators that the baseline has, by their paths.
    cash_flow : pandas.DataFrame or None
        That of `best`.
    baseline_wins : bool
        Whether the baseline is feasible and beats `best`, without shedding more load that has no price.
    binding_variant : str or None
        With `size.variants`: the variant that rules out the nearest better design, if any does.
    runners_up : list of Candidate
        Up to five next best designs.
    ties : list of Candidate
        The designs whose interval overlaps that of `best`.
    best_for_each : list of Candidate
        The best design for each value of `size.for_each`.
    front : list of Candidate
        With two objectives, the Pareto front.
    candidates : list of Candidate
        All designs, in the order in which the search asked for them.
    on_bounds : mapping of str to str
        "min" or "max" for each path at which `best` lies at an end of its range.
    complete : bool
        False if the time limit ended the search.
    objectives : list of (str, float)
        Each summary key, with 1 if it is minimised and -1 if it is maximised.
    model, search : str
        The names of the model of the year and of the search.
    notes : list of str
        What a reader must know to trust the answer. Each also has `code`, `text`, `remedy` and `place`.
    path : pathlib.Path or None
        The file that was written.
    scenario : Scenario or None
        The best design, ready for `cosim.run`. After a linear program, its controllers follow that program's dispatch.
    """

    objectives: Objectives
    model: str
    search: str
    candidates: Sequence[Candidate]
    baseline: Candidate
    baseline_wins: bool
    best: Candidate | None
    picked: Candidate | None
    runners_up: Sequence[Candidate]
    ties: Sequence[Candidate]
    best_for_each: Sequence[Candidate]
    on_bounds: Mapping[str, str]
    complete: bool
    notes: Sequence[Note] = ()
    path: Path | None = None
    scenario: Scenario | None = field(default=None, repr=False)
    baseline_keeps: Mapping[str, float] = field(default_factory=dict)
    binding_variant: str | None = None
    _write: Callable[[Path], object] | None = field(default=None, repr=False, compare=False)  # its file, for a report

    def __repr__(self) -> str:
        return f"<Sizing of {len(self.candidates)} candidates. Best: {self.best}>"

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each candidate, the best first: its parameters, objective, appraisal and summary."""
        rows = [
            {**c.parameters, "objective": c.objective, "feasible": c.feasible, "reason": c.reason, **c.appraisal}
            | {key: value for key, value in c.summary.items() if key not in c.parameters}
            for c in sorted(self.candidates, key=lambda c: (not c.feasible, c.outcome.screened, c.scores))
        ]
        return pd.DataFrame(rows).rename_axis("rank")

    @property
    def cash_flow(self) -> pd.DataFrame | None:
        return self.best.cash_flow if self.best else None

    @property
    def front(self) -> list[Candidate]:
        """With two objectives: the candidates that no other matches in one and beats in the other."""
        front: list[Candidate] = []
        for candidate in ranked(self.candidates) if len(self.objectives) == 2 else ():
            if not front or candidate.scores[1] < front[-1].scores[1]:
                front.append(candidate)
        return front

    def to_dict(self) -> dict[str, Any]:
        """What `cosim size --json` prints."""

        def listed(candidates: Iterable[Candidate]) -> list[dict[str, Any]]:
            return [candidate.to_dict() for candidate in candidates]

        return {
            "objectives": {key: "minimize" if sign > 0 else "maximize" for key, sign in self.objectives},
            "model": self.model,
            "search": self.search,
            "complete": self.complete,
            "best": self.best and self.best.to_dict(detailed=True),
            "baseline": self.baseline.to_dict(detailed=True),
            "baseline_keeps": dict(self.baseline_keeps),
            "baseline_wins": self.baseline_wins,
            "binding_variant": self.binding_variant,
            "picked": self.picked and self.picked.to_dict(),
            "on_bounds": dict(self.on_bounds),
            "runners_up": listed(self.runners_up),
            "best_for_each": [candidate.to_dict(detailed=True) for candidate in self.best_for_each],
            "ties": listed(self.ties),
            "front": listed(self.front),
            **as_json(self.notes),
            "candidates": listed(self.candidates),
        }


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The feasible ones that were evaluated in full, best first."""
    return sorted((c for c in candidates if c.feasible and not c.outcome.screened), key=lambda c: c.scores)


def standings(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Best first. Where some were run again on the full year, those alone, as the full year ranks them."""
    by_model = ranked(candidates)
    rerun = [(c.full_year, c) for c in by_model if c.full_year]
    if not rerun:
        return by_model
    return [c for full, c in sorted(rerun, key=lambda pair: pair[0].scores) if full.feasible]


def runners_up(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The next best designs after the best.

    A design with a size of 0 is left out if its run equals that of a better one, as 0 kWh does at any power and bus.
    """
    distinct: list[Candidate] = []
    for candidate in standings(candidates):
        if 0 not in candidate.parameters.values() or not any(_run_alike(candidate, better) for better in distinct):
            distinct.append(candidate)
        if len(distinct) > _RUNNERS_UP:
            break
    return distinct[1:]


def _run_alike(one: Candidate, other: Candidate) -> bool:
    """Whether the system's energies, powers, voltages and running cost are the same, if the model gives any."""
    keys = [key for key in one.summary if "." not in key and key.endswith(("_kwh", "_kw", "_pu", "operating_cost"))]
    pairs = ((one.summary[key], other.summary.get(key, math.nan)) for key in keys)
    return bool(keys) and all(math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-9) for a, b in pairs)


def ties(best: Candidate | None, candidates: Iterable[Candidate]) -> list[Candidate]:
    """The candidates that cannot be told apart from the best, because their intervals overlap."""
    if best is None or best.interval is None:
        return []
    low, high = best.interval
    others = (c for c in ranked(candidates) if c.parameters != best.parameters)
    return [c for c in others if c.interval and c.interval[0] <= high and low <= c.interval[1]]
