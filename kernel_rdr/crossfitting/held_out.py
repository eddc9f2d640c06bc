"""The passes of the recursion, with every row's values taken from a fit that never saw it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design, Points
from kernel_rdr.devices import to_device
from kernel_rdr.models.model import Combination, Function, apply_functional
from kernel_rdr.recursion import Passes, Regression


class Learned(NamedTuple):
    """What one stage learned on one training set."""

    regression: Combination
    representer: Function | None
    unidentified: Tensor


def held_out_passes(
    design: Design,
    labels: Sequence[Array],
    learned: Sequence[Sequence[Learned]],
    shares: Sequence[Tensor],
    in_sample: Sequence[Tensor],
) -> Passes:
    """`learned[fold][t]` is evaluated on the rows that `labels` puts in that fold.

    `shares` are each sample's sampling weights, (n, 1), as shares of their total. A stage
    without a representer keeps its `in_sample` weights, which never saw an outcome either.
    """
    device, k = shares[0].device, len(design.chains)
    outcome = to_device(design.outcome, device)[:, None].expand(-1, k)
    generated = [outcome.new_zeros(len(sample), k) for sample in design.samples[:-1]]
    fitted = [outcome.new_zeros(len(stage.inputs), k) for stage in design.stages]
    weights = [eta.clone() for eta in in_sample]
    for fold, stages in enumerate(learned):
        masks = [own == fold for own in labels]
        rows = [torch.as_tensor(np.flatnonzero(mask), device=device) for mask in masks]
        for t, (stage, one) in enumerate(zip(design._subset(masks).stages, stages, strict=True)):
            f, inputs = one.regression, Points(stage.inputs)
            if len(rows[t]):
                generated[t][rows[t]] = apply_functional(stage, f.basis, f.coefficients)
            if len(inputs):
                fitted[t][rows[t + 1]] = f(inputs)
                if one.representer is not None:
                    alpha = one.representer(inputs)
                    weights[t + 1][rows[t + 1]] = shares[t + 1][rows[t + 1]] * alpha
    residuals = [
        response - f for response, f in zip([*generated[1:], outcome], fitted, strict=True)
    ]
    regressions = [Regression(g, e, e) for g, e in zip(generated, residuals, strict=True)]
    return Passes(outcome, regressions, weights)


def levelled(passes: Passes, shares: Sequence[Tensor], shortfalls: Sequence[Tensor]) -> Passes:
    """The passes with a constant added to each representer, so that its weights gain a sum."""
    weights = [
        eta + share * shortfall
        for eta, share, shortfall in zip(passes.weights, shares, shortfalls, strict=True)
    ]
    return Passes(passes.outcome, passes.regressions, weights)
