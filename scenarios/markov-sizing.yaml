description: >
  Storage at six buses of the 33-bus feeder, sized in one optimisation over forty Markov states, after Hong and Wu. At
  their prices no storage pays. The variants have their other two thresholds, and a voltage limit that needs storage.
  They count buses from 1, so their bus 18 is 17 here. Their sunshine is not published, so a TMY3 year stands in.

time: {start: 2023-01-02, duration: 364d, step: 1h} # the 8,736 hours of the IEEE RTS load

network:
  case: case33bw
  load_profile: demand

series:
  demand: {builtin: ieee-rts}
  site: {builtin: tmy3-greensboro}
  tariff: {builtin: ieee-rts, scale: 3715, bands: {0: 0.018, 2200: 0.027}} # US dollars a kWh, by the load in kW

economics: {interest_rate: 0.10, inflation_rate: 0.05, horizon_years: 20, loss_growth_rate: 0.05}

components:
  grid: {type: grid, price_per_kwh: tariff}
  solar: {type: pv, bus: 17, rated_kw: 1000, weather: site, loss_share: 0.14} # losses assumed
  # These sizes are what `cosim run` and the error table of `cosim validate` use.
  bus15: {<<: &battery {type: battery, technology: battery-usd-2019, power_kw: 50, energy_kwh: 500}, bus: 15}
  bus16: {<<: *battery, bus: 16}
  bus20: {<<: *battery, bus: 20}
  bus21: {<<: *battery, bus: 21}
  bus24: {<<: *battery, bus: 24}
  bus31: {<<: *battery, bus: 31}

controllers:
  dispatch: {type: demand_threshold, target: [bus15, bus16, bus20, bus21, bus24, bus31], threshold_kw: 2200}

reduce:
  forty_states: {method: markov, states: {solar: 4, demand: 10}, dispatch: optimal}
  joint_states: {method: markov, states: {solar: 4, demand: 10}, dispatch: optimal, joint: true}

size:
  vary:
    components.bus15.power_kw: &range {min: 0, max: 1000}
    components.bus15.energy_kwh: *range
    components.bus16.power_kw: *range
    components.bus16.energy_kwh: *range
    components.bus20.power_kw: *range
    components.bus20.energy_kwh: *range
    components.bus21.power_kw: *range
    components.bus21.energy_kwh: *range
    components.bus24.power_kw: *range
    components.bus24.energy_kwh: *range
    components.bus31.power_kw: *range
    components.bus31.energy_kwh: *range
  model: forty_states
  evaluations: 200 # only for `cosim validate`, which also searches the full year
  show: [loss_kwh, vm_min_pu, voltage_violation_hours, replay_vm_min_pu, replay_voltage_violation_hours]

variants:
  threshold-2000: {controllers.dispatch.threshold_kw: 2000, series.tariff.bands: {0: 0.018, 2000: 0.027}}
  threshold-2400: {controllers.dispatch.threshold_kw: 2400, series.tariff.bands: {0: 0.018, 2400: 0.027}}
  voltage-limit: {network.vm_min_pu: 0.93}
