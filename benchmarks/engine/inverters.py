"""A year of 100 inverters with volt-var on a 111-bus SimBench grid, against the same year without volt-var.

The answer is checked against the curve: at each step, each inverter must give what it asks for at that step's voltage.
"""

from collections.abc import Iterator

import numpy as np
from cases import VOLTAGES, simbench_year
from table import Difference, Ratio, Row, duration
from timing import in_turns, timer

import cosim

CODE, INVERTERS, LOADS, RATED_KW = "1-LV-semiurb5--0-sw", 100, 104, 6
MOST_RATIO = 4
CURVE = [0.92, 0.98, 1.02, 1.08], [-0.44, 0, 0, 0.44]  # category B of IEEE 1547
TOLERANCE_KVAR = 1e-5


def measure() -> Iterator[Row]:
    roof = {"type": "pv", "each": "load.*", "share": INVERTERS / LOADS, "rated_kw": RATED_KW, "weather": "site"}
    bare = simbench_year(CODE) | {"series": {"site": {"builtin": "tmy3-greensboro"}}, "components": {"roof": roof}}
    bare["network"]["vm_max_pu"] = 1.1  # SimBench gives two buses a limit of 1.01, below the supply's own voltage
    closed = bare | {"controllers": {"support": {"type": "volt_var", "target": "roof"}}}
    runs = [cosim.Simulation(study, record=VOLTAGES).run for study in (closed, bare)]
    with_s, without_s = in_turns(*map(timer, runs))
    ratio, work = Ratio.of(with_s, without_s), f"{INVERTERS} inverters with volt-var, 111 buses, 35,136 steps"
    theirs = f"{duration(*without_s)}: the same without volt-var; ours over that"
    yield Row(work, duration(*with_s), theirs, ratio, f"≤ {MOST_RATIO}", ratio.median <= MOST_RATIO, (_gap(closed),))


def _gap(study: dict[str, object]) -> Difference:
    signals = cosim.Simulation(study, record=["roof.*.q_kvar"]).run().signals
    names = [name.removesuffix(".q_kvar") for name in signals if name.endswith(".q_kvar")]
    if len(names) != INVERTERS:
        raise ValueError(f"the group has {len(names)} members")
    recorded = [f"{name}.{key}" for name in names for key in ("vm_pu", "q_kvar")]
    results = cosim.Simulation(study, record=recorded).run()
    vm_pu, q_kvar = (np.array([results.values(name) for name in recorded[first::2]]) for first in range(2))
    return Difference.largest(q_kvar, RATED_KW * np.interp(vm_pu, *CURVE), TOLERANCE_KVAR, "kvar from the curve")
