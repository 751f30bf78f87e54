description: >
  How long a clinic's PV, battery and diesel carry its critical load through a grid outage, for `cosim resilience`.
  The load is a standard shape, and every size is a round assumption.

time: {start: 2023-01-01, duration: 365d, step: 1h}

series:
  demand: {builtin: ieee-rts}
  sky: {builtin: tmy3-greensboro}

components:
  grid: {type: grid, price_per_kwh: 0.2, export_price_per_kwh: 0.04}
  clinic: {type: load, p_kw: 120, profile: demand}
  solar: {type: pv, rated_kw: 200, weather: sky, tilt_deg: 25}
  bess: {type: battery, power_kw: 80, energy_kwh: 400, soc_min: 0.1, grid_forming: true}
  diesel: {type: generator, p_max_kw: 40, fuel_l_per_kwh: 0.25, fuel_l_per_kw_hour: 0.05, grid_forming: true}

controllers:
  rule: {type: self_consumption, target: bess, reserve_soc: 0.3} # the reserve is for outages

resilience:
  critical_share: 0.5
  fuel_stock_l: {diesel: 300}

variants:
  diesel-first:
    components.diesel.before_storage: true
