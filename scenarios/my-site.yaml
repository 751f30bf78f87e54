# Copy this with `cosim init my-site` and put in your own figures. `cosim check my-site.yaml` shows how they were read.
description: One site behind a meter, with PV, a battery and a tariff. The template for your own files.

time:
  start: 2023-01-01
  duration: 365d
  step: 1h
  timezone: America/New_York # of the tariff, and of stamps that state no zone

# With no network, everything is on one bus. For your own feeder, add this and give each device a `bus`:
# network: {file: feeder.json}

series:
  meter:
    # Name your meter's export here, unedited: CSV, Excel or Parquet, at any step. It must cover the time above.
    # The sample is not a measurement: it is the IEEE RTS load shape with a peak of 200 kW, as a list of 8,760 hours.
    file: my-site-meter.csv
    # column: Load         # if the file has several
    # unit: kWh            # if its header states none: kW, or kWh in each interval
    # fill: interpolate    # to bridge gaps, which otherwise are errors
  site:
    builtin: tmy3-greensboro # or, in its place, `file: site.epw`: EPW, TMY3, PVGIS or NSRDB

# Sizes and prices are round assumptions, in one currency of your choice.
components:
  grid:
    type: grid
    # urdb: rate.json      # a rate from the US Utility Rate Database. Then remove the prices below, which win over it
    price_per_kwh: 0.18
    export_price_per_kwh: 0.03
    tariff:
      - {hours: 16:00-21:00, weekdays: weekdays, price_per_kwh: 0.34}
  plant:
    type: load
    p_kw: meter
  solar:
    type: pv
    rated_kw: 400
    weather: site
  bess:
    type: battery
    power_kw: 100
    energy_kwh: 300
    soc_min: 0.1
    costs: {capital_per_kw: 150, capital_per_kwh: 300, life_years: 15}

controllers:
  dispatch: {type: self_consumption, target: bess} # stores the PV's surplus. Against demand charges: peak_shaving

# For `cosim size my-site.yaml`.
size:
  vary:
    components.bess.power_kw: {min: 50, max: 200, step: 50}
    components.bess.energy_kwh: {min: 0, max: 1000, step: 100}
  minimize: total_cost
