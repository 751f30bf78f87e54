description: >
  Storage for 26 thermal units and a 500 MW wind farm whose output has a Beta distribution in each hour: case B of Xia
  et al., "Optimal sizing of energy storage system for power grid planning with intermittent wind generations". The
  data are as printed; the costs come out about 0.4% above the paper's Table 8.

time: {start: 2023-01-01, duration: 1d, step: 1h}

series:
  demand:
    values:
      [2223, 2052, 1938, 1881, 1824, 1825.5, 1881, 1995, 2280, 2508, 2565, 2593.5,
       2565, 2508, 2479.5, 2479.5, 2593.5, 2850, 2821.5, 2764.5, 2679, 2662, 2479.5, 2308.5]
    unit: MW
    step: 1h
    repeat: true
  wind: # the means of the distributions below, for `cosim run` and `cosim schedule`
    values:
      [0.3361, 0.1421, 0.1197, 0.5302, 0.7065, 0.5433, 0.5722, 0.3664, 0.2340, 0.2982, 0.2684, 0.3034,
       0.7044, 0.2791, 0.4545, 0.7903, 0.4780, 0.2777, 0.2261, 0.3714, 0.4742, 0.1670, 0.4184, 0.4165]
    step: 1h
    repeat: true

uncertainty:
  wind: # per unit. Without `clip`, some points lie outside 0 to 1, which keeps the moments
    distribution: beta
    alpha:
      [4.849, 1.284, 1.472, 5.953, 4.278, 5.95, 4.907, 5.374, 1.242, 4.84, 2.526, 3.893,
       3.986, 1.827, 6.83, 6.378, 5.772, 2.833, 2.91, 6.943, 6.621, 1.993, 6.618, 7.161]
    beta:
      [9.577, 7.755, 10.822, 5.274, 1.777, 5.002, 3.668, 9.295, 4.066, 11.393, 6.886, 8.94,
       1.673, 4.718, 8.197, 1.692, 6.304, 7.37, 9.958, 11.753, 7.342, 9.944, 9.199, 10.032]

components:
  grid: {type: grid, connected: false}
  load: {type: load, p_kw: demand}
  farm: {type: wind, rated_mw: 500, profile: wind}
  bess: {type: battery, technology: lead-acid-usd-2018, power_mw: 40, energy_mwh: 70, rated_at: cells}
  # The paper gives no ramp limits.
  unit01: {type: generator, p_min_mw: 100, p_max_mw: 400, min_up_h: 8, min_down_h: 5, initial_on_h: 10,
           cost_per_h: 311.9102, cost_per_mwh: 75.031, cost_per_mw2_h: 0.019, start_cost: 500, grid_forming: true}
  unit02: {type: generator, p_min_mw: 100, p_max_mw: 400, min_up_h: 8, min_down_h: 5, initial_on_h: 10,
           cost_per_h: 310.0021, cost_per_mwh: 74.921, cost_per_mw2_h: 0.019, start_cost: 500}
  unit03: {type: generator, p_min_mw: 140, p_max_mw: 350, min_up_h: 8, min_down_h: 5, initial_on_h: 10,
           cost_per_h: 177.0575, cost_per_mwh: 108.616, cost_per_mw2_h: 0.015, start_cost: 300}
  unit04: {type: generator, p_min_mw: 68.95, p_max_mw: 197, min_up_h: 5, min_down_h: 4, initial_on_h: -4,
           cost_per_h: 260.176, cost_per_mwh: 232, cost_per_mw2_h: 0.026, start_cost: 200}
  unit05: {type: generator, p_min_mw: 68.95, p_max_mw: 197, min_up_h: 5, min_down_h: 4, initial_on_h: -4,
           cost_per_h: 259.649, cost_per_mwh: 231, cost_per_mw2_h: 0.026, start_cost: 200}
  unit06: {type: generator, p_min_mw: 68.95, p_max_mw: 197, min_up_h: 5, min_down_h: 4, initial_on_h: -4,
           cost_per_h: 259.131, cost_per_mwh: 230, cost_per_mw2_h: 0.026, start_cost: 200}
  unit07: {type: generator, p_min_mw: 54.25, p_max_mw: 155, min_up_h: 5, min_down_h: 3, initial_on_h: 5,
           cost_per_h: 143.5972, cost_per_mwh: 107.583, cost_per_mw2_h: 0.049, start_cost: 150}
  unit08: {type: generator, p_min_mw: 54.25, p_max_mw: 155, min_up_h: 5, min_down_h: 3, initial_on_h: 5,
           cost_per_h: 143.3719, cost_per_mwh: 107.367, cost_per_mw2_h: 0.048, start_cost: 150}
  unit09: {type: generator, p_min_mw: 54.25, p_max_mw: 155, min_up_h: 5, min_down_h: 3, initial_on_h: 5,
           cost_per_h: 143.0288, cost_per_mwh: 107.154, cost_per_mw2_h: 0.047, start_cost: 150}
  unit10: {type: generator, p_min_mw: 54.25, p_max_mw: 155, min_up_h: 5, min_down_h: 3, initial_on_h: 5,
           cost_per_h: 142.7348, cost_per_mwh: 106.94, cost_per_mw2_h: 0.046, start_cost: 150}
  unit11: {type: generator, p_min_mw: 25, p_max_mw: 100, min_up_h: 4, min_down_h: 2, initial_on_h: -3,
           cost_per_h: 218.7752, cost_per_mwh: 182, cost_per_mw2_h: 0.06, start_cost: 70}
  unit12: {type: generator, p_min_mw: 25, p_max_mw: 100, min_up_h: 4, min_down_h: 2, initial_on_h: -3,
           cost_per_h: 218.335, cost_per_mwh: 181, cost_per_mw2_h: 0.061, start_cost: 70}
  unit13: {type: generator, p_min_mw: 25, p_max_mw: 100, min_up_h: 4, min_down_h: 2, initial_on_h: -3,
           cost_per_h: 217.8952, cost_per_mwh: 180, cost_per_mw2_h: 0.062, start_cost: 70}
  unit14: {type: generator, p_min_mw: 15.2, p_max_mw: 76, min_up_h: 3, min_down_h: 2, initial_on_h: 3,
           cost_per_h: 81.6259, cost_per_mwh: 134.073, cost_per_mw2_h: 0.093, start_cost: 50}
  unit15: {type: generator, p_min_mw: 15.2, p_max_mw: 76, min_up_h: 3, min_down_h: 2, initial_on_h: 3,
           cost_per_h: 81.4641, cost_per_mwh: 133.805, cost_per_mw2_h: 0.091, start_cost: 50}
  unit16: {type: generator, p_min_mw: 15.2, p_max_mw: 76, min_up_h: 3, min_down_h: 2, initial_on_h: 3,
           cost_per_h: 81.298, cost_per_mwh: 133.538, cost_per_mw2_h: 0.089, start_cost: 50}
  unit17: {type: generator, p_min_mw: 15.2, p_max_mw: 76, min_up_h: 3, min_down_h: 2, initial_on_h: 3,
           cost_per_h: 81.1364, cost_per_mwh: 133.272, cost_per_mw2_h: 0.088, start_cost: 50}
  unit18: {type: generator, p_min_mw: 4, p_max_mw: 20, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 118.8206, cost_per_mwh: 378.896, cost_per_mw2_h: 0.143, start_cost: 20}
  unit19: {type: generator, p_min_mw: 4, p_max_mw: 20, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 118.4576, cost_per_mwh: 377.77, cost_per_mw2_h: 0.136, start_cost: 20}
  unit20: {type: generator, p_min_mw: 4, p_max_mw: 20, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 118.1083, cost_per_mwh: 376.637, cost_per_mw2_h: 0.126, start_cost: 20}
  unit21: {type: generator, p_min_mw: 4, p_max_mw: 20, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 117.7551, cost_per_mwh: 375.51, cost_per_mw2_h: 0.12, start_cost: 20}
  unit22: {type: generator, p_min_mw: 2.4, p_max_mw: 12, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 24.8882, cost_per_mwh: 260.611, cost_per_mw2_h: 0.285, start_cost: 0}
  unit23: {type: generator, p_min_mw: 2.4, p_max_mw: 12, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 24.7605, cost_per_mwh: 259.318, cost_per_mw2_h: 0.284, start_cost: 0}
  unit24: {type: generator, p_min_mw: 2.4, p_max_mw: 12, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 24.6382, cost_per_mwh: 258.027, cost_per_mw2_h: 0.28, start_cost: 0}
  unit25: {type: generator, p_min_mw: 2.4, p_max_mw: 12, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 24.411, cost_per_mwh: 256.753, cost_per_mw2_h: 0.265, start_cost: 0}
  unit26: {type: generator, p_min_mw: 2.4, p_max_mw: 12, min_up_h: 0, min_down_h: 0, initial_on_h: -1,
           cost_per_h: 24.3891, cost_per_mwh: 255.472, cost_per_mw2_h: 0.253, start_cost: 0}

controllers:
  operator: {type: commitment}

economics: {interest_rate: 0.05}

commitment:
  reserve:
    up: {load_share: 0.05}
    down: {load_share: 0.05}
    storage: power # the paper's eqs. 7 and 8, which credit even an empty battery
  soc_initial: free

reduce:
  points: {method: point_estimate, tolerance: {total_cost: 0.5%}}
  draws: {method: monte_carlo, samples: 100}

size:
  model: points
  vary:
    components.bess.power_mw: {min: 0, max: 80, step: 10}
    components.bess.energy_mwh: {min: 0, max: 80, step: 10}
  time_limit: 30min
