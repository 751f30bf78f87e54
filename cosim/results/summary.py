"""A run's summary, gathered from each chunk of steps, and its notes on the network model and on islands."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from cosim import jit
from cosim.arrays import Bools, Floats
from cosim.device import Device, roles
from cosim.device.roles import Totals
from cosim.engine.instances import Instance, blaming
from cosim.engine.islanding import ISLANDED, RECORD
from cosim.engine.own_power import taken_over
from cosim.engine.system import System
from cosim.formatting import counted, number, quantity
from cosim.jit import Clock, compiled, lanes
from cosim.jit.lanes import Storage, load, pick, spread, store
from cosim.jit.threads import cut, share_out, threads_worth
from cosim.network.model import Network
from cosim.network.powerflow.arrays import COUNT, EXCESS_KVAR, REACTIVE_ROWS
from cosim.notes import Note
from cosim.results import model_notes
from cosim.results.breaches import LOADING_SLACK_PERCENT, UNSERVED_SLACK_KW, VOLTAGE_SLACK_PU
from cosim.results.renewable_share import renewable_share, tally_renewables
from cosim.timeline import Calendar

_ALWAYS = ("demand_kwh", "generation_kwh", "curtailed_kwh", "import_kwh", "export_kwh", "loss_kwh", "unserved_kwh")
_EXTREMES = ("peak_import_kw", "peak_export_kw", "vm_min_pu", "vm_max_pu")  # NaN if no step had a value
_WORST = tuple(f"_reactive_{row}" for row in REACTIVE_ROWS)  # the step with the largest excess
_VERIFY_TOLERANCE_PU = 1e-5
_ROUNDING_KWH, _ROUNDING_SOC = 1e-3, 1e-9
_LIKE = lanes.storage(0, lanes.WIDTH)


class _Job(NamedTuple):
    table: Floats
    left_out: Floats  # [1, step]: NaN for a step that does not count, else 0
    lowest: Floats
    highest: Floats
    spare: Floats  # [2, lane]
    like: Storage


@compiled
def _widen(job: _Job, clock: Clock) -> None:
    """Lower `lowest` and raise `highest` to take in each row of the table, up to the clock's column."""
    for row in range(len(job.table)):
        low, high = spread(job.lowest[row], job.like), spread(job.highest[row], job.like)
        for column in range(0, clock.column, lanes.WIDTH):
            value = load(job.table, row, column, job.like) + load(job.left_out, 0, column, job.like)
            low, high = pick(value, low, value, low), pick(high, value, value, high)
        store(job.spare, 0, 0, low)
        store(job.spare, 1, 0, high)
        for lane in range(lanes.WIDTH):
            job.lowest[row] = min(job.lowest[row], job.spare[0, lane])
            job.highest[row] = max(job.highest[row], job.spare[1, lane])


class Extremes:
    """The lowest and highest value of each bus or branch. Compiled, since on a large grid it is much of the work."""

    def __init__(self, table: Floats, threads: int) -> None:
        self.bounds = np.empty((2, len(table)))
        self._left_out = np.empty((1, table.shape[1]))
        self._threads = threads_worth(threads, table.size)
        self._calls = []
        for rows in cut(0, len(table), self._threads):
            lowest, highest = self.bounds[:, rows]
            job = _Job(table[rows], self._left_out, lowest, highest, np.empty((2, lanes.WIDTH)), _LIKE)
            self._calls.append(jit.bind(_widen, job))

    def reset(self) -> None:
        self.bounds[0], self.bounds[1] = math.inf, -math.inf

    def add(self, count: int, weights: Floats | None) -> None:
        self._left_out[0, :count] = 0.0 if weights is None else np.where(weights > 0, 0.0, np.nan)
        self._left_out[0, count:] = np.nan
        share_out(self._calls, lambda call: call.on(Clock(column=count))(), self._threads)

    def found(self) -> tuple[Floats, Floats]:
        """NaN for a row that never had a value."""
        lowest, highest = np.where(np.isinf(self.bounds), np.nan, self.bounds)
        return lowest, highest


class ChunkSignals(Mapping[str, Floats]):
    """The signals whose names start with a prefix, over the steps of one chunk."""

    def __init__(self, system: System, count: int, prefix: str = "") -> None:
        self._system, self._count, self._prefix = system, count, prefix

    def __getitem__(self, name: str) -> Floats:
        system, name = self._system, self._prefix + name
        address = system.signals[name] if name in system.signals else system.vector.names[name]
        return system.buffers.trace[system.vector.rows[address], : self._count]

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(self._prefix) for name in self._system.signals if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Watcher(Protocol):
    """A check that needs the run's own signals."""

    def tally(self, signals: Mapping[str, Floats], totals: Totals, steps: slice) -> None: ...

    def after_the_run(self, figures: Mapping[str, float]) -> Iterator[Note]: ...


class Summary:
    """Adds up the figures of a run, from all its signals, whether or not they are recorded."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.input_notes: list[Note] = []  # from the check before the run
        self.watcher: Watcher | None = None
        self.further: Callable[[], tuple[dict[str, float], list[Note]]] = lambda: ({}, [])  # what takes other runs
        self._taken_generators = [name for name in taken_over(system.scenario, system.inputs) if "sgen." in name]
        self.by_element = True  # whether the extremes of each bus and branch are wanted

    @functools.cached_property
    def extremes(self) -> dict[str, Extremes]:
        buffers = self.system.buffers
        tables = {
            # With nodes, a bus's extremes follow from theirs.
            "bus": buffers.vm_pu if self.by_element and buffers.node_vm_pu is None else None,
            "node": buffers.node_vm_pu,
            "unbalance": buffers.unbalance_percent,
            "branch": buffers.loading_percent if self.by_element and buffers.rated.any() else None,
        }
        return {name: Extremes(table, self.system.threads) for name, table in tables.items() if table is not None}

    def reset(self) -> None:
        self.totals = Totals(self.system.inputs.timeline)
        self.totals.figures |= {"steps": 0, "failed_steps": 0, "hours": 0.0} | dict.fromkeys(_ALWAYS, 0.0)
        for extremes in self.extremes.values():
            extremes.reset()

    def add(self, calendar: Calendar, weights: Floats | None) -> None:
        totals, count = self.totals, len(calendar.day)
        totals.calendar, totals.weights, totals.signals = calendar, weights, ChunkSignals(self.system, count)
        if self.watcher:
            first = int(totals["steps"])
            self.watcher.tally(totals.signals, totals, slice(first, first + count))
        self._add_network(ChunkSignals(self.system, count, "network."), count)
        self._add_devices_with_no_role(count)
        _tally_islands(self.system, count, totals)
        model_notes.tally_deviation(self.system, count, totals)
        tally_renewables(self.system.scenario.components, totals.signals, totals)
        for name in self._taken_generators:  # the network does not say what drives them
            totals.figures |= {"_unknown_origin": 1} if totals.signals[f"{name}.p_kw"].any() else {}
        for extremes in self.extremes.values():
            extremes.add(count, weights)
        for name, instance in self.system.devices.items():
            if type(instance.config).tally is not Device.tally:
                with blaming(name, "while its signals were added up"):
                    instance.twin.tally(ChunkSignals(self.system, count, f"{name}."), totals.of(name))

    def finish(self) -> dict[str, float]:
        for name, instance in self.system.devices.items():
            with blaming(name, "while its summary was made"):
                instance.twin.summarise(self.totals.of(name, instance.place))
        _note_reactive_limits(self.totals)
        _note_own_storage(self.totals, self.system.inputs.network)
        _note_verification(self.totals, self.system.inputs.network)
        _note_shedding(self.system, self.totals)
        model_notes.note_unbalanced_islands(self.system, self.totals)
        if "node" in self.extremes:
            of_terminals = self.extremes["node"].found()
            for note in (model_notes.note_jumping_loads, model_notes.note_three_wires, model_notes.note_steady_storage):
                note(self.system.inputs.network, of_terminals, self.totals)
        model_notes.note_rated_voltage(self.system, self.totals)
        if self.watcher:
            self.totals.notes += self.watcher.after_the_run(self.totals.figures)
        figures = {key: value for key, value in self.totals.figures.items() if not _is_private(key)}
        figures |= {key: math.nan for key in _EXTREMES if key not in figures}
        figures |= renewable_share(self.system.scenario.components, self.totals.figures)
        series = self.system.inputs.series
        if filled := sum(series.filled(name) for name in series.specs):
            figures["filled_steps"] = filled
        return figures

    def _add_devices_with_no_role(self, count: int) -> None:
        """What they draw counts as demand, and what they give as generation."""
        trace, rows = self.system.buffers.trace, self.system.vector.rows
        for instance, unserved in self.system.supply.unserved.items():
            p_kw, totals = trace[rows[instance["p_kw"]], :count], self.totals.of(instance.name)
            totals.integrate("demand_kwh", np.maximum(p_kw, 0) + trace[rows[unserved], :count], shared=True)
            totals.integrate("generation_kwh", np.maximum(-p_kw, 0), shared=True)

    def _add_network(self, network: Mapping[str, Floats], count: int) -> None:
        totals, figures = self.totals, self.totals.figures
        figures["steps"] += count
        figures["failed_steps"] += int(np.count_nonzero(network["status"]))
        totals.add("hours", totals.step_h * (count if totals.weights is None else float(totals.weights.sum())))
        drawn = np.maximum(network["import_kw"], 0)
        fed_in = drawn - network["import_kw"]
        totals.integrate("demand_kwh", network["demand_kw"])
        totals.integrate("generation_kwh", network["own_generation_kw"])
        totals.integrate("curtailed_kwh", network["own_curtailed_kw"])
        if (storage_kw := network["own_storage_kw"]).any():
            totals.integrate("charged_kwh", np.maximum(storage_kw, 0))
            totals.integrate("discharged_kwh", np.maximum(-storage_kw, 0))
            totals.integrate("_own_stored_kwh", storage_kw)
            totals.integrate("_own_discharging_hours", storage_kw < 0)
        totals.integrate("import_kwh", drawn)
        totals.integrate("export_kwh", fed_in)
        totals.integrate("loss_kwh", network["loss_kw"])
        totals.integrate("unserved_kwh", network["unserved_kw"])
        totals.integrate("unserved_hours", network["unserved_kw"] > UNSERVED_SLACK_KW)
        if shunt_kwh := totals.weighted(network["shunt_kw"]) * totals.step_h:
            totals.add("shunt_kwh", shunt_kwh)
        totals.highest("peak_import_kw", drawn)
        totals.highest("peak_export_kw", fed_in)
        totals.lowest("vm_min_pu", network["vm_min_pu"])
        totals.highest("vm_max_pu", network["vm_max_pu"])
        if "unbalance" in self.extremes:
            totals.highest("unbalance_max_percent", network["unbalance_max_percent"])
        # A step with no solution, which is NaN, is a collapse: the worst violation there is.
        totals.integrate("voltage_violation_hours", ~(network["voltage_excess_pu"] <= VOLTAGE_SLACK_PU))
        _tally_reactive_limits(totals, network, self.system.buffers.reactive[:, :count])
        if self.system.buffers.rated.any():
            most = self.system.scenario.network.loading_max_percent + LOADING_SLACK_PERCENT
            totals.highest("loading_max_percent", network["loading_max_percent"])
            totals.integrate("overload_hours", network["loading_max_percent"] > most)


def _is_private(key: str) -> bool:
    return "._" in key or key.rpartition(".")[2].startswith("_")


def _tally_reactive_limits(totals: Totals, network: Mapping[str, Floats], reactive: Floats) -> None:
    """Add up what the note on generators' reactive limits needs of a chunk."""
    if reactive[COUNT].any():
        counts = (reactive[COUNT] > 0) & (network["status"] == 0) & (totals.weights is None or totals.weights > 0)
        totals.integrate("_reactive_hours", counts)
        worst = reactive[:, np.argmax(reactive[EXCESS_KVAR] * counts)]
        if counts.any() and worst[EXCESS_KVAR] > totals.figures.get(_WORST[EXCESS_KVAR], 0):
            totals.figures.update(zip(_WORST, worst.tolist(), strict=True))


def _note_reactive_limits(totals: Totals) -> None:
    if hours := totals.figures.get("_reactive_hours"):
        nodes, excess_kvar, given_kvar, gen = (totals[key] for key in _WORST)
        others = f", with generators at {counted(nodes - 1, 'other bus', 'other buses')} beyond theirs" * (nodes > 1)
        totals.note(
            "reactive_limit",
            f"Generators held their voltage beyond their reactive limits for {quantity(hours, 'hours')}, since the "
            f"limits are not enforced. At worst gen {gen:.0f} {'gave' if given_kvar > 0 else 'drew'} "
            f"{quantity(abs(given_kvar), 'q_kvar')}, which is {quantity(excess_kvar, 'q_kvar')} beyond the limit at "
            f"its bus{others}. Real voltages and losses would differ",
            "Set network.enforce_q_lims to true, or change its voltage setpoint",
            place="network",
        )


def _note_own_storage(totals: Totals, network: Network) -> None:
    """Note storage of the network's own that gave or took more energy than it can hold.

    Storage that cycles may take more than it gives, for its losses. A single step is a snapshot.
    """
    stored_kwh, capacity_kwh = totals.figures.get("_own_stored_kwh", 0.0), network.storage_kwh
    if totals["steps"] == 1 or (stored_kwh >= 0 and totals.figures.get("_own_discharging_hours", 1)):
        return
    if abs(stored_kwh) > capacity_kwh + 1e-6:
        holds = f"holds {quantity(capacity_kwh, 'kwh')}" if capacity_kwh else "states no max_e_mwh"
        totals.note(
            "own_storage",
            f"The network's own storage has no state of charge here: it {'took' if stored_kwh > 0 else 'gave'} "
            f"{quantity(abs(stored_kwh), 'kwh')} on balance, and {holds}",
            "Give it a controller, such as self_consumption with target: storage.*, which makes it a battery",
            place="network",
        )


def _note_verification(totals: Totals, network: Network) -> None:
    if (error_pu := totals.figures.get("verify_vm_error_pu", 0.0)) > _VERIFY_TOLERANCE_PU:
        found = "found no solution" if math.isinf(error_pu) else f"differs by {error_pu:.1e} p.u."
        peer, hint = "pandapower", ". A file with solved voltages gives pandapower a start"
        peer, hint = ("OpenDSS", "") if network.buses.by_name else (peer, hint)
        totals.note(
            "not_verified",
            f"In a step that was solved again, {peer} {found}, so the result is not confirmed",
            f"Check whether the network is close to collapse{hint}",
            place="network",
        )


def _tally_islands(system: System, count: int, totals: Totals) -> None:
    """Add up, for each grid-forming unit, the energy that its island shed in a chunk, by cause."""

    def traced(address: int) -> Floats:
        return system.buffers.trace[system.vector.rows[address], :count]

    for instance, flag in system.forming.items():
        own = totals.of(instance.name)
        if not traced(flag + ISLANDED).any():
            totals.figures.pop(f"{instance.name}._spared_kwh", None)
            continue
        islanded, shed_kw, for_kva_kw, generators_kw, others_kw = (traced(flag + part) for part in RECORD)
        shed_kw = np.minimum(
            shed_kw, traced(system.signals["network.unserved_kw"])
        )  # a controller may have reconnected it
        for_kva_kw = np.minimum(for_kva_kw, shed_kw)
        own.integrate("_islanded_hours", islanded)
        own.integrate("_shed_kwh", shed_kw)
        own.integrate("_shed_for_kva_kwh", for_kva_kw)
        own.integrate("_shed_beside_idle_kwh", np.minimum(shed_kw - for_kva_kw, others_kw))
        if instance.config.role == roles.STORAGE:
            config: Any = instance.config
            soc, key = traced(instance["soc"]), f"{instance.name}._spared_kwh"
            spared_kwh = _sum_since(
                (islanded == 0) | (soc >= config.soc_max - _ROUNDING_SOC),
                np.clip(-traced(instance["p_kw"]), 0, generators_kw) * totals.step_h,
                totals.figures.get(key, 0.0),
            )
            totals.figures[key] = float(spared_kwh[-1])
            needlessly_empty = (soc <= config.soc_min + _ROUNDING_SOC) & (spared_kwh > _ROUNDING_KWH)
            own.integrate("_shed_when_empty_kwh", (shed_kw - for_kva_kw) * needlessly_empty)


def _sum_since(restarts: Bools, amounts: Floats, carried: float) -> Floats:
    """A running sum of amounts that are not negative, which is 0 at each restart."""
    sums = carried + np.nancumsum(amounts)
    return sums - np.maximum.accumulate(np.where(restarts, sums, 0.0))


def _note_shedding(system: System, totals: Totals) -> None:
    """Say why an island shed load that a change to the scenario would have served.

    Each cause is noted once, at the grid-forming unit that it concerns most.
    """

    def note(key: str, forming_units: list[Instance[Any]], code: str, why: str, remedy: str) -> bool:
        kwh, place = max(
            ((totals.figures.get(f"{f.name}.{key}", 0.0), f.place) for f in forming_units), default=(0.0, "")
        )
        if kwh > _ROUNDING_KWH:
            totals.note(code, f"Its island shed {number(kwh)} kWh {why}", remedy, place=place)
        return kwh > _ROUNDING_KWH

    if not (forming_units := list(system.forming)):
        return
    if not note(
        "_shed_when_empty_kwh",
        forming_units,
        "idle_generator",
        "after this battery had run empty, though a generator had stood idle or at part load while it discharged",
        "Start the generator earlier: drive it with load_following or cycle_charging, and a higher reserve_soc",
    ):
        note(
            "_shed_beside_idle_kwh",
            forming_units,
            "idle_in_island",
            "that an idle generator or battery could have served. Unless it forms the grid, it only follows its rule",
            "Give it grid_forming: true, or a rule such as load_following or self_consumption",
        )
    note(
        "_shed_for_kva_kwh",
        forming_units,
        "shed_for_reactive_power",
        "more than active power alone called for, because the forming units must give the reactive power too",
        "Raise a battery's rated_kva, which by default equals its power, or a generator's p_max_kw, or compensate",
    )
    loads = [instance.name for instance in system.components if instance.config.role == roles.LOAD]
    has_own_loads = len(system.inputs.network.injections.bus) > 0
    parts = [(instance, instance.name.rpartition(".")[0]) for instance in forming_units if "." in instance.name]
    note(
        "_shed_kwh",
        [
            instance
            for instance, whole in parts
            if has_own_loads or not all(load.startswith(f"{whole}.") for load in loads)
        ],
        "microgrid_has_no_switch",
        "in all. A microgrid has no switch of its own, so it also feeds the load that lies outside it",
        "To serve its own load first, give that a higher priority, or open the lines around it during the outage",
    )
