"""Estimates, their standard errors, and how they are shown."""
