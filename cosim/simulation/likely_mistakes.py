"""Warnings on input that is probably a mistake: a wrong unit, sign, time zone or name."""

import contextlib
import difflib
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.device import Component, roles
from cosim.economics.costs import Asset
from cosim.engine.own_power import values_of
from cosim.errors import InputError, suggest
from cosim.formatting import number
from cosim.network.model import bus_position
from cosim.notes import Note
from cosim.scenario.schema import Scenario
from cosim.scenario.sections.resilience import SURVIVAL_KEYS
from cosim.scenario.structure import child, given, texts_in, type_name
from cosim.series.lazy import LONG_RUN_STEPS
from cosim.series.record import PER_UNIT
from cosim.series.store import UNNAMED, UNNAMED_REMEDY
from cosim.simulation.review import Review
from cosim.simulation.weekdays import shifted_weekends
from cosim.spec import Spec, kilo_spelling
from cosim.timeline import HOUR_S

_OF_RATINGS = ("loading_max_percent", "overload_hours")
# Which of these a run has depends on its devices and on what happens in it.
SYSTEM_KEYS = (
    *("steps", "failed_steps", "filled_steps", "hours", "verified_steps", "verify_vm_error_pu", "verify_loss_error_kw"),
    *("demand_kwh", "unserved_kwh", "unserved_hours", "generation_kwh", "curtailed_kwh", "charged_kwh"),
    *("discharged_kwh", "import_kwh", "export_kwh", "peak_import_kw", "peak_export_kw", "loss_kwh", "shunt_kwh"),
    *("vm_min_pu", "vm_max_pu", "unbalance_max_percent", "voltage_violation_hours", *_OF_RATINGS),
    *("import_violation_hours", "import_violation_kwh", "export_violation_hours", "export_violation_kwh"),
    *("energy_cost", "loss_cost", "demand_cost", "fuel_cost", "start_cost", "reserve_cost", "planned_cost"),
    *("unserved_cost", "operating_cost", "loss_growth_cost", "investment", "capital_cost", "replacement_cost"),
    *("fixed_om_cost", "variable_om_cost", "deferral_benefit", "fixed_cost", "bill_cost", "total_cost"),
    *("peak_shaved_kw", "daily_peak_shaved_kw", "daily_peak_shaved_percent"),
    *("lifetime_cost", "ratchet_carryover_cost", "fuel_l", "renewable_share"),
    *SURVIVAL_KEYS,
)
_LIKENESS = 0.75  # of a misspelt key to the right one
_RATINGS = {roles.SOURCE: "rated_kw", roles.STORAGE: "power_kw", roles.GENERATOR: "p_max_kw"}
_NAMES = (".type", ".target", ".bus", ".loads", ".sources", ".storage")  # which a series may share
_UNITS_REMEDY = "Check W, kW and MW"
_TIMES_THE_FEEDER = 20
_TIMES_THE_LOAD = 200
_TIMES_THE_AUXILIARY_LOAD = 1000  # of a power plant
_SIZE_IN_MW_BELOW, _TIMES_THE_DEVICE = 20, 500  # a larger number is hardly a size in MW that was taken for kW
_MOST_KA = 10
_HIGHEST_PU = 5
_USUAL_PRICE_PER_KWH, _HIGHEST_PRICE_PER_KWH = 20, 50  # in most currencies, and in yen
_LEAST_CAPITAL_KWH = 200  # a kW or kWh of equipment costs at least as much as this energy
_BATTERY_HOURS = (0.02, 300)
_NIGHT_SHARE = 0.02  # of the mean output of the day's best hour


def likely_mistakes(review: Review) -> Iterator[Note]:
    return _Mistakes(review).all()


class _Mistakes:
    def __init__(self, review: Review) -> None:
        self._review, self._scenario, self._inputs = review, review.scenario, review.inputs
        self._components, self._values = review.components, review.values

    def all(self) -> Iterator[Note]:
        yield from (Note("network_reading", text, place="network") for text in self._inputs.network.notes)
        yield from self._of_series()
        yield from shifted_weekends(self._review)
        yield from self._of_pandas_objects()
        yield from self._of_sizes()
        yield from self._of_profiles()
        yield from self._of_unscaled_profiles()
        for name, device in self._components.items():
            yield from self._of_component(name, device)
        for place, text, remedy in _absent_keys(self._scenario, bool(self._inputs.network.branches.rated.any())):
            yield Note("absent_summary_key", text, remedy, place)

    def _of_series(self) -> Iterator[Note]:
        scenario = self._scenario
        mentioned = set(texts_in({key: value for key, value in given(scenario).items() if key != "series"}))
        for name, spec in scenario.series.items():
            field = f"series.{name}"
            if name not in mentioned:
                yield Note("idle_input", "Nothing uses this series", "Name it in a component, or remove it", field)
                continue
            with contextlib.suppress(InputError):  # a series that only a variant uses is reported with that variant
                reading = self._inputs.series.reading(name)
                yield from (Note("series_reading", text, place=field) for text in reading["warnings"])
                if spec.file and reading["unit"] is None:
                    problem = "The file states no unit that is known, so its values count in the unit of their key"
                    yield Note("unstated_unit", problem, "Set `unit` to be sure", field)

    def _of_pandas_objects(self) -> Iterator[Note]:
        """pandas keeps a Series' name and `attrs` through arithmetic, so the unit that they state may be stale."""
        for field, value in self._settings():
            source = value if isinstance(value, str | pd.Series) else child(value, "series")
            with contextlib.suppress(InputError):  # a parameter of a user's own class need not be a time series
                if isinstance(source, pd.Series):
                    store, name, advice = self._inputs.store_of(UNNAMED, source), UNNAMED, UNNAMED_REMEDY
                    yield from (Note("series_reading", text, advice, field) for text in store.reading(name)["warnings"])
                elif isinstance(source, str) and source in self._scenario.series and not field.endswith(_NAMES):
                    store, name, advice = self._inputs.series, source, ""
                else:
                    continue
                if carried := store.carried_unit(name, kilo_spelling(field.rpartition(".")[2])[1]):
                    problem = "The Series' name or attrs say {}, so its values are multiplied by {:g}".format(*carried)
                    remedy = f"If you have rescaled them, that is wrong. Set `unit` either way. {advice}".strip()
                    yield Note("carried_unit", problem, remedy, field)

    def _settings(self) -> Iterator[tuple[str, Any]]:
        """Each value that is given to the network or a device, with its dotted path."""
        entries: dict[str, Spec] = {"network": self._scenario.network}
        entries |= {f"components.{name}": device for name, device in self._components.items()}
        entries |= {f"controllers.{name}": device for name, device in self._scenario.controllers.items()}
        return ((f"{place}.{key}", value) for place, entry in entries.items() for key, value in given(entry).items())

    def _size_kw(self, name: str, device: Component) -> float:
        if device.role == roles.LOAD:
            return float(abs(self._review.demand_of(name)).max())
        return float(self._values(_RATINGS.get(device.role, ""), name).max())

    def _of_sizes(self) -> Iterator[Note]:
        sizes = {name: size for name, device in self._components.items() if (size := self._size_kw(name, device))}
        by_role_kw: dict[str, float] = defaultdict(float)
        for name, size_kw in sizes.items():
            by_role_kw[self._components[name].role] += size_kw
        for name, size_kw in sizes.items():
            device = self._components[name]
            if self._scenario.network.source():
                problem = self._against_network(device, size_kw)
            else:
                problem = self._against_load(device, size_kw, by_role_kw[device.role], by_role_kw[roles.LOAD])
            if problem:
                yield Note("unlikely_size", f"Its {number(size_kw)} kW {problem}", _UNITS_REMEDY, f"components.{name}")

    def _against_load(self, device: Component, size_kw: float, all_alike_kw: float, load_kw: float) -> str:
        """Words for a size that is out of scale with the peak load; empty if it is in scale.

        A small device among larger ones of its kind is no mistake, nor is a power plant with an auxiliary load.
        """
        grid = self._review.grid
        is_plant = type_name(device) == "wind" or self._values("export_price_per_kwh", grid).any()
        is_large = size_kw > load_kw * (_TIMES_THE_AUXILIARY_LOAD if is_plant else _TIMES_THE_LOAD)
        export_limits_kw = (limit_kw for _, limit_kw, direction in self._review.limits_at_grid() if direction < 0)
        if any(size_kw / _TIMES_THE_FEEDER <= limit_kw for limit_kw in export_limits_kw):
            is_large = False
        is_small = load_kw > all_alike_kw * (_TIMES_THE_LOAD if all_alike_kw < _SIZE_IN_MW_BELOW else _TIMES_THE_DEVICE)
        return (
            f"are out of scale with a peak load of {number(load_kw)} kW" if load_kw and (is_large or is_small) else ""
        )

    def _is_too_high(self, price_per_kwh: float) -> bool:
        """Money has no currency here, so the prices of the equipment give the scale, where there are any."""
        costs = [device.costs for device in self._components.values() if isinstance(device, Asset) and device.costs]
        if capital := max((max(own.capital_per_kw, own.capital_per_kwh) for own in costs), default=0):
            return price_per_kwh > max(_USUAL_PRICE_PER_KWH, capital / _LEAST_CAPITAL_KWH)
        return price_per_kwh > _HIGHEST_PRICE_PER_KWH

    def _against_network(self, device: Component, size_kw: float) -> str:
        network = self._inputs.network
        feeder_kw = float(abs(network.injections.p_kw).sum())
        if feeder_kw and self._scenario.network.load_scale and size_kw > _TIMES_THE_FEEDER * feeder_kw:
            return f"are {size_kw / feeder_kw:,.0f} times the network's own {number(feeder_kw)} kW"
        if device.bus is None:
            return ""
        voltage_kv = float(network.buses.vn_kv[bus_position(network, device.bus)])
        current_ka = size_kw / (math.sqrt(3) * voltage_kv) / 1000
        return f"are {current_ka:,.0f} kA at {voltage_kv:g} kV" if current_ka > _MOST_KA else ""

    def _of_profiles(self) -> Iterator[Note]:
        profiles = {
            f"network.{key}": getattr(self._scenario.network, key) for key in ("load_profile", "generation_profile")
        }
        for name, device in self._components.items():
            size_kw = getattr(device, "nominal_kw", None)
            if not (isinstance(size_kw, float) and size_kw == 1):  # which lets a profile in kW stand as it is
                profiles[f"components.{name}.profile"] = getattr(device, "profile", None)
        for field, profile in profiles.items():
            values = np.zeros(1) if profile is None else values_of(profile, "pu", self._scenario.network, self._inputs)
            if (peak := float(values.max())) > _HIGHEST_PU:
                problem = f"A profile is a factor, and this one reaches {number(peak)}"
                yield Note("unlikely_size", problem, "Set normalize: true on its series", field)

    def _of_unscaled_profiles(self) -> Iterator[Note]:
        series = self._inputs.series
        for field, value in self._settings():
            spec = series.specs.get(value) if field.endswith("_kw") and isinstance(value, str) else None
            if spec and spec.scale == 1 and series.reading(value)["unit"] == PER_UNIT:
                remedy = f"Give its size, as in {{series: {value}, scale: 500}}"
                yield Note("unlikely_size", f"'{value}' is per unit, so this is only about 1 kW", remedy, field)

    def _of_component(self, name: str, device: Component) -> Iterator[Note]:
        place = f"components.{name}"
        if device.bus is not None and not self._scenario.network.source() and "." not in name:
            text = "There is no network, so its bus is ignored"
            yield Note("idle_input", text, "Add a `network`, or remove `bus`", place)
        if device.role == roles.LOAD and self._review.demand_of(name).mean() < 0 and not self._is_export(device):
            remedy = "If its meter counts demand as negative, set scale: -1"
            yield Note("negative_load", "This load feeds in more than it draws", remedy, place)
        if device.role == roles.GRID:
            price = float(np.median(self._values("price_per_kwh", name)[:LONG_RUN_STEPS]))
            if self._is_too_high(price):
                remedy = "If that is for each MWh, write price_per_mwh"
                yield Note("unlikely_size", f"The price is about {price:,.4g} for each kWh", remedy, place)
        if device.role == roles.STORAGE:
            power_kw, energy_kwh = (float(self._values(key, name).max()) for key in ("power_kw", "energy_kwh"))
            if power_kw and energy_kwh and not _BATTERY_HOURS[0] <= energy_kwh / power_kw <= _BATTERY_HOURS[1]:
                text = f"Its energy lasts {energy_kwh / power_kw:,.4g} h at full power"
                yield Note("unlikely_size", text, _UNITS_REMEDY, place)
        if device.role in (roles.STORAGE, roles.GENERATOR) and self._is_idle(name, device):
            remedy = f"Add a controller with target: {name}"
            if getattr(device, "grid_forming", False):
                remedy = "If it is a standby unit, add an outage under `events`. If not, add a controller"
            yield Note("idle_device", "No rule drives it, so it stays idle", remedy, place)
        if type_name(device) == "pv" and self._shines_at_night(self._values("output_pu", name)):
            remedy = "Check its series' column and zone, and time.timezone"
            yield Note("sun_at_night", "This PV plant generates around midnight", remedy, place)

    def _is_export(self, load: Component) -> bool:
        """Whether it is a meter's export: a series that the user made negative, beside another load."""
        power = child(load, "p_kw")
        scale = child(self._scenario.series.get(power) if isinstance(power, str) else power, "scale")
        return (scale or 1) < 0 and len(self._review.with_role(roles.LOAD)) > 1

    def _is_idle(self, name: str, device: Component) -> bool:
        scenario = self._scenario
        carries_islands = getattr(device, "grid_forming", False) and not self._review.keeps_its_supply
        plan = scenario.schedule
        is_planned = plan and device.role == roles.STORAGE and (not plan.target or name in texts_in(plan.target))
        if carries_islands or is_planned or scenario.commitment:
            return False
        return not any(signal.rpartition(".")[0] == name for own in self._review.written.values() for signal in own)

    def _shines_at_night(self, output_pu: Floats) -> bool:
        timeline = self._inputs.timeline.part(0, min(self._inputs.timeline.steps, LONG_RUN_STEPS))
        if timeline.step_s > HOUR_S or np.ptp(output_pu := output_pu[: timeline.steps]) == 0:
            return False
        hours = timeline.calendar.hour.astype(np.int64)
        means = np.bincount(hours, output_pu, 24) / np.bincount(hours, minlength=24).clip(1)
        return bool(means[[23, 0, 1]].mean() > _NIGHT_SHARE * means.max() > 0)


def _absent_keys(scenario: Scenario, has_ratings: bool) -> Iterator[tuple[str, str, str]]:
    """The place, problem and remedy of each summary key that an expanded scenario names and its run will not have."""
    devices = {"grid", *scenario.components, *scenario.controllers}
    has_own_keys = bool(scenario.commitment or scenario.schedule or scenario.uncertainty)
    for field, key in _named(scenario):
        device = key.rpartition(".")[0]
        if key in _OF_RATINGS and not has_ratings:
            problem = f"No branch has a rating, so the summary will have no '{key}'"
            yield field, problem, "Remove this, or give the network its ratings"
        elif device and device not in devices:
            remedy = "The network's figures have no prefix" if device == "network" else suggest(device, devices)
            yield field, f"No device is named '{device}', so the summary will have no '{key}'", remedy
        elif not (device or has_own_keys) and _is_misspelt(key):
            yield field, f"The summary will have no '{key}'", suggest(key, SYSTEM_KEYS)


def _is_misspelt(key: str) -> bool:
    """Whether a key is close to one of a run's. One that is unlike all may be a reduced model's own."""
    return key not in SYSTEM_KEYS and bool(difflib.get_close_matches(key.lower(), SYSTEM_KEYS, cutoff=_LIKENESS))


def _named(scenario: Scenario) -> Iterator[tuple[str, str]]:
    for index, rule in enumerate(scenario.expect):
        if rule.summary is not None:
            yield from ((f"expect.{index}", key) for key in (rule.summary, *rule.names()))
    for key, sign in scenario.size.objectives if scenario.size else ():
        yield f"size.{'minimize' if sign > 0 else 'maximize'}", key
