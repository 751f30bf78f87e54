description: >
  Four winter weeks of a village street with PV, electric cars and heat pumps at some of its 14 houses, behind a
  transformer of 100 kVA. The network is pandapower's synthetic rural one. All sizes, habits and prices are assumed.

time: {start: 2023-01-09, duration: 28d, step: 15min, timezone: Etc/GMT+5}

network:
  case: create_synthetic_voltage_control_lv_network
  load_profile: demand
  load_scale: 0.5
  generation_profile: 0 # the roofs below take the place of its own PV
  set: {trafo.0.sn_mva: 0.1}

series:
  demand: {builtin: ieee-rts}
  site: {builtin: tmy3-greensboro}

economics: {currency: EUR, interest_rate: 0.05, horizon_years: 20}

components:
  grid:
    type: grid
    price_per_kwh: 0.25
    export_price_per_kwh: 0.06
    tariff: [{hours: 16-21, price_per_kwh: 0.38}]

  roof: {type: pv, each: load.*, share: 0.4, seed: 1, rated_kw: 8, tilt_deg: 30, weather: site}

  cars:
    type: ev_charging
    each: load.*
    share: 0.8
    seed: 2
    power_kw: 11
    random_sessions:
      probability: 0.8
      arrival_hour: {mean: 18, deviation: 1.2}
      stay_h: {mean: 13, deviation: 2}
      energy_kwh: {mean: 18, deviation: 10}

  heating:
    type: heat_pump
    each: load.*
    share: 0.6
    seed: 3
    power_kw: 3
    backup_kw: 5
    heat_loss_kw_per_k: 0.25
    thermal_mass_kwh_per_k: 12
    weather: site

# For `cosim compare neighbourhood`. The scenario itself is to do nothing.
variants:
  smart charging:
    controllers.charging: {type: smart_charging, target: cars, branch: trafo.0, limit_kw: 95}
  battery:
    components.bess:
      {type: battery, bus: 1, power_kw: 60, energy_kwh: 120, costs: {capital_per_kw: 200, capital_per_kwh: 350, life_years: 15}}
    controllers.shaver: {type: peak_shaving, target: bess, branch: trafo.0, limit_kw: 95}
  larger transformer:
    network.set.trafo.0.sn_mva: {value: 0.16, price: 12000, life_years: 40}
