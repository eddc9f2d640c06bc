"""From each row's share of the error to standard errors for any combination of chains."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.sample import Sample, Source
from kernel_rdr.errors import InputError

_DRAWS = 100_000
_NEGLIGIBLE = 1e-7  # Relative size below which a combined weight is rounding.


class Inference:
    """Adds the shares within each unit, centres them within each source, and sums the squares.

    Parameters
    ----------
    samples : the population, then each stage's rows
    shares, weights : arrays of shape (len(sample), k), one for each of `samples`
        A share is NaN where a row has leverage 1. That matters only to a combination of chains
        that gives the row some weight.

    Attributes
    ----------
    clusters : int or None
        The least number of clusters in a source that has them.
    root : array of shape (r, k)
        `root' root` is the chains' covariance. A factor keeps the digits of small differences.
    """

    def __init__(
        self, samples: Sequence[Sample], shares: Iterable[Array], weights: Sequence[Array]
    ) -> None:
        k = weights[0].shape[1]
        self._rows: dict[Source, Array] = {}
        self._blind: list[tuple[Array, Array]] = []
        for sample, share, eta in zip(samples, shares, weights, strict=True):
            unknown = np.isnan(share)
            if (rows := np.flatnonzero(unknown.any(axis=1))).size:
                self._blind.append((eta[rows] * unknown[rows], np.abs(eta).max(axis=0)))
            total = self._rows.setdefault(sample.source, np.zeros((len(sample.source.index), k)))
            for chain, values in enumerate(np.where(unknown, 0.0, share).T):
                total[:, chain] += np.bincount(sample.positions, values, len(total))

        self.clusters: int | None = None
        totals = [self._centre(source, samples) for source in self._rows]
        self.root = np.linalg.qr(np.concatenate(totals), mode="r")

    def _centre(self, source: Source, samples: Sequence[Sample]) -> Array:
        """Centre a source's rows in place, so that units average zero, and total each unit."""
        rows = self._rows[source]
        labels = np.full(len(rows), -1)
        ours = [sample for sample in samples if sample.source is source]
        for sample in ours:
            labels[sample.positions] = sample.units
        used = labels >= 0
        sizes = np.bincount(labels[used])
        units = np.count_nonzero(sizes)
        rows[used] -= rows.sum(axis=0) / units / sizes[labels[used], None]
        if ours[0].clusters is None:
            return rows
        self.clusters = min(int(units), self.clusters or len(rows))
        return np.column_stack([np.bincount(labels[used], chain) for chain in rows[used].T])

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
            for eta, size in self._blind
        )

    def std_error(self, gradient: Array) -> float:
        return (
            math.nan if self.blind_rows(gradient) else float(np.linalg.norm(self.root @ gradient))
        )

    def influence(self, gradient: Array) -> pd.Series:
        gradient = gradient * math.nan if self.blind_rows(gradient) else gradient
        parts = [pd.Series(rows @ gradient, source.index) for source, rows in self._rows.items()]
        if len(parts) == 1:
            return parts[0].rename("influence")
        names = [source.name for source in self._rows]
        keys = names if len(set(names)) == len(names) else list(range(len(names)))
        flat = [part.set_axis(part.index.to_flat_index()) for part in parts]
        return pd.concat(flat, keys=keys, names=["sample", "row"]).rename("influence")
