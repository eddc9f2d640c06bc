"""Each row's share of the error, added within units and centred within sources."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.sample import Sample, Source
from kernel_rdr.solvers.least_squares import stacked_factor


class Shares:
    """Those of all rows, or of a part of them that splits no cluster.

    Parameters
    ----------
    samples : the population, then each stage's rows
    shares, weights : arrays of shape (len(sample), k), one for each of `samples`
        A share is NaN where a row has leverage 1. That matters only to a combination of chains
        that gives the row some weight.

    Attributes
    ----------
    blind : list of pairs
        For each sample, the weights of such rows, (m, k), and the largest of all weights, (k,).
    totals : array of shape (sources, 1 + k)
        The number of units, and the sum of the shares.
    """

    def __init__(
        self, samples: Sequence[Sample], shares: Iterable[Array], weights: Sequence[Array]
    ) -> None:
        k = weights[0].shape[1]
        self._rows: dict[Source, Array] = {}
        self._units: dict[Source, Array] = {}
        self.blind: list[tuple[Array, Array]] = []
        for sample, share, eta in zip(samples, shares, weights, strict=True):
            unknown, size = np.isnan(share), len(sample.source.index)
            rows = np.flatnonzero(unknown.any(axis=1))
            self.blind.append((eta[rows] * unknown[rows], np.abs(eta).max(axis=0, initial=0)))
            total = self._rows.setdefault(sample.source, np.zeros((size, k)))
            for chain, values in enumerate(np.where(unknown, 0.0, share).T):
                total[:, chain] += np.bincount(sample.positions, values, size)
            self._units.setdefault(sample.source, np.full(size, -1))[sample.positions] = (
                sample.units
            )
        self.clustered: Mapping[Source, bool] = {s.source: s.clusters is not None for s in samples}
        units = [np.count_nonzero(np.bincount(own[own >= 0])) for own in self._units.values()]
        self.totals = np.column_stack([units, [rows.sum(axis=0) for rows in self._rows.values()]])

    def centre(self, totals: Array) -> None:
        """Make each source's units average zero, given the `totals` of all parts."""
        for (source, rows), (units, *sums) in zip(self._rows.items(), totals, strict=True):
            used = self._units[source] >= 0
            labels = self._units[source][used]
            rows[used] -= np.array(sums) / units / np.bincount(labels)[labels, None]

    def root(self) -> Array:
        """An (r, k) factor of the sum of the units' outer products."""
        by_unit = []
        for source, rows in self._rows.items():
            if self.clustered[source]:
                used = self._units[source] >= 0
                labels = self._units[source][used]
                rows = np.column_stack([np.bincount(labels, chain) for chain in rows[used].T])
            by_unit.append(rows)
        return stacked_factor(by_unit)

    def by_source(self, gradient: Array) -> dict[Source, pd.Series]:
        return {
            source: pd.Series(rows @ gradient, source.index, name="influence")
            for source, rows in self._rows.items()
        }

    def influence(self, gradient: Array) -> pd.Series:
        parts = self.by_source(gradient)
        if len(parts) == 1:
            return next(iter(parts.values()))
        names = [source.name for source in parts]
        keys = names if len(set(names)) == len(names) else list(range(len(names)))
        flat = [part.set_axis(part.index.to_flat_index()) for part in parts.values()]
        return pd.concat(flat, keys=keys, names=["sample", "row"])
