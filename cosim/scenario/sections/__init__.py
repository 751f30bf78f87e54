"""The sections of a scenario file, as checked data."""
