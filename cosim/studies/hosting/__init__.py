"""Hosting capacity: the largest plant or load that each bus can take.

plant.py    moves and resizes the component
limits.py   the limits, element by element, and how near a run comes to each
search.py   chooses the sizes to try at one bus
trials.py   runs the base case and those sizes
result.py   the result and its file
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from cosim.engine.inputs import Inputs
from cosim.errors import InputError, InputIssue, InputIssues
from cosim.formatting import listed, quantity
from cosim.network.model import bus_position
from cosim.notes import Note, findings, log, merged
from cosim.progress import Progress
from cosim.results.files import output_path
from cosim.scenario.loading import Source, load
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.hosting import HostingSpec
from cosim.series.record import duration_label
from cosim.studies.hosting.limits import CONTROL_LOOP, POWER_FLOW
from cosim.studies.hosting.plant import Bus, HostedPlant, check_place, with_hosted
from cosim.studies.hosting.result import NOT_CONNECTED, BusCapacity, HostingCapacity, write_hosting
from cosim.studies.hosting.trials import HostingTrials, every_bus
from cosim.studies.pool import Pool
from cosim.timeline import DAY_S

_ROUNDING_KWH = 1e-3


def hosting(
    scenario: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> HostingCapacity:
    """Find each bus's largest PV plant, wind turbine or load that keeps all limits through the whole run.

    The component that the scenario's `hosting` section names is moved to each bus in turn, with its controllers. At
    the answer no limit is broken that held without it, and at 2% more one is.

    Parameters
    ----------
    scenario : str, path, mapping or Scenario
        As for `cosim.run`, with a `hosting` section.
    output : str or path, optional
        The HDF5 file to write, or a folder for NAME.h5. Without it, nothing is written.
    workers : int, optional
        How many local processes. By default one for each core, if the study is long enough to repay starting them.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are then used. The answer is the same.
    progress : bool, default False
        Show a progress bar on a terminal.

    Returns
    -------
    HostingCapacity
        `buses`, each with its `capacity_kw` and the `limit`, `element` and `time` that bind; `notes`; and
        `to_dataframe()`.

    Raises
    ------
    InputError
        If the scenario is wrong, or the component cannot stand at a bus that the section names.
    SimulationError
        If the scenario cannot be run even without the component.

    Examples
    --------
    >>> import cosim
    >>> feeder = {
    ...     "time": {"start": "2023-06-01", "duration": "1h"},
    ...     "network": {"case": "case33bw"},
    ...     "components": {"plant": {"type": "pv", "rated_kw": 100, "profile": 1}},
    ...     "hosting": {"component": "plant", "buses": [17]},
    ... }
    >>> (end,) = cosim.hosting(feeder).buses
    >>> round(end.capacity_kw, -1), end.limit, end.element
    (3050.0, 'vm_max_pu', 'bus.17')
    """
    scenario = load(scenario)
    if not (spec := scenario.hosting):
        remedy = "Add one, such as hosting: {component: NAME}, with the name of a PV plant or a load"
        raise InputError(InputIssue("The scenario has no `hosting` section", remedy))
    _refuse_no_network(scenario)
    path = None if output is None else output_path(output, scenario.name)
    inputs = Inputs(scenario)
    trials = HostingTrials(scenario, spec, inputs)
    buses = checked_buses(scenario, inputs, spec)
    trials.threads = workers and 1
    found = {}
    with Pool(trials, workers, scheduler) as pool, Progress(progress) as bar:
        bar.begin("Buses", len(buses))
        for index, answer in pool.map(HostingTrials.capacity_at, buses):
            found[index] = answer
            bar.advance()
    answers = [found[index] for index in range(len(buses))]
    capacities = [capacity for capacity, _ in answers]
    refused = [capacity for capacity in capacities if capacity.limit == NOT_CONNECTED]
    if refused and (spec.buses or len(refused) == len(buses)):
        problem = f"{spec.component} cannot stand at bus {refused[0].bus}. {refused[0].reason}"
        raise InputError(InputIssue(problem, "Choose other buses", field="hosting.buses"))
    # Of each kind of note that the capacities add, one example is enough.
    added = {note.code: note.about(f"the run at bus {at.bus}") for at, own in reversed(answers) for note in own}
    notes = merged(findings(trials.notes), _notes(scenario, trials, capacities), findings(added.values()))
    result = HostingCapacity(spec.component, capacities, trials.already_broken, notes, path)
    write = partial(write_hosting, result, scenario=scenario, inputs=inputs)
    log(notes)
    if path:
        write(path)
    return replace(result, _write=write)


def _refuse_no_network(scenario: Scenario) -> None:
    if not scenario.network.source():
        raise InputError(InputIssue("Hosting capacity needs a network", "Add a `network` section", field="hosting"))


def checked_buses(scenario: Scenario, inputs: Inputs, spec: HostingSpec) -> list[Bus]:
    """Checks the `hosting` section without a run. Returns its buses, each once and as the results call it."""
    _refuse_no_network(scenario)
    quiet, name = with_hosted(scenario, spec.component)
    HostedPlant(quiet, name, inputs)
    if not spec.buses:
        return every_bus(inputs)
    network, positions = inputs.network, []
    with InputIssues() as issues:
        for number, bus in enumerate(spec.buses):
            try:
                check_place(name, quiet.components[name], bus, inputs)
                positions.append(bus_position(network, bus))
            except InputError as error:
                with issues.at(f"hosting.buses.{number}"):
                    raise InputError(*(replace(fault, field="") for fault in error.faults)) from None
    labels = network.buses.name if network.buses.by_name else network.buses.id
    return list(labels[list(dict.fromkeys(positions))].tolist())


def _notes(scenario: Scenario, trials: HostingTrials, capacities: list[BusCapacity]) -> Iterator[Note]:
    name, timeline = trials.spec.component, trials.inputs.timeline

    def at(chosen: Sequence[BusCapacity]) -> str:
        return f"bus{'es' * (len(chosen) > 1)} {listed(str(one.bus) for one in chosen)}"

    if trials.plant.name != name:
        text = f"The members of {name} stay as they are. Each capacity is that of one more, under the same controllers"
        yield Note("hosting_group", text, f"To start from none, set the share of {name} to 0", "hosting.component")
    elif (own_bus := scenario.components[name].bus) is not None:
        text = f"{name} was taken from bus {own_bus}, so each capacity is in its place, and not on top of it"
        yield Note("hosting_moved", text, "To keep it there, name a second component under hosting")
    if trials.already_broken:
        yield _already_broken(trials)
    if marginal := [one for one in capacities if (one.limit, one.element) in trials.already_broken]:
        text = (
            f"The capacity of {at(marginal)} is set by a limit that is broken in other steps even without {name}. "
            "Where a step lies just within that limit, a very small effect breaks it"
        )
        remedy = "To see what these buses take once it is mended, set hosting.exempt: elements"
        yield Note("hosting_already_broken", text, remedy)
    if worse := [one for one in capacities if one.worsens]:
        text = f"At the capacity of {at(worse)}, a limit that was broken already is broken by more"
        yield Note("hosting_worsens", text, "If that is not allowed, the capacity there is lower, and may be 0")
    if refused := [one for one in capacities if one.limit == NOT_CONNECTED]:
        yield Note("hosting_not_connected", f"{name} cannot stand at {at(refused)}. {refused[0].reason}")
    if free := [one for one in capacities if math.isinf(one.capacity_kw)]:
        text = f"No size breaks a limit at {at(free)}, where the grid holds the voltage or a controller the power"
        yield Note("hosting_unbounded", text, "Give the grid an import or export limit, or set hosting.max_kw")
    if curtailed := [one for one in capacities if one.curtailed_kwh > _ROUNDING_KWH]:
        most = max(curtailed, key=lambda one: one.curtailed_kwh)
        amount = quantity(most.curtailed_kwh, "curtailed_kwh")
        text = f"The capacity of {at(curtailed)} relies on curtailment, of up to {amount} at bus {most.bus}"
        yield Note("hosting_curtailed", text, "Weigh each bus's curtailed_kwh against its capacity")
    if failing := [one for one in capacities if one.limit in (POWER_FLOW, CONTROL_LOOP)]:
        text = f"At {at(failing)}, 2% more has no solution. That is no safe size to operate at"
        yield Note("hosting_unsolved", text, "Check the network's ratings and voltage limits, and the controllers")
    if trials.may_jump:
        text = (
            "Where controllers act in steps, as on taps, a smaller size may break a limit that a larger one keeps. "
            "Each tenth of each capacity was run and keeps the limits, but not every size between"
        )
        yield Note("hosting_not_monotonic", text, "Run the size that you choose")
    if not trials.inputs.network.branches.rated.any():
        text = "No line or transformer has a rating, so no capacity is limited by loading"
        yield Note("hosting_unrated", text, "Give the network its ratings", "network")
    if scenario.expect:
        text = "These are no limits of the hosting study, which did not check them"
        yield Note(
            "hosting_expectations", text, "Set limits under `network`, on the grid, or under `hosting`", "expect"
        )
    if (length_s := timeline.steps * timeline.step_s) < 365 * DAY_S:
        text = f"The run covers {duration_label(length_s)}, and the rest of the year may allow less"
        yield Note("hosting_part_year", text, "Run a whole year, unless this is the worst case", "time.duration")


def _already_broken(trials: HostingTrials) -> Note:
    elements = defaultdict(list)
    for limit, element in trials.already_broken:
        elements[limit].append(element)
    broken = "; ".join(f"{limit} at {listed(own, 4)}" for limit, own in elements.items())
    text = f"Even without {trials.plant.name}, these limits are broken: {broken}. "
    if trials.spec.exempt == "elements":
        return Note("hosting_already_broken", text + "They were left out for the whole run", "Mend them first")
    text += "Each was left out in the steps in which it is broken, and had to hold in all others"
    return Note("hosting_already_broken", text, "Mend them first, or set hosting.exempt: elements to leave them out")
