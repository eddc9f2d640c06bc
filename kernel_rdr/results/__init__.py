"""Estimates, their standard errors and diagnostics, and how they are shown."""
