"""Sites with a given import, and random rates in the format of the Utility Rate Database."""

import numpy as np

import cosim


def site(import_kw, step="1h", start="2025-01-01", timezone="UTC", sections=None, **grid):
    seconds = len(import_kw) * cosim.spec.seconds_of(step)
    return {
        "time": {"start": start, "duration": f"{seconds}s", "step": step, "timezone": timezone},
        "series": {"net": {"values": np.asarray(import_kw, float)}},
        "components": {"grid": {"type": "grid", **grid}, "site": {"type": "load", "p_kw": "net"}},
        **(sections or {}),
    }


def billed(*arguments, **keys):
    return cosim.run(site(*arguments, **keys))


def by_day(*months):
    """An import in steps of a day, from pairs of (days, kW)."""
    return np.concatenate([np.full(days, kw, float) for days, kw in months])


def net_load_kw(rng, steps=8760):
    """Hourly, with so much sun that some summer periods have a surplus."""
    hour = np.arange(steps)
    sun = np.maximum(np.sin((hour % 24 - 6) * np.pi / 12), 0) * (1.2 - np.cos(hour * 2 * np.pi / 8760))
    return rng.uniform(40, 120, steps) * rng.uniform(0.7, 1.5, 12)[hour // 730 % 12] - rng.uniform(0, 170) * sun


def random_rate(rng):
    """Within what SAM takes: all periods have the same limits."""

    def schedule(periods):
        seasons = [np.repeat(rng.integers(periods, size=8), 3).tolist() for _ in range(2)]
        return [seasons[5 <= month < 9] for month in range(12)]

    def tiers(limits, low, high, **more):
        rates = rng.uniform(low, high, len(limits) + 1)
        return [{"rate": rate, "max": limit, **more} for rate, limit in zip(rates, [*limits, 1e38], strict=True)]

    units = [("kWh", 30_000), ("kWh daily", 1000), ("kWh/kW", 250), ("kWh/kW daily", 8)]
    unit, size = units[rng.integers(4)]
    limits = np.sort(rng.uniform(0.1, 1.5, rng.integers(3))) * size
    limits_kw = np.sort(rng.uniform(20, 150, rng.integers(3)))
    energy = [tiers(limits, 0.05, 0.3, unit=unit, adj=rng.uniform(0, 0.02)) for _ in range(3)]
    for tier in (tier for period in energy for tier in period):
        tier["sell"] = rng.uniform(0, 0.05)
    return {
        "energyratestructure": energy,
        "demandratestructure": [tiers(limits_kw, 0, 20) for _ in range(3)],
        "flatdemandstructure": [tiers(np.sort(rng.uniform(20, 150, rng.integers(3))), 0, 20) for _ in range(2)],
        "flatdemandmonths": rng.integers(2, size=12).tolist(),
        **{f"{kind}{days}schedule": schedule(3) for kind in ("energy", "demand") for days in ("weekday", "weekend")},
        "fixedchargefirstmeter": rng.uniform(0, 30),
        "fixedchargeunits": str(rng.choice(["$/month", "$/day", "$/year"])),
        "mincharge": rng.uniform(0, 14_000),
        "minchargeunits": "$/month",
        "dgrules": str(rng.choice(["Net Metering", "Net Billing Instantaneous"])),
    }
