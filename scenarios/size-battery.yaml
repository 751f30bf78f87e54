description: >
  A first sizing study: the power, energy and bus of a battery on the 33-bus feeder with a PV plant. Every price is an
  assumption, a round figure in US dollars of 2026 and not a quotation. Put in your own before you act on the answer.

time: {start: 2023-01-01, duration: 365d, step: 1h}

network:
  case: case33bw
  load_profile: demand

series:
  demand: {builtin: ieee-rts}
  site: {builtin: tmy3-greensboro}

economics:
  interest_rate: 0.08
  inflation_rate: 0.025

components:
  grid:
    type: grid
    price_per_kwh: 0.14
    tariff:
      - {hours: 23-7, price_per_kwh: 0.07}
      - {hours: 16-21, price_per_kwh: 0.24}
    export_price_per_kwh: 0.03
    demand_charge_per_kw: 12 # a month

  solar: {type: pv, bus: 17, rated_kw: 1000, weather: site}

  bess:
    type: battery
    bus: 5
    power_kw: 500
    energy_kwh: 2000
    soc_min: 0.1
    soc_initial: 0.1 # empty, so that no size starts with free energy
    costs: # lithium iron phosphate, installed
      capital_per_kw: 250
      capital_per_kwh: 280
      capital_fixed: 40000
      om_per_kw_year: 10
      replacement_per_kwh: 120
      life_years: 20
    ageing: {calendar_life_years: 30, cycle_life: 9000, cycle_depth: 0.9}

controllers:
  dispatch:
    type: time_of_use
    target: bess
    charge: {hours: 23-7}
    discharge: {hours: 16-21}

expect:
  - {summary: vm_min_pu, at_least: 0.9}

size:
  vary:
    components.bess.power_kw: {min: 0, max: 2000, step: 250}
    components.bess.energy_kwh: {min: 0, max: 10000, step: 1000}
    components.bess.bus: [2, 5, 17, 29]
  minimize: total_cost
  show: [peak_import_kw]
