"""Solvers with a coefficient for each row."""
