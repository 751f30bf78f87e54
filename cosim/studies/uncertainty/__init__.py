"""Expected values under uncertain inputs: distributions, point estimates and Monte Carlo."""
