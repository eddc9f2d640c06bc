"""The path at which released programs import these."""

from kernel_rdr.solvers.exact.cholesky import Cholesky, CholeskySmoother, CholeskySystem

__all__ = ["Cholesky", "CholeskySmoother", "CholeskySystem"]
