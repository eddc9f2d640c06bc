"""From each row's contribution to the error to standard errors for any combination of chains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import ndtr

from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.inference.heavy_units import HeavyUnits
from kernel_rdr.inference.influence import Influence
from kernel_rdr.inference.risks import ChainEstimates, monotone_risks
from kernel_rdr.inference.uncertainty import UNKNOWN, Uncertainty, critical_value
from kernel_rdr.recursion import Repeats
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.least_squares import stacked_factor, symmetric_root

_DRAWS = 100_000
_LITTLE = 0.1
_NEGLIGIBLE = 1e-7  # Relative size below which a combined weight is rounding.


@dataclass(frozen=True, eq=False)
class Inference:
    """Standard errors, from what the rows' `Influence` adds up to.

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
    leverage_one: Sequence[tuple[Array, Array]]
    chains: ChainEstimates
    dataset: DesignRows
    by_row: PerPart[Influence]
    repeats: Repeats

    @classmethod
    def of(cls, dataset: DesignRows, repeats: Repeats, estimates: Array) -> "Inference":
        """`estimates`, (repeats, 3, k), holds each repeat's estimates over all the parts."""
        rows, samples = dataset.rows, dataset.design.samples
        influence = rows.lazily(partial(Influence.of, estimates[:, 1]), *repeats)
        totals = rows.total(lambda part, own: own.totals, influence)
        influence = rows.lazily(lambda part, own: own.centred(totals), influence)
        parts = rows.each(lambda _, x: (stacked_factor([x.by_unit()]), x.leverage_one), influence)
        roots, leveraged = zip(*parts, strict=True)
        by_sample = (zip(*sample, strict=True) for sample in zip(*leveraged, strict=True))
        leverage_one = [(np.vstack(etas), np.max(sizes, axis=0)) for etas, sizes in by_sample]
        clustered = {sample.source: sample.clusters is not None for sample in samples}
        clusters = min(map(int, compress(totals[:, 0], clustered.values())), default=None)
        root = stacked_factor(roots)
        values = monotone_risks(dataset.design, estimates[:, 0].mean(axis=0))
        chains = ChainEstimates.of(dataset, repeats, values, np.linalg.norm(root, axis=0))
        # An outcome that never varies keeps its standard error of zero, though not its interval.
        unseen = np.sqrt((chains.least_errors**2 - chains.errors**2).clip(min=0)) * chains.varies
        root = np.vstack([root, np.diag(unseen)[unseen > 0]])
        root = np.asfortranarray(root)
        return cls(root, clusters, leverage_one, chains, dataset, influence, repeats)

    @cached_property
    def heavy(self) -> HeavyUnits:
        return HeavyUnits.of(self.dataset, self.repeats, self.by_row)

    @cached_property
    def _sizes(self) -> Array:
        """A mask of the chains that evaluate no regression, as the size of a cohort does not."""
        return ~np.any([stage.signs.any(axis=0) for stage in self.dataset.design.stages], axis=0)

    def uncertainty(self, gradient: Array) -> Uncertainty:
        """The standard error and the degrees of freedom of a combination of chains."""
        pooled = bool(gradient[self._sizes].any())
        observed = math.hypot(self.observed_error(gradient), self._lent(gradient) ** 0.5)
        found = Uncertainty.of(self.heavy, gradient, observed, pooled)
        # A borrower's rows may have leverage 1. Any other such row's noise is still unknown.
        most = found.borrowers if self.clusters is None or not found.borrowers else math.inf
        if rows := self.leverage_one_rows(gradient):
            found = UNKNOWN if rows > most else found._replace(error=math.nan)
        return found._replace(freedom=min(found.freedom, (self.clusters or math.inf) - 1))

    def factor(self, gradients: Array) -> Array:
        """(r, m): `factor' factor` is the observed covariance of m combinations, (m, k)."""
        used = np.flatnonzero(gradients.any(axis=0))  # Most of a panel's estimands use few chains.
        return self.root[:, used] @ gradients[:, used].T

    def observed_error(self, gradient: Array) -> float:
        """From the influence values alone, without any that is unknown."""
        return float(np.linalg.norm(self.factor(gradient[None])))

    def correlation(self, gradients: Array) -> float:
        """Of two combinations, (2, k), or zero if one has no error."""
        factor = self.factor(gradients)
        spread = np.linalg.norm(factor, axis=0).prod()
        return float(np.clip(factor.prod(axis=1).sum() / spread, -1, 1)) if spread else 0.0

    def joint_level(self, level: float, gradients: Array, errors: Array, seed: int) -> float:
        """The level at which several intervals hold together, by a Gaussian multiplier bootstrap.

        A sum of the units' influence values with normal multipliers is exactly `N(0, root' root)`,
        so a draw takes few multipliers, however many units there are. A borrowed variance counts
        as independent of all others.
        """
        critical_value(math.inf, level)
        if np.count_nonzero(known := errors > 0) < 2:
            return level
        observed = self.factor(gradients[known]) / errors[known]
        correlations = observed.T @ observed
        np.fill_diagonal(correlations, 1)
        factor = symmetric_root(correlations)
        generator = np.random.default_rng(seed)
        draws = (generator.normal(size=(_DRAWS // 10, len(factor))) @ factor for _ in range(10))
        largest = np.concatenate([np.abs(some).max(axis=1) for some in draws])
        return max(level, float(1 - 2 * ndtr(-np.quantile(largest, level))))

    def leverage_one_rows(self, gradient: Array) -> int:
        """Count the weighted rows with leverage 1, whose noise is neither seen nor lent."""
        if self._lent(gradient):
            return 0
        return sum(
            int((np.abs(eta @ gradient) > _NEGLIGIBLE * (size @ np.abs(gradient))).sum())
            for eta, size in self.leverage_one
            if len(eta)
        )

    def _lent(self, gradient: Array) -> float:
        """The variance of the rows with leverage 1, if they were as noisy as the others.

        The indicator of a rare gap fits its row exactly. The user did not choose that column, so it
        should not cost the standard error. This is zero unless such rows add little to it.
        """
        columns = (column for stage in self.dataset.design.stages for column in stage.columns)
        filled = any(column.missing is not None for column in columns)
        if not filled or not any(len(eta) for eta, _ in self.leverage_one):
            return 0.0
        pairs = zip((eta * gradient for eta, _ in self.leverage_one), self.heavy.noise, strict=True)
        lent = sum(float((own @ noise.covariance * own).sum()) for own, noise in pairs)
        return lent if 0 < lent < _LITTLE * self.observed_error(gradient) ** 2 else 0.0

    def influence(self, gradient: Array) -> pd.Series:
        gradient = gradient * math.nan if self.leverage_one_rows(gradient) else gradient
        parts = self.dataset.rows.lazily(lambda part, own: own.series(gradient), self.by_row)
        return self.dataset.series(parts, list(self.dataset.design.incomplete), "influence")
