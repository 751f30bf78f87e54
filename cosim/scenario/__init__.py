"""Scenarios: their sections, loading, overrides and input issues."""
