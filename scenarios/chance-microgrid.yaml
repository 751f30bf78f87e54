description: >
  A battery for a microgrid that counts only on the wind that fails to come with a stated risk: Khorramdel et al.,
  "Optimal battery sizing in microgrids using probabilistic unit commitment". `cosim size` gives its twelve cases: three
  risks, stand-alone and connected, with and without a battery. What the paper leaves open is marked as assumed, so its
  Tables III and IV are not matched.

time: {start: 2023-06-14, duration: 1d, step: 1h}

series:
  demand: {builtin: ieee-rts} # assumed: a summer weekday
  site: {builtin: tmy3-greensboro} # assumed
  speed: {values: [13.29], repeat: true} # the mean. Plans rest on the distribution instead
  market:
    values:
      [0.11, 0.10, 0.11, 0.09, 0.11, 0.11, 0.13, 0.15, 0.26, 0.30, 0.35, 0.40,
       0.50, 0.40, 0.30, 0.30, 0.40, 0.50, 0.30, 0.26, 0.15, 0.13, 0.10, 0.11]
    step: 1h
    repeat: true

uncertainty:
  speed: {distribution: weibull, scale: 15, shape: 2}

components:
  grid: {type: grid, price_per_kwh: market, export_price_per_kwh: market, import_limit_kw: 1000, export_limit_kw: 1000}
  load: {type: load, p_kw: 2500, profile: demand} # yearly peak assumed
  turbine: {type: wind, rated_kw: 1000, wind_speed_m_s: speed, curve: linear,
            cut_in_m_s: 3, rated_m_s: 12, cut_out_m_s: 20}
  solar: {type: pv, rated_kw: 1099, weather: site, loss_share: 0.14} # 15.7% of 7,000 m2; losses assumed
  microturbine1: {type: generator, p_min_kw: 100, p_max_kw: 2000, cost_per_h: 30, cost_per_kwh: 0.13, start_cost: 150,
                  min_up_h: 2, min_down_h: 2, reserve_cost_per_kwh: 0.01, grid_forming: true}
  microturbine2: {type: generator, p_min_kw: 100, p_max_kw: 1000, cost_per_h: 50, cost_per_kwh: 0.35, start_cost: 30,
                  quick_start: true, reserve_cost_per_kwh: 0.01}
  fuel_cell: {type: generator, p_min_kw: 100, p_max_kw: 1000, cost_per_h: 80, cost_per_kwh: 0.5, start_cost: 30,
              quick_start: true, reserve_cost_per_kwh: 0.01}
  bess:
    type: battery
    power_kw: 500
    energy_kwh: 1000
    charge_efficiency: 0.9 # all from here on is assumed
    discharge_efficiency: 0.9
    soc_min: 0.1
    costs: {capital_per_kwh: 400, om_per_kwh_year: 10, life_years: 10}

controllers:
  operator: {type: commitment}

economics: {interest_rate: 0.06}

commitment:
  risk: 0.3
  soc_initial: free
  reserve: # eqs. 23 to 26. The share of the largest unit that must be spinning is assumed
    up: {largest_unit_share: 0.5, wind_rating_share: 0.13, pv_output_share: 0.0896, load_share: 0.03}
    ten_minute: {largest_unit_share: 1, wind_rating_share: 0.13, pv_output_share: 0.0896, load_share: 0.03}
    unit_covers_itself: true

reduce:
  day: {method: day_by_day}

size:
  model: day
  vary:
    components.grid.connected: [false, true]
    commitment.risk: [0.3, 0.4, 0.5]
    components.bess.energy_kwh: {min: 0, max: 4000, step: 100}
    components.bess.power_kw: {follows: components.bess.energy_kwh, times: 0.5} # eq. 20
  for_each: [components.grid.connected, commitment.risk]
  show: [total_benefit, firm_share, shortfall_frequency]
