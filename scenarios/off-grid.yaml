description: >
  A village with no grid: how much PV and storage should join its diesel generator? The load is a standard shape, and
  every price is a round assumption. Put in your own before you act on the answer.

time: {start: 2023-01-01, duration: 365d, step: 1h}

series:
  demand: {builtin: ieee-rts}
  sky: {builtin: tmy3-greensboro}

economics:
  currency: USD
  interest_rate: 0.1
  inflation_rate: 0.03
  horizon_years: 20
  fuel_escalation_rate: 0.01 # beyond inflation
  load_growth_rate: 0.01
  unserved_cost_per_kwh: 2

components:
  grid: {type: grid, connected: false}

  village: {type: load, p_kw: 80, profile: demand}

  solar:
    type: pv
    rated_kw: 300
    dc_ac_ratio: 1.2
    weather: sky
    degradation_per_year: 0.005
    costs: {capital_per_kw: 1500, om_per_kw_year: 20, life_years: 25}

  bess:
    type: battery
    grid_forming: true
    power_kw: 150
    energy_kwh: 600
    soc_min: 0.1
    soc_initial: 0.1
    costs: {capital_per_kw: 300, capital_per_kwh: 400, om_per_kw_year: 10, replacement_per_kwh: 250, life_years: 20}
    ageing: {calendar_life_years: 25, cycle_life: 6000, end_of_life_capacity: 0.8}

  diesel:
    type: generator
    grid_forming: true
    p_max_kw: 100
    p_min_kw: 25
    fuel_l_per_kwh: 0.25
    fuel_l_per_kw_hour: 0.05 # so 5 L an hour at no load, and 30 L at full load
    fuel_price_per_l: 1.3
    cost_per_h: 2 # servicing
    costs: {capital_per_kw: 600, life_years: 20, life_running_hours: 25000}

controllers:
  dispatch: {type: load_following, target: diesel, storage: bess}

expect: # in the later years too
  - {summary: unserved_kwh, at_most: 100}

size:
  vary:
    components.solar.rated_kw: {min: 150, max: 600, step: 150}
    components.bess.energy_kwh: {min: 400, max: 1600, step: 400}
    components.bess.power_kw: {follows: components.bess.energy_kwh, times: 0.25}
  baseline: {components.solar.rated_kw: 0, components.bess.energy_kwh: 0, components.bess.power_kw: 0}
  show: [renewable_share, fuel_l]
