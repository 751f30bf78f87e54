"""Studies that wrap the simulator."""
