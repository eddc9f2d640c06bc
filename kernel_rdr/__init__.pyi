from . import functional
from .design.design import Design
from .design.roles.regimes import Stochastic
from .design.stage import Stage
from .doubts import DataWarning, EstimationWarning, ModelWarning, OverlapWarning, PrecisionWarning
from .errors import InputError
from .files.reading import read_table
from .fitting.fit import fit
from .identities.contraction import contraction_bound
from .identities.decomposition import decompose
from .identities.report import check_identities
from .models.kernel.settings import KernelRidge
from .models.kernel.tuning import Tuning
from .models.learner.settings import Learner
from .models.linear.balance import Balance
from .models.linear.settings import Linear
from .models.penalties import ConvexPenalty, ElasticNet, Lasso, Ridge
from .questions.difference_in_differences import difference_in_differences
from .questions.dose_response import dose_response
from .questions.instrument import instrument
from .questions.mediation import mediation
from .questions.surrogate import surrogate
from .questions.survival import survival
from .questions.time_varying import time_varying
from .questions.treatment_effect import treatment_effect
from .results.estimate import Estimate
from .results.pooling import pool
from .results.result import Result
from .solvers.exact.cholesky import Cholesky
from .solvers.exact.conjugate_gradient import ConjugateGradient
from .solvers.low_rank.nystrom import Nystrom
from .studies.bandwidth import bandwidth_study
from .studies.depth import depth_study
from .studies.propensity import propensity
from .studies.simulation import simulation_study
from .studies.targeting import targeting
from .tables.long_format import widen
from .tables.sample import Sample

__version__: str
__all__ = [
    "Balance",
    "Cholesky",
    "ConjugateGradient",
    "ConvexPenalty",
    "DataWarning",
    "Design",
    "ElasticNet",
    "Estimate",
    "EstimationWarning",
    "InputError",
    "KernelRidge",
    "Lasso",
    "Learner",
    "Linear",
    "ModelWarning",
    "Nystrom",
    "OverlapWarning",
    "PrecisionWarning",
    "Result",
    "Ridge",
    "Sample",
    "Stage",
    "Stochastic",
    "Tuning",
    "bandwidth_study",
    "check_identities",
    "contraction_bound",
    "decompose",
    "depth_study",
    "difference_in_differences",
    "dose_response",
    "fit",
    "functional",
    "instrument",
    "mediation",
    "pool",
    "propensity",
    "read_table",
    "simulation_study",
    "surrogate",
    "survival",
    "targeting",
    "time_varying",
    "treatment_effect",
    "widen",
]
