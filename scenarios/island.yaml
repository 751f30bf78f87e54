description: >
  Two faults on the 33-bus feeder: one lateral goes dark, and another carries on as an island. Its battery lasts a
  little over two hours; a small engine then keeps a clinic going while other load is shed. The feeder's loads are
  constant, so that every expected value can be worked out by hand. The devices' sizes are assumed.

time: {start: 2023-07-01, duration: 1d, step: 15min}

network: {case: case33bw}

components:
  clinic: {type: load, bus: 20, p_kw: 40, priority: 1}
  bess:
    type: battery
    bus: 19
    power_kw: 500
    energy_kwh: 1000
    soc_initial: 1
    soc_min: 0.1
    discharge_efficiency: 0.95
    grid_forming: true
  engine: {type: generator, bus: 20, p_max_kw: 100, cost_per_kwh: 0.4, grid_forming: true}

controllers:
  recharge: {type: peak_shaving, target: bess, limit_kw: 4200}

events:
  - {at: 2023-07-01 06:00, duration: 2h, outage: line.21} # buses 22 to 24, with 930 kW and no source
  - {at: 2023-07-01 14:00, duration: 4h, outage: line.17} # buses 18 to 21, with 360 kW and the clinic

expect:
  - name: the dark lateral sheds exactly its own load
    signal: network.unserved_kw
    equals: 930
    when: {hours: 6-8}
  - name: all is served at other times, up to the end of the battery
    signal: network.unserved_kw
    equals: 0
    when: {hours: [0-6, 8-16, 18-24]}
  - name: the battery carries 400 kW and the island's losses
    signal: bess.p_kw
    between: [-402, -400.01]
    when: {hours: 14-16}
  - name: its 855 kWh run out between 16:00 and 16:15
    signal: bess.soc
    equals: 0.1
    when: {hours: 16-18}
  - name: the engine runs only then
    signal: engine.generation_kw
    equals: 100
    when: {hours: 16-18}
  - {summary: engine.running_hours, equals: 2}
  - {name: the clinic is never shed, summary: clinic.unserved_kwh, equals: 0}
  # 1,860 kWh in the dark; in the island 1,600 kWh less the battery's 855 and the engine's 200, plus its losses.
  - {summary: unserved_kwh, between: [2405, 2408]}
  - {name: the battery recharges within the limit, summary: peak_import_kw, at_most: 4200}
  - {summary: bess.soc_final, equals: 1}

# For `cosim compare island`.
variants:
  twice the battery: {components.bess.energy_kwh: 2000, expect: [{summary: unserved_kwh, equals: 1860}]}
  no engine: {components.engine: null, expect: [{summary: clinic.unserved_kwh, equals: 70}]}
