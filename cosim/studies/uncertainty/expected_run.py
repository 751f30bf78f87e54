"""The expected summary of an ordinary simulation over weighted profiles, as a model of the year."""

import numpy as np

from cosim.engine.inputs import Inputs
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.year_models import MonteCarlo, PointEstimate
from cosim.simulation import InnerSimulation
from cosim.studies.uncertainty import is_fitted, profiles_of, under
from cosim.studies.year_model import Outcome, YearModel

# Extremes and counts jump with their inputs, and three points to a variable say nothing reliable of them.
_SMOOTH_ENDINGS = ("_kwh", "_cost", "_benefit", "investment")
_NOT_SMOOTH = ("violation", "deferral", "demand_cost")


class ExpectedRun(YearModel):
    """The scenario is run once for each profile, which every day of that run then has."""

    def __init__(self, entry: PointEstimate | MonteCarlo, scenario: Scenario, inputs: Inputs) -> None:
        self._entry, self._inputs = entry, inputs
        # The series are the truth only if the distributions come from them. Otherwise they merely stand in.
        self.reduced = all(map(is_fitted, scenario.uncertainty.values()))
        self.steps = len(profiles_of(entry, scenario, inputs).weights) * inputs.timeline.steps

    def evaluate(self, scenario: Scenario) -> Outcome:
        inputs = self._inputs.serving(scenario)
        profiles = profiles_of(self._entry, scenario, inputs)
        scenario = scenario.model_copy(update={"expect": []})
        terminals = inputs.network.terminals
        table, counted = ("node.vm_pu", ~terminals.is_neutral) if terminals else ("bus.vm_pu", slice(None))
        record = [table] if scenario.network.source() else []
        summaries, voltages = [], np.zeros(())
        for index, weight in enumerate(profiles.weights):
            variant, its_inputs = under(profiles, index, scenario, inputs)
            results = InnerSimulation(variant, record=record, threads=1, inputs=its_inputs).run()
            if failed := results.summary["failed_steps"]:
                return Outcome(reason=f"{failed} steps could not be solved under profile {index}.")
            summaries.append(results.summary)
            voltages = voltages + (weight * results.values(table)[:, counted].astype(float) if record else np.nan)
        keys = [key for key in summaries[0] if all(key in summary for summary in summaries)]
        figures = {
            key: np.array([summary[key] for summary in summaries], dtype=float)
            for key in keys
            if profiles.sampled or key == "hours" or _is_smooth(key)
        }
        summary = {key: profiles.expectation(values) for key, values in figures.items()}
        errors = {key: profiles.sampling_error(values) for key, values in figures.items() if profiles.sampled}
        intervals = {key: (summary[key] - error, summary[key] + error) for key, error in errors.items()}
        if np.isfinite(voltages).any():
            summary |= {
                "expected_vm_min_pu": np.nanmin(voltages).item(),
                "expected_vm_max_pu": np.nanmax(voltages).item(),
            }
        return Outcome(summary, intervals=intervals)


def _is_smooth(key: str) -> bool:
    return key.endswith(_SMOOTH_ENDINGS) and not any(word in key for word in _NOT_SMOOTH)
