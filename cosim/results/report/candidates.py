"""The designs that a sizing study tried, as its file holds them."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import h5py

from cosim.results import wording
from cosim.results.study_file import read_table
from cosim.scenario.size import SizeSpec


@dataclass(frozen=True)
class Trial:
    parameters: Mapping[str, Any]
    values: Sequence[float]  # of each objective, by the study's model of the year
    score: float  # the first of them, signed so that less is better
    feasible: bool
    screened: bool  # set aside on an estimate

    @property
    def counts(self) -> bool:
        return self.feasible and not self.screened and math.isfinite(self.score)


@dataclass(frozen=True)
class Trials:
    spec: SizeSpec
    all: Sequence[Trial]  # in the order of the search

    @classmethod
    def read(cls, file: h5py.File) -> Self:
        spec = SizeSpec.model_validate(json.loads(file.attrs["scenario"])["size"])
        if "candidates" not in file:
            return cls(spec, [])
        table = read_table(file, "candidates")
        summary = read_table(file, "candidates/summary") if "candidates/summary" in file else {}
        columns = [
            summary[k].tolist() if k in summary else [math.nan] * len(table["point"]) for k, _ in spec.objectives
        ]
        rows = zip(table["point"], zip(*columns, strict=True), table["feasible"], table["screened"], strict=True)
        sign = spec.objectives[0][1]
        return cls(spec, [Trial(json.loads(p), v, sign * v[0], bool(ok), bool(aside)) for p, v, ok, aside in rows])

    @property
    def key(self) -> str:
        return self.spec.objectives[0][0]

    @property
    def paths(self) -> list[str]:
        """Those that take more than one value, but not by following another."""
        free = [path for path, values in self.spec.vary.items() if not hasattr(values, "follows")]
        return [path for path in free if len({json.dumps(trial.parameters.get(path)) for trial in self.all}) > 1]

    @property
    def caveat(self) -> str:
        """A chart of the best at each value is only as good as the search was there."""
        counts = (len({json.dumps(trial.parameters.get(path)) for trial in self.all}) for path in self.paths)
        is_whole = len(self.all) >= math.prod(counts)
        return "" if is_whole else " The search did not try every combination, so a value may look worse than it is."

    def is_amount(self, path: str) -> bool:
        return not path.endswith("bus") and all(type(t.parameters.get(path)) in (int, float) for t in self.all)

    def best_by(self, *paths: str) -> list[Trial]:
        """For each combination of these parameters' values, the best trial; one that counts if there is any."""
        best: dict[str, Trial] = {}
        for trial in ranked(self.all):
            best.setdefault(json.dumps([trial.parameters.get(path) for path in paths]), trial)
        return list(best.values())

    def described(self, trial: Trial) -> str:
        """For the pointer."""
        figures = zip(self.spec.objectives, trial.values, strict=True)
        lines = [f"{wording.words(key)} {wording.quantity(value, key)}" for (key, _), value in figures]
        state = "infeasible" if not trial.feasible else "screened out" if trial.screened else ""
        return "\n".join(filter(None, [wording.design(trial.parameters), *lines, state]))


def ranked(trials: Iterable[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda t: (not t.counts, not t.feasible, t.score if math.isfinite(t.score) else math.inf))
