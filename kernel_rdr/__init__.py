"""Recursive doubly robust estimation with kernels.

Describe what to estimate with a design, `fit` it, and read the `Result`.
"""

from kernel_rdr.designs.design import Design, Stage
from kernel_rdr.designs.long_format import widen
from kernel_rdr.designs.longitudinal import time_varying
from kernel_rdr.designs.point_treatment import mediation, surrogate, treatment_effect
from kernel_rdr.designs.sample import Sample
from kernel_rdr.errors import EstimationWarning, InputError
from kernel_rdr.fitting import fit
from kernel_rdr.identities.contraction import contraction_bound
from kernel_rdr.identities.decomposition import decompose
from kernel_rdr.identities.report import check_identities
from kernel_rdr.models.balance import Balance
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.models.linear import Linear
from kernel_rdr.models.penalties import ConvexPenalty, ElasticNet, Lasso, Ridge
from kernel_rdr.results.estimate import Estimate
from kernel_rdr.results.result import Result
from kernel_rdr.solvers.cholesky import Cholesky
from kernel_rdr.solvers.conjugate_gradient import ConjugateGradient
from kernel_rdr.solvers.nystrom import Nystrom
from kernel_rdr.studies.bandwidth import bandwidth_study
from kernel_rdr.studies.depth import depth_study

__all__ = [
    "Balance",
    "Cholesky",
    "ConjugateGradient",
    "ConvexPenalty",
    "Design",
    "ElasticNet",
    "Estimate",
    "EstimationWarning",
    "InputError",
    "KernelRidge",
    "Lasso",
    "Linear",
    "Nystrom",
    "Result",
    "Ridge",
    "Sample",
    "Stage",
    "bandwidth_study",
    "check_identities",
    "contraction_bound",
    "decompose",
    "depth_study",
    "fit",
    "mediation",
    "surrogate",
    "time_varying",
    "treatment_effect",
    "widen",
]
