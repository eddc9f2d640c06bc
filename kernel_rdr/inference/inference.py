"""From each row's contribution to the error to standard errors for any combination of chains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtrit

from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import Dataset
from kernel_rdr.errors import InputError
from kernel_rdr.inference.influence import Influence
from kernel_rdr.inference.risks import ChainEstimates, projected
from kernel_rdr.recursion import Passes
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.least_squares import stacked_factor

_DRAWS = 100_000
_NEGLIGIBLE = 1e-7  # Relative size below which a combined weight is rounding.


@dataclass(frozen=True, eq=False)
class Inference:
    """Standard errors and quantiles, from what the rows' `Influence` adds up to.

    Attributes
    ----------
    root : array of shape (r, k)
        `root' root` is the chains' covariance. A factor keeps the digits of small differences.
    clusters : int or None
        The least number of clusters in a source that has them.
    unit_leverage : as in `Influence`, for all parts together
    chains : ChainEstimates
    """

    root: Array
    clusters: int | None
    unit_leverage: Sequence[tuple[Array, Array]]
    chains: ChainEstimates
    dataset: Dataset
    by_row: PerPart[Influence]

    @classmethod
    def of(
        cls, dataset: Dataset, repeats: Sequence[PerPart[Passes]], estimates: Array
    ) -> "Inference":
        """`estimates`, (repeats, 3, k), holds each repeat's estimates over all the parts."""
        rows, samples = dataset.rows, dataset.design.samples
        influence = rows.lazily(partial(Influence.of, estimates[:, 1]), *repeats)
        totals = rows.total(lambda part, own: own.totals, influence)
        influence = rows.lazily(lambda part, own: own.centred(totals), influence)
        roots, leveraged = zip(
            *rows.each(
                lambda _, own: (stacked_factor([own.by_unit()]), own.unit_leverage), influence
            ),
            strict=True,
        )
        unit_leverage = [
            (np.vstack([eta for eta, _ in sample]), np.max([size for _, size in sample], axis=0))
            for sample in zip(*leveraged, strict=True)
        ]
        clustered = {sample.source: sample.clusters is not None for sample in samples}
        clusters = min(map(int, compress(totals[:, 0], clustered.values())), default=None)
        root = stacked_factor(roots)
        values = projected(dataset.design, estimates[:, 0].mean(axis=0))
        chains = ChainEstimates.of(dataset, repeats, values, np.linalg.norm(root, axis=0))
        # An outcome that never varies keeps its standard error of zero, though not its interval.
        unseen = np.sqrt((chains.least_errors**2 - chains.errors**2).clip(min=0)) * chains.varies
        root = np.vstack([root, np.diag(unseen)[unseen > 0]])
        return cls(np.asfortranarray(root), clusters, unit_leverage, chains, dataset, influence)

    @property
    def degrees_of_freedom(self) -> float:
        """Of the t reference. Without clusters the reference is normal."""
        return math.inf if self.clusters is None else self.clusters - 1

    def quantile(self, level: float) -> float:
        """How many standard errors a two-sided interval reaches."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level={level!r} is not between 0 and 1. For 95%, pass 0.95.")
        return float(stdtrit(self.degrees_of_freedom, (1 + level) / 2))

    def joint_quantile(self, level: float, gradients: Sequence[Array], seed: int) -> float:
        """The same for several intervals that hold together, by a Gaussian multiplier bootstrap.

        A sum of the units' influence values with normal multipliers is exactly `N(0, root' root)`,
        so a draw takes r multipliers, however many units there are. With clusters the draws are
        multivariate t.
        """
        least, generator = self.quantile(level), np.random.default_rng(seed)
        units = [self.root @ g / error for g in gradients if (error := self.std_error(g)) > 0]
        if len(units) < 2:
            return least
        multipliers = generator.normal(size=(_DRAWS, len(self.root)))
        largest = np.abs(multipliers @ np.column_stack(units)).max(axis=1)
        if self.clusters is not None:
            freedom = self.degrees_of_freedom
            largest /= np.sqrt(generator.chisquare(freedom, _DRAWS) / freedom)
        return max(least, float(np.quantile(largest, level)))

    def test(self, values: Array, gradients: Array) -> tuple[float, int, float]:
        """Wald's test that m estimands are all zero: chi-squared, degrees of freedom and p-value.

        `gradients` is (m, k). With clusters, the reference is Hotelling's.
        """
        errors = np.array(list(map(self.std_error, gradients)))
        if np.isnan(errors).any():
            return math.nan, len(values), math.nan
        # A difference that the model fixes at zero is rounding, in both its value and its error.
        real = errors > _NEGLIGIBLE * np.abs(gradients) @ self.chains.errors
        if not real.any():
            return math.nan, 0, math.nan
        _, sizes, right = np.linalg.svd(self.root @ gradients[real].T / errors[real], False)
        rank = int((sizes > 1e-6 * sizes[0]).sum())
        statistic = float(
            np.square(right[:rank] @ (values[real] / errors[real]) / sizes[:rank]).sum()
        )
        if self.clusters is None:
            return statistic, rank, float(chdtrc(rank, statistic))
        left = self.clusters - rank
        return (
            statistic,
            rank,
            float(fdtrc(rank, left, statistic / rank * left / (self.clusters - 1))),
        )

    def unit_leverage_rows(self, gradient: Array) -> int:
        """Count the weighted rows with leverage 1, which have no leave-one-out residual."""
        return sum(
            int((np.abs(eta @ gradient) > _NEGLIGIBLE * (size @ np.abs(gradient))).sum())
            for eta, size in self.unit_leverage
            if len(eta)
        )

    def std_error(self, gradient: Array) -> float:
        if self.unit_leverage_rows(gradient):
            return math.nan
        used = np.flatnonzero(gradient)  # Of a panel's thousands of chains, most estimands use few.
        return float(np.linalg.norm(self.root[:, used] @ gradient[used]))

    def by_unit(self) -> PerPart[Array]:
        return self.dataset.rows.keep(lambda part, own: own.by_unit(), self.by_row)

    def influence(self, gradient: Array) -> pd.Series:
        gradient = gradient * math.nan if self.unit_leverage_rows(gradient) else gradient
        parts = self.dataset.rows.lazily(lambda part, own: own.series(gradient), self.by_row)
        return self.dataset.series(parts, list(self.dataset.design.incomplete), "influence")
