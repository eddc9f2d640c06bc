"""Recursive doubly robust estimation with kernels.

Describe what to estimate with a design, `fit` it, and read the `Result`.
"""

from kernel_rdr.designs.design import Design, Stage
from kernel_rdr.designs.longitudinal import time_varying
from kernel_rdr.designs.point_treatment import mediation, surrogate, treatment_effect
from kernel_rdr.designs.sample import Sample
from kernel_rdr.errors import EstimationWarning, InputError
from kernel_rdr.fitting import fit
from kernel_rdr.models.kernel_ridge import KernelRidge
from kernel_rdr.results.estimate import Estimate
from kernel_rdr.results.result import Result
from kernel_rdr.solvers.cholesky import Cholesky

__all__ = [
    "Cholesky",
    "Design",
    "Estimate",
    "EstimationWarning",
    "InputError",
    "KernelRidge",
    "Result",
    "Sample",
    "Stage",
    "fit",
    "mediation",
    "surrogate",
    "time_varying",
    "treatment_effect",
]
