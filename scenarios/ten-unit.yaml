description: >
  Storage for ten thermal units and a wind farm whose output has a Weibull distribution in each hour: case A of Xia et
  al., "Optimal sizing of energy storage system for power grid planning with intermittent wind generations". The farm
  has 200 MW. The paper's text says 300 MW, but its Table 4 matches 200 MW within 0.02%.
  With 300 MW the cost is 2.7% lower.

time: {start: 2023-01-01, duration: 1d, step: 1h}

series:
  demand:
    values:
      [700, 750, 850, 950, 1000, 1100, 1150, 1200, 1300, 1400, 1450, 1500,
       1400, 1300, 1200, 1050, 1000, 1100, 1200, 1400, 1300, 1100, 900, 800]
    unit: MW
    step: 1h
    repeat: true
  wind: # the means of the distributions below, for `cosim run` and `cosim schedule`
    values:
      [0.2870, 0.2854, 0.2807, 0.2794, 0.2756, 0.2743, 0.2727, 0.2701, 0.2657, 0.2598, 0.2554, 0.2550,
       0.2582, 0.2620, 0.2658, 0.2704, 0.2734, 0.2803, 0.2862, 0.2887, 0.2893, 0.2924, 0.2946, 0.2916]
    step: 1h
    repeat: true

uncertainty:
  wind: # per unit. Without `clip`, some points lie outside 0 to 1, which keeps the moments
    distribution: weibull
    scale:
      [0.307, 0.305, 0.299, 0.296, 0.291, 0.289, 0.287, 0.284, 0.276, 0.266, 0.26, 0.257,
       0.261, 0.265, 0.27, 0.277, 0.28, 0.289, 0.297, 0.303, 0.306, 0.311, 0.315, 0.313]
    shape:
      [1.23, 1.226, 1.21, 1.185, 1.17, 1.161, 1.157, 1.152, 1.108, 1.062, 1.046, 1.019,
       1.027, 1.028, 1.04, 1.064, 1.063, 1.083, 1.105, 1.146, 1.178, 1.202, 1.229, 1.248]

components:
  grid: {type: grid, connected: false}
  load: {type: load, p_kw: demand}
  farm: {type: wind, rated_mw: 200, profile: wind}
  bess: {type: battery, technology: lead-acid-usd-2018, power_mw: 20, energy_mwh: 50, rated_at: cells}
  # The paper gives no ramp limits.
  unit01: {type: generator, p_min_mw: 150, p_max_mw: 455, min_up_h: 8, min_down_h: 8, initial_on_h: 8,
           cost_per_h: 1000, cost_per_mwh: 161.9, cost_per_mw2_h: 0.0048, start_cost: 4500, grid_forming: true}
  unit02: {type: generator, p_min_mw: 150, p_max_mw: 455, min_up_h: 8, min_down_h: 8, initial_on_h: 8,
           cost_per_h: 970, cost_per_mwh: 172.6, cost_per_mw2_h: 0.0031, start_cost: 5000}
  unit03: {type: generator, p_min_mw: 20, p_max_mw: 130, min_up_h: 5, min_down_h: 5, initial_on_h: -5,
           cost_per_h: 700, cost_per_mwh: 166, cost_per_mw2_h: 0.02, start_cost: 550}
  unit04: {type: generator, p_min_mw: 20, p_max_mw: 130, min_up_h: 5, min_down_h: 5, initial_on_h: -5,
           cost_per_h: 680, cost_per_mwh: 165, cost_per_mw2_h: 0.0211, start_cost: 560}
  unit05: {type: generator, p_min_mw: 25, p_max_mw: 162, min_up_h: 6, min_down_h: 6, initial_on_h: -6,
           cost_per_h: 450, cost_per_mwh: 197, cost_per_mw2_h: 0.0398, start_cost: 900}
  unit06: {type: generator, p_min_mw: 20, p_max_mw: 80, min_up_h: 3, min_down_h: 3, initial_on_h: -3,
           cost_per_h: 370, cost_per_mwh: 222.6, cost_per_mw2_h: 0.0712, start_cost: 170}
  unit07: {type: generator, p_min_mw: 25, p_max_mw: 85, min_up_h: 3, min_down_h: 3, initial_on_h: -3,
           cost_per_h: 480, cost_per_mwh: 277.4, cost_per_mw2_h: 0.0079, start_cost: 260}
  unit08: {type: generator, p_min_mw: 10, p_max_mw: 55, min_up_h: 1, min_down_h: 1, initial_on_h: -1,
           cost_per_h: 660, cost_per_mwh: 259.2, cost_per_mw2_h: 0.0413, start_cost: 30}
  unit09: {type: generator, p_min_mw: 10, p_max_mw: 55, min_up_h: 1, min_down_h: 1, initial_on_h: -1,
           cost_per_h: 665, cost_per_mwh: 272.7, cost_per_mw2_h: 0.0222, start_cost: 30}
  unit10: {type: generator, p_min_mw: 10, p_max_mw: 55, min_up_h: 1, min_down_h: 1, initial_on_h: -1,
           cost_per_h: 670, cost_per_mwh: 277.9, cost_per_mw2_h: 0.0173, start_cost: 30}

controllers:
  operator: {type: commitment}

economics: {interest_rate: 0.05}

commitment:
  reserve:
    up: {load_share: 0.08}
    down: {load_share: 0.08}
    storage: power # the paper's eqs. 7 and 8, which credit even an empty battery
  soc_initial: free
  start_at_minimum: true # eqs. 9 and 10

reduce:
  points: {method: point_estimate, tolerance: {total_cost: 0.5%}}
  draws: {method: monte_carlo, samples: 100}

size:
  model: points
  vary:
    components.bess.power_mw: {min: 0, max: 80, step: 10}
    components.bess.energy_mwh: {min: 0, max: 80, step: 10}
