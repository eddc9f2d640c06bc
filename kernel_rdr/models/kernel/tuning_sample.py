"""The rows that a stage is tuned on: a sample that is drawn from all parts, and its response."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch

from kernel_rdr.arrays import Array, changed
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import EPS, to_device, to_host
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.basis import median_response
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.orthonormal_trend import OrthonormalTrend
from kernel_rdr.models.kernel.trend import Trend
from kernel_rdr.rows.parts import InMemory, PerPart, in_memory
from kernel_rdr.tables.draws import SampleSize, cluster_order, drawn, unit_ordinals
from kernel_rdr.tables.sample import Sample

TUNING_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class TuningSample:
    """The rows of a stage that tuning sees, as arrays. Without clusters, a row is its own unit."""

    ordinals: Array
    units: Array
    weights: Array
    inputs: Array
    response: Array

    @classmethod
    def drawn(
        cls, context: StageContext, response: PerPart[Array], most: int = TUNING_ROWS
    ) -> "TuningSample":
        """Draw the rows. They and their order do not depend on how the stage is partitioned."""
        parts = context.rows.each(partial(_draw, context.size, most, context.draw_seed), response)
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: Sequence[Sequence[Array]]) -> "TuningSample":
        chosen = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return chosen[chosen.ordinals.argsort(kind="stable")]

    def __getitem__(self, rows: Array) -> "TuningSample":
        return TuningSample(*(values[rows] for values in vars(self).values()))

    @property
    def clustered(self) -> bool:
        return len(np.unique(self.units)) < len(self.units)

    def distinct(self) -> tuple["TuningSample", float]:
        """Drop duplicate rows. Also return the mean number of copies of each remaining row.

        Copies, as in a bootstrap resample, would pass for an outcome without noise. The ridge is
        later multiplied by their number.
        """
        rows = _distinct_rows(self)
        return self[rows], len(self.inputs) / len(rows)


class DetrendedSample:
    """A tuning sample on the device, with its trend projected out and its response standardised.

    Attributes
    ----------
    scale, q : as in `OrthonormalTrend`
    response : tensor of shape (n, k)
        Standardised, and without its trend, so that the size of the effect does not steer tuning.
        A column that the trend explains is left out.
    clusters : tensor of shape (n,), or None
        Numbers from 0, in order of appearance.
    """

    def __init__(self, chosen: TuningSample, like: Stage, trend: Trend) -> None:
        device = trend.standard.device
        codes = pd.factorize(chosen.units)[0] if chosen.clustered else None
        sample = changed(Sample(len(chosen.inputs), sample_weight=chosen.weights), clusters=codes)
        stage = changed(like, inputs=chosen.inputs, rows=sample)
        self.clusters = None if codes is None else torch.as_tensor(codes, device=device)
        self.trend_basis = OrthonormalTrend(trend, InMemory(stage), SampleSize.of(stage.rows))
        self.scale, self.q = in_memory(self.trend_basis.scale), in_memory(self.trend_basis.q)

        centre = median_response(self.trend_basis.rows, chosen.response) * trend.constant
        values = to_device(chosen.response - centre, device)
        values = values - self.q @ (self.q.T @ (self.scale * values)) / self.scale
        spread = values.square().mean(dim=0).sqrt()
        rounding = to_device(100 * EPS * np.abs(chosen.response).max(axis=0), device)
        self.response = (values / spread)[:, spread > rounding]


def shuffled(
    chosen: TuningSample, scaling: Scaling, generator: np.random.Generator, first: int = 2000
) -> Array:
    """Return a random order that keeps clusters together, and ignores the rows' original order."""
    sizes = to_host(scaling(chosen.inputs).square().sum(dim=1)).round(7)
    ranks = np.lexsort((chosen.response[:, 0], sizes))
    rows = ranks[generator.permutation(len(ranks))]
    return rows[cluster_order(chosen.units[rows], first, generator)] if chosen.clustered else rows


def _draw(size: SampleSize, most: int, seed: int, part: Stage, response: Array) -> list[Array]:
    sample, rows = part.rows, drawn(part.rows, size, most, seed)
    everyone = (sample.ordinals, unit_ordinals(sample), sample.raw_weights, part.inputs, response)
    return [values[rows] for values in everyone]


def _distinct_rows(chosen: TuningSample) -> Array:
    """Index the first copy of each row, or all rows if discrete inputs explain the repeats."""
    inputs = pd.util.hash_pandas_object(pd.DataFrame(chosen.inputs, copy=False), index=False)
    everyone = np.arange(len(inputs))
    if inputs.is_unique:
        return everyone
    # Generated outcomes of copied rows agree only to rounding.
    spread = np.ptp(chosen.response, axis=0)
    rounded = np.round((chosen.response - chosen.response[0]) / np.where(spread > 0, spread, 1), 7)
    keys = pd.DataFrame(rounded).assign(inputs=inputs)
    if chosen.clustered:
        keys = keys.assign(cluster=chosen.units)
    first = np.flatnonzero(~keys.duplicated())
    return first if len(first) >= 20 and inputs.nunique() >= 0.9 * len(first) else everyone
