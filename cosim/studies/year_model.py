"""A model of the year turns a scenario into a summary. The full chronological run is one; reduced years are others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast, runtime_checkable

from cosim.errors import Fault, InputError, suggest
from cosim.notes import Note
from cosim.scenario.reduce import CombinedDays, GivenDays, Markov, TypicalDays
from cosim.scenario.size import FULL_YEAR

if TYPE_CHECKING:
    from cosim.engine.inputs import Inputs
    from cosim.scenario.schema import Scenario

Parameters = Mapping[str, Any]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Outcome:
    """What a model says of one scenario. A figure that it cannot give is left out of the summary."""

    summary: Mapping[str, float] = field(default_factory=dict)
    reason: str = ""  # why it is infeasible; empty if it is feasible
    violation: float = 0.0  # how far from feasible, on any scale: it leads a search towards the feasible
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # bounds on summary keys
    screened: bool = False  # only estimated, well enough to rule it out: never the best
    memo: Any = None  # JSON that the model wants back when a study resumes

    @property
    def feasible(self) -> bool:
        return not self.reason


class YearModel(ABC):
    """Built once from the base scenario, then copied to each worker, where it may keep state between calls."""

    # Whether the best candidates are run again on the full year.
    reduced: bool = True
    notes: Sequence[str] = ()

    @abstractmethod
    def evaluate(self, scenario: "Scenario") -> Outcome:
        """The outcome of a variant of the base scenario. It must not depend on earlier calls."""


class Trials(Protocol):
    """What a sizing study lends to a model that searches by itself. Whatever is recorded survives an interruption."""

    @property
    def scenario(self) -> "Scenario":
        """The base scenario, with its `size` section."""

    @property
    def baseline(self) -> Parameters:
        """The overrides of the case without storage, which is evaluated before the search."""

    @property
    def out_of_time(self) -> bool: ...

    def grid(self) -> list[Parameters]:
        """Every point of the space. A range without a step is an InputError."""

    def known(self, parameters: Parameters) -> Outcome | None:
        """What is recorded of a point, perhaps by an earlier, interrupted study."""

    def evaluate(self, points: Sequence[Parameters]) -> list[Outcome | None]:
        """Runs `YearModel.evaluate` on the workers for each point that is unknown or only screened, and records it.

        None stands for a point that the time limit cut off.
        """

    def record(self, parameters: Parameters, outcome: Outcome) -> None:
        """Adds a candidate, or replaces its outcome."""

    def map(
        self, function: Callable[[Any, _Item], _Result], items: Iterable[_Item], label: str
    ) -> Iterator[tuple[int, _Result]]:
        """Yields (index, function(model, item)) as the workers finish, with progress. Ends early when out of time."""


@runtime_checkable
class SearchingModel(Protocol):
    """A model that finds its best design better than a blind search would. It is asked under `search: auto`."""

    def search(self, trials: Trials) -> None: ...


def notes_on_model(model: YearModel) -> list[Note]:
    """A plain sentence among a model's notes says what the model leaves out, and what to do."""
    return [note if isinstance(note, Note) else Note("model_limit", note) for note in model.notes]


def build_model(name: str, scenario: "Scenario", inputs: "Inputs") -> YearModel:
    """The full year, or the model that an entry of the scenario's `reduce` section describes."""
    # Each of these modules imports this one.
    if name == FULL_YEAR:
        from cosim.studies.full_year import FullYear

        return FullYear(inputs)
    if name not in scenario.reduce:
        remedy = suggest(name, [FULL_YEAR, *scenario.reduce])
        raise InputError(Fault(f"there is no model '{name}' under reduce", remedy, field="size.model"))
    entry = scenario.reduce[name]
    if isinstance(entry, TypicalDays | CombinedDays | GivenDays | Markov):
        from cosim.studies.reduction.models import reduced_model

        return reduced_model(entry, scenario, inputs, f"reduce.{name}")
    from cosim.studies.uncertainty.models import METHODS

    build = cast(Callable[..., YearModel], METHODS[entry.method])
    return build(entry, scenario, inputs)
