description: >
  A summer week of a 20 kV network with two large PV plants, held within its limits by tap changers, volt-var and
  volt-watt. The network is pandapower's MV Oberrhein; the plants' sizes and places and the rules' settings are assumed.

time: {start: 2023-06-05, duration: 7d, step: 1h, timezone: Etc/GMT+5}

network:
  case: mv_oberrhein
  load_profile: demand
  vm_min_pu: 0.95
  vm_max_pu: 1.05

series:
  demand: {builtin: ieee-rts}
  site: {builtin: tmy3-greensboro}

components:
  field: {type: pv, bus: 190, rated_kw: 9000, rated_kva: 8000, weather: site}
  quarry: {type: pv, bus: 147, rated_kw: 7000, rated_kva: 6000, weather: site}

controllers:
  taps: {type: tap_changer, target: [trafo.114, trafo.142], setpoint_pu: 1.02, band_pu: 0.02, delay: 60s}
  vars: {type: volt_var, target: [field, quarry]}
  watts: {type: volt_watt, target: [field, quarry], curve: [[1.045, 1], [1.05, 0]]}

expect:
  - {signal: bus.vm_pu, between: [0.95, 1.05]}
  - {signal: trafo.114.vm_pu, between: [1.01, 1.03]}
  - {signal: trafo.142.vm_pu, between: [1.01, 1.03]}
  - {name: no more than four tap changes a day, signal: trafo.142.tap_pos, max_switchings: 28}
  - {name: no reactive power in the dead band, signal: field.q_kvar, equals: 0, when: {signal: field.vm_pu, between: [0.981, 1.019]}}
  - {name: it draws reactive power above it, signal: field.q_kvar, above: 0, when: {signal: field.vm_pu, above: 1.021}}

# For `cosim compare voltage-control`.
variants:
  no volt-var: {controllers.vars: null}
  taps alone: {controllers.vars: null, controllers.watts: null}
