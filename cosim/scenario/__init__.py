"""Scenario files: schema, loading and overrides."""
