"""`size.variants`: a design must meet the expectations in the scenario's variants too. Its costs are its own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, SimulationError, suggest, under
from cosim.formatting import listed, quantity
from cosim.notes import Note
from cosim.scenario.contingencies import Variants, variants_of
from cosim.scenario.schema import Scenario
from cosim.simulation import InnerSimulation
from cosim.studies.sizing.result import Candidate
from cosim.studies.sizing.space import in_words
from cosim.studies.year_model import Outcome

_LEAST_UNSERVED_SHARE = 1e-6


def required_variants(design: Scenario, inputs: Inputs) -> Variants:
    """Those that `size.variants` names. The outages are those of the design's own network."""
    if not (wanted := design.size and design.size.variants):
        return {}
    variants = variants_of(design, lambda case: inputs.serving(case).network)
    if wanted is True:
        return variants
    for name in set(wanted) - set(variants):
        raise InputError(InputIssue(f"there is no variant '{name}'", suggest(name, variants), field="size.variants"))
    return {
        name: changes
        for name, changes in variants.items()
        if name.startswith(tuple(f"{w} without " for w in wanted)) or name in wanted
    }


def check_variants(design: Scenario, inputs: Inputs) -> None:
    """Refuses variants that cannot be set up, which would else make every candidate infeasible."""
    if not (design.size and design.size.variants):
        return
    variants = required_variants(design, inputs)
    for applies, problem, remedy in (
        (not variants, "the scenario has no variants", "Add `variants` or `n_minus_1`"),
        (not design.expect, "nothing is expected of the variants", "Add a rule under `expect`"),
        (design.size.search == "linear_program", "a linear program knows no variants", "Choose another search"),
    ):
        if applies:
            raise InputError(InputIssue(problem, remedy, field="size.variants"))
    for name in (name for name in variants if name in design.variants):
        with under(f"variants.{name}"):
            InnerSimulation(design.override(variants[name]), record=[], threads=1, inputs=inputs)


def in_variants(
    design: Scenario, own: Outcome, variants: Variants, evaluate: Callable[[Scenario, Mapping[str, Any]], Outcome]
) -> Outcome:
    """A design's outcome, made infeasible if a variant is. `evaluate` gets each variant, and its overrides."""
    outcomes: dict[str, Outcome] = {}
    for name, changes in variants.items():
        try:
            with under(f"variants.{name}"):
                outcomes[name] = evaluate(design.override(changes), changes)
        except SimulationError as error:
            outcomes[name] = Outcome(reason=str(error))
    table: dict[str, list[Any]] = {
        "variant": list(outcomes),
        "reason": [one.reason for one in outcomes.values()],
        "violation": [0.0 if one.feasible else float(one.violation or 1.0) for one in outcomes.values()],
        "unserved_kwh": [one.summary.get("unserved_kwh", 0.0) for one in outcomes.values()],
    }
    own = replace(own, tables={**own.tables, "variants": table})
    if not (broken := _broken(own)):
        return own
    reason = f"In variant '{broken[0]}': {outcomes[broken[0]].reason}"
    reason += f" (and in {len(broken) - 1} more)" * (len(broken) > 1)
    # Any design that fails without a variant is farther from feasible than this one.
    return replace(own, reason=reason, violation=sum(table["violation"]) / (1 + sum(table["violation"])) * 1e-6)


def _broken(outcome: Outcome) -> list[str]:
    """The variants in which a design fails, the worst first."""
    table = outcome.tables.get("variants", {"variant": [], "violation": []})
    misses = dict(zip(table["variant"], table["violation"], strict=True))
    return sorted(filter(misses.get, misses), key=lambda name: -misses[name])


def binding(best: Candidate, rivals: Sequence[Candidate]) -> tuple[str, Candidate] | None:
    """Of the better designs that only variants rule out, the nearest to the best, and its worst variant."""
    for rival in sorted((one for one in rivals if one.scores < best.scores), key=lambda one: one.scores, reverse=True):
        if broken := _broken((final := rival.full_year or rival).outcome):
            return broken[0], final
    return None


def notes_on_variants(scenario: Scenario, best: Candidate, bound: tuple[str, Candidate] | None) -> Iterator[Note]:
    best = best.full_year or best
    if not (table := best.outcome.tables.get("variants")):
        if scenario.n_minus_1:
            text = "The designs were not tried with these outages"
            yield Note("idle_input", text, "Set size.variants to true", "n_minus_1")
        return
    if bound:
        text = f"Variant '{bound[0]}' binds. It rules out {in_words(bound[1].parameters)}. {bound[1].reason}"
        yield Note("binding_variant", text, "To see what it costs, size again without it")
    watched = (rule.summary or rule.signal or "" for rule in scenario.expect)
    if not any(key.rpartition(".")[2].startswith("unserved_") for key in watched):
        least = best.summary.get("unserved_kwh", 0.0) + _LEAST_UNSERVED_SHARE * best.summary.get("demand_kwh", 0.0)
        if shed := {
            name: kwh for name, kwh in zip(table["variant"], table["unserved_kwh"], strict=True) if kwh > least
        }:
            text = (
                f"The best meets the expectations with up to {quantity(max(shed.values()), 'unserved_kwh')} of demand "
                f"not served, in {listed(repr(name) for name in shed)}"
            )
            yield Note("variant_sheds_load", text, "To forbid that, expect {summary: unserved_kwh, at_most: 0}")
