extends: feeder-year
description: >
  Every reduced model of the year, scored against the full run of feeder-year by `cosim validate`. Each also sizes the
  battery. Only the default method has a tolerance: give one to another model to see it fail.

economics: {interest_rate: 0.08}

components:
  bess:
    soc_initial: 0.05 # empty, so that no size starts with free energy
    costs: {capital_per_kw: 600, capital_per_kwh: 1000, om_per_kw_year: 20, life_years: 15} # assumed, in yuan

reduce:
  twelve_days:
    method: typical_days
    days: 12
    tolerance: {loss_kwh: 1%, energy_cost: 1%, vm_min_pu: 0.002, vm_max_pu: 0.002, regret: 0.1%}
  ten_combinations: {method: combined_days, clusters: 4, days: 10}
  four_seasons: # a Wednesday in the middle of each
    method: given_days
    weights: {2023-01-18: 90, 2023-04-19: 92, 2023-07-19: 92, 2023-10-18: 91}
  forty_states: {method: markov, states: {solar: 4, demand: 10}}
  joint_states: {method: markov, states: {solar: 4, demand: 10}, joint: true}

size:
  vary:
    components.bess.energy_kwh: {min: 0, max: 5000, step: 500}
    components.bess.power_kw: [250, 500]
  minimize: total_cost
  model: twelve_days
