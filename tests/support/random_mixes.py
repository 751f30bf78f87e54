"""Seeded scenarios that mix devices, rules, limits, events and step lengths, for tests of invariants.

Each kind of thing draws from a stream of its own, so leaving one out changes nothing else in a seed's mix.
"""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import cosim

STORAGE_RULES = (
    "self_consumption",
    "peak_shaving",
    "arbitrage",
    "time_of_use",
    "demand_threshold",
    "ramp_smoothing",
    "dess",
    "schedule",
)
GENERATOR_RULES = ("load_following", "cycle_charging")
VOLTAGE_RULES = ("volt_var", "volt_watt", "tap_changer", "switched_capacitor")
RULES = (*STORAGE_RULES, *GENERATOR_RULES, *VOLTAGE_RULES, "export_limit")
DEVICES = ("second_load", "wind", "second_battery", "generator", "microgrid")
BATTERY_EXTRAS = ("charge_stages", "self_discharge", "rated_at_cells", "battery_kva", "ageing")
GRID_TERMS = ("import_limit_kw", "export_limit_kw", "demand_charge")
EVENTS = ("grid_outage", "line_outage", "device_outage", "set_event")
FLEXIBLE = ("cars", "smart_charging", "heat_pump", "preheating")
RELAYS = ("regulator", "capacitor_control")
TARIFF_TERMS = ("tiers", "net_metering", "demand_charges", "fixed_charges")
ON_NETWORKS = ("group", "own_elements", "tap_event")
WIDER = (*FLEXIBLE, *RELAYS, *TARIFF_TERMS, *ON_NETWORKS, "export_shaving", "own_device")
KINDS = (*RULES, *DEVICES, *BATTERY_EXTRAS, *GRID_TERMS, *EVENTS, "reactive_load", "grid_forming", *WIDER)

START = pd.Timestamp("2023-06-05")
UNBALANCED = str(Path(__file__).with_name("village.dss"))
UNBALANCED_WITH_PLANT = str(Path(__file__).with_name("village_with_plant.dss"))


def random_mix(seed, network=False, without=(), always=(), step=None, hours=None, wide=False):
    """A scenario as a dict. It always has `grid`, a load `site`, PV `solar` and a battery `bess`.

    `without` and `always` name members of KINDS that it never or surely has. Lines and voltage rules need `network`,
    which is `small_feeder()` or, if it is "unbalanced", `UNBALANCED` with the devices on random phases. A controller is
    named after its type. The `step` and `hours` are random unless given. The kinds in WIDER come by chance only if
    the mix is `wide`.
    """
    if unknown := {*without, *always} - set(KINDS):
        raise ValueError(f"no such kinds: {sorted(unknown)}")
    mix = _Mix(seed, network, {*without, *(() if wide else set(WIDER) - set(always))}, always, step, hours)
    components = mix.components()
    controllers = mix.controllers(components)
    named = repr((components, controllers))
    return {
        "time": {"start": str(START), "duration": f"{mix.hours}h", "step": mix.step},
        **({"network": {**mix.source(), "load_profile": "demand"}} if network else {}),
        "series": {name: {"values": values.tolist()} for name, values in mix.series().items() if repr(name) in named},
        "components": components,
        "controllers": controllers,
        "events": mix.events(components, controllers),
    }


def small_feeder():
    """`networks.feeder()` with a capacitor at its end, and a supply high enough for PV to raise voltages too far."""
    import pandapower as pp
    from networks import feeder

    net = feeder()
    net.ext_grid["vm_pu"] = 1.03
    net.load[["p_mw", "q_mvar"]] *= 0.2
    pp.create_shunt(net, 3, q_mvar=-0.01, step=0, max_step=3)
    return net


class Kiln(cosim.Component):
    """A user's compiled device: it has random numbers and a memory, changes what it is fed, and watches its voltage."""

    size_kw: float
    wanted_kw = cosim.signal()
    chance = cosim.random()
    was_on = cosim.state()
    vm_pu = cosim.reads("{name}.vm_pu")

    def prepare(self, setup):
        setup.feed("wanted_kw", self.size_kw * (1 + np.arange(setup.timeline.steps) % 5) / 5)

    @cosim.compiled
    def offer(self, clock):
        self.wanted_kw *= (self.chance < 0.4 + 0.3 * self.was_on) * (0.5 if self.vm_pu < 1 else 0.9)

    @cosim.compiled
    def dispatch(self, clock):
        self.p_kw = self.wanted_kw

    @cosim.compiled
    def commit(self, clock):
        self.was_on = self.p_kw > 0


class _Draws:
    def __init__(self, seed, name):
        self.rng = np.random.default_rng([seed, zlib.crc32(name.encode())])

    def __call__(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]


class _Mix:
    def __init__(self, seed, network, without, always, step, hours):
        self.seed, self.network, self.without, self.always = seed, network, without, always
        self.step = step or self.draws("step").one_of("15min", "30min", "1h", "1h", "2h")
        self.hours = hours or self.draws("hours").one_of(24, 24, 48)

    def draws(self, name):
        return _Draws(self.seed, name)

    def has(self, kind, chance=0.3):
        """The kind's stream of draws if the mix has that kind, and else None."""
        draw = self.draws(kind)
        chosen = draw(0, 1) < chance or kind in self.always
        possible = self.network or kind not in (*VOLTAGE_RULES, *ON_NETWORKS, "line_outage")
        possible = possible and (self.network == "unbalanced" or kind not in RELAYS)
        return draw if chosen and possible and kind not in self.without else None

    def source(self):
        if self.network == "unbalanced":
            return {"file": UNBALANCED_WITH_PLANT if self.has("own_elements") else UNBALANCED}
        import pandapower as pp

        net = small_feeder()
        if self.has("own_elements"):
            pp.create_sgen(net, 3, p_mw=0.02, sn_mva=0.025)
            pp.create_storage(net, 2, p_mw=0, max_e_mwh=0.04, sn_mva=0.02, soc_percent=50)
        return {"net": net}

    def series(self):
        step_h = pd.Timedelta(self.step) / pd.Timedelta("1h")
        hour = np.arange(step_h / 2, self.hours, step_h) % 24

        def noise(name, low, high):
            return self.draws(name).rng.uniform(low, high, len(hour))

        series = {
            "sun": np.sin((hour - 5) * np.pi / 14).clip(0) * noise("sun", 0.5, 1),
            "demand": (0.7 + 0.3 * np.cos((hour - 19) * np.pi / 12)) * noise("demand", 0.5, 1),
            "breeze": noise("breeze", -0.3, 1).clip(0),
            "price": 0.2 + 0.08 * np.cos((hour - 18) * np.pi / 12) + noise("price", -0.04, 0.04),
            "plan": noise("plan", -80, 80),
            "air": 4 - 5 * np.cos((hour - 3) * np.pi / 12) + noise("air", -2, 2),
        }
        return {name: values.round(4) for name, values in series.items()}

    def components(self):
        draw = self.draws("devices")
        solar_kw = draw(40, 250)
        devices = {
            "site": {"type": "load", "p_kw": draw(20, 100), "profile": "demand"},
            "solar": {"type": "pv", "rated_kw": solar_kw, "rated_kva": solar_kw * draw(0.7, 1.1), "profile": "sun"},
            "bess": {"type": "battery", **_battery(draw)},
        }
        devices["bess"] |= self.battery_extras(devices["bess"]["power_kw"])
        if draw := self.has("reactive_load", 0.5):
            devices["site"]["power_factor"] = draw(0.8, 1)
        if draw := self.has("second_load"):
            devices["pumps"] = {"type": "load", "p_kw": draw(5, 40), "priority": draw.one_of(-1, 0, 1)}
        if draw := self.has("wind"):
            devices["turbine"] = {"type": "wind", "rated_kw": draw(10, 80), "profile": "breeze"}
        if draw := self.has("second_battery"):
            devices["spare"] = {"type": "battery", **_battery(draw)}
        if draw := self.has("generator"):
            sizes = {"p_max_kw": draw(30, 120), "p_min_kw": draw.one_of(0, draw(5, 25))}
            limits = draw.one_of({}, {"min_up_h": 2, "min_down_h": 2}, {"ramp_up_kw_per_h": draw(30, 80)})
            devices["engine"] = {"type": "generator", **sizes, **limits, "cost_per_kwh": draw(0.1, 0.4)}
        if draw := self.has("microgrid", 0.2):
            devices["village"] = {
                "type": "microgrid",
                "load": {"p_kw": draw(10, 40), "profile": "demand"},
                "pv": {"rated_kw": draw(10, 60), "profile": "sun"},
                "battery": _battery(draw),
                "rules": {"preset_soc": draw(0.3, 0.6)},
            }
        devices |= self.further_devices()
        for name, device in devices.items():
            draw = self.draws(f"place of {name}")
            if self.network:
                device["bus"] = draw.one_of(1, 2, 3, 3)
            if name in ("bess", "spare", "engine") and self.has("grid_forming", 0.7):
                device["grid_forming"] = name == "bess" or draw.one_of(True, False)
            if self.network == "unbalanced":
                device |= self.wiring(name, device)
        return {"grid": self.grid() | self.tariff(), **devices, **self.groups()}

    def further_devices(self):
        devices = {}
        if draw := self.has("cars"):
            spreads = {"arrival_hour": (draw(6, 19), 2), "stay_h": (draw(4, 11), 2), "energy_kwh": (draw(5, 25), 5)}
            habits = {key: {"mean": mean, "deviation": deviation} for key, (mean, deviation) in spreads.items()}
            devices["cars"] = {"type": "ev_charging", "power_kw": draw(4, 11), "random_sessions": habits | {"cars": 4}}
        if draw := self.has("heat_pump"):
            building = {"heat_loss_kw_per_k": draw(0.5, 2), "thermal_mass_kwh_per_k": draw(5, 30), "ambient_c": "air"}
            devices["heating"] = {"type": "heat_pump", "power_kw": draw(5, 20), "backup_kw": draw(0, 9), **building}
        if draw := self.has("own_device"):
            devices["kiln"] = {"type": f"{__name__}:Kiln", "size_kw": draw(5, 20)}
        return devices

    def groups(self):
        if not (draw := self.has("group")):
            return {}
        roof = {"type": "pv", "each": "load.*", "share": draw(0.5, 1), "rated_kw": draw(3, 15), "profile": "sun"}
        return {"roof": roof, "home": {"type": "battery", "each": "roof", "power_kw": 5.0, "energy_kwh": draw(5, 15)}}

    def tariff(self):
        terms = {}
        if draw := self.has("tiers"):
            tiers = [{"price_per_kwh": draw(0.1, 0.2), "up_to_kwh": draw(50, 9000)}, {"price_per_kwh": draw(0.2, 0.3)}]
            terms["tariff"] = [{"hours": "8-20", "tiers": tiers}]
        if draw := self.has("net_metering"):
            terms |= {"metering": "net_metering", "true_up_price_per_kwh": draw(0, 0.05)}
        if draw := self.has("demand_charges"):
            tiers = [{"rate_per_kw": draw(2, 9), "up_to_kw": draw(10, 60)}, {"rate_per_kw": draw(9, 15)}]
            ratchet = {"share": draw(0.5, 1), "earlier_peak_kw": draw(0, 150)}
            terms["demand_charges"] = [{"hours": "16-22", "tiers": tiers}, {"rate_per_kw": 3.0, "ratchet": ratchet}]
            terms |= draw.one_of({}, {"demand_interval": "1h"})
        if draw := self.has("fixed_charges"):
            terms |= {"fixed_charge_per_month": draw(10, 90), "minimum_charge_per_month": draw(0, 4000)}
        return terms

    def wiring(self, name, device):
        draw = self.draws(f"wiring of {name}")
        keys = draw.one_of({}, {"connection": "delta"})
        if not device.get("grid_forming") and name != "solar":
            keys = draw.one_of(keys, {"phases": [draw.one_of(1, 2, 3)]}, {"phases": "ca", "connection": "delta"})
        if device["type"] == "load":
            keys |= draw.one_of({}, {"impedance_share": draw(0, 0.5), "current_share": draw(0, 0.5)})
        return keys

    def battery_extras(self, power_kw):
        extras = {}
        if draw := self.has("charge_stages", 0.2):
            stages = {draw(0.5, 0.8): draw(0.3, 0.6), 1: draw(0.05, 0.2)}
            extras["charge_stages"] = [{"until_soc": soc, "c_rate": rate} for soc, rate in stages.items()]
        if draw := self.has("self_discharge", 0.2):
            extras["self_discharge_per_day"] = draw(0.001, 0.05)
        if self.has("rated_at_cells", 0.2):
            extras["rated_at"] = "cells"
        if draw := self.has("battery_kva"):
            extras["rated_kva"] = power_kw * draw(1.2, 1.5)
        if draw := self.has("ageing", 0.1):
            extras["ageing"] = {"cycle_life": draw(50, 500), "end_of_life_capacity": 0.7}
        return extras

    def grid(self):
        grid = {"type": "grid", "price_per_kwh": "price", "export_price_per_kwh": self.draws("grid")(0, 0.08)}
        if draw := self.has("import_limit_kw"):
            grid["import_limit_kw"] = draw(40, 150)
        if draw := self.has("export_limit_kw"):
            grid["export_limit_kw"] = draw.one_of(0, draw(0, 60))
        if draw := self.has("demand_charge"):
            grid["demand_charge_per_kw"] = draw(2, 20)
        return grid

    def controllers(self, components):
        batteries = [name for name in ("bess", "spare") if name in components]
        plants = [name for name in ("solar", "turbine") if name in components]
        rules = {kind: {"target": batteries, **_storage_rule(kind, self.draws(kind))} for kind in self.storage_rules()}
        for kind in GENERATOR_RULES:
            if "engine" in components and (draw := self.has(kind, 0.5)):
                rules[kind] = {"target": "engine", "storage": batteries, "left_to_grid_kw": draw.one_of(0, draw(0, 50))}
                break
        if draw := self.has("export_limit", 0.5):
            limit_kw = components["grid"].get("export_limit_kw", draw.one_of(0, draw(0, 60)))
            rules["export_limit"] = {"target": plants, "limit_kw": limit_kw}
        if draw := self.has("volt_var"):
            rules["volt_var"] = {"target": draw.one_of(plants, ["bess"]), "prefer": draw.one_of("reactive", "active")}
        if draw := self.has("volt_watt"):
            knee_pu = draw(1.03, 1.06)
            rules["volt_watt"] = {"target": plants, "curve": [[knee_pu, 1], [knee_pu + 0.04, 0]]}
        if draw := self.has("tap_changer", 0.2):
            rules["tap_changer"] = {"target": "trafo.0", "setpoint_pu": draw(0.99, 1.03), "band_pu": 0.04}
        if draw := self.has("switched_capacitor", 0.2):
            shunt = "capacitor.0" if self.network == "unbalanced" else "shunt.0"
            rules["switched_capacitor"] = {"target": shunt, "bus": 3, "on_below_pu": 1, "off_above_pu": 1.04}
        rules |= self.further_rules(components, rules)
        return {kind: {"type": kind, **rule, "priority": rank} for rank, (kind, rule) in enumerate(rules.items())}

    def further_rules(self, components, earlier):
        """A second rule of one type has a name of its own."""
        rules = {}
        if draw := self.has("export_shaving"):
            rules["export_shaving"] = {"target": "bess", "limit_kw": draw.one_of(0, draw(0, 60))}
        if "cars" in components and (draw := self.has("smart_charging", 0.7)):
            limit = {"limit_kw": draw(20, 120)}
            ways = limit, limit | {"loads": "site"}, limit | {"cheapest": True}, {"cheapest": True}
            rules["smart_charging"] = {"target": "cars", **draw.one_of(*ways)}
        if "heating" in components and (draw := self.has("preheating", 0.7)):
            rules["preheating"] = {"target": "heating", "margin": draw(0, 0.2)}
        if draw := self.has("group"):
            rules["homes"] = {"type": "self_consumption", "target": "home", "loads": "load.*", "sources": "roof"}
            rules |= draw.one_of({}, {"roofs": {"type": "volt_var", "target": "roof"}})
        if draw := self.has("own_elements"):
            rules["own_plant"] = {"type": draw.one_of("volt_var", "volt_watt"), "target": "sgen.*"}
            rules["own_store"] = {"type": "time_of_use", "target": "storage.0", **_storage_rule("time_of_use", draw)}
            rules |= draw.one_of({}, {"own_loads": {"type": "schedule", "target": "load.*", "limit_kw": draw(4, 9)}})
        if "tap_changer" not in earlier and (draw := self.has("regulator", 0.5)):
            band = {"setpoint_v": draw(119, 124), "band_v": draw(3, 5), "delay_s": draw.one_of(15, 4000)}
            rules["regulator"] = {"target": "trafo.0", **band}
        if "switched_capacitor" not in earlier and (draw := self.has("capacitor_control", 0.5)):
            volts = {"mode": "voltage", "on_setting": draw(117, 121), "off_setting": draw(123, 126)}
            rules["capacitor_control"] = {"target": "capacitor.0", **volts}
        return rules

    def storage_rules(self):
        """Up to two, or those that are asked for, from the lowest priority up."""
        draw = self.draws("storage rules")
        allowed = [str(kind) for kind in draw.rng.permutation(STORAGE_RULES) if kind not in self.without]
        return [kind for kind in allowed if kind in self.always] or allowed[: draw.one_of(0, 1, 1, 1, 1, 2, 2)]

    def events(self, components, controllers):
        def during(draw):
            """On even hours, which are edges of every step."""
            at = START + pd.Timedelta(hours=2 * int(draw(0, self.hours / 2 - 0.5)))
            return {"at": str(at), "duration": draw.one_of("2h", "4h", "8h")}

        events = []
        if draw := self.has("grid_outage"):
            events.append(during(draw) | {"outage": "grid"})
        if draw := self.has("line_outage"):
            events.append(during(draw) | {"outage": draw.one_of("line.0", "line.1")})
        if draw := self.has("device_outage", 0.2):
            events.append(during(draw) | {"outage": draw.one_of("site", "solar", "bess")})
        if draw := self.has("set_event", 0.2):
            name, key = draw.one_of(("site", "p_kw"), ("bess", "power_kw"), ("bess", "energy_kwh"))
            most = 1 if key == "power_kw" and "rated_kva" in components[name] else 1.5
            events.append(during(draw) | {"set": {f"{name}.{key}": components[name][key] * draw(0.3, most)}})
        if controllers.keys().isdisjoint(["tap_changer", "regulator"]) and (draw := self.has("tap_event")):
            events.append(during(draw) | {"set": {"trafo.0.tap_pos": draw.one_of(-2, -1, 1, 2)}})
        return events


def _battery(draw):
    power_kw = draw(15, 100)
    return {
        "power_kw": power_kw,
        "energy_kwh": power_kw * draw(1, 5),
        "charge_efficiency": draw(0.85, 1),
        "discharge_efficiency": draw(0.85, 1),
        "soc_min": draw.one_of(0, draw(0, 0.25)),
        "soc_max": draw.one_of(1, draw(0.8, 1)),
        "soc_initial": draw(0.25, 0.8),
    }


def _storage_rule(kind, draw):
    return {
        "self_consumption": {"reserve_soc": draw.one_of(0, draw(0, 0.5))},
        "peak_shaving": {"limit_kw": draw.one_of(0, draw(0, 80), draw(0, 80))},
        "arbitrage": {"charge_below_per_kwh": draw(0.12, 0.18), "discharge_above_per_kwh": draw(0.22, 0.28)},
        "time_of_use": {"charge": {"hours": draw.one_of("0-6", "10-14")}, "discharge": {"hours": "16-22"}},
        "demand_threshold": {"threshold_kw": draw(20, 80)},
        "ramp_smoothing": {"ramp_kw_per_h": draw(5, 60)},
        "dess": {"preset_soc": draw(0, 0.6), "contract_price_per_kwh": draw(0.1, 0.2)},
        "schedule": {"p_kw": "plan"},
    }[kind]
