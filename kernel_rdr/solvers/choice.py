"""Which solver a stage gets, and at which rank: exact while that is quick, and low-rank beyond."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch

from kernel_rdr.memory import free_memory
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.exact.conjugate_gradient import ConjugateGradient
from kernel_rdr.solvers.low_rank.halving import Halving
from kernel_rdr.solvers.low_rank.landmarks import Aim
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem, Nystrom
from kernel_rdr.solvers.problem import Problem, Solver, System

# The default kernel is exact up to this many rows, and beyond them starts from this rank.
DEFAULT_EXACT_ROWS = 2000
_FIRST_RANK, _LAST_RANK, _TOLERANCE = 125, 1000, 0.25
_NEGLIGIBLE = 5.0  # So few degrees of freedom, spread over many directions, move no estimate.
_SMALL = 0.5
DIRECT_ROWS = 3000
EXACT_ROWS = {"cpu": 40_000, "accelerator": 100_000}
_ITERATIONS_PER_ROW = 1 / 100  # A Cholesky solve costs about n / 100 iterations.
_MOST_ITERATIONS = 400


def beyond_exact(rows: int, device: torch.device) -> bool:
    return rows > EXACT_ROWS["cpu" if device.type == "cpu" else "accelerator"]


class OpenRank(NamedTuple):
    """A rank that the caller left open: how many features it gave, and whether no more exist.

    The estimates have settled when a higher rank moves none by over `tolerance` standard errors.
    The default kernel's rank is judged beside its own first `half` features, and `halving` then
    holds that comparison. Any other is judged beside the run before.
    """

    features: int
    exact: bool
    tolerance: float
    half: int | None = None
    halving: Halving | None = None


class Request(NamedTuple):
    """What the choice depends on.

    Attributes
    ----------
    solver : the caller's, or None for "auto"
    rows : how many the stage has, and `in_memory` whether they are all in this process
    waiting : how many stages, this one included, have yet to allocate their memory
    linear_rank : for the default kernel under "auto", the rank of its linear part, and else None
    open_rank : what an earlier run of this fit found
    """

    solver: Solver | None
    rows: int
    in_memory: bool
    waiting: int
    linear_rank: int | None
    open_rank: OpenRank | None


def choose(problem: Problem, request: Request) -> tuple[System, OpenRank | None]:
    """The prepared system, and its rank if that may still have to rise."""
    solver, n, fixed = request.solver, request.rows, request.linear_rank
    large = n > DEFAULT_EXACT_ROWS or not request.in_memory
    if fixed is not None and (isinstance(solver, Nystrom) or (large and not solver)):
        return _for_default(problem, cast(Nystrom | None, solver), n, fixed)
    system = _quickest(problem, request.waiting) if solver is None else solver.prepare(problem)
    given = getattr(solver, "rank", None) and request.open_rank is None
    if given or not isinstance(system.solver, Nystrom):
        return system, None
    # If the pivots ran out, a higher rank would find no more.
    features = len(system.features)
    exact = features < system.solver.starting_rank or features == n
    return system, OpenRank(features, exact, system.solver.tolerance)


def _for_default(
    problem: Problem, solver: Nystrom | None, n: int, fixed: int
) -> tuple[System, OpenRank]:
    """The default kernel's mean variance is one, so what its landmarks miss can be judged.

    The rest of the kernel adds at most `its trace / ridge` degrees of freedom, and may bias an
    estimate by about `sqrt(n) * its mean variance / ridge` standard errors.
    """
    aim, ridge = Aim(), problem.ridges[0]
    if n > DEFAULT_EXACT_ROWS:
        aim = Aim(_NEGLIGIBLE * ridge / n)
        if solver is None:
            aim = aim._replace(small=_SMALL * ridge / n**0.5, most=fixed + 2 * _FIRST_RANK)
    rank = fixed + _FIRST_RANK if n > DEFAULT_EXACT_ROWS else n
    solver = solver or Nystrom(rank, tolerance=_TOLERANCE)
    system = LowRankSystem(problem, solver.filled(problem.seed), aim)
    features, missed = len(system.features), system.features.missed
    if features < solver.starting_rank or features == n or missed[-1] < aim.negligible:
        return system, OpenRank(features, True, solver.tolerance)
    # The bias falls as the missed share does. If that is fast, less is left than was just removed.
    half = (features + fixed) // 2
    removed = np.clip(missed[half] / max(missed[-1], 1e-300) - 1, 1, 2.5)
    return system, OpenRank(features, False, solver.tolerance * float(removed), half)


def finer(request: Request, held: int, stages: int, device: torch.device) -> Request | None:
    """The next request, if a higher rank exists and fits in memory beside `held` rows."""
    solver, n, fixed = request.solver, request.rows, request.linear_rank or 0
    if request.open_rank is None or request.open_rank.exact or not isinstance(solver, Nystrom):
        return None
    # The default gives up early, since a surface that needs more is seldom helped by a little more.
    limit = solver.rank_limit(n) if request.linear_rank is None else _LAST_RANK
    rank = fixed + min(2 * (solver.starting_rank - fixed), limit)
    can_be_exact = request.in_memory and not beyond_exact(n, device)
    if request.linear_rank is not None and can_be_exact and rank > n / 4:  # Exact is then as quick.
        return request._replace(solver=None, linear_rank=None, open_rank=None)
    larger = replace(solver, rank=rank)
    possible = larger != solver and larger.memory(held, stages) < free_memory(device)
    return request._replace(solver=larger) if possible else None


def least_memory(solver: Solver | None, rows: int, stages: int) -> float:
    return min(
        one.memory(rows, stages) for one in ([solver] if solver else (Cholesky(), Nystrom()))
    )


def _quickest(problem: Problem, waiting: int) -> System:
    if not problem.rows.in_memory:
        return Nystrom().prepare(problem)
    n, device = len(problem.inputs), problem.device
    room = 0.8 * free_memory(device)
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
