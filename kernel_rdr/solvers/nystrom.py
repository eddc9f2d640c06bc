"""The path at which released programs import these."""

from kernel_rdr.solvers.low_rank.nystrom import Nystrom

__all__ = ["Nystrom"]
