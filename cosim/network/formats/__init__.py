"""Readers of network files and collections. Each gives a pandapower net and notes, and none runs anything in a file."""
