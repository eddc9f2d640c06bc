from .designs.design import Design, Stage
from .designs.long_format import widen
from .designs.longitudinal import time_varying
from .designs.point_treatment import mediation, surrogate, treatment_effect
from .designs.sample import Sample
from .errors import EstimationWarning, InputError
from .files.reading import read_table
from .fitting import fit
from .identities.contraction import contraction_bound
from .identities.decomposition import decompose
from .identities.report import check_identities
from .models.balance import Balance
from .models.kernel_ridge import KernelRidge
from .models.linear import Linear
from .models.penalties import ConvexPenalty, ElasticNet, Lasso, Ridge
from .results.estimate import Estimate
from .results.result import Result
from .solvers.cholesky import Cholesky
from .solvers.conjugate_gradient import ConjugateGradient
from .solvers.nystrom import Nystrom
from .studies.bandwidth import bandwidth_study
from .studies.depth import depth_study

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
    "read_table",
    "surrogate",
    "time_varying",
    "treatment_effect",
    "widen",
]
