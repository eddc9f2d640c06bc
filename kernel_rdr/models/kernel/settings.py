"""`KernelRidge`, as the caller sets it for all stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from kernel_rdr.design.design import Design
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.modules import Module, check_kind
from kernel_rdr.models.checks import TRENDS, non_negative, one_of
from kernel_rdr.models.kernel.stage_settings import KernelSettings, default_in
from kernel_rdr.models.kernel.tuning import Tuning
from kernel_rdr.models.model import Model, PerStage, Settings
from kernel_rdr.models.paired import PairedSettings, weights_model
from kernel_rdr.solvers.problem import Solver


@dataclass(frozen=True)
class KernelRidge(Model):
    """Kernel ridge regression at every stage, for both the outcomes and the weights.

    A stage minimises `mean((response - f(Z))^2) + penalty * |f|^2`, so its ridge is
    `rows * penalty`. Each parameter takes one value, or a list with one for each stage.
    `trend=None, standardize=False` is the estimator of Rutgers and Singh (2026) to the letter.

    Parameters
    ----------
    kernel : GPyTorch kernel, optional
        Used as given, on a copy. The default is learned from the data: a Matern-5/2 with a
        lengthscale for each column, plus a linear kernel, on columns that may be warped and on any
        rules and directions that it finds. Its mean variance is one.
    penalty : float, optional
        The default is chosen by held-out error. Zero gives the minimum-norm solution.
    riesz_penalty : float, optional
        The penalty of the weights. The default equals a given `penalty`, and is a tenth of a
        tuned one.
    tune_kernel : bool or Tuning
        Fit the parameters of a given kernel by marginal likelihood, on a copy, within its own
        constraints and priors. True means `Tuning()`.
    trend : {"treatments", "constant", "linear", None}
        The columns left unpenalised: a constant and the treatments, a constant alone, a
        constant and every column, or none.
    standardize : bool
        Give the kernel columns of mean 0 and variance 1 in the stage's rows. The default kernel
        always does its own scaling, and the codes that an `IndexKernel` reads stay as they are.
    solver : "auto", Cholesky, ConjugateGradient or Nystrom
        "auto" chooses for each stage, from its rows, the free memory and the kernel's spectrum.
        With the default kernel it is low-rank above 2,000 rows, as long as the estimates settle.
    precision : {"float64", "float32"}
        The precision of the kernel's values. Sums and solves are always in float64.
    cross_fit_weights : bool, optional
        Under `folds=`, whether a row's weight comes from the other folds, as its residual does.
        By default it does if you give either penalty. Otherwise the weights are solved on all rows,
        which is more stable. They depend on the outcome only through the tuning.
    weights : KernelRidge or Linear, optional
        Another model, which gives the weights, while this one gives the regressions. It takes the
        place of `riesz_penalty` and `cross_fit_weights`, and is one model for all stages.
    """

    kernel: PerStage[Module | None] = None
    penalty: PerStage[float | None] = None
    riesz_penalty: PerStage[float | None] = None
    tune_kernel: PerStage[bool | Tuning] = False
    trend: PerStage[str | None] = "treatments"
    standardize: PerStage[bool] = True
    solver: PerStage[str | Solver] = "auto"
    precision: PerStage[str] = "float64"
    cross_fit_weights: PerStage[bool | None] = None
    weights: Model | None = None
    settings: ClassVar[Callable[..., Settings]] = KernelSettings

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.folds and self.kernel is None:
            raise InputError(
                "Tuning(folds=) is for a kernel that you give. Pass one, or pass folds to fit."
            )
        if self._weights and (self.riesz_penalty, self.cross_fit_weights) != (None, None):
            raise InputError(
                "Under weights= or Tuning(folds=), another model gives the weights. Give "
                "riesz_penalty and cross_fit_weights to that one, as in "
                "weights=KernelRidge(riesz_penalty=...)."
            )

    @property
    def folds(self) -> int | None:
        each = self.tune_kernel if isinstance(self.tune_kernel, tuple) else [self.tune_kernel]
        return max(getattr(one, "folds", None) or 0 for one in each) or None

    @property
    def _weights(self) -> Model | None:
        return weights_model(self.weights) or (KernelRidge() if self.folds else None)

    def encoded(self, design: Design) -> Design:
        kernels = self.kernel if isinstance(self.kernel, tuple) else [self.kernel]
        reads_codes = all(one is None or default_in(one) for one in kernels)
        design = design if reads_codes else design.with_indicators()
        return self._weights.encoded(design) if self._weights else design

    def review(self, design: Design) -> list[Doubt]:
        return self._weights.review(design) if self._weights else []

    def split(self, stages: int) -> list[Settings]:
        own = [type(self).settings(**one | {"weights": None}) for one in self._by_stage(stages)]
        return list(map(PairedSettings, own, self._weights.split(stages))) if self._weights else own

    def joined(self, stages: Sequence[Any]) -> Self:
        if not self._weights:
            return super().joined(stages)
        weights = self._weights.joined([one.weights for one in stages])
        unused = {"riesz_penalty": None, "cross_fit_weights": None, "weights": self.weights}
        own = super().joined([replace(one.regression.for_folds(), **unused) for one in stages])
        return replace(own, weights=weights)

    def _checked(self, name: str, value: object) -> object:
        if name in ("penalty", "riesz_penalty"):
            return None if value is None else non_negative(name, value)
        limits = name == "tune_kernel" and isinstance(value, Tuning)
        if name in ("tune_kernel", "standardize") and not limits:
            return one_of(name, value, (True, False))
        if name == "cross_fit_weights":
            return one_of(name, value, (True, False, None))
        if name == "trend":
            return one_of(name, value, TRENDS)
        if name == "precision":
            return one_of(name, str(value).removeprefix("torch."), ("float64", "float32"))
        if name == "kernel" and value is not None:
            check_kind(value)
        if name == "solver" and not isinstance(value, Solver) and value != "auto":
            raise InputError(
                f"solver={value!r} is not a solver. Pass 'auto', Cholesky(), ConjugateGradient() "
                "or Nystrom()."
            )
        return value
