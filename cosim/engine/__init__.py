"""The engine: it assembles a scenario into a system, and computes that system step by step.

Read `system` first, which puts the parts together, and then `step`, which lists what happens in one step.

State
    `state` has the state vector: one array with every number of a run. `instances` places each device in it, and
    `setup` is what a device is given to prepare itself. `inputs` reads the series and the network, `own_power` finds
    what the network's own loads and generators draw and gives them signals, and `random_numbers` serves `cosim.random`.
    `placement` puts components on buses and phases, and `network_signals` names the network's results and settings.
The step loop
    `step` writes the six phases of a step as a list of operations, and `step_loop` runs that list in compiled code.
    `coupling` supplies the operations that solve the power flow, and `supply` those that add up the system's totals.
    Between steps, `system.Driver` keeps time with SimPy.
    `stretches` runs a long span of a closed loop as many short ones side by side, each on one of the `replicas`.
The control loop
    `control` orders the controllers, and repeats a step until they have converged and the regulators have acted.
Islanding
    `islanding` balances each part of the network that grid-forming units carry alone, and sheds load where it must.
Events
    `events` turns outages, switching and new parameter values into writes to the state vector.
Checkpoints
    `checkpoints` saves and restores the state, so that an interrupted run can be resumed.

These words are used throughout:

address
    The index of a number in the state vector.
chunk
    Consecutive steps, typically thousands, whose results are held in memory together.
trace
    The table of a chunk's values, with a row for each recorded address and a column for each step.
feed
    A series whose values are known before the run. Each step copies its value to one address.
pass
    One dispatch and power flow. A step takes several passes if it has a control loop or an island.
hook
    A method of a device that the engine calls, such as `offer`, `dispatch`, `commit` or `control`.
job
    The arrays and numbers that one of the engine's compiled functions works on: see `cosim.jit`.
"""
