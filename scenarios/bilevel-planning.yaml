description: >
  The bi-level planning of Li et al.: the bus, power and energy of a battery, for each of three technologies. Each day's
  dispatch is the fuzzy compromise of peak shaving, smoothing and reserve. As it stands this is the paper's case 1, least
  total cost; `--variant operating-cost` is case 2 and `--variant peak-shaving` case 3. The paper's weather is not
  published, so a TMY3 year stands in, and its buses and totals are not targets. Money is in yuan.

extends: feeder-year

economics:
  interest_rate: 0.08
  upgrade_cost_per_kw: 1362 # 888 in the substation and 474 in the lines
  upgrade_peak: daily

series:
  evenings: null

components:
  pumps: null
  engine: null
  bess:
    technology: sodium-sulfur-cny-2018
    bus: 8
    power_kw: 500
    energy_kwh: 500
    soc_initial: 0.5 # assumed; every day starts and ends here
    soc_min: null
    charge_stages: null

controllers:
  peaker: null
  dispatch:
    type: day_ahead
    objective: fuzzy
    keep_limits: false
    no_charge: {hours: [10-15, 18-21]}
    no_discharge: {hours: 23-7}

expect:
  - {summary: vm_min_pu, at_least: 0.9} # assumed

reduce:
  ten_days: {method: combined_days, clusters: 4, days: 10, warm_up_days: 0}

size:
  vary:
    components.bess.technology: [lead-acid-cny-2018, sodium-sulfur-cny-2018, lithium-ion-cny-2018]
    components.bess.bus: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32]
    components.bess.power_kw: {min: 500, max: 1000, step: 50}
    components.bess.energy_kwh: {min: 500, max: 3000, step: 100}
  for_each: [components.bess.technology]
  minimize: total_cost
  model: ten_days
  search: mhcdepso
  evaluations: 300
  rerun: 2
  show: [total_cost, daily_peak_shaved_percent]

variants:
  operating-cost: {size.minimize: operating_cost}
  peak-shaving:
    expect:
      - {summary: vm_min_pu, at_least: 0.9}
      - {summary: daily_peak_shaved_percent, at_least: 2.5}
