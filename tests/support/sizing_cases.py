"""A sizing study whose every cost follows from arithmetic."""

import cosim

ENERGY, POWER = "components.bess.energy_kwh", "components.bess.power_kw"
BEST = {ENERGY: 1200, POWER: 100}


def daily_cost(parameters):
    """100 kW all day, at 0.1 until noon and 0.3 after. Each kW and kWh of the lossless battery costs 0.1 a day."""
    energy_kwh, power_kw = parameters[ENERGY], parameters[POWER]
    charged_kwh = min(energy_kwh, 12 * power_kw)
    return 480 + 0.1 * charged_kwh - 0.3 * min(charged_kwh, 1200) + 0.1 * (energy_kwh + power_kw)


def arbitrage_data():
    battery = {"type": "battery", "power_kw": 100, "energy_kwh": 1200, "soc_initial": 0}
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    costs = {"capital_per_kw": 365, "capital_per_kwh": 365, "life_years": 10}
    windows = {"charge": {"hours": "0-12"}, "discharge": {"hours": "12-24"}}
    return {
        "time": {"start": "2023-01-01", "duration": "1d"},
        "economics": {"interest_rate": 0},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": 0.3, "tariff": [{"hours": "0-12", "price_per_kwh": 0.1}]},
            "plant": {"type": "load", "p_kw": 100},
            "bess": {**battery, **lossless, "costs": costs},
        },
        "controllers": {"dispatch": {"type": "time_of_use", "target": "bess", "discharge_kw": 100, **windows}},
        "size": {"vary": {ENERGY: {"min": 0, "max": 1800, "step": 600}, POWER: [50, 100, 150]}},
    }


def arbitrage(changes=None):
    return cosim.load(arbitrage_data(), overrides=changes)
