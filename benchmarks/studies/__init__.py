"""Benchmarks of the studies, the readers and the report."""
