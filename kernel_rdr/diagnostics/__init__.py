"""Overlap, balance, confounding, and the warnings of a fit."""
