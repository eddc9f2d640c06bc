"""Carries a stage's tuned parameters to the stage before it, where they are a good start.

Each column takes the values of its counterpart one period later.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.stage import Stage
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.default.terms import Curve, Term
from kernel_rdr.models.kernel.default.process_data import SCALE, ProcessData


class WarmStart(NamedTuple):
    """One stage's parameters, as a start for those of the stage before.

    A `theta`, with a name for each linear variance and lengthscale that holds across stages.
    """

    theta: Array
    names: Sequence[Hashable]

    @classmethod
    def of(cls, inputs: FeatureMap, theta: Array, stage: Stage) -> "WarmStart":
        return cls(theta, _names(inputs, stage.labels))

    def shifted(self, inputs: FeatureMap, data: ProcessData, stages: Sequence[Stage]) -> Array:
        """Return a `theta` for the last but one of `stages`, where this one is for the last."""
        after = _successors(stages)
        known = dict(zip(self.names, self.theta[SCALE + 1 :], strict=True))
        names = _names(inputs, [after.get(label, label) for label in stages[-2].labels])
        own = map(known.get, names, data.prior[0][SCALE + 1 :])
        return np.r_[self.theta[: SCALE + 1], list(own)]


def _names(inputs: FeatureMap, labels: Sequence[str]) -> list[Hashable]:
    """Name the parameters as `inputs.sharing` does, with a column's label in place of its term."""

    def lasting(name: Hashable) -> Hashable:
        term, place = name if isinstance(name, tuple) else (name, None)
        term = term.along if isinstance(term, Curve) else term
        if not isinstance(term, Term) or not term.matern_columns:
            return name
        return labels[term.matern_columns[place or 0]], place is None

    return list(map(lasting, inputs.sharing.names))


def _successors(stages: Sequence[Stage]) -> Mapping[str, str]:
    """Map each column that is new at a stage to the one in its place at the next stage."""
    after, seen, before = dict[str, str](), set[str](), (list[str](), list[str]())
    for stage in stages:
        fresh = [j for j, label in enumerate(stage.labels) if label not in seen]
        treatments = [stage.labels[j] for j in fresh if j in stage.treatments]
        covariates = [stage.labels[j] for j in fresh if j not in stage.treatments]
        for old, new in zip(before, (treatments, covariates), strict=True):
            after |= zip(reversed(old), reversed(new), strict=False)
        seen, before = seen | set(stage.labels), (treatments, covariates)
    return after
