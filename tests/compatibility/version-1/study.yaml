# Made the files beside it, with format version 1: cosim COMMAND study.yaml -o COMMAND.h5. Never change any of them.
time: {start: 2023-01-02, duration: 2d, step: 6h, timezone: Europe/Berlin}
network: {case: case4gs, load_profile: demand}
series:
  demand: {values: [0.5, 0.8, 1.0, 0.7], repeat: true}
  plan: {values: [1000, 0, -1000, 0], repeat: true}
components:
  grid:
    type: grid
    price_per_kwh: 0.1
    tariff: [{hours: 12-18, price_per_kwh: 0.3}]
  bess:
    type: battery
    bus: 2
    power_kw: 1000
    energy_kwh: 6000
    soc_initial: 0
    charge_efficiency: 1
    discharge_efficiency: 1
    costs: {capital_per_kwh: 100, life_years: 10}
controllers:
  dispatch: {type: schedule, target: bess, p_kw: plan}
record: [bus.vm_pu, line.loading_percent, network.loss_kw, grid.import_kw, bess.p_kw, bess.soc]
expect:
  - {signal: bess.soc, between: [0, 1]}
variants:
  half: {components.bess.energy_kwh: 3000}
schedule: {objective: cost}
size:
  vary:
    components.bess.energy_kwh: {min: 0, max: 9000, step: 3000}
  minimize: total_cost
reduce:
  one_day: {method: typical_days, days: 1}
