description: >
  A year of the 33-bus feeder with every kind of device. The PV plant, wind turbine, three microgrids and tariff are
  those of Li et al.; the battery has the charging stages of Teng et al. The load is the IEEE RTS year and the weather a
  TMY3 year. What the papers leave open is marked as assumed.

time: {start: 2023-01-01, duration: 365d, step: 1h}

network:
  case: case33bw
  load_profile: demand

series:
  demand: {builtin: ieee-rts}
  site: {builtin: tmy3-greensboro}
  evenings: {values: [0, 0, 0, 0, 0, 0, -300, 0], step: 3h, repeat: true}

components:
  grid:
    type: grid
    price_per_kwh: 0.8395 # yuan
    tariff:
      - {hours: [10-15, 18-21], price_per_kwh: 1.3222}
      - {hours: 23-7, price_per_kwh: 0.3818}

  solar: {type: pv, bus: 7, rated_kw: 420, weather: site, loss_share: 0.14} # all losses, assumed
  turbine:
    type: wind
    bus: 24
    rated_kw: 400
    <<: &turbine {weather: site, cut_in_m_s: 3.5, rated_m_s: 12, cut_out_m_s: 20, curve: linear, hub_height_m: 60} # curve and height assumed

  homes:
    type: microgrid
    bus: 18
    load: {p_kw: 90, profile: demand}
    pv: {rated_kw: 150, weather: site, loss_share: 0.14}
    wind: {rated_kw: 160, <<: *turbine}
    battery: {power_kw: 80, energy_kwh: 280, <<: &window {soc_min: 0.1, soc_max: 0.9}} # window assumed
    rules: &rules {contract_price_per_kwh: 0.414, preset_soc: 0.3} # preset assumed
  shops:
    type: microgrid
    bus: 13
    load: {p_kw: 120, profile: demand}
    pv: {rated_kw: 200, weather: site, loss_share: 0.14}
    wind: {rated_kw: 200, <<: *turbine}
    battery: {power_kw: 70, energy_kwh: 320, <<: *window}
    rules: *rules
  works:
    type: microgrid
    bus: 22
    load: {p_kw: 90, profile: demand}
    pv: {rated_kw: 100, weather: site, loss_share: 0.14}
    wind: {rated_kw: 160, <<: *turbine}
    battery: {power_kw: 80, energy_kwh: 500, <<: *window}
    rules: *rules

  bess:
    type: battery
    bus: 5
    power_kw: 750
    energy_kwh: 3000
    soc_initial: 0.33
    soc_min: 0.05
    charge_stages:
      - {until_soc: 0.60, c_rate: 0.25}
      - {until_soc: 0.75, c_rate: 0.15}
      - {until_soc: 0.95, c_rate: 0.10}
      - {until_soc: 1.00, c_rate: 0.05}

  # Assumed: a constant load, and a gas engine that runs through the evening peak.
  pumps: {type: load, bus: 2, p_kw: 50, power_factor: 0.9}
  engine:
    type: generator
    bus: 30
    p_min_kw: 100
    p_max_kw: 300
    min_up_h: 2
    min_down_h: 2
    cost_per_h: 30
    cost_per_kwh: 0.9
    start_cost: 50

controllers:
  dispatch:
    type: time_of_use
    target: bess
    charge: {hours: 23-7}
    discharge: {hours: [10-15, 18-21]}
    discharge_kw: 350
  peaker: {type: schedule, target: engine, p_kw: evenings}

expect:
  - {summary: failed_steps, at_most: 0}
  - {signal: bess.soc, at_least: 0.05}
