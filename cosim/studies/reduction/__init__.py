"""Reduced models of the year: typical days and Markov states."""
