"""Random rows that are the same however a sample is split into parts.

Each row is drawn or not by a hash of its place in its frame, so a part needs to know only the
size of the whole.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.tables.sample import Sample

_LEAST_CLUSTERS = 100


class SampleSize(NamedTuple):
    """How many rows and independent units a whole sample has, and their mean sampling weight."""

    rows: int
    units: int
    weight: float

    @classmethod
    def of(cls, sample: Sample) -> "SampleSize":
        units = len(sample) if sample.clusters is None else len(pd.unique(sample.clusters))
        top = sample.raw_weights.max(initial=0)
        weights = sample.raw_weights / top  # Their own sum might overflow.
        return cls(len(sample), units, float(weights.mean() * top) if top else 0.0)

    @classmethod
    def joined(cls, parts: Iterable["SampleSize"]) -> "SampleSize":
        rows, units, weights = zip(*parts, strict=True)
        shares = np.divide(rows, max(sum(rows), 1))
        return cls(sum(rows), sum(units), float(shares @ weights))

    def weights(self, part: Sample) -> Array:
        """A part's sampling weights, scaled so that those of the whole have mean one."""
        return part.raw_weights / self.weight

    def shares(self, part: Sample) -> Array:
        """The same, scaled so that those of the whole sum to one."""
        return self.weights(part) / self.rows


def uniform(numbers: Array, seed: int) -> Array:
    """A value in [0, 1) for each whole number, by the SplitMix64 generator."""
    [start] = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    x = start + numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return (x >> np.uint64(11)) * 2.0**-53


def unit_ordinals(sample: Sample) -> Array:
    """For each row, the place in the frame of its unit's first row."""
    if sample.clusters is None:
        return sample.ordinals
    return pd.Series(sample.ordinals).groupby(sample.clusters).transform("min").to_numpy()


def drawn(sample: Sample, size: SampleSize, most: int, seed: int) -> Array:
    """This part's rows among about `most` of the whole, in whole clusters if they are small."""
    share = most / size.rows
    if share >= 1:
        return np.arange(len(sample))
    if sample.clusters is None:
        return np.flatnonzero(uniform(sample.ordinals, seed) < share)
    of_clusters = min(1, max(share, _LEAST_CLUSTERS / size.units))
    within = np.minimum(share / of_clusters, most / np.bincount(sample.clusters)[sample.clusters])
    chosen = uniform(unit_ordinals(sample), seed + 1) < of_clusters
    return np.flatnonzero(chosen & (uniform(sample.ordinals, seed) < within))


def cluster_order(labels: Array, most: int, generator: np.random.Generator) -> Array:
    """Positions by cluster, at random. Large clusters are cut short, so `most` rows hold enough."""
    codes, distinct = pd.factorize(labels)
    codes = generator.permutation(len(distinct))[codes]
    rank = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    return np.lexsort((codes, rank >= most // min(len(distinct), _LEAST_CLUSTERS // 2)))
