"""The check before a run: warnings on input that is allowed, and yet cannot do what its author meant.

It runs the checks that each built-in device declares for its own keys, and has those of the other sections:
controllers in general, costs, events, the network and series.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from cosim.device import Controller, Device, is_fmu
from cosim.device.review import is_built_in
from cosim.economics.costs import Ageing, Asset, Costs, Priced, PricedStorage
from cosim.engine.control.wiring import begins_a_period
from cosim.engine.events import Targets, rounding_notes, schedule
from cosim.engine.own_power import GENERATORS, LOADS, groups_of, own_terms, taken_over
from cosim.engine.random_numbers import unseeded_notes
from cosim.engine.system import System
from cosim.errors import InputError
from cosim.formatting import listed, number
from cosim.notes import Note, merged
from cosim.scenario.groups import group_of
from cosim.scenario.sections.schedule import Planning
from cosim.scenario.sections.time import Event, seconds_after, seconds_at
from cosim.scenario.structure import texts_in
from cosim.series.record import duration_label
from cosim.series.tables.units import currency_code
from cosim.simulation.likely_mistakes import likely_mistakes
from cosim.simulation.review import Review
from cosim.spec import kilo_spelling
from cosim.timeline import DAY_S, calendar_of

_FOR_POPULATIONS = {"population", "iterations", "seed"}
_REPLACEMENT_PRICES = ("replacement_per_kw", "replacement_per_kwh")
_MOST_COMPARED = 20  # events on one target; the work grows with the square of their number
_LIMITS = ("vm_min_pu", "vm_max_pu", "loading_max_percent")
_USUAL_FACTORS = (0.2, 2.0)  # of a meter's peak over the loads in the network's file
_VALUES_IN_A_DAY = (24, 48, 96)


def input_warnings(system: System, for_schedule: bool = False) -> list[Note]:
    """The warnings on a system that is prepared and has not run.

    Where a likely mistake explains a place, no more is said of it.
    """
    review = Review(system.scenario, system.inputs, system.series())
    mistakes = list(likely_mistakes(review))
    explained = {note.place for note in mistakes if note.place != "network"}
    others = (*_idle_inputs(review, system), *(() if for_schedule else _of_schedule_section(review)))
    return merged(mistakes, (note for note in others if note.place not in explained))


def _idle_inputs(review: Review, system: System) -> Iterator[Note]:
    yield from _of_network(review.at("network"))
    yield from _of_series(review)
    for name, device in review.components.items():
        yield from _of_device(
            device, review.at(f"components.{group_of(review.scenario.components, name) or name}", name)
        )
    for name, rule in review.controllers.items():
        yield from _of_device(rule, _at_controller(review, name))
    yield from _of_controllers(review)
    yield from _of_costs(review)
    yield from _of_events(review, system.targets)
    yield from rounding_notes(review.scenario.events, review.timeline)
    yield from unseeded_notes(system.devices.values())


def _at_controller(review: Review, name: str) -> Review:
    """The review from a controller's place in the scenario.

    A composite's controller stands within the composite, and the copies for several targets share one place.
    """
    entry = name.partition(".")[0]
    return review.at(f"components.{name}" if entry in review.scenario.components else f"controllers.{entry}", name)


def _of_device(device: Device, review: Review) -> Iterator[Note]:
    for check in _checks_of(type(device)) if is_built_in(device) or is_fmu(device) else ():
        yield from check(device, review)


@functools.cache
def _checks_of(cls: type[Device]) -> list[Callable[[Device, Review], Iterator[Note]]]:
    members = {key: member for base in reversed(cls.__mro__) for key, member in vars(base).items()}
    return [member for member in members.values() if "is_input_check" in getattr(member, "__dict__", ())]


def _of_controllers(review: Review) -> Iterator[Note]:
    for name, rule in review.scenario.controllers.items():
        here = _at_controller(review, name)
        yield from _of_targets(here)
        yield from _of_priority(rule, here)
        yield from _of_period(rule, here)
        if rule.forecast.kind != "noise" and here.is_fixed("forecast"):
            for key in sorted(rule.forecast.model_fields_set - {"kind"}):
                yield here.idle(f"forecast.{key}", f"the forecast's kind is {rule.forecast.kind}", "Set kind: noise")
        if isinstance(rule, Planning):
            yield from _of_planning(rule, here)
    if review.scenario.schedule:
        yield from _of_planning(review.scenario.schedule, review.at("schedule"))


def _of_targets(review: Review) -> Iterator[Note]:
    driven = sorted({signal.rpartition(".")[0] for signal in review.written[review.name]})
    out = review.scenario.components.keys() - review.components.keys()
    is_moot = driven and out.issuperset(driven) and review.place.startswith("controllers.")
    if is_moot and review.is_fixed(*(f"components.{name}.in_service" for name in driven)):
        text = f"It has no effect on {', '.join(driven)}, which is out of service"
        yield review.powerless(text, "Set in_service: true there, or remove the controller")


def _of_priority(rule: Controller, review: Review) -> Iterator[Note]:
    if rule.priority is None or not is_built_in(rule):
        return
    rules, own = review.scenario.controllers, review.written[review.name]
    for name, other in rules.items():
        is_higher = other.priority is not None and other.priority > rule.priority
        replaced = other._replaced_requests() if is_higher and is_built_in(other) else ()
        if lost := [signal for signal in own & review.written[name] if signal.rpartition(".")[2] in replaced]:
            text = f"What it asks of {', '.join(sorted(lost))} never counts: {name} replaces it at every step"
            yield review.powerless(text, f"Give it a higher priority than {name}, or remove one of them")
            return


def _of_period(rule: Controller, review: Review) -> Iterator[Note]:
    timeline = review.timeline
    if rule.period and is_built_in(rule) and timeline.steps > 1:
        ends_s = np.array([timeline.start_s, timeline.end_s - timeline.step_s])
        if not begins_a_period(rule.period, timeline, ends_s, calendar_of(ends_s, timeline.timezone))[1]:
            text = f"With a period of {rule.period} it wakes only in the first step, and holds that request to the end"
            yield review.powerless(text, "Shorten its period, or remove that")


def _of_schedule_section(review: Review) -> Iterator[Note]:
    """A `day_ahead` controller has the same keys as the `schedule` section, and does not take them from there."""
    if not (section := review.scenario.schedule):
        return
    targets = [section.target] if isinstance(section.target, str) else section.target
    for name, rule in review.controllers.items():
        shares_a_battery = not targets or any(f"{target}.request_kw" in review.written[name] for target in targets)
        if isinstance(rule, Planning) and shares_a_battery:
            here = _at_controller(review, name)
            for key in sorted((section.model_fields_set & Planning.model_fields.keys()) - rule.model_fields_set):
                if getattr(section, key) != getattr(rule, key) and here.is_fixed(key):
                    text = f"Only `cosim schedule` uses this. In a run, {name} plans without it"
                    yield Note("idle_input", text, f"Set {key} under {here.place} too", f"schedule.{key}")


def _of_planning(planning: Planning, review: Review) -> Iterator[Note]:
    if review.is_fixed("optimiser"):
        idle = _FOR_POPULATIONS if planning.optimiser == "convex" else {"subproblems"}
        for key in sorted(planning.model_fields_set & idle):
            yield review.idle(key, f"the optimiser is {planning.optimiser}", "Choose another, or remove this")
    for key in ("no_charge", "no_discharge"):
        if (window := getattr(planning, key)) and not review.inputs.share_of(window).any():
            yield review.idle(key, "no step of the run lies within it", "Check its hours, weekdays and months")


def _of_costs(review: Review) -> Iterator[Note]:
    assets = {name: device for name, device in review.scenario.components.items() if isinstance(device, Asset)}
    for name, device in assets.items():
        here, ageing = review.at(f"components.{name}", name), getattr(device, "ageing", None)
        if ageing:
            yield from _of_ageing(ageing, device.costs, here)
        if device.costs and here.is_fixed("costs", "ageing", "technology"):
            yield from _of_replacements(device.costs, ageing, here)
        is_switched_on = any(f"{name}.in_service" in (event.set or ()) for event in review.scenario.events)
        if device.costs and not device.in_service and not is_switched_on and (device.priced_kw or device.priced_kwh):
            text = "It is out of service, and its costs still count"
            yield Note("idle_device", text, "To leave it unbuilt, remove it", here.place)
        resized = {f"{name}.{key}" for key in (device.rating_key, "energy_kwh")}
        changed = (kilo_spelling(key)[0] for event in review.scenario.events for key in event.set or ())
        if device.costs and not resized.isdisjoint(changed):
            text = "An event changes its size, but it is priced at its size at the start"
            yield here.overridden("costs", text, "To price an extension, make that a device of its own")
    yield from _of_currencies(list(assets.values()), review)
    yield from _of_economics([device for device in assets.values() if device.costs], review.at("economics"))


def _has_replacement_price(costs: Costs) -> bool:
    per_kwh = costs.capital_per_kwh if costs.replacement_per_kwh is None else costs.replacement_per_kwh
    return bool(costs.replacement_per_kw or per_kwh)


def _of_ageing(ageing: Ageing, costs: Costs | None, review: Review) -> Iterator[Note]:
    if not review.is_fixed("ageing", "costs", "technology"):
        return
    if ageing.cycle_life is None:
        for key in sorted(ageing.model_fields_set & {"cycle_depth", "depth_exponent"}):
            yield review.idle(f"ageing.{key}", "there is no cycle_life", "Give one, or remove this")
    if ageing.end_of_life_capacity < 1:
        return
    if not (costs and _has_replacement_price(costs)):
        text = "Wear costs nothing, since new cells have no price and the capacity does not fade"
        remedy = "Give costs.replacement_per_kwh, or ageing.end_of_life_capacity"
        yield Note("idle_input", text, remedy, f"{review.place}.ageing")
    elif costs.replacement_at_years:
        text = "Wear costs nothing, since costs.replacement_at_years says when the cells are replaced"
        yield review.overridden("ageing", text, "Keep one of them")


def _of_replacements(costs: Costs, ageing: Ageing | None, review: Review) -> Iterator[Note]:
    ages = costs.replacement_at_years
    if ages and "replacement_at_years" in costs.model_fields_set:
        if min(ages) >= costs.life_years:
            reason = f"no age is below the life_years of {costs.life_years:g}"
            yield review.idle("costs.replacement_at_years", reason, "Lower the ages, or raise life_years")
        elif not _has_replacement_price(costs):
            yield review.idle("costs.replacement_at_years", "a replacement has no price", "Give replacement_per_kw")
    elif not (ages or ageing):
        for key in (key for key in _REPLACEMENT_PRICES if key in costs.model_fields_set and getattr(costs, key)):
            remedy = "Give replacement_at_years, or a battery its ageing"
            yield review.idle(f"costs.{key}", "nothing is ever replaced", remedy)
    prices = (value for key, value in vars(costs).items() if key.startswith(("capital_", "replacement_per_")))
    life_counts = any(prices) or ageing or review.scenario.size or review.scenario.economics.upgrade_cost_per_kw
    if "life_years" in costs.model_fields_set and not life_counts:
        yield review.idle("costs.life_years", "nothing is invested", "Give a price such as capital_per_kw")


def _of_currencies(devices: list[Asset], review: Review) -> Iterator[Note]:
    presets = (one.technologies[one.technology] for one in devices if isinstance(one, Priced) and one.technology)
    if len(currencies := sorted({preset.currency for preset in presets})) > 1:
        text = f"The presets' prices in {' and '.join(currencies)} are added up as they are"
        yield Note("mixed_currencies", text, "Choose presets of one currency, or give your own costs", "components")
        return
    stated = {"the presets": currencies[0]} if currencies else {}
    stated |= {"economics.currency": review.scenario.economics.currency}
    series = review.inputs.series
    for name in sorted(series.specs.keys() & set(texts_in([*review.components.values()]))):
        if series.specs[name].scale == 1:  # any other scale may be the rate of exchange
            with contextlib.suppress(InputError):  # an unused series may share its name with a type or a key
                stated[f"series.{name}"] = (series.reading(name)["stated_unit"] or "").rpartition("/")[0]
    known = {source: code for source, text in stated.items() if (code := currency_code(text))}
    if len(set(known.values())) > 1:
        text = f"Nothing converts between {listed(f'{code} ({source})' for source, code in known.items())}"
        remedy = "Give a series the rate of exchange as its `scale`, and a device its own costs"
        yield Note("mixed_currencies", text, remedy)


def _of_economics(priced: list[Asset], review: Review) -> Iterator[Note]:
    economics = review.scenario.economics
    given = economics.model_fields_set
    if economics.loss_growth_rate and not review.has_network and review.is_fixed("network"):
        yield review.idle("loss_growth_rate", "there are no losses without a network", "Add a network, or remove it")
    if "upgrade_peak" in given and not economics.upgrade_cost_per_kw and review.is_fixed("upgrade_cost_per_kw"):
        yield review.idle("upgrade_peak", "upgrade_cost_per_kw is 0", "Give that, or remove this")
    if not review.is_fixed("components"):
        return
    if economics.upgrade_cost_per_kw and not any(isinstance(device, PricedStorage) for device in priced):
        yield review.idle("upgrade_cost_per_kw", "no battery has `costs`", "Give a battery its costs")
    if not (priced or review.scenario.network.set or economics.loss_growth_rate or review.scenario.size):
        for key in sorted(given & {"interest_rate", "inflation_rate", "horizon_years"}):
            yield review.idle(key, "no device has `costs`", "Give the devices their costs, or remove it")


def _of_events(review: Review, targets: Targets) -> Iterator[Note]:
    events, timeline = review.scenario.events, review.timeline
    on_target: dict[int, set[int]] = defaultdict(set)
    addresses = [[address for address, _ in targets.of(event)] for event in events]
    for index, own in enumerate(addresses):
        for address in own:
            on_target[address].add(index)

    def changes(indices: set[int]) -> set[tuple[int, int, float]]:
        by_step = schedule([events[index] for index in sorted(indices)], targets, timeline, None)
        return {(step, *change) for step, listed in by_step.items() if step < timeline.steps for change in listed}

    found, idle = [], set[int]()
    for index, event in reversed(list(enumerate(events))):  # of two equal events, the later is the idle one
        here = review.at(f"events.{index}")
        related = {other for address in addresses[index] for other in islice(on_target[address], _MOST_COMPARED + 1)}
        if event.at and "seed" in event.model_fields_set:
            found.append(here.idle("seed", "the event is not random", "Remove it"))
        if _is_outside(event, review):
            remedy = f"The run's steps are {timeline.label(0)} to {timeline.label(timeline.steps - 1)}"
            found.append(Note("idle_event", "The event lies outside the run", remedy, f"{here.place}.at"))
        elif _takes_out_what_is_out(event, review):
            text = f"{event.outage} is away through the whole run, so its outage changes nothing"
            found.append(Note("idle_event", text, "Remove the event", here.place))
        elif len(related) > _MOST_COMPARED or _is_switched_by_a_controller(event, review):
            continue
        elif changes(related - idle) == changes(related - idle - {index}):
            idle.add(index)
            found.append(Note("idle_event", *_why_idle(event), here.place))
    yield from reversed(found)


def _is_outside(event: Event, review: Review) -> bool:
    if not event.at:
        return False
    timeline = review.timeline
    start_s = seconds_at(event.at, timeline.timezone)
    end_s = seconds_after(start_s, event.duration, timeline.timezone) if event.duration else math.inf
    return start_s >= timeline.end_s or end_s <= timeline.start_s


def _takes_out_what_is_out(event: Event, review: Review) -> bool:
    if event.outage in ("grid", review.grid):
        return review.stands_alone
    is_out = event.outage in review.scenario.components.keys() - review.components.keys()
    return is_out and review.is_fixed(f"components.{event.outage}.in_service")


def _is_switched_by_a_controller(event: Event, review: Review) -> bool:
    """Whether a controller writes what the event sets. The event may then undo what the controller did."""
    names = event.set or [f"{event.outage or event.open or event.close}."]
    return any(signal.startswith(tuple(names)) for signals in review.written.values() for signal in signals)


def _why_idle(event: Event) -> tuple[str, str]:
    if not event.at:
        return "None of its random outages covers a step of this run", "Run longer, or give an outage with `at`"
    text = "The event changes nothing: its target is in that state already, or another event overrules it"
    return text, "Check its target and its time"


def _of_network(review: Review) -> Iterator[Note]:
    given = review.scenario.network.model_fields_set
    if review.scenario.network.controls == "fixed" and not review.inputs.network.buses.by_name:
        yield review.idle("controls", "only an OpenDSS feeder has controls of its own", "Remove it")
    if not review.has_network:
        if review.is_fixed("network.case", "network.file", "network.simbench"):
            for key in (key for key in _LIMITS if key in given):
                yield review.idle(key, "there is no network", "Give a case, file or simbench, or remove it")
        return
    if "loading_max_percent" in given and not review.inputs.network.branches.rated.any():
        yield review.idle("loading_max_percent", "no branch has a rating", "Give the network its ratings")
    yield from _of_factors(review)
    yield from _of_meter(review)
    yield from _of_columns(review)
    yield from _of_steady_generators(review)
    yield from _of_taken_storage(review)


def _of_taken_storage(review: Review) -> Iterator[Note]:
    """pandapower defines no efficiency for storage, so one that a controller takes has a battery's default."""
    units = {name: review.scenario.components[name] for name in taken_over(review.scenario, review.inputs)}
    assumed = {
        name: efficiency
        for name, unit in units.items()
        if (efficiency := getattr(unit, "charge_efficiency", 0)) and "charge_efficiency" not in unit.model_fields_set
    }
    if assumed:
        text = (
            f"Under a controller, {listed(assumed)} is taken to be {max(assumed.values()):.0%} efficient each way, "
            "with no self-discharge. No such figures are read from the network"
        )
        remedy = "For others, stop it with an `open` event, and add a battery in its place"
        yield Note("storage_efficiency", text, remedy, review.place)


def _of_factors(review: Review) -> Iterator[Note]:
    """Profiles and scales of the network that have no power to multiply, or multiply one that follows a series."""
    spec, own = review.scenario.network, review.inputs.network.injections
    terms, groups = own_terms(spec, review.inputs), groups_of(own)
    has_power = (own.p_kw != 0) | (own.q_kvar != 0)
    has_power[terms.element] = True  # a column of `profiles` may give it one
    for key, group, noun, kind in (
        ("load_profile", LOADS, "loads", "load"),
        ("load_scale", LOADS, "loads", "load"),
        ("generation_profile", GENERATORS, "generators", "sgen"),
    ):
        value, chosen = getattr(spec, key), groups == group
        if value is None or (isinstance(value, float) and value in (0, 1)):
            continue
        chosen = own.kind == kind if has_power[chosen].any() else chosen
        count, zeros = int(chosen.sum()), int((chosen & ~has_power).sum())
        remedy = "Set their power and scaling in the network's file, or add components"
        if not (groups == group).any():
            yield review.idle(key, f"the network has no {noun} of its own in service", "Give it to a component")
        elif not has_power[groups == group].any():
            yield review.idle(key, f"all {count} of the network's {noun} have a power or a scaling of 0", remedy)
        elif zeros > count / 2:
            text = f"It has no effect on {zeros} of the network's {count} {kind} elements, whose power or scaling is 0"
            yield Note("idle_input", text, remedy, f"network.{key}")
        elif not isinstance(value, float) and any(name.startswith(f"{key}*") for name in terms.shapes):
            text = f"It multiplies {noun} that already follow `{'profiles' if spec.profiles else 'simbench'}`"
            yield review.overridden(key, text, "Remove it, unless the product of both is meant")
    if spec.load_scale == 0 and review.is_fixed("load_scale"):
        for key in (key for key in ("load_profile", "load_kw") if getattr(spec, key) is not None):
            yield review.idle(key, "load_scale is 0", "Remove one of them")


def _of_meter(review: Review) -> Iterator[Note]:
    spec, own = review.scenario.network, review.inputs.network.injections
    if spec.load_kw is None:
        return
    peak_kw, own_kw = float(review.inputs.values(spec.load_kw, "kW").max()), own.p_kw[groups_of(own) == LOADS].sum()
    if peak_kw and not _USUAL_FACTORS[0] <= peak_kw / own_kw <= _USUAL_FACTORS[1]:
        text = (
            f"Its peak of {number(peak_kw)} kW rescales the network's loads to {number(peak_kw / own_kw)} times "
            f"their own {number(own_kw)} kW"
        )
        yield review.overridden("load_kw", text, "Check its unit. If it meters one customer, make that a component")
    for name, load in review.components.items():
        source = getattr(load, "nominal_kw", None)
        if isinstance(source, str) and isinstance(spec.load_kw, str) and source == spec.load_kw:
            text = f"The load {name} draws '{source}' too, so that demand counts twice"
            yield Note("counted_twice", text, "Keep one of them", "network.load_kw")


def _of_columns(review: Review) -> Iterator[Note]:
    spec = review.scenario.network
    if spec.profiles is None or spec.load_scale == 0:
        return
    terms = own_terms(spec, review.inputs)
    shapes = set(terms.shape.tolist())
    used = {name.partition("profiles.")[2] for index, name in enumerate(terms.shapes) if index in shapes}
    if idle := [column for column in review.inputs.series.table_units(spec.profiles) if column not in used]:
        text = f"{len(idle)} of its columns, such as '{idle[0]}', multiply a power or a scaling of 0"
        yield Note("idle_input", text, "Give those columns in kW, or the elements their power", "network.profiles")


def _of_steady_generators(review: Review) -> Iterator[Note]:
    """Static generators with no profile. A network's file holds one moment, so its PV would shine all night."""
    spec, own = review.scenario.network, review.inputs.network.injections
    terms = own_terms(spec, review.inputs)
    steady, power_kw = terms.shape < 0, terms.power_kva.real
    loads_vary = spec.profiles or not all(isinstance(v, float | None) for v in (spec.load_profile, spec.load_kw))
    if loads_vary and (given_kw := -power_kw[steady & (own.kind[terms.element] == "sgen")].sum()) > 0:
        text = f"Its loads follow a series, but its static generators give {number(given_kw)} kW day and night"
        remedy = "Set generation_profile to a series, to 0, or to 1 if that is meant"
        yield Note("steady_generator", text, remedy, "network")


def _of_series(review: Review) -> Iterator[Note]:
    steps, step_s = review.timeline.steps, review.timeline.step_s
    scales_wind = any(getattr(device, "hub_height_m", None) for device in review.scenario.components.values())
    for name, spec in review.scenario.series.items():
        here = review.at(f"series.{name}")
        count = len(spec.values) if spec.values and not spec.step else 0
        if count > steps and not spec.repeat and here.is_fixed("time"):
            text = f"Each value is one step of the run, so the last {count - steps:,} of {count:,} have no effect"
            yield Note("idle_input", text, "Give the series its own `step`, or cut it", f"{here.place}.values")
        elif count in _VALUES_IN_A_DAY and spec.repeat and count * step_s < DAY_S:
            text = f"Each value is one step of the run, so the {count} repeat every {duration_label(count * step_s)}"
            yield here.overridden("values", text, f"If they are a day, add step: {duration_label(DAY_S // count)}")
        if spec.wind_height_m and not scales_wind and here.is_fixed("components"):
            yield here.idle("wind_height_m", "no turbine has a hub_height_m", "Give a turbine one, or remove this")
