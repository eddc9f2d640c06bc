"""The search for seasons and waves, by each column's periodogram."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import rfft
from torch import Tensor

from kernel_rdr.devices import to_device, to_host
from kernel_rdr.kernels.default.terms import HARMONICS, Term, TermInputs, Wave
from kernel_rdr.models.kernel.default.scorer import Proposal, TermScorer

_FEWEST_CYCLES, _MOST_CYCLES = 3.5, 1024  # Over a column's range. A curve takes what is slower.
_PADDING = 4
_ENTRY = 10.0


class Peak(NamedTuple):
    """The best of so many `tried` frequencies. `score` is chi-squared, with two degrees."""

    score: float
    frequency: float
    step: float
    tried: float

    @property
    def p_value(self) -> float:
        return min(1.0, self.tried * math.exp(-self.score / 2))


def strongest_waves(positions: Tensor, residuals: Tensor) -> list[Peak]:
    """For each row of `positions`, (d, n), the strongest frequency in the residuals, (n,).

    The residuals are summed on a fine grid, so that one Fourier transform gives every frequency.
    """
    r, found = to_host(residuals - residuals.mean()), []
    for x in to_host(positions):
        ordered = np.sort(x)
        low, high = ordered[[len(x) // 1000, -1 - len(x) // 1000]]
        gaps = np.diff(ordered)
        # Whole days show a period and its aliases alike, so we stop short of the first alias.
        most = min(_MOST_CYCLES, len(x), (high - low) / (2 * gaps[gaps > 0].min(initial=np.inf)))
        if most < 2 * _FEWEST_CYCLES or np.count_nonzero(gaps) < 12:
            found.append(Peak(0.0, 0.0, 0.0, 1))
            continue
        size, inside = 2 ** math.ceil(math.log2(6 * most)), (low <= x) & (x <= high)
        cells = np.rint((x[inside] - low) * (size / (high - low))).astype(int)
        power = np.abs(rfft(np.bincount(cells, r[inside]).astype(np.float32), _PADDING * size)) ** 2
        first = int(_PADDING * _FEWEST_CYCLES)
        best = first + int(power[first : int(_PADDING * most) + 1].argmax())
        step = 1 / (_PADDING * (high - low))
        score = 2 * float(power[best]) / (r[inside] @ r[inside] or 1)
        found.append(Peak(score, best * step, step, 2 * most))
    return found


def wave_proposal(scorer: TermScorer, block: TermInputs, alongs: Sequence[Term]) -> Proposal | None:
    """Propose the strongest wave along any of these terms, if it pays its price."""
    if not alongs:
        return None
    positions = torch.cat([block.smooth(one) for one in alongs], dim=1).T
    peaks = strongest_waves(positions, scorer.r)
    j = int(np.argmax([peak.score for peak in peaks]))
    along, peak, price = alongs[j], peaks[j], _ENTRY + 2 * math.log(sum(one.tried for one in peaks))
    if peak.score < 0.8 * price:
        return None
    # The harmonics tell the period more exactly than the first alone does.
    frequencies = peak.frequency + peak.step * np.linspace(-1, 1, 33)
    speeds = 2 * np.pi * np.outer(frequencies, range(1, HARMONICS + 1))
    angles = to_device(speeds, positions.device)[..., None] * positions[j]
    power = ((angles.cos() @ scorer.r).square() + (angles.sin() @ scorer.r).square()).sum(dim=1)
    spread = float(block.scaling.spread[along.matern_columns[0]]) if along.matern_columns else None
    wave = Wave(along, 1 / frequencies[int(power.argmax())], spread)
    features = wave.linear(block)
    score = float(scorer.scores(features[:, :2] @ (scorer.r @ features[:, :2])[:, None]))
    return Proposal(wave, features, score, price) if score > price else None
