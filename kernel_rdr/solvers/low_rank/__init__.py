"""Solvers on a few features, which read the rows in blocks."""
