description: >
  Two batteries scheduled for least loss beside two PV plants, on a summer and a winter day. The devices and the
  irradiance are those of Teng et al. Their feeder and loads are published only as figures, so this is the 33-bus feeder
  with the IEEE RTS load, and the devices keep the paper's bus numbers. As written, the batteries follow a fixed off-peak
  schedule: `cosim schedule` optimises them, and `cosim compare` shows the paper's four cases in both seasons.

time: {start: 2023-06-06, duration: 1d, step: 1h} # the RTS's highest summer day

network:
  case: case33bw
  load_profile: demand

series:
  demand: {builtin: ieee-rts}
  # Table II, in kW/m2, from midnight.
  sun:
    repeat: true
    step: 1h
    values: [0, 0, 0, 0, 0, 0, 0.007, 0.081, 0.237, 0.400, 0.523, 0.632, 0.663, 0.657, 0.612, 0.497, 0.349, 0.203, 0.068, 0.003, 0, 0, 0, 0]
  sun_deviation:
    repeat: true
    step: 1h
    values: [0, 0, 0, 0, 0, 0, 0.021, 0.036, 0.056, 0.087, 0.127, 0.156, 0.162, 0.164, 0.147, 0.143, 0.116, 0.081, 0.063, 0.012, 0, 0, 0, 0]

components:
  solar1: &solar
    type: pv
    bus: 10
    modules: 3000
    module:
      open_circuit_v: 36.96
      short_circuit_a: 8.38
      max_power_v: 28.36
      max_power_a: 7.76
      voltage_coefficient_v_per_c: 0.1278
      current_coefficient_a_per_c: 0.00545
      nominal_operating_c: 43
    irradiance_kw_m2: sun
    irradiance_deviation_kw_m2: sun_deviation
    ambient_c: 30.76
  solar2: {<<: *solar, bus: 16, modules: 4000}

  bess1: &battery
    type: battery
    bus: 5
    power_kw: 750
    energy_kwh: 3000
    soc_initial: 0.33
    soc_min: 0.05
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    charge_stages:
      - {until_soc: 0.60, c_rate: 0.25}
      - {until_soc: 0.75, c_rate: 0.15}
      - {until_soc: 0.95, c_rate: 0.10}
      - {until_soc: 1.00, c_rate: 0.05}
  bess2: {<<: *battery, bus: 14, power_kw: 1000, energy_kwh: 4000, soc_initial: 0.5}

controllers:
  # Assumed, since the paper's is a figure: 0.075 C for the six hours of least load, given back in six hours of peak load.
  fixed1: &fixed
    type: time_of_use
    target: bess1
    charge: {hours: 0-6}
    discharge: {hours: 10-16}
    charge_kw: 225
    discharge_kw: 203.0625
  fixed2: {<<: *fixed, target: bess2, charge_kw: 300, discharge_kw: 270.75}

schedule:
  objective: loss

variants:
  summer-no-pv: &no-pv {controllers: {}, components.solar1.in_service: false, components.solar2.in_service: false}
  summer-pv: &pv {controllers: {}}
  summer-optimal: &optimal
    controllers: {optimal: {type: day_ahead, target: [bess1, bess2], objective: loss, subproblems: 200}}
  winter: &winter
    time.start: 2023-12-19 # the RTS's highest winter day
    series.sun.values: [0, 0, 0, 0, 0, 0, 0, 0.001, 0.067, 0.205, 0.337, 0.443, 0.516, 0.539, 0.479, 0.378, 0.241, 0.087, 0.002, 0, 0, 0, 0, 0]
    series.sun_deviation.values: [0, 0, 0, 0, 0, 0, 0, 0.006, 0.042, 0.082, 0.120, 0.142, 0.161, 0.158, 0.151, 0.124, 0.085, 0.061, 0.008, 0, 0, 0, 0, 0]
  winter-no-pv: {<<: [*winter, *no-pv]}
  winter-pv: {<<: [*winter, *pv]}
  winter-optimal: {<<: [*winter, *optimal]}

expect:
  - {summary: failed_steps, at_most: 0}
