"""Fitting on some folds and evaluating on the other, for `fit(folds=...)`."""
