"""Runs co-simulation units of the Functional Mock-up Interface (FMI), versions 2 and 3, as devices, through FMPy.

description   what an FMU's file says of itself. Reading it runs none of its code
listing       what `cosim check` shows of that
measures      units of measure, and the conversion between a variable and a signal
unpacking     the temporary folder from which it runs
running       one instance of an FMU. Only this module loads the binary
ports         the connections between its variables and a scenario
device        what the controller and the component of type `fmu` share
"""
