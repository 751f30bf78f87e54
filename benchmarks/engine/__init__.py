"""Benchmarks of single runs."""
