"""The power of the network's own loads, generators and storage: those in its file, which are not components.

An element's power is its size times a shape, which is a series that many elements share. While the terms are being
built, `size` and `shape` are tables by [P or Q, element], and `shape` holds the shapes' names.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim import jit
from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.device import Component
from cosim.engine import state
from cosim.engine.inputs import Inputs
from cosim.engine.instances import Instance
from cosim.engine.placement import Placement
from cosim.engine.state import StateVector
from cosim.errors import InputError, InputIssue, InputIssues, suggest
from cosim.jit import Call, Clock, compiled
from cosim.network.elements import KINDS, OwnElements
from cosim.network.model import Changes, Injections, Network, Profiles
from cosim.network.native import native_of
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.network import NetworkSpec
from cosim.series.tables.units import without_unit
from cosim.spec import Scaled
from cosim.timeline import index_of

GROUPS = LOADS, GENERATORS, STORAGE = range(3)
_CONSTANT = ""
_SIMBENCH_ZONE = "Europe/Berlin"
_SIGNS = {"p_kw": 1.0, "demand_kw": 1.0, "available_kw": -1.0, "generation_kw": -1.0}  # of power that is drawn
_ADDRESSES = ("asked", "share", "p_kw", "q_kvar", "unserved_kw", "generation_kw")


@dataclass(frozen=True)
class OwnTerms:
    """Each term is an element's complex power times a shape. An element has two if P and Q differ in shape."""

    shapes: dict[str, Floats]
    element: Ints  # position in `Injections`
    shape: Ints  # position in `shapes`; -1 is constant
    power_kva: Complexes
    group: Ints  # one of GROUPS

    def running(self, network: Network, changes: Changes) -> Bools:
        """For each term, False if it belongs to a generator that is switched off."""
        stopped = [name.split(".")[1] for name, value in changes if name.startswith("gen.") and not value]
        own = network.injections
        labels = own.name if network.buses.by_name else own.id
        is_stopped = (own.kind == "gen") & np.isin(labels, np.array(stopped).astype(labels.dtype.kind))
        return np.asarray(~is_stopped[self.element])


def own_terms(spec: NetworkSpec, inputs: Inputs) -> OwnTerms:
    """The terms for a scenario's network. They are kept with the inputs, as a study's candidates share a `spec`."""
    return inputs.remember_of(spec, "own terms", lambda: _own_terms(spec, inputs))


def taken_over(whole: Scenario, inputs: Inputs) -> dict[str, int]:
    """The elements whose place a component has taken in an expanded scenario, with their positions."""
    own = _elements(inputs)
    return {name: own.positions[name] for name, device in whole.components.items() if device.injects and name in own}


def remaining_terms(whole: Scenario, inputs: Inputs) -> OwnTerms:
    """The terms without those of the elements that are taken over."""
    own = own_terms(whole.network, inputs)
    if not (taken := taken_over(whole, inputs)):
        return own
    kept = ~np.isin(own.element, list(taken.values()))
    return OwnTerms(own.shapes, own.element[kept], own.shape[kept], own.power_kva[kept], own.group[kept])


def values_of(given: Any, unit: str | None, spec: NetworkSpec, inputs: Inputs) -> Floats:
    """As `Inputs.values`, for a device's parameter, which may also name a series that came with the network."""
    name, scale = (given.series, given.scale) if isinstance(given, Scaled) else (given, 1.0)
    is_unknown = isinstance(name, str) and name not in inputs.series.specs
    is_unknown = is_unknown and name not in native_of(inputs.network).shape_name
    own = _own_series(name, unit, spec, inputs) if is_unknown else None
    return inputs.values(given, unit) if own is None else own if scale == 1 else own * scale


def _own_series(name: str, unit: str | None, spec: NetworkSpec, inputs: Inputs) -> Floats | None:
    """A series that came with the network, or None if the name is not that of one.

    `load.3.p_kw` and `load.3.q_kvar` are what an element would draw at its rated voltage. `load.3` is its power as a
    share of that in the network's file. Any other name is that of a SimBench profile, such as `sgen.PV5`.
    """
    own, profiles = _elements(inputs), inputs.network.profiles
    element, _, key = (name := own.spelled(name)).rpartition(".")
    if name in own:
        if unit != "pu":
            raise InputError(InputIssue(f"{name} is a profile, in p.u.", f"Its power is {name}.p_kw"))
        if not own.nominal_kw(name):
            raise InputError(InputIssue(f"{name} has a power of 0, and so no profile", f"Use {name}.p_kw"))
        element, key, factor = name, "p_kw", 1 / own.nominal_kw(name)
    elif element in own and key in ("p_kw", "q_kvar"):
        if unit == "pu":
            raise InputError(InputIssue(f"{name} is a power, not a profile", f"Write {element}"))
        factor = 1.0
    elif profiles and name in profiles.name:
        return inputs.remember("own shapes", lambda: _aligned(profiles, inputs))[name]
    elif name.partition(".")[0] in KINDS and "." in name:
        remedy = suggest(name, [*own.positions, *(profiles.name.tolist() if profiles else ())])
        raise InputError(InputIssue(f"The network has no element in service or profile '{name}'", remedy))
    else:
        return None
    terms = own_terms(spec, inputs)
    shapes, values = list(terms.shapes.values()), np.broadcast_to(0.0, inputs.timeline.steps)
    for term in np.flatnonzero(terms.element == own.positions[element]):
        if size := factor * (terms.power_kva[term].real if key == "p_kw" else terms.power_kva[term].imag):
            values = np.broadcast_to(size, len(values)) if terms.shape[term] < 0 else shapes[terms.shape[term]] * size
    return values


def _elements(inputs: Inputs) -> OwnElements:
    return inputs.remember("own elements", lambda: OwnElements(inputs.network))


def groups_of(own: Injections) -> Ints:
    """One of GROUPS for each element."""
    generates = np.isin(own.kind, ("sgen", "gen", "asymmetric_sgen"))
    return np.select([generates, own.kind == "storage"], [GENERATORS, STORAGE], LOADS)


def _own_terms(spec: NetworkSpec, inputs: Inputs) -> OwnTerms:
    own = inputs.network.injections
    groups = groups_of(own)
    generates, is_load = groups == GENERATORS, groups == LOADS
    size = np.array([own.p_kw, own.q_kvar])
    shape = np.full(size.shape, _CONSTANT, object)
    shapes: dict[str, Floats] = {}
    with InputIssues() as issues:
        if profiles := inputs.network.profiles:
            with issues.at("network.simbench"):
                shapes |= inputs.remember("own shapes", lambda: _aligned(profiles, inputs))
                shape[:] = np.array([*profiles.name.tolist(), _CONSTANT], object)[[profiles.p_shape, profiles.q_shape],]
        native = native_of(inputs.network)
        if native.follows.size:  # a profile of the scenario's takes the place of these shapes
            replaced = is_load & (spec.load_profile is not None or spec.load_kw is not None)
            replaced |= generates & (spec.generation_profile is not None)
            shape[:, ~replaced] = native.follows[:, ~replaced]
            shapes |= {name: inputs.shape(name) for name in np.unique(shape) if name}
        scaled = is_load & ~native.exempt if native.exempt.size else is_load
        if spec.profiles is not None:
            with issues.at("network.profiles"):
                shapes |= _from_table(spec.profiles, inputs, generates, size, shape)
        for key, chosen in (("load_profile", scaled), ("generation_profile", generates)):
            if (given := getattr(spec, key)) is not None:
                with issues.at(f"network.{key}"):
                    shapes |= _multiplied(key, inputs.values(given, "pu"), chosen, shape, shapes)
        if spec.load_kw is not None:
            with issues.at("network.load_kw"):
                factor = _share_of(inputs.values(spec.load_kw, "kW"), own.p_kw[is_load].sum())
                shapes |= _multiplied("load_kw", factor, is_load, shape, shapes)
    size[:, is_load] *= spec.load_scale
    return _as_terms(shapes, size, shape, groups)


def _aligned(profiles: Profiles, inputs: Inputs) -> dict[str, Floats]:
    """SimBench's profiles on the run's steps. In another year they serve as a typical one, with weekdays matched."""
    times_s = profiles.start_s + profiles.step_s * np.arange(profiles.shapes.shape[1] + 1)
    columns = [f"shape {number}" for number in range(len(profiles.name))]
    table = pd.DataFrame(profiles.shapes.T, index_of(times_s[:-1], _SIMBENCH_ZONE), columns)
    covered = times_s[0] <= inputs.timeline.start_s and inputs.timeline.end_s <= times_s[-1]
    aligned = inputs.store_of("simbench", {"data": table, "match_weekdays": not covered}).table("simbench")
    return {name: aligned[column] for name, column in zip(profiles.name.tolist(), table.columns, strict=True)}


def _share_of(power_kw: Floats, total_kw: float) -> Floats:
    if not total_kw > 0:
        remedy = "Give its loads their usual power, or add a component of type load"
        raise InputError(InputIssue("The network's own loads draw nothing, so they have no shares of this", remedy))
    return power_kw / total_kw


def _multiplied(
    key: str, factor: Floats, chosen: Bools, shape: np.ndarray, shapes: dict[str, Floats]
) -> dict[str, Floats]:
    """Multiply the shapes of the chosen elements by a series. Renames them in `shape`, and returns the new shapes."""
    products = {name: f"{key}*{name}" if name else key for name in np.unique(shape[:, chosen])}
    shape[:, chosen] = np.frompyfunc(products.get, 1, 1)(shape[:, chosen])
    return {product: factor * shapes[name] if name else factor for name, product in products.items()}


def _from_table(series: str, inputs: Inputs, generates: Bools, size: Floats, shape: np.ndarray) -> dict[str, Floats]:
    """Apply a table with a column for each element to `size` and `shape`, and return the columns as shapes.

    A column in kW is the element's power, and one in p.u. multiplies it. Q follows P unless it has its own column.
    """
    own = inputs.network.injections
    table, units = inputs.series.table(series), inputs.series.table_units(series)
    labels = _labels(own)
    taken: dict[tuple[int, bool], str] = {}
    with InputIssues() as issues:
        for column in sorted(table, key=lambda column: column.lower().endswith((".q_kvar", ".q_mvar"))):
            with issues.at(""):
                element, reactive = _element_of(column, labels)
                if (element, reactive) in taken:
                    raise InputError(f"Columns '{taken[element, reactive]}' and '{column}' are for one element")
                if units[column] not in ("pu", "kW", "kvar" if reactive else "kW"):
                    remedy = f"Give series.{series} a unit: kW or MW for the elements' power, pu for a factor on it"
                    raise InputError(InputIssue(f"Column '{column}' has no unit of power", remedy))
                taken[element, reactive] = column
                p_kw, q_kvar = own.p_kw[element], own.q_kvar[element]
                sign = -1.0 if generates[element] else 1.0
                in_kw = (sign, sign * (1 if reactive else q_kvar / p_kw if p_kw else 0.0))
                rows = slice(int(reactive), None)  # a column of P sets Q too
                size[rows, element] = ((p_kw, q_kvar) if units[column] == "pu" else in_kw)[rows]
                shape[rows, element] = f"profiles.{column}"
    return {f"profiles.{column}": values for column, values in table.items()}


def _labels(own: Injections) -> dict[str, set[int]]:
    """Each heading that a column may have, with the elements that it could mean."""
    labels = defaultdict(set)
    elements = zip(own.kind.tolist(), own.id.tolist(), own.name.tolist(), strict=True)
    for element, (kind, number, name) in enumerate(elements):
        for label in (f"{kind}.{number}", name.strip().lower(), str(number) if kind == "load" else ""):
            if label:
                labels[label].add(element)
    return labels


def _element_of(column: str, labels: dict[str, set[int]]) -> tuple[int, bool]:
    """The element that a column's heading names, and whether the column is its reactive power."""
    label = column.strip().lower()
    label = label if label in labels else without_unit(column).lower()
    stem, _, quantity = label.rpartition(".")
    if quantity in ("p_kw", "p_mw", "q_kvar", "q_mvar"):
        label = stem
    if label not in labels:
        raise InputError(InputIssue(f"Column '{column}' names no load or generator in service", suggest(label, labels)))
    if len(labels[label]) > 1:
        raise InputError(InputIssue(f"Column '{column}' could mean several elements", "Head it as load.3 or sgen.3"))
    return next(iter(labels[label])), quantity in ("q_kvar", "q_mvar")


def _as_terms(shapes: dict[str, Floats], size: Floats, shape: np.ndarray, group: Ints) -> OwnTerms:
    used = {name: shapes[name] for name in np.unique(shape) if name}
    numbers = {name: number for number, name in enumerate(used)} | {_CONSTANT: -1}
    p_shape, q_shape = np.array([numbers[name] for name in shape.flat], np.int64).reshape(shape.shape)
    apart = p_shape != q_shape
    element = np.concatenate([np.arange(len(group)), np.flatnonzero(apart)])
    power = np.concatenate([size[0] + 1j * np.where(apart, 0, size[1]), 1j * size[1][apart]])
    kept = np.flatnonzero(power)
    kept = kept[np.argsort(element[kept], kind="stable")]
    term_shape = np.concatenate([p_shape, q_shape[apart]])
    return OwnTerms(used, element[kept], term_shape[kept], power[kept], group[element[kept]])


class _Job(NamedTuple):
    elements: Any
    numbers: Floats


@compiled
def _serve(job: _Job, clock: Clock) -> None:
    numbers = job.numbers
    for element in job.elements:
        served, asked_kw = element.live * numbers[element.share], numbers[element.asked]
        numbers[element.p_kw] = 0.0 + asked_kw * served
        numbers[element.q_kvar] = 0.0 + numbers[element.asked + 1] * served
        numbers[element.unserved_kw] = max(asked_kw - asked_kw * served, 0.0)
        numbers[element.generation_kw] = max(0.0, 0.0 - asked_kw * served)


class Watching:
    """The signals of the elements that are named and not controlled, such as `load.3.demand_kw`.

    Their power stays among the network's own terms, so to name one changes no result. `measure` makes an address for a
    result of the solver.
    """

    def __init__(
        self, watched: list[Instance[Component]], placement: Placement, vector: StateVector, measure: Callable[[], int]
    ) -> None:
        self.element_of = {instance: placement.injection_of[instance.name] for instance in watched}
        self._vector, self._asked = vector, {instance: vector.allocate(length=2) for instance in watched}
        self._unused = vector.allocate()
        # What each takes beyond its power at rated voltage, in kW and in kvar.
        self.deviation = {i: (measure(), measure()) for i in watched if placement.depends_on_voltage(i.name)}

    def stopped(self) -> tuple[int, ...]:
        """The elements that are switched off now."""
        numbers = self._vector.numbers
        return tuple(k for i, k in self.element_of.items() if numbers[i["outage"]] or not numbers[i["in_service"]])

    def calls(self, own: OwnTerms, shape: Ints, live: Floats, share: Ints) -> tuple[state.Sums, Call | None]:
        """The sums for their offers, and the call that gives them their power once the islands are balanced.

        For each term: `shape` is its shape's address, `live` its energised part, and `share` the address of the part
        of that which its island serves.
        """
        offers, rows, stopped = state.Sums(), [], self.stopped()
        for instance, element in self.element_of.items():
            terms = range(*np.searchsorted(own.element, [element, element + 1]))
            terms = terms[: 0 if element in stopped else None]
            asked, fields = self._asked[instance], instance.layout.offsets
            for address, sizes in ((asked, own.power_kva.real), (asked + 1, own.power_kva.imag)):
                offers[address] = [(int(shape[term]), float(sizes[term])) for term in terms]
            live_part = float(live[terms[0]]) if terms else 0.0
            for key, factor in (("demand_kw", 1.0), ("available_kw", -live_part)):
                offers |= {instance[key]: [(asked, factor)]} if key in fields else {}
            outputs = (instance[key] if key in fields else self._unused for key in _ADDRESSES[2:])
            rows.append((asked, int(share[terms[0]]) if terms else asked, *outputs, live_part))
        columns = [*((name, "i8") for name in _ADDRESSES), ("live", "f8")]
        return offers, jit.bind(_serve, _Job(jit.listed(columns, rows), self._vector.numbers)) if rows else None

    def corrections(self) -> Iterator[tuple[int, int, float]]:
        """For the elements that depend on the voltage: a signal's address, that of a deviation, and its sign there."""
        for instance, (kw, kvar) in self.deviation.items():
            yield instance["q_kvar"], kvar, 1.0
            yield from ((instance[key], kw, sign) for key, sign in _SIGNS.items() if key in instance.layout.offsets)
