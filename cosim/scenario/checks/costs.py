"""Prices, ageing and terms of finance that count for nothing."""

from collections.abc import Iterator

from cosim.engine.review import Review
from cosim.notes import Note
from cosim.scenario.economics import Ageing, Asset, Costs, Priced, PricedStorage
from cosim.spec import kilo_spelling

_REPLACEMENT_PRICES = ("replacement_per_kw", "replacement_per_kwh")


def warnings(review: Review) -> Iterator[Note]:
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
    yield from _of_currencies(list(assets.values()))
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


def _of_currencies(devices: list[Asset]) -> Iterator[Note]:
    presets = (one.technologies[one.technology] for one in devices if isinstance(one, Priced) and one.technology)
    if len(currencies := sorted({preset.currency for preset in presets})) > 1:
        text = f"The presets' prices in {' and '.join(currencies)} are added up as they are"
        yield Note("mixed_currencies", text, "Choose presets of one currency, or give your own costs", "components")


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
    if not (priced or economics.loss_growth_rate or review.scenario.size):
        for key in sorted(given & {"interest_rate", "inflation_rate", "horizon_years"}):
            yield review.idle(key, "no device has `costs`", "Give the devices their costs, or remove it")
