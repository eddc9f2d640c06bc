"""A sharp or gradual step along a weighted sum of columns, such as a risk score's cut-off."""

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.devices import to_host
from kernel_rdr.kernels.default.terms import DirectionStep, TermInputs
from kernel_rdr.models.kernel.default.scorer import TermScorer

WIDEST = 0.3  # In standard deviations. A slower rise than this is no step.


def fitted_step(
    scorer: TermScorer, block: TermInputs, step: DirectionStep, gate: Tensor | None = None
) -> DirectionStep:
    """Fit `size * logistic(z'w + b)` by least squares in H from a start, and drop needless weights.

    `gate`, (n,), is the step's size in each row, if that is known.
    """
    fixed, gate = gate is not None, torch.ones_like(scorer.r) if gate is None else gate
    scaling, columns = block.scaling, list(step.columns)
    spread, centre = to_host(scaling.spread)[columns], to_host(scaling.centre)[columns]
    raw = np.array(step.weights) / step.width
    w = scorer.r.new_tensor([*(raw * spread), raw @ centre - step.threshold / step.width])
    z = torch.column_stack([block.standard[:, columns], torch.ones_like(scorer.r)])
    w, information = _logistic(scorer, z, w, gate, fixed)
    # The steepness is poorly known, and would count against every weight but the greatest.
    lead = int(w[:-1].abs().argmax())
    rest = [j for j in range(len(information)) if j != lead]
    errors = torch.linalg.inv(information[rest][:, rest]).diagonal().sqrt()
    sure = (w[rest[: len(columns) - 1]].abs() > 2.5 * errors[: len(columns) - 1]).tolist()
    kept = [lead, *(j for j, needed in zip(rest, sure, strict=False) if needed)]
    if len(kept) < len(columns):
        w = _logistic(scorer, z[:, [*kept, -1]], w[[*kept, -1]], gate, fixed)[0]
    else:
        w = w[[*kept, -1]]
    raw, intercept = to_host(w[:-1]) / spread[kept], float(w[-1])
    threshold = (raw @ centre[kept] - intercept) / raw[0]
    weights = tuple((raw / raw[0]).tolist())
    used = tuple(columns[j] for j in kept)
    return DirectionStep(used, weights, float(threshold), float(1 / abs(raw[0])))


def _logistic(
    scorer: TermScorer, z: Tensor, w: Tensor, gate: Tensor, fixed: bool
) -> tuple[Tensor, Tensor]:
    """Fit w, and the size unless `fixed`, by Gauss-Newton. Return w and the information."""
    # A wide prior keeps a sharp step from growing steeper than the rows can show.
    prior = w.new_full((len(w) + (not fixed),), (20 / len(z)) ** 2)
    prior[len(w) - 1 :] = 1e-9

    def gain(w: Tensor) -> float:
        return scorer.fall(gate * torch.sigmoid(z @ w), fixed) - float(prior[: len(w)] @ w.square())

    best = gain(w)
    for _ in range(20):
        s = torch.sigmoid(z @ w)
        slopes = torch.column_stack([z * (gate * s * (1 - s))[:, None], gate * s])
        products, along = scorer.quadratic(slopes), scorer.r @ slopes
        size = 1.0 if fixed else float(along[-1] / products[-1, -1].clamp(min=1e-12))
        factors = w.new_tensor([size] * len(w) + [1.0])
        gradient = (factors * (along - size * products[-1]))[: len(prior)]
        gradient[: len(w)] -= prior[: len(w)] * w
        information = (factors * products * factors[:, None])[: len(prior), : len(prior)]
        information = information + torch.diag(prior + 1e-9 * information.diagonal())
        move = torch.linalg.solve(information, gradient)[: len(w)]
        move = move / max(1.0, float(move[:-1].norm() / w[:-1].norm()) / 0.7)
        for _ in range(3):
            if (value := gain(w + move)) > best:
                break
            move = move / 3
        if not value > best:
            break
        w, best, gained = w + move, value, value - best
        # A rise that has become so slow will not sharpen again.
        if gained < max(0.1, len(z) / 20_000) or (not fixed and (z @ w).std() < 1 / (2 * WIDEST)):
            break
    return w, information
