"""The optimal dispatch of storage, for `cosim schedule` and the `day_ahead` controller.

A `Planner` (planner.py) starts from the base case, which is a run with the batteries idle (base_case.py). For each
horizon it sets up a `HorizonProblem` (problem.py), and hands it to an optimiser: convex.py by default, or one of the
papers' in populations.py. Every plan is judged by the AC power flow (feeder.py). Where the forecast may be wrong,
peak_guard.py holds the billed peaks between plans.

whole_run.py is the linear program of sizing, and monthly_limits.py serves `peak_shaving`.
"""
