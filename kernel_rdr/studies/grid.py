"""The axes of a bandwidth study, and the model at each of its points."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from scipy.spatial.distance import pdist

from kernel_rdr.arrays import Array, finite_copy, on_host
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.devices import CPU, to_device, to_host
from kernel_rdr.errors import InputError, argument
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.record import SHARED_ROWS
from kernel_rdr.kernels.modules import Module, cleared, copied, kernel_name
from kernel_rdr.memory import free_memory
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.settings import KernelRidge, KernelSettings
from kernel_rdr.solvers.choice import SolverChoice
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.exact.spectral import Eigendecomposition
from kernel_rdr.solvers.low_rank.nystrom import Nystrom
from kernel_rdr.solvers.problem import Solver

EXACT_ROWS = 5000
DEFAULT_RANK = 1000
DEFAULT_PENALTIES = np.logspace(-8, 0, 13)


def axis(name: str, values: Any, positive: bool = False) -> Array:
    """The distinct values, in increasing order."""
    values = np.unique(finite_copy(np.atleast_1d(on_host(values)), name, ndim=1))
    if values[0] < 0 or (positive and values[0] == 0):
        least = "above zero" if positive else "zero or more"
        raise InputError(f"{name} holds {values[0]:g}. Pass values that are {least}.")
    return values


def default_bandwidths(context: StageContext, standardize: bool) -> Array:
    """Return six bandwidths, from 1/4 to 8 times the median distance between different rows."""
    inputs = context.stage.inputs
    inputs = inputs[np.random.default_rng(context.seed).permutation(len(inputs))[:1000]]
    if standardize:
        inputs = to_host(context.standard(inputs))
    distances = pdist(inputs)
    median = np.median(distances[distances > 0]) if distances.any() else 1.0
    return median * 2.0 ** np.arange(-2, 4)


def checked_kernel(kernel: Module | None) -> Module:
    """A float64 copy that has a lengthscale to vary. The default is an RBF."""
    with torch.device("cpu"):
        kernel = (RBFKernel() if kernel is None else copied(kernel)).to(CPU, torch.float64)
    if not any(getattr(part, "has_lengthscale", False) for part in kernel.modules()):
        raise InputError(
            f"The {kernel_name(kernel)} kernel has no lengthscale, so it has no bandwidth to "
            "study. Pass one that has, such as MaternKernel()."
        )
    return kernel


def set_bandwidth_(kernel: Module, bandwidth: float) -> Module:
    """Set every lengthscale, in float64: a Python float would pass through float32."""
    for part in kernel.modules():
        if getattr(part, "has_lengthscale", False):
            part.lengthscale = to_device(bandwidth, part.raw_lengthscale.device)
    return cleared(kernel)


def study_solver(solver: SolverChoice, rows: int, stages: int, device: torch.device) -> Solver:
    """The solver that a separate fit of one cell would use: exact, or of a fixed rank."""
    if solver == "auto":
        fits = Eigendecomposition().memory(rows, stages) < free_memory(device) / 2
        return Cholesky() if rows <= EXACT_ROWS and fits else Nystrom(DEFAULT_RANK)
    if isinstance(solver, Nystrom):
        return replace(solver, rank=solver.rank or DEFAULT_RANK)
    if not isinstance(solver, Cholesky):
        raise InputError(
            f"{type(solver).__name__} cannot share its work among penalties. For a study, pass "
            + argument("solver", "auto")
            + ", Cholesky() for the exact answer, or Nystrom(rank)."
        )
    return solver


def study_runner(design: Design, device: torch.device, seed: int) -> FitRunner:
    """Refuse a design that cannot be swept, and otherwise pair it with its rows."""
    if design.stages[0].subsets:
        raise InputError(f"A study needs {SHARED_ROWS}.")
    if design.plan is not None:
        raise InputError(
            "A study needs its rows in memory, and these are in a Dask frame. Study a sample of "
            "them, as in frame.sample(frac=0.01).compute()."
        )
    return FitRunner(DesignRows.of(design.with_indicators()), device, seed)


@dataclass(frozen=True, eq=False)
class Grid:
    """`stages` holds the settings of each stage, complete but for the bandwidth and penalties."""

    bandwidths: Array
    penalties: Array
    riesz_penalties: Array | None
    stages: list[KernelSettings]

    @classmethod
    def of(
        cls, runner: FitRunner, given: KernelRidge, bandwidths: Any, penalties: Any, riesz: Any
    ) -> "Grid":
        """Check the caller's axes, and fill in any that is None."""
        contexts, depth = runner.contexts, len(runner.contexts)
        stages = [
            replace(
                one,
                kernel=checked_kernel(one.kernel),
                solver=study_solver(one.solver, context.size.rows, depth, runner.device),
            )
            for one, context in zip(
                cast(list[KernelSettings], given.split(depth)), contexts, strict=True
            )
        ]
        if bandwidths is None:
            bandwidths = default_bandwidths(contexts[-1], stages[-1].standardize)
        return cls(
            axis("bandwidths", bandwidths, positive=True),
            axis("penalties", DEFAULT_PENALTIES if penalties is None else penalties),
            None if riesz is None else axis("riesz_penalties", riesz),
            stages,
        )

    @property
    def cells(self) -> tuple[Array, Array]:
        """The outcome and Riesz penalty of each cell of one bandwidth."""
        if self.riesz_penalties is None:
            return self.penalties, self.penalties
        outcome, riesz = np.meshgrid(self.penalties, self.riesz_penalties, indexing="ij")
        return outcome.ravel(), riesz.ravel()

    def stage_settings(
        self, t: int, bandwidth: float, penalty: float, riesz_penalty: float | None = None
    ) -> KernelSettings:
        kernel = set_bandwidth_(copied(self.stages[t].kernel), bandwidth)
        return replace(self.stages[t], kernel=kernel, penalty=penalty, riesz_penalty=riesz_penalty)
