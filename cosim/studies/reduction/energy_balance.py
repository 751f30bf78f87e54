"""Storage that follows its rules from state to state, within the expected energy balance.

This is eq. 23 of Hong and Wu, derived again. A visit to state s lasts d(s) and changes the stored energy by d(s) x(s),
where x is the power into the cells. The energy expected on entering a state is the mean of that on leaving the states
which lead to it:

    entering(s') = sum over s of origins(s', s) (entering(s) + d(s) x(s))

Weighted by the states' frequencies, these equations add up to: sum of probability(s) x(s) = 0.
"""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.engine.roles import Storage
from cosim.studies.reduction.states import States

_MOST_ITERATIONS, _SETTLED = 5000, 1e-7


def balanced_powers(states: States, stores: Sequence[Storage], wished_kw: Floats) -> Floats:
    """[store, state]: as much of each wish as the expected energy allows, between empty and full."""
    charging, discharging, capacity_kwh = np.array(
        [[s.charge_efficiency, s.discharge_efficiency, (s.soc_max - s.soc_min) * s.energy_kwh] for s in stores]
    ).T[..., None]
    visit_h, origins = states.visit_h, states.chain.origins.T
    wished_kwh = np.where(wished_kw > 0, wished_kw * charging, wished_kw / discharging) * visit_h
    entering = np.broadcast_to(capacity_kwh / 2, wished_kw.shape)
    for _ in range(_MOST_ITERATIONS):
        change_kwh = np.clip(wished_kwh, -entering, capacity_kwh - entering)
        gap = (entering + change_kwh) @ origins - entering
        if (abs(gap) <= _SETTLED * capacity_kwh).all():
            break
        entering = entering + 0.8 * gap  # a full step would swing for ever between two states that alternate
    inflow_kw, outflow_kw = np.maximum(change_kwh, 0) / visit_h, np.maximum(-change_kwh, 0) / visit_h
    # A very large store settles slowly. Trimming the larger side closes the balance exactly.
    means_kw = [flow @ states.chain.probabilities[:, None] for flow in (inflow_kw, outflow_kw)]
    shares = [np.minimum(*means_kw) / np.where(mean > 0, mean, 1) for mean in means_kw]
    return np.asarray(inflow_kw * shares[0] / charging - outflow_kw * shares[1] * discharging)
