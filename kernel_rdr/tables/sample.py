"""Who the rows of a stage are: their source, sampling weights and clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, changed, finite_copy, on_host
from kernel_rdr.errors import InputError


@dataclass(frozen=True, eq=False)
class SampleOrigin:
    """One independent sample, with the row labels under which results are reported.

    If these are only a part of a frame's rows, `ordinals` says where each lies in the whole.
    `incomplete` counts the frame's rows that are left out for their missing values. `noun` is what
    messages call a row.
    """

    name: str
    index: pd.Index
    ordinals: Array | None = None
    incomplete: int = 0
    noun: str = "row"


class Sample:
    """Rows drawn from one population. `sample[mask]` is a subset of the same units.

    Stages that share a `Sample` share their units, and standard errors allow for that.
    Different `Sample` objects are independent of each other.

    Parameters
    ----------
    size : int
        The number of rows.
    sample_weight : array of shape (size,), optional
        Positive survey weights. Their scale does not matter.
    cluster : array of shape (size,), optional
        Labels. Rows with the same label may depend on each other.
    name : str
        Tells this sample's rows from another's in `Estimate.influence`.
    """

    def __init__(
        self, size: int, *, sample_weight: Any = None, cluster: Any = None, name: str = "data"
    ) -> None:
        self.source = SampleOrigin(name, pd.RangeIndex(size))
        #: Each row's place in `source.index`.
        self.positions: Array = np.arange(size)
        self.clusters: Array | None = None
        self.given_weights: Array | None = None
        #: How many units the source has, whichever of them this subset keeps.
        self.source_units = size
        if sample_weight is not None:
            self.given_weights = finite_copy(sample_weight, "sample_weight", ndim=1)
            if len(self.given_weights) != size or self.given_weights.min() <= 0:
                raise InputError(
                    f"sample_weight needs {size:,} positive values. Leave out rows of weight zero."
                )
        if cluster is not None:
            self.clusters, labels = pd.factorize(pd.Series(on_host(cluster)))
            if len(self.clusters) != size or self.clusters.min() < 0:
                raise InputError(f"cluster needs {size:,} labels, none of them missing.")
            self.source_units = len(labels)
            require_clusters(len(labels))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Any) -> "Sample":
        rows = on_host(rows)
        own = self.clusters, self.given_weights
        clusters, weights = (None if values is None else values[rows] for values in own)
        positions = self.positions[rows]
        return changed(self, positions=positions, clusters=clusters, given_weights=weights)

    def __repr__(self) -> str:
        return f"<Sample: {len(self):,} rows of {self.source.name!r}>"

    @property
    def weights(self) -> Array:
        """Sampling weights of shape (n,), with mean one."""
        if self.given_weights is None:
            return np.ones(len(self))
        bounded = self.given_weights / self.given_weights.max()  # Their own sum might overflow.
        return bounded / bounded.mean()

    @property
    def raw_weights(self) -> Array:
        """Sampling weights as given, which different subsets can add up."""
        return np.ones(len(self)) if self.given_weights is None else self.given_weights

    @property
    def units(self) -> Array:
        """A number for each row's independent unit: its cluster, or else the row itself."""
        return self.positions if self.clusters is None else self.clusters

    @property
    def ordinals(self) -> Array:
        """Each row's place in its whole frame."""
        whole = self.source.ordinals
        return self.positions if whole is None else whole[self.positions]

    def folds(self, count: int, seed: int) -> Array:
        """A fold for each row. A unit has the same fold in every subset of a sample."""
        return np.random.default_rng(seed).permutation(self.source_units)[self.units] % count


def require_clusters(clusters: int) -> None:
    if clusters < 2:
        raise InputError(
            "cluster has one value only, and a standard error needs several clusters. "
            "Choose a finer grouping, or leave cluster out."
        )
