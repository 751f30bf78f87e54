"""Optimal dispatch of storage."""
