"""Linear models on a dictionary: formulas, convex penalties and balancing programmes."""
