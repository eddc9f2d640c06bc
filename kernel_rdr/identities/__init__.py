"""The paper's results, checked on a fit.

A check takes one side from the fit's own numbers and computes the other afresh, in NumPy. Arrays
have a column for each of the design's k chains.
"""
