"""Regressions by a scikit-learn estimator."""
