description: >
  PV and a battery for a business that pays for its demand by time of use. The tariff is invented, the load is a standard
  shape, and every price is a round assumption. Put in your own before you act on the answer.

time: {start: 2023-01-01, duration: 365d, step: 1h}

series:
  demand: {builtin: ieee-rts}
  sky: {builtin: tmy3-greensboro}

economics:
  currency: USD
  interest_rate: 0.08
  inflation_rate: 0.025
  electricity_escalation_rate: 0.005 # beyond inflation
  horizon_years: 25

components:
  grid:
    type: grid
    fixed_charge_per_month: 300
    price_per_kwh: 0.09
    export_price_per_kwh: 0.03
    tariff:
      - {hours: 16-21, weekdays: weekdays, price_per_kwh: 0.19}
    demand_charges: # each is paid on the month's highest import within its window
      - {rate_per_kw: 8}
      - {rate_per_kw: 24, hours: 16-21, weekdays: weekdays, months: [6, 7, 8, 9]}
      - {rate_per_kw: 14, hours: 16-21, weekdays: weekdays, months: [1, 2, 3, 4, 5, 10, 11, 12]}

  site: {type: load, p_kw: 600, profile: demand}

  solar:
    type: pv
    rated_kw: 600
    dc_ac_ratio: 1.25
    weather: sky
    tilt_deg: 20
    degradation_per_year: 0.005
    costs: {capital_per_kw: 1300, om_per_kw_year: 18, life_years: 25, incentive_share: 0.2}

  bess:
    type: battery
    power_kw: 200
    energy_kwh: 1000
    soc_min: 0.1
    soc_initial: 0.1 # empty, so that no size starts with free energy
    costs: {capital_per_kw: 300, capital_per_kwh: 260, om_per_kw_year: 10, life_years: 15, incentive_share: 0.2}

controllers:
  timer: # for `cosim run`. The linear program finds its own dispatch
    type: time_of_use
    target: bess
    charge: {hours: 22-7}
    discharge: {hours: 16-21, weekdays: weekdays}

size:
  search: linear_program
  vary:
    components.solar.rated_kw: {min: 0, max: 2000}
    components.bess.energy_kwh: {min: 0, max: 5000}
    components.bess.power_kw: {min: 0, max: 1000}
  baseline: {components.solar.rated_kw: 0, components.bess.energy_kwh: 0, components.bess.power_kw: 0}
  show: [renewable_share]

# For `cosim size commercial-site --variant timer`: what is left of the gain with a plain timer and cells that fade.
variants:
  timer:
    components.bess.ageing: {calendar_life_years: 35, cycle_life: 8000, cycle_depth: 0.9, end_of_life_capacity: 0.75}
    size.search: grid
    size.vary:
      components.solar.rated_kw: {min: 0, max: 1200, step: 300}
      components.bess.energy_kwh: {min: 0, max: 3000, step: 500}
      components.bess.power_kw: {follows: components.bess.energy_kwh, times: 0.2}
