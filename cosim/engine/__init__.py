"""The clock, the signals, the device contracts and the step loop."""
