"""How controllers act within a step.

`wiring` orders the controllers and connects them to their signals. `loop` repeats a step until the controllers that
react to the network have converged. `queue` then lets regulators and capacitor controls act in turn.
"""
