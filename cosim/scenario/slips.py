"""Input that is allowed, and yet probably not what its author meant."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.engine import roles
from cosim.engine.device import Component
from cosim.engine.fields import Kind
from cosim.errors import Fault, InputError
from cosim.network.lookup import bus_position
from cosim.scenario.expansion import expanded
from cosim.scenario.plain import type_name
from cosim.scenario.structure import child, given
from cosim.scenario.summary_keys import absent_keys
from cosim.scenario.time import seconds_after, seconds_at
from cosim.series.conversion import PER_UNIT
from cosim.series.course import LONG_RUN_STEPS
from cosim.series.store import UNNAMED, UNNAMED_REMEDY
from cosim.spec import Scaled, Spec, kilo_spelling
from cosim.timeline import HOUR_S

if TYPE_CHECKING:
    from cosim.simulation import InnerSimulation

_RATINGS = {roles.SOURCE: "rated_kw", roles.STORAGE: "power_kw", roles.GENERATOR: "p_max_kw"}
_NAMES = (".type", ".target", ".bus", ".loads", ".sources", ".storage")  # which a series may share
_UNITS_REMEDY = "Check W, kW and MW"
_TIMES_THE_FEEDER = 20
_TIMES_THE_LOAD = 200
_MOST_KA = 10
_HIGHEST_PU = 5
_HIGHEST_PRICE_PER_KWH = 20
_BATTERY_HOURS = (0.02, 300)
_NIGHT_SHARE = 0.02  # of the mean output of the day's best hour


def likely_slips(simulation: "InnerSimulation") -> list[Fault]:
    return list(dict.fromkeys(_Slips(simulation).all()))


class _Slips:
    def __init__(self, simulation: "InnerSimulation") -> None:
        self._scenario, self._inputs, self._fed = expanded(simulation.scenario), simulation.inputs, simulation.series
        self._components = {name: device for name, device in self._scenario.components.items() if device.in_service}

    def all(self) -> Iterator[Fault]:
        yield from (Fault(note, field="network") for note in self._inputs.network.notes)
        yield from self._of_series()
        yield from self._of_pandas_objects()
        yield from self._of_sizes()
        yield from self._of_profiles()
        yield from self._of_unscaled_profiles()
        yield from self._of_steady_generators()
        for name, device in self._components.items():
            for problem, remedy in self._of_component(name, device):
                yield Fault(problem, remedy, field=f"components.{name}")
        yield from self._of_events()
        yield from absent_keys(self._scenario, bool(self._inputs.network.branches.rated.any()))

    def _of_series(self) -> Iterator[Fault]:
        scenario = self._scenario
        mentioned = set(_words({key: value for key, value in given(scenario).items() if key != "series"}))
        for name, spec in scenario.series.items():
            field = f"series.{name}"
            if name not in mentioned:
                yield Fault("Nothing uses this series", "Name it in a component, or remove it", field=field)
                continue
            with contextlib.suppress(InputError):  # a series that only a variant uses is that variant's fault
                reading = self._inputs.series.reading(name)
                yield from (Fault(text, field=field) for text in reading["warnings"])
                if spec.file and reading["unit"] is None:
                    problem = "The file states no unit, so its values count in the unit of the key that uses them"
                    yield Fault(problem, "Set `unit` to be sure", field=field)

    def _of_pandas_objects(self) -> Iterator[Fault]:
        """pandas keeps a name and `attrs` through arithmetic, so the unit in them may be one that the values had."""
        for field, value in self._settings():
            source = value if isinstance(value, str | pd.Series) else child(value, "series")
            with contextlib.suppress(InputError):  # a parameter of a user's own class need not be a time series
                if isinstance(source, pd.Series):
                    store, name, advice = self._inputs.store_of(UNNAMED, source), UNNAMED, UNNAMED_REMEDY
                    yield from (Fault(text, advice, field=field) for text in store.reading(name)["warnings"])
                elif isinstance(source, str) and source in self._scenario.series and not field.endswith(_NAMES):
                    store, name, advice = self._inputs.series, source, ""
                else:
                    continue
                if carried := store.carried_unit(name, kilo_spelling(field.rpartition(".")[2])[1]):
                    problem = "The Series' name or attrs say {}, so its values are multiplied by {:g}".format(*carried)
                    remedy = f"If you have rescaled them, that is wrong. Set `unit` either way. {advice}".strip()
                    yield Fault(problem, remedy, field=field)

    def _settings(self) -> Iterator[tuple[str, Any]]:
        """Each value that is given to the network or a device, with its dotted path."""
        entries: dict[str, Spec] = {"network": self._scenario.network}
        entries |= {f"components.{name}": device for name, device in self._components.items()}
        entries |= {f"controllers.{name}": device for name, device in self._scenario.controllers.items()}
        return ((f"{place}.{key}", value) for place, entry in entries.items() for key, value in given(entry).items())

    def _values(self, name: str, device: Component, key: str) -> Floats:
        if (fed := self._fed.get(f"{name}.{key}")) is not None:
            return fed
        value = getattr(device, key, None)
        return np.array([value if isinstance(value, int | float) else 0.0])

    def _demand_kw(self, name: str, device: Component) -> Floats:
        return self._values(name, device, "nominal_kw") * self._values(name, device, "profile")

    def _size_kw(self, name: str, device: Component) -> float:
        if device.role == roles.LOAD:
            return float(abs(self._demand_kw(name, device)).max())
        return float(self._values(name, device, _RATINGS.get(device.role, "")).max())

    def _of_sizes(self) -> Iterator[Fault]:
        sizes = {name: size for name, device in self._components.items() if (size := self._size_kw(name, device))}
        by_role_kw: dict[str, float] = defaultdict(float)
        for name, size_kw in sizes.items():
            by_role_kw[self._components[name].role] += size_kw
        for name, size_kw in sizes.items():
            device = self._components[name]
            if self._scenario.network.source():
                problem = self._against_network(device, size_kw)
            else:
                problem = _against_load(size_kw, by_role_kw[device.role], by_role_kw[roles.LOAD])
            if problem:
                yield Fault(f"Its {_figure(size_kw)} kW {problem}", _UNITS_REMEDY, field=f"components.{name}")

    def _against_network(self, device: Component, size_kw: float) -> str:
        network = self._inputs.network
        feeder_kw = float(abs(network.injections.p_kw).sum())
        if feeder_kw and self._scenario.network.load_scale and size_kw > _TIMES_THE_FEEDER * feeder_kw:
            return f"are {size_kw / feeder_kw:,.0f} times the network's own {_figure(feeder_kw)} kW"
        if device.bus is None:
            return ""
        voltage_kv = float(network.buses.vn_kv[bus_position(network, device.bus)])
        current_ka = size_kw / (math.sqrt(3) * voltage_kv) / 1000
        return f"are {current_ka:,.0f} kA at {voltage_kv:g} kV" if current_ka > _MOST_KA else ""

    def _of_profiles(self) -> Iterator[Fault]:
        profiles = {
            f"network.{key}": getattr(self._scenario.network, key) for key in ("load_profile", "generation_profile")
        }
        for name, device in self._components.items():
            size_kw = getattr(device, "nominal_kw", None)
            if not (isinstance(size_kw, float) and size_kw == 1):  # which lets a profile in kW stand as it is
                profiles[f"components.{name}.profile"] = getattr(device, "profile", None)
        for field, profile in profiles.items():
            if profile is not None and (peak := float(self._inputs.values(profile, "pu").max())) > _HIGHEST_PU:
                problem = f"A profile is a factor, and this one reaches {_figure(peak)}"
                yield Fault(problem, "Set normalize: true on its series", field=field)

    def _of_unscaled_profiles(self) -> Iterator[Fault]:
        series = self._inputs.series
        for field, value in self._settings():
            spec = series.specs.get(value) if field.endswith("_kw") and isinstance(value, str) else None
            if spec and spec.scale == 1 and series.reading(value)["unit"] == PER_UNIT:
                remedy = f"Give its size, as in {{series: {value}, scale: 500}}"
                yield Fault(f"'{value}' is per unit, so this is only about 1 kW", remedy, field=field)

    def _of_steady_generators(self) -> Iterator[Fault]:
        """A network file's PV stands at its rating, and would shine all night."""
        spec, own = self._scenario.network, self._inputs.network.injections
        loads_vary = any(isinstance(value, str | Scaled | pd.Series) for value in (spec.load_profile, spec.load_kw))
        power_kw = -float(own.p_kw[own.kind == "sgen"].sum())
        is_driven = spec.generation_profile is not None or spec.profiles or spec.simbench
        if loads_vary and power_kw > 0 and not is_driven:
            problem = f"Its loads follow a series, but its static generators give {_figure(power_kw)} kW day and night"
            yield Fault(problem, "Set generation_profile to a series, to 0, or to 1 if that is meant", field="network")

    def _of_component(self, name: str, device: Component) -> Iterator[tuple[str, str]]:
        if device.bus is not None and not self._scenario.network.source() and "." not in name:
            yield "There is no network, so its bus is ignored", "Add a `network`, or remove `bus`"
        if device.role == roles.LOAD and self._demand_kw(name, device).mean() < 0:
            yield "This load feeds in more than it draws", "If its meter counts demand as negative, set scale: -1"
        if device.role == roles.GRID:
            price = float(np.median(self._values(name, device, "price_per_kwh")[:LONG_RUN_STEPS]))
            if price > _HIGHEST_PRICE_PER_KWH:
                yield f"The price is about {price:,.4g} for each kWh", "If that is for each MWh, write price_per_mwh"
        if device.role == roles.STORAGE:
            power_kw, energy_kwh = (float(self._values(name, device, key).max()) for key in ("power_kw", "energy_kwh"))
            if power_kw and energy_kwh and not _BATTERY_HOURS[0] <= energy_kwh / power_kw <= _BATTERY_HOURS[1]:
                yield f"Its energy lasts {energy_kwh / power_kw:,.4g} h at full power", _UNITS_REMEDY
        if device.role in (roles.STORAGE, roles.GENERATOR) and self._is_idle(name, device):
            yield "No rule drives it, so it stays idle", f"Add a controller with target: {name}"
        if type_name(device) == "pv" and self._shines_at_night(self._fed.get(f"{name}.output_pu")):
            yield "This PV plant generates around midnight", "Check its series' column and zone, and time.timezone"

    def _is_idle(self, name: str, device: Component) -> bool:
        scenario = self._scenario
        if getattr(device, "grid_forming", False) or scenario.schedule or scenario.commitment:
            return False
        for rule in scenario.controllers.values():
            paths = [field.path for field in rule.declared.values() if field.kind is Kind.WRITES]
            if name in (*_words(given(rule)), *(path.rpartition(".")[0] for path in paths)):
                return False
            if rule.target is None and any("{" in path for path in paths):
                return False  # it finds its devices itself
        return True

    def _shines_at_night(self, output_pu: Floats | None) -> bool:
        timeline = self._inputs.timeline.part(0, min(self._inputs.timeline.steps, LONG_RUN_STEPS))
        if output_pu is None or timeline.step_s > HOUR_S or np.ptp(output_pu := output_pu[: timeline.steps]) == 0:
            return False
        hours = timeline.calendar.hour.astype(np.int64)
        means = np.bincount(hours, output_pu, 24) / np.bincount(hours, minlength=24).clip(1)
        return bool(means[[23, 0, 1]].mean() > _NIGHT_SHARE * means.max() > 0)

    def _of_events(self) -> Iterator[Fault]:
        timeline = self._inputs.timeline
        for number, event in enumerate(self._scenario.events):
            if event.at:
                start_s = seconds_at(event.at, timeline.timezone)
                end_s = seconds_after(start_s, event.duration, timeline.timezone) if event.duration else math.inf
                if start_s >= timeline.end_s or end_s <= timeline.start_s:
                    remedy = f"The run's steps are {timeline.label(0)} to {timeline.label(timeline.steps - 1)}"
                    yield Fault("The event lies outside the run", remedy, field=f"events.{number}.at")


def _against_load(size_kw: float, all_alike_kw: float, load_kw: float) -> str:
    """A small device among larger ones of its kind is no slip."""
    is_odd = load_kw and (size_kw > load_kw * _TIMES_THE_LOAD or all_alike_kw < load_kw / _TIMES_THE_LOAD)
    return f"are out of scale with a peak load of {_figure(load_kw)} kW" if is_odd else ""


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e15 else f"{value:.4g}"


def _words(value: Any) -> Iterator[str]:
    """Every key and text within."""
    if isinstance(value, Spec):
        value = given(value)
    if isinstance(value, str):
        yield value
    elif type(value) is dict:
        yield from _words([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _words(item)
