"""A small result file of each kind, with names that a page or a spreadsheet could take for markup or a formula."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from builders import FEEDER, STAGES, battery, scenario, schedule

import cosim
from cosim.studies.comparison import compare

MARKUP = "</script><img src=x onerror=alert(1)><a href='x'>%{y}</a> & $x$"
FORMULA = '=HYPERLINK("x");+1'
DAY = 0.7 + 0.3 * np.sin(np.linspace(0, 2 * np.pi, 24, endpoint=False) - 2)
PEAK_STEP = 400
_FOLDER = tempfile.TemporaryDirectory()


def feeder(days=20, **sections):
    """A load that peaks once, at `PEAK_STEP` if the run gets there, and a battery that cycles each day."""
    demand = np.tile(0.9 * DAY, days)
    demand[PEAK_STEP : PEAK_STEP + 1] = 1.0
    costs = {"capital_per_kw": 10, "capital_per_kwh": 20, "life_years": 10}
    whole = {
        "network": FEEDER | {"load_profile": "demand"},
        "components": {
            "grid": {"type": "grid", "price_per_kwh": 0.1, "tariff": [{"hours": "12-18", "price_per_kwh": 0.3}]},
            "solar": {"type": "pv", "bus": 17, "rated_kw": 300, "profile": "sun"},
            "bess": battery(bus=5, power_kw=100, energy_kwh=400, soc_initial=0, charge_stages=STAGES, costs=costs),
        },
        "controllers": {"rule": schedule("bess", "plan")},
    }
    values = {"demand": demand, "sun": np.tile((DAY - 0.7).clip(0), days)}
    values["plan"] = np.tile([100.0] * 12 + [-100.0] * 6 + [0.0] * 6, days)
    return scenario(24 * days, values=values, **whole | sections)


def troubled():
    """Step 2 has no solution, step 3 breaks the voltage limit, and buses 16 and 17 are cut off throughout."""
    network = FEEDER | {"load_profile": "demand", "on_failure": "continue"}
    events = [{"at": "2023-01-02", "duration": "6h", "outage": "line.15"}]
    return scenario(6, values={"demand": [0.5, 0.6, 30, 1.4, 0.5, 0.5]}, network=network, events=events)


def named_network():
    """Three buses in a row and no coordinates. The second line carries 0.2 MW at 0.4 kV, 289 A, and is rated 200 A."""
    import pandapower as pp
    from networks import empty_net

    net = empty_net()
    buses = [pp.create_bus(net, 0.4, name=name) for name in ("station", FORMULA, MARKUP)]
    pp.create_ext_grid(net, buses[0])
    for end, name, max_i_ka in ((1, FORMULA, 1.0), (2, MARKUP, 0.2)):
        pp.create_line_from_parameters(net, end - 1, end, 0.01, 0.1, 0.05, 0, max_i_ka, name=name)
    pp.create_load(net, buses[2], 0.2)
    components = {"plant": {"type": "load", "bus": 1, "p_kw": "meter"}}
    return scenario(3, values={"meter": [5, 9, 7]}, network={"net": net}, components=components, description=MARKUP)


def sizing(**keys):
    vary = {"components.bess.energy_kwh": [0, 400, 4000], "components.bess.power_kw": [50, 100]}
    return feeder(2, size={"vary": vary | {"components.bess.bus": [1, 17]}, "minimize": "total_cost"} | keys)


def _size(path):
    from cosim.studies.sizing import size

    size(sizing(minimize=["total_cost", "investment"]), path, workers=1)


def _schedule(path):
    from cosim.studies.schedule import schedule

    schedule(feeder(1, schedule={"objective": "cost", "subproblems": 0}), path)


def _commitment(path):
    from cosim.studies.schedule import schedule

    components = {
        "grid": {"type": "grid", "connected": False},
        "town": {"type": "load", "p_kw": "demand"},
        "cheap": {"type": "generator", "p_max_kw": 100, "cost_per_kwh": 0.1, "grid_forming": True},
        "dear": {"type": "generator", "p_max_kw": 100, "cost_per_kwh": 0.5, "cost_per_h": 1},
    }
    schedule(scenario(4, values={"demand": [50, 150, 180, 80]}, components=components, commitment={}), path)


def _validate(path):
    from cosim.studies.validation import validate

    models = {
        "typical": {"method": "typical_days", "days": 3, "tolerance": {"loss_kwh": "5%"}},
        "first": {"method": "given_days", "weights": {"2023-01-02": 20}, "tolerance": {"peak_import_kw": "1%"}},
    }
    size = {"vary": {"components.bess.energy_kwh": [0, 400]}, "minimize": "total_cost"}
    validate(feeder(reduce=models, size=size), path, smallest=True, workers=1)


def _resilience(path):
    components = {"shop": {"type": "load", "p_kw": "demand"}, "bess": battery(grid_forming=True)}
    cosim.resilience(scenario(48, values={"demand": np.tile(20 * DAY, 2)}, components=components), path)


_WRITERS = {
    "run": lambda path: cosim.run(feeder(), path),
    "troubled": lambda path: cosim.run(troubled(), path),
    "names": lambda path: cosim.run(named_network(), path),
    "one_step": lambda path: cosim.run(scenario(components={"a": {"type": "load", "p_kw": 5}, "b": battery()}), path),
    "compare": lambda path: compare(
        [feeder(2, variants={MARKUP: {"controllers": {}}, FORMULA: {"components.bess.bus": 17}})], path
    ),
    "schedule": _schedule,
    "commitment": _commitment,
    "size": _size,
    "validate": _validate,
    "hosting": lambda path: cosim.hosting(feeder(1, hosting={"component": "solar", "buses": [5, 17]}), path, workers=1),
    "resilience": _resilience,
}
KINDS = list(_WRITERS)


@functools.cache
def result_file(kind):
    """Shared between tests, which must leave it and its folder as they are."""
    path = Path(_FOLDER.name, f"{kind}.h5")
    _WRITERS[kind](path)
    return path
