"""The axes of a bandwidth study, and the model at each of its points."""

from dataclasses import dataclass, replace
from functools import cached_property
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
from kernel_rdr.models.checks import one_of
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.kernel.stage_settings import KernelSettings
from kernel_rdr.rows.graphs import Client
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


def median_distance(context: StageContext, standardize: bool) -> float:
    """Between different rows of a stage."""
    inputs = context.stage.inputs
    inputs = inputs[np.random.default_rng(context.seed).permutation(len(inputs))[:1000]]
    if standardize:
        inputs = to_host(context.standard(inputs))
    distances = pdist(inputs)
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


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


def study_runner(
    design: Design, device: torch.device, seed: int, client: Client | None = None
) -> FitRunner:
    """Refuse a design that cannot be swept, and otherwise pair it with its rows."""
    if design.stages[0].subsets:
        raise InputError(f"A study needs {SHARED_ROWS}.")
    return FitRunner(DesignRows.of(design.with_indicators(), client), device, seed)


def _solvers(solver: SolverChoice, context: StageContext) -> list[Solver]:
    """A stage's solvers, in the order of trial. Each has twice the rank of the one before."""
    rows, load = context.size.rows, context.workload
    needed = Eigendecomposition().memory(rows, load.stages)
    exact = load.in_memory and (rows <= 1000 or needed < free_memory(load.device) / 2)
    if isinstance(solver, Cholesky) or (solver == "auto" and exact and rows <= EXACT_ROWS):
        return [Cholesky()]
    if solver != "auto" and not isinstance(solver, Nystrom):
        raise InputError(
            f"{type(solver).__name__} cannot share its work among penalties. For a study, pass "
            + argument("solver", "auto")
            + ", Cholesky() for the exact answer, or Nystrom(rank)."
        )
    given = solver if isinstance(solver, Nystrom) else Nystrom()
    rank = given.rank or min(DEFAULT_RANK, given.rank_limit(rows))
    found: list[Solver] = [replace(given, rank=rank)]
    while not given.rank and (rank := 2 * rank) <= given.rank_limit(rows):
        if solver == "auto" and exact and 2 * rank > rows:
            return [*found, Cholesky()]
        found.append(replace(given, rank=rank))
    return found


@dataclass(frozen=True, eq=False)
class Grid:
    """`stages` holds the settings of each stage, complete but for the bandwidth and penalties.

    `solvers` has each stage's, by rising rank. If `relative`, a bandwidth multiplies lengthscales.
    """

    bandwidths: Array
    penalties: Array
    riesz_penalties: Array | None
    stages: list[KernelSettings]
    solvers: list[list[Solver]]
    relative: bool

    @classmethod
    def of(
        cls,
        runner: FitRunner,
        given: KernelRidge,
        bandwidths: Any,
        penalties: Any,
        riesz: Any,
        relative: bool = False,
    ) -> "Grid":
        """Check the caller's axes, and fill in any that is None."""
        stages = cast(list[KernelSettings], given.split(len(runner.contexts)))
        solvers = list(map(_solvers, (one.solver for one in stages), runner.contexts))
        if bandwidths is None:
            last = runner.contexts[-1]
            middle = 1.0 if relative else median_distance(last, stages[-1].standardize)
            bandwidths = middle * 2.0 ** np.arange(-2, 4)
        bandwidths = axis("bandwidths", bandwidths, positive=True)
        penalties = axis("penalties", DEFAULT_PENALTIES if penalties is None else penalties)
        riesz = None if riesz is None else axis("riesz_penalties", riesz)
        pairs = zip(stages, solvers, strict=True)
        stages = [replace(s, kernel=checked_kernel(s.kernel), solver=own[0]) for s, own in pairs]
        relative = one_of("relative", relative, (True, False))
        return cls(bandwidths, penalties, riesz, stages, solvers, relative)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The outcome and Riesz penalty of each cell of one bandwidth."""
        if self.riesz_penalties is None:
            return self.penalties, self.penalties
        outcome, riesz = np.meshgrid(self.penalties, self.riesz_penalties, indexing="ij")
        return outcome.ravel(), riesz.ravel()

    @property
    def doublings(self) -> int:
        """How often a rank may be doubled."""
        return max(map(len, self.solvers)) - 1

    def solver(self, t: int, doublings: int) -> Solver:
        """Stage t's solver after so many doublings. At -1 it has half of the first landmarks."""
        own = self.solvers[t]
        if doublings >= 0 or not isinstance(first := own[0], Nystrom):
            return own[min(max(doublings, 0), len(own) - 1)]
        landmarks = first.landmarks and first.landmarks[::2]
        return replace(first, rank=(first.starting_rank + 1) // 2, landmarks=landmarks)

    def set_(self, kernel: Module, t: int, bandwidth: float) -> Module:
        """Set a copy of stage t's kernel to a bandwidth, in place."""
        given = cast(Module, self.stages[t].kernel)
        for part, own in zip(kernel.modules(), given.modules(), strict=True):
            if getattr(part, "has_lengthscale", False):
                value = bandwidth * own.lengthscale.detach() if self.relative else bandwidth
                # A Python float would pass through float32.
                part.lengthscale = to_device(value, part.raw_lengthscale.device)
        return cleared(kernel)

    def stage_settings(
        self,
        t: int,
        bandwidth: float,
        penalty: float,
        riesz_penalty: float | None,
        doublings: int = 0,
    ) -> KernelSettings:
        kernel = self.set_(copied(self.stages[t].kernel), t, bandwidth)
        solver = self.solver(t, doublings)
        chosen = replace(self.stages[t], kernel=kernel, solver=solver)
        return replace(chosen, penalty=penalty, riesz_penalty=riesz_penalty)
