description: >
  Twelve hours that call on each storage rule of Li et al. in turn. The battery is lossless, so that every expected
  value can be worked out by hand. The evening shows how eqs. 5 and 6 take turns through a long deficit.

time: {start: 2023-06-01 10:00, duration: 12h, step: 1h}

series:
  demand: {values: [20, 20, 20, 20, 30, 30, 30, 30, 30, 30, 30, 30]}
  sun: {values: [0.25, 0.3, 0.25, 0.5, 0, 0, 0, 0, 0, 0, 0, 0]}
  price: {values: [0.8395, 0.8395, 0.3818, 0.8395, 0.8395, 0.8395, 0.8395, 0.8395, 1.3222, 1.3222, 1.3222, 0.8395]}

components:
  grid: {type: grid, price_per_kwh: price}
  homes:
    type: microgrid
    load: {p_kw: demand}
    pv: {rated_kw: 100, profile: sun}
    battery:
      power_kw: 40
      energy_kwh: 100
      soc_initial: 0.1
      soc_min: 0.1
      soc_max: 0.9
      charge_efficiency: 1
      discharge_efficiency: 1
    rules: {contract_price_per_kwh: 0.414, preset_soc: 0.3}

# 10:00  eq. 3  a surplus of 5 kW, and the battery is 20 kWh short of its reserve: the grid gives the rest
# 11:00  eq. 4  it stores the surplus of 10 kW
# 12:00  eq. 2  the grid is cheap, so it charges at its full 40 kW
# 13:00  eq. 1  the surplus is more than the 10 kWh that still fit
# 14:00  eq. 6  it covers the deficit, until it is empty at 17:00
# 17:00  eq. 5  it charges back to its reserve from the grid, and eq. 6 spends that in the next hour
expect:
  - {name: each equation has its turn, signal: homes.rule, equals: [3, 4, 2, 1, 6, 6, 6, 5, 6, 5, 6, 5]}
  - {signal: homes.battery.p_kw, equals: [20, 10, 40, 10, -30, -30, -20, 20, -20, 20, -20, 20]}
  - {signal: grid.import_kw, equals: [15, 0, 35, -20, 0, 0, 10, 50, 10, 50, 10, 50]}
  - {signal: homes.battery.soc, between: [0.1, 0.9]}
  - {signal: homes.battery.p_kw, at_least: 0, when: {signal: homes.pv.available_kw, at_least: homes.load.demand_kw}}

# For `cosim compare microgrid-rules`.
variants:
  hysteresis:
    components.homes.rules.hysteresis_soc: 0.2
    expect:
      - {name: it restores the reserve once and then holds, signal: homes.battery.p_kw, max_reversals: 2}
  no reserve:
    components.homes.rules.preset_soc: 0
    expect:
      - {summary: peak_import_kw, at_most: 35}
