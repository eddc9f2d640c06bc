"""The search for a count of criteria, such as "four of seven are met".

Each criterion shows as a step in its own column. Against the fitted process those steps are hidden,
since the Matern half explains them, so they are sought in the response itself.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_host
from kernel_rdr.kernels.default.terms import Count, Cut, Rule, TermInputs
from kernel_rdr.models.kernel.default.scorer import Proposal, TermScorer

_CLEAR, _TRIED = 4.0, 24  # A criterion's z on its own, and the number of columns that are tried.
_ENTRY, _PER_CUT = 10.0, 6.0


def count_proposal(
    scorer: TermScorer, block: TermInputs, cuts: Mapping[int, Sequence[Cut]]
) -> Proposal | None:
    """Propose the count that explains the response best, from some `cuts` of each column."""
    y = to_host(scorer.process.data.response[:, scorer.component])
    y, bands, first = (y - y.mean()) / y.std(), {}, {}
    for j, own in cuts.items():
        bands[j] = np.searchsorted([cut.threshold for cut in own], to_host(block.columns[j]))
        sums, rows = (np.bincount(bands[j], one, len(own) + 1).cumsum()[:-1] for one in (y, None))
        z = -sums / np.sqrt(rows * (1 - rows / len(y)))
        first[j] = float(z[np.abs(z).argmax()]), int(np.abs(z).argmax())
    tried = sorted(first, key=lambda j: -abs(first[j][0]))[:_TRIED]
    met = {j: (first[j][1], first[j][0] > 0) for j in tried if abs(first[j][0]) > _CLEAR}
    if len(met) < 3:
        return None

    def passes(j: int) -> Array:
        return (bands[j] > met[j][0]) == met[j][1] if j in met else np.zeros(len(y), bool)

    total = np.sum([passes(j) for j in met], axis=0)
    for j in tried[::-1] * 2:  # Move, add or drop each criterion, by the fit of one mean a count.
        total -= passes(j)
        gains, without = _gains(y, total, bands[j], len(cuts[j]))
        met.pop(j, None)
        if gains.max() > without + _PER_CUT * (1 - gains.max() / len(y)):
            above, at = divmod(int(gains.argmax()), len(cuts[j]))
            met[j] = at, bool(above)
        total += passes(j)
    if len(met) < 3:
        return None
    count = Count(tuple(cuts[j][at]._replace(above=up) for j, (at, up) in sorted(met.items())))
    features = count.linear(block)
    # Rules find a sum of the criteria, or that all or none are met. A count has to do better.
    plain = torch.stack([Rule((cut,)).product(block) for cut in count.cuts], dim=1)
    if len(met) <= 4:
        plain = torch.column_stack([plain, plain.prod(dim=1), (1 - plain).prod(dim=1)])
    score = _fall(scorer, torch.cat([plain, features], dim=1)) - _fall(scorer, plain)
    price = _ENTRY + _PER_CUT * len(met) ** 0.5
    return Proposal(count, features, score, price) if score > 2 * price else None


def _gains(y: Array, rest: Array, band: Array, cuts: int) -> tuple[Array, float]:
    """What the counts explain: with each side of each cut, (2, cuts), and with none."""
    shape = rest.max() + 2, cuts + 1
    cells = rest * shape[1] + band
    totals = [np.bincount(cells, one, math.prod(shape)).reshape(shape) for one in (y, None)]
    below = np.cumsum(totals, axis=2)
    passed = np.stack([below, below[..., -1:] - below], axis=1)
    sums, rows = below[:, None, :, -1:] - passed + np.roll(passed, 1, axis=2)
    explained = (sums**2 / rows.clip(min=1)).sum(axis=1)
    return explained[:, :-1], float(explained[0, -1])


def _fall(scorer: TermScorer, features: Tensor) -> float:
    """How much `y'H y` falls if these features get all but free coefficients."""
    along, gram = scorer.r @ features, scorer.quadratic(features)
    gram.diagonal().add_(1 + scorer.floor * gram.diagonal() / scorer.process.diagonal_variance)
    return float(along @ torch.linalg.solve(gram, along))
