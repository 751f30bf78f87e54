description: >
  A summer week of the IEEE European low-voltage feeder, phase by phase: 55 single-phase homes, ten of them with PV on
  phase a. The homes' powers are those of the feeder's peak minute. Their daily shape and the PV are assumed.

time: {start: 2023-06-05, duration: 7d, step: 30min, timezone: Etc/GMT+5}

network:
  case: ieee_european_lv_asymmetric
  unbalanced: true
  load_profile: homes

series:
  homes: # per unit of the peak, from midnight
    values: [0.2, 0.16, 0.15, 0.15, 0.15, 0.2, 0.35, 0.55, 0.55, 0.45, 0.4, 0.4,
             0.42, 0.4, 0.38, 0.42, 0.58, 0.82, 1.0, 0.95, 0.85, 0.72, 0.52, 0.32]
    step: 1h
    repeat: true
  site: {builtin: tmy3-greensboro}

components:
  # Each roof is on the bus and the phase of a home. Its inverter gives at most 16 A at 230 V.
  roof_73: {bus: 73, <<: &roof {type: pv, phases: [a], rated_kw: 4, rated_kva: 3.68, weather: site}}
  roof_225: {bus: 225, <<: *roof}
  roof_349: {bus: 349, <<: *roof}
  roof_388: {bus: 388, <<: *roof}
  roof_502: {bus: 502, <<: *roof}
  roof_563: {bus: 563, <<: *roof}
  roof_629: {bus: 629, <<: *roof}
  roof_817: {bus: 817, <<: *roof}
  roof_861: {bus: 861, <<: *roof}
  roof_906: {bus: 906, <<: *roof}

expect:
  - {name: each phase stays within the 10% of EN 50160, signal: node.vm_pu, between: [0.9, 1.1]}
  - {name: unbalance stays within the 2% of EN 50160, summary: unbalance_max_percent, at_most: 2}
  - {name: the PV lifts phase a above the source's 1.05, signal: node.906.1.vm_pu, above: 1.05, when: {signal: roof_906.p_kw, below: -2.5}}
  - {name: while phase b stays below it, signal: node.906.2.vm_pu, below: 1.05}

# For `cosim compare unbalanced-feeder`.
variants:
  spread over the phases:
    components.roof_225.phases: [b]
    components.roof_349.phases: [c]
    components.roof_502.phases: [b]
    components.roof_563.phases: [c]
    components.roof_817.phases: [b]
    components.roof_861.phases: [c]
