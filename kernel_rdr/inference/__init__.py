"""From what a fit leaves on the rows to standard errors, intervals and tests."""
