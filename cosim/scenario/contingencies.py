"""The variants that `n_minus_1` makes: one for each line or transformer, which is out for the whole run."""

from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import Any

from cosim.errors import InputError, InputIssue, suggest, under
from cosim.network.model import Network
from cosim.scenario.schema import Scenario

Variants = dict[str, dict[str, Any]]
_KINDS = ("line", "trafo", "trafo3w")


def variants_of(scenario: Scenario, network_of: Callable[[Scenario], Network]) -> Variants:
    """The scenario's own variants, and the outages of it and of each variant that gives `n_minus_1` itself."""
    variants = dict(scenario.variants)
    for name, changes in {"": {}, **scenario.variants}.items():
        if changes.get("n_minus_1") if name else scenario.n_minus_1:
            with under(f"variants.{name}" if name else ""):
                case = scenario.override(changes)
                for element, outage in _outages(case, network_of(case)):
                    variants.setdefault(f"{name} without {element}".strip(), changes | outage)
    return variants


def _outages(scenario: Scenario, network: Network) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each element, with the overrides that take out one of its circuits."""
    branches, is_on = network.branches, dict(zip(network.settings.name.tolist(), network.settings.value, strict=True))
    names: dict[int, list[str]] = {}  # as events name it, and then by its own name
    for row, (kind, id_, name) in enumerate(zip(branches.kind, branches.id, branches.name, strict=True)):
        element = f"{kind}.{name if network.buses.by_name else id_}"
        if kind in _KINDS and is_on.get(f"{element}.in_service"):
            names[row] = [element, f"{kind}.{name}"]
    given, chosen = scenario.n_minus_1, set[int]()
    for pattern in given if isinstance(given, tuple) else [given if isinstance(given, str) else "*"]:
        pattern = pattern.lower() if network.buses.by_name else pattern
        if not (found := {row for row, own in names.items() if any(fnmatchcase(name, pattern) for name in own)}):
            remedy = suggest(pattern, [own[0] for own in names.values()]) if names else "Give a network that has some"
            problem = f"'{pattern}' names no line or transformer that is in service"
            raise InputError(InputIssue(problem, remedy, field="n_minus_1"))
        chosen |= found
    circuits = getattr(network, "circuits", None)
    for row in sorted(chosen):
        element = names[row][0]
        if circuits is not None and circuits[row] > 1:
            key = next((k for k in (f"{n}.parallel" for n in names[row]) if scenario.network.set.get(k)), None)
            yield element, {f"network.set.{key or f'{element}.parallel'}.value": int(circuits[row]) - 1}
        else:
            yield element, {f"events.{len(scenario.events)}": {"at": scenario.time.start, "outage": element}}
