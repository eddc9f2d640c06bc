"""Ridge regression with an unpenalised trend, and its adjoint. No causal vocabulary."""
