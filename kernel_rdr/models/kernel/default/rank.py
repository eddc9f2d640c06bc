"""The rank of the default kernel under solver="auto".

That kernel's mean variance is known, so what its landmarks miss can be judged in absolute terms.
"""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from torch import Tensor

from kernel_rdr.memory import free_memory
from kernel_rdr.models.basis import BasisExpansion
from kernel_rdr.models.context import StageContext
from kernel_rdr.recursion import Regression, Weighting
from kernel_rdr.solvers.choice import (
    OpenRank,
    RankSearch,
    SolverChoice,
    Workload,
    beyond_exact,
    choose,
)
from kernel_rdr.solvers.low_rank.halving import HalfRankMoves
from kernel_rdr.solvers.low_rank.landmarks import RankRule
from kernel_rdr.solvers.low_rank.nystrom import LowRankSystem, Nystrom
from kernel_rdr.solvers.problem import Problem, System

DEFAULT_EXACT_ROWS = 2000  # The default kernel is solved exactly up to this many rows.
_FIRST_RANK, _LAST_RANK, _TOLERANCE = 125, 1000, 0.25
_PLAIN_ROWS = 30_000  # With fewer rows, the first rank is raised to cost as much as it does here.
_NEGLIGIBLE_FREEDOM = 5.0  # So few degrees of freedom, over many directions, move no estimate.
_SMALL_BIAS = 0.5  # In standard errors.
_MOST_EXTRA_TOLERANCE = 2.5


@dataclass(frozen=True)
class DefaultRankSearch(RankSearch):
    """Chooses the default kernel's rank, starting from a low one.

    Doubles only the Matern's landmarks. The kernel's linear part takes `linear_rank` more.

    Before the first run, `nystrom` has no rank.
    """

    nystrom: Nystrom = field(default_factory=lambda: Nystrom(tolerance=_TOLERANCE))
    linear_rank: int = 0
    variance: float = 1.0

    def prepare(self, problem: Problem, load: Workload) -> tuple[System, OpenRank | None]:
        """Take as few landmarks as the part of the kernel that they miss allows.

        That part adds at most `its trace / ridge` degrees of freedom, and may bias an estimate by
        about `sqrt(n) * its mean variance / ridge` standard errors.
        """
        n, ridge, first = load.rows, problem.ridges[0] / self.variance, self.nystrom.rank is None
        if first and n <= DEFAULT_EXACT_ROWS and load.in_memory:
            return choose("auto", problem, load)
        rule, rank = RankRule(), n
        if n > DEFAULT_EXACT_ROWS:
            # Few landmarks leave the estimate to their random choice, and in few rows more cost
            # little.
            finer = max((_PLAIN_ROWS / n) ** 0.5, 1)
            rule = RankRule(_NEGLIGIBLE_FREEDOM * ridge / n / finer**4)
            rank = self.linear_rank + int(_FIRST_RANK * finer)
            if first:
                rule = rule._replace(small=_SMALL_BIAS * ridge / n**0.5, most=rank + _FIRST_RANK)
        solver = replace(self.nystrom, rank=self.nystrom.rank or rank)
        if first and load.in_memory and solver.memory(n, load.stages) > free_memory(load.device):
            return choose("auto", problem, load)
        system = LowRankSystem(problem, solver.filled(problem.seed), rule)
        found, missed = self.found(system, load), system.features.missed
        if found.exact or missed[-1] < rule.negligible:
            return system, found._replace(exact=True)
        # The bias falls as the missed share does. If that is fast, less is left than was removed.
        half = (found.features + self.linear_rank) // 2
        removed = np.clip(missed[half] / max(missed[-1], 1e-300) - 1, 1, _MOST_EXTRA_TOLERANCE)
        return system, found._replace(tolerance=found.tolerance * float(removed), half=half)

    def doubled(self, load: Workload) -> SolverChoice | None:
        """Return the solver to try next, or None.

        Give up early, since a surface that needs more landmarks is seldom helped by a few.
        """
        fixed = self.linear_rank
        rank = fixed + min(2 * (self.nystrom.starting_rank - fixed), _LAST_RANK)
        if load.in_memory and not beyond_exact(load.rows, load.device) and rank > load.rows / 4:
            return "auto"  # An exact solver is then as quick.
        return self.at_rank(rank, load)


def halving(
    context: StageContext,
    half: int,
    ridges: tuple[float, float],
    regression: Regression,
    weighting: Weighting,
) -> HalfRankMoves:
    """Work out how far the estimates would move with only a stage's first `half` features."""
    gram, size = cast(Tensor, weighting.solve.gram), context.size
    functions = regression.function, weighting.representer
    c, b = (cast(BasisExpansion, one).coefficients[: len(gram)] for one in functions)
    noise = context.rows.total(
        lambda part, own: (own.T * size.shares(part.rows) ** 2) @ own, regression.residuals
    )
    return HalfRankMoves.of(gram, half, c, b / size.rows, ridges, size.rows * noise)
