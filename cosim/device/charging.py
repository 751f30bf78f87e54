"""How the energy in a battery changes within a step. The battery and the planners both use it.

It follows Teng et al., "Optimal Charging/Discharging Scheduling of Battery Storage Systems for Distribution Systems
Interconnected With Sizeable PV Generation Systems", IEEE Transactions on Power Systems, 2013,
DOI 10.1109/TPWRS.2012.2230276.

The stored energy E follows dE/dt = a - k E. Here k is the rate of self-discharge (`decay`, per hour), and a is what
enters the cells (`inflow`): the power times the efficiency when charging (eq. 2a), and divided by it when discharging
(eq. 2b, which multiplies). At each instant the power is the request, capped by the stage that E is in (eq. 5). This is
integrated exactly from one stage to the next, so the length of a step does not matter.

E may be in kWh or a state of charge. The inflow is in that unit per hour.
"""

import math

from cosim.arrays import Floats
from cosim.jit import compiled


def decay_per_h(self_discharge_per_day: float) -> float:
    """The rate k at which an idle battery loses this share of its energy in a day."""
    return -math.log1p(-self_discharge_per_day) / 24


@compiled
def effective_h(decay: float, hours: float) -> float:
    """(1 - exp(-k t)) / k: the time t, less what self-discharge takes of a steady inflow."""
    return -math.expm1(-decay * hours) / decay if decay else hours


@compiled
def stored_after(stored: float, inflow: float, decay: float, hours: float) -> float:
    """Eq. 2: E after some hours of a steady inflow."""
    return stored + (inflow - decay * stored) * effective_h(decay, hours)


@compiled
def hours_until(target: float, stored: float, inflow: float, decay: float) -> float:
    """How long a steady inflow takes to bring E to a target. Infinite if it never does."""
    final_rate = inflow - decay * target
    if final_rate * (target - stored) <= 0:
        return math.inf
    return math.log1p(decay * (target - stored) / final_rate) / decay if decay else (target - stored) / inflow


@compiled
def charge(
    stored: float,
    request_kw: float,
    step_h: float,
    per_kwh: float,
    decay: float,
    top: float,
    stages: tuple[Floats, Floats, float],
) -> tuple[float, float, float]:
    """Charge for one step. Returns the mean power in kW, E at the end, and the last stage used (from 1; 0 if none).

    Each kWh drawn adds `per_kwh` to E, which is not charged beyond `top`. `stages` holds the E at which each stage
    ends, each stage's highest rate, and the kW that a rate of 1 stands for.
    """
    ends, rates, kw_per_rate = stages
    left_h, drawn_kwh, used = step_h, 0.0, 0.0
    for number in range(len(ends)):
        end, power_kw = min(ends[number], top), min(request_kw, rates[number] * kw_per_rate)  # eq. 5
        if stored < end and power_kw > 0:
            final, used = stored_after(stored, power_kw * per_kwh, decay, left_h), number + 1.0  # eq. 2a
            if final < end:
                return power_kw if left_h == step_h else (drawn_kwh + power_kw * left_h) / step_h, final, used
            hours = min(hours_until(end, stored, power_kw * per_kwh, decay), left_h)
            stored, left_h, drawn_kwh = end, left_h - hours, drawn_kwh + power_kw * hours
        if end == top:  # full: it takes only what makes up for self-discharge
            holding_kw = decay * stored / per_kwh
            trickle_kw = min(power_kw, holding_kw) if stored <= top else 0.0
            if trickle_kw < holding_kw:
                stored = stored_after(stored, trickle_kw * per_kwh, decay, left_h)
            return (drawn_kwh + trickle_kw * left_h) / step_h, stored, number + 1.0 if trickle_kw > 0 else used
    return drawn_kwh / step_h, stored, used
