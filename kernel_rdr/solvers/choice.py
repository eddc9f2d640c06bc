"""Which solver a stage gets, and at which rank: exact while that is quick, and low-rank beyond."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias, cast

import torch

from kernel_rdr.memory import free_memory
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.exact.conjugate_gradient import ConjugateGradient
from kernel_rdr.solvers.low_rank.halving import HalfRankMoves
from kernel_rdr.solvers.low_rank.nystrom import Nystrom
from kernel_rdr.solvers.problem import Problem, Solver, System

DIRECT_ROWS = 3000
EXACT_ROWS = {"cpu": 40_000, "accelerator": 100_000}
_ITERATIONS_PER_ROW = 1 / 100  # A Cholesky solve costs about n / 100 iterations.
_MOST_ITERATIONS = 400


def beyond_exact(rows: int, device: torch.device) -> bool:
    return rows > EXACT_ROWS["cpu" if device.type == "cpu" else "accelerator"]


class Workload(NamedTuple):
    """The size of one stage's problem.

    Attributes
    ----------
    rows : how many the stage has, of which this process holds `held`
    in_memory : whether they all come from a frame in memory
    waiting : how many of the fit's `stages`, this one included, have yet to allocate their memory
    """

    rows: int
    held: int
    in_memory: bool
    waiting: int
    stages: int
    device: torch.device


class OpenRank(NamedTuple):
    """What one run found about a rank that the caller left open.

    `search` repeats that run. It gave so many `features`, and is `exact` if no more exist. The
    estimates have settled when a higher rank moves none by over `tolerance` standard errors. That
    move is measured from the run before, unless the features' own first `half` can stand in for
    it. `halving` then holds that comparison.
    """

    search: "RankSearch"
    features: int
    exact: bool
    tolerance: float
    half: int | None = None
    halving: HalfRankMoves | None = None


@dataclass(frozen=True)
class RankSearch:
    """Stands in for a low-rank solver while a fit doubles its rank."""

    nystrom: Nystrom

    def prepare(self, problem: Problem, load: Workload) -> tuple[System, OpenRank | None]:
        system = self.nystrom.prepare(problem)
        return system, self.found(system, load)

    def found(self, system: System, load: Workload) -> OpenRank:
        """Describe the rank of a system. If its pivots ran out, a higher one would find no more."""
        solver, features = cast(Nystrom, system.solver), len(system.features)
        exact = features < solver.starting_rank or features == load.rows
        return OpenRank(replace(self, nystrom=solver), features, exact, solver.tolerance)

    def doubled(self, load: Workload) -> "SolverChoice | None":
        """Return the solver to try next, or None if no higher rank is allowed or would fit."""
        rank = min(2 * self.nystrom.starting_rank, self.nystrom.rank_limit(load.rows))
        return self.at_rank(rank, load)

    def at_rank(self, rank: int, load: Workload) -> Self | None:
        larger = replace(self.nystrom, rank=rank)
        fits = larger.memory(load.held, load.stages) < free_memory(load.device)
        return replace(self, nystrom=larger) if larger != self.nystrom and fits else None


#: The text is "auto".
SolverChoice: TypeAlias = str | Solver | RankSearch


def choose(
    solver: SolverChoice, problem: Problem, load: Workload
) -> tuple[System, OpenRank | None]:
    """Prepare a system. Also return its rank, if that may still have to rise."""
    if isinstance(solver, RankSearch):
        return solver.prepare(problem, load)
    system = (
        _quickest(problem, load.waiting) if isinstance(solver, str) else solver.prepare(problem)
    )
    if getattr(solver, "rank", None) or not isinstance(system.solver, Nystrom):
        return system, None
    return system, RankSearch(system.solver).found(system, load)


def _quickest(problem: Problem, waiting: int) -> System:
    """Prepare the solver that "auto" stands for."""
    if not problem.rows.in_memory:
        return Nystrom().prepare(problem)
    n, device = len(problem.inputs), problem.device
    tiny = device.type == "cpu" and n * n * waiting < 2**17  # Asking takes longer than solving.
    room = math.inf if tiny else 0.8 * free_memory(device)
    singular = not min(problem.ridges)
    direct = Cholesky().memory(n, waiting + 5 * singular) < room
    if n <= DIRECT_ROWS and direct:
        return Cholesky().prepare(problem)
    if beyond_exact(n, device):
        return Nystrom().prepare(problem)
    if not singular and ConjugateGradient().memory(n, waiting) < room:
        # The preconditioner is cheap, and shows how fast the kernel's spectrum decays.
        system = ConjugateGradient().prepare(problem)
        budget = min(n * _ITERATIONS_PER_ROW, _MOST_ITERATIONS) if direct else _MOST_ITERATIONS
        if system.expected_iterations() <= budget:
            return system
    return (Cholesky() if direct else Nystrom()).prepare(problem)
