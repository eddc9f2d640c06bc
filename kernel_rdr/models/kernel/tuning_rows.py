"""The rows that a stage is tuned on: a pool drawn from all parts, and then a sample of that."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.designs.stage import Stage
from kernel_rdr.tables.draws import Census, cluster_order, drawn, unit_ordinals
from kernel_rdr.tables.sample import Sample

TUNING_ROWS = 1000
_POOL_ROWS = 20_000


class Pool(NamedTuple):
    """Some rows of a stage. Without clusters, a row is its own unit."""

    ordinals: Array
    units: Array
    weights: Array
    inputs: Array
    response: Array

    @classmethod
    def of(cls, whole: Census, seed: int, stage: Stage, response: Array) -> "Pool":
        """What one part of the stage contributes."""
        sample, rows = stage.rows, drawn(stage.rows, whole, _POOL_ROWS, seed)
        everyone = (sample.ordinals, unit_ordinals(sample), sample.raw_weights, stage.inputs)
        return cls._make(values[rows] for values in (*everyone, response))

    @classmethod
    def joined(cls, parts: Sequence["Pool"]) -> "Pool":
        order = np.concatenate([part.ordinals for part in parts]).argsort(kind="stable")
        return cls._make(np.concatenate(values)[order] for values in zip(*parts, strict=True))

    @property
    def clustered(self) -> bool:
        return bool((self.units != self.ordinals).any())

    def as_stage(self, like: Stage, rows: Array) -> Stage:
        stage = copy(like)
        stage.inputs, stage.rows = (
            self.inputs[rows],
            Sample(len(rows), sample_weight=self.weights[rows]),
        )
        stage.rows.clusters = self.units[rows] if self.clustered else None
        return stage


def tuning_rows(pool: Pool, generator: np.random.Generator) -> tuple[Array, float]:
    """At most `TUNING_ROWS` row numbers, in whole clusters, and how often a row is repeated.

    Exact copies of a row, as in a bootstrap resample, would pass for an outcome without noise.
    One of each is kept, and the ridge is later multiplied by the number of copies.
    """
    rows = _distinct_rows(pool)
    copies = len(pool.inputs) / len(rows)
    if len(rows) <= TUNING_ROWS:
        return rows, copies
    rows = generator.permutation(rows)
    if pool.clustered:
        rows = rows[cluster_order(pool.units[rows], TUNING_ROWS, generator)]
    return np.sort(rows[:TUNING_ROWS]), copies


def _distinct_rows(pool: Pool) -> Array:
    """The first of each set of copies, unless rows repeat because the inputs are discrete."""
    inputs = pd.util.hash_pandas_object(pd.DataFrame(pool.inputs, copy=False), index=False)
    everyone = np.arange(len(inputs))
    if inputs.is_unique:
        return everyone
    # Generated outcomes of copied rows agree only to rounding.
    spread = np.ptp(pool.response, axis=0)
    rounded = np.round((pool.response - pool.response[0]) / np.where(spread > 0, spread, 1), 7)
    keys = pd.DataFrame(rounded).assign(inputs=inputs)
    if pool.clustered:
        keys = keys.assign(cluster=pool.units)
    first = np.flatnonzero(~keys.duplicated())
    return first if len(first) >= 20 and inputs.nunique() >= 0.9 * len(first) else everyone
