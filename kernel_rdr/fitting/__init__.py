"""From a design and a model to a result: one run, the choice of rank, and folds."""
