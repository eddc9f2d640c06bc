"""From each row's share of the error to standard errors for any combination of chains."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtrit

from kernel_rdr.designs.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.results.shares import Shares

_DRAWS = 100_000
_NEGLIGIBLE = 1e-7  # Relative size below which a combined weight is rounding.


@dataclass(frozen=True, eq=False)
class Inference:
    """Standard errors and quantiles, from what the rows' `Shares` add up to.

    Attributes
    ----------
    root : array of shape (r, k)
        `root' root` is the chains' covariance. A factor keeps the digits of small differences.
    clusters : int or None
        The least number of clusters in a source that has them.
    blind : as in `Shares`
    by_row : function
        From a gradient to each row's influence.
    """

    root: Array
    clusters: int | None
    blind: Sequence[tuple[Array, Array]]
    by_row: Callable[[Array], Any]

    @classmethod
    def of(cls, shares: Shares) -> "Inference":
        shares.centre(shares.totals)
        clusters = least_clusters(shares.totals, shares.clustered.values())
        return cls(shares.root(), clusters, shares.blind, shares.influence)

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

    def blind_rows(self, gradient: Array) -> int:
        """How many rows carry weight although nothing shows how noisy they are."""
        return sum(
            int((np.abs(eta @ gradient) > _NEGLIGIBLE * (size @ np.abs(gradient))).sum())
            for eta, size in self.blind
        )

    def std_error(self, gradient: Array) -> float:
        return (
            math.nan if self.blind_rows(gradient) else float(np.linalg.norm(self.root @ gradient))
        )

    def influence(self, gradient: Array) -> Any:
        return self.by_row(gradient * math.nan if self.blind_rows(gradient) else gradient)


def least_clusters(totals: Array, clustered: Iterable[bool]) -> int | None:
    return min((int(units) for units in compress(totals[:, 0], clustered)), default=None)
