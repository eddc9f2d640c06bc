"""Tests that several estimands are all zero, or all equal.

Wald's test inverts a covariance that few units cannot estimate. So unless every estimand rests on
many, each unit's contribution is taken with the hypothesis imposed, and given a random sign.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtrc
from scipy.stats import rankdata

from kernel_rdr.arrays import Array
from kernel_rdr.inference.inference import Inference
from kernel_rdr.inference.quantity import Quantity, operate
from kernel_rdr.solvers.least_squares import symmetric_root

_FLIPS = 4999
_MOST_FLIPPED = 600  # The other units' contributions are small enough to add up to a normal.
_SHRINKAGE = 0.1  # Added to the correlations' diagonal, so that their inverse is stable.
_PLAIN = 4  # A test has no power if it cannot see estimands so many standard errors off.
_AMPLE = 100  # Wald's test needs so many degrees of freedom, and ten for each estimand.


class Verdict(NamedTuple):
    """`chi_squared` is the value that has this p-value. Both are NaN if there can be no test.

    `powerless` says that the reason is too few units, with which even a plain departure would pass.
    """

    chi_squared: float
    degrees_of_freedom: int
    p_value: float
    powerless: bool = False


def tested(quantities: Sequence[Quantity], equal: bool, seed: int) -> Verdict:
    first, *others = quantities
    inference = first.inference
    contrasts = [operate(one, "-", first) for one in others] if equal else quantities
    if any(math.isnan(one.interval_error) for one in contrasts):
        return Verdict(math.nan, len(contrasts), math.nan)
    # A difference that the model fixes at zero is rounding, in both its value and its error.
    scales = inference.chains.errors
    rounding = [1e-7 * np.abs(one.gradient) @ scales for one in contrasts]
    contrasts = [q for q, e in zip(contrasts, rounding, strict=True) if q.interval_error > e]
    if len(contrasts) < 2:
        p_value = contrasts[0].p_value if contrasts else math.nan
        wald = sum((q.estimate / q.interval_error) ** 2 for q in contrasts)
        return _verdict(p_value, len(contrasts), wald)
    freedom = min(one.uncertainty.freedom for one in quantities)
    borrows = any(one.uncertainty.borrowers for one in quantities)
    if freedom >= max(_AMPLE, 10 * len(contrasts)) and not borrows:
        return _wald(inference, contrasts, freedom)
    real = [one for one in quantities if one.interval_error > 0] if equal else contrasts
    flips, values = _Flips(real, equal, seed), np.array([one.estimate for one in real])
    p_value = flips.p_value(values)
    plain = _PLAIN * flips.errors * (np.arange(len(real)) % 2 - 0.5 if equal else 1)
    if p_value > 0.05 and flips.p_value(plain) > 0.05:
        return Verdict(math.nan, len(contrasts), math.nan, powerless=True)
    return _verdict(p_value, len(contrasts), math.inf)


def _verdict(p_value: float, rank: int, wald: float) -> Verdict:
    """Wald's statistic stands in where the p-value is too small for floating point."""
    return Verdict(wald if p_value == 0 else float(chdtri(rank, p_value)), rank, p_value)


def _wald(inference: Inference, contrasts: Sequence[Quantity], freedom: float) -> Verdict:
    """With Hotelling's reference."""
    errors = np.array([one.interval_error for one in contrasts])
    factor = inference.factor(np.array([one.gradient for one in contrasts])) / errors
    _, sizes, right = np.linalg.svd(factor, full_matrices=False)
    rank, scores = int((sizes > 1e-6 * sizes[0]).sum()), [q.estimate for q in contrasts] / errors
    wald, freedom = float(np.square(right[:rank] @ scores / sizes[:rank]).sum()), min(freedom, 1e9)
    left = freedom - rank + 1
    return _verdict(float(fdtrc(rank, left, wald / rank * left / freedom)), rank, wald)


class _Flips:
    """The units' contributions to m estimands, and random signs for them."""

    def __init__(self, quantities: Sequence[Quantity], equal: bool, seed: int) -> None:
        inference, gradients = quantities[0].inference, np.array([q.gradient for q in quantities])
        variances = [inference.heavy.variances(gradient)[0] for gradient in gradients]
        self.errors = np.sqrt([one.total or 1.0 for one in variances])
        shares = np.column_stack([one.heavy for one in variances]) / self.errors**2
        own = np.column_stack(list(map(inference.heavy.contributions, gradients)))
        # Sorted by size, so that the same rows in another order get the same signs.
        keys = (np.abs(own / self.errors).sum(axis=1).round(7), shares.sum(axis=1).round(7))
        kept = np.lexsort(keys)[::-1][:_MOST_FLIPPED]
        kept = kept[keys[1][kept] > 0]
        self.own, self.shares, factor = own[kept], shares[kept], inference.factor(gradients)
        left = (factor.T @ factor - self.own.T @ self.own) / np.outer(self.errors, self.errors)
        self.rest = symmetric_root(left) * self.errors
        precisions = self.errors**-2 / (self.errors**-2).sum()
        #: From the estimands to their distances from what the hypothesis says.
        self.contrast = np.eye(len(gradients)) - equal * precisions[:, None]
        self.ordered, generator = not equal, np.random.default_rng(seed)
        self.normals = generator.normal(size=(_FLIPS, len(gradients)))
        self.signs = 2.0 * generator.integers(2, size=(len(kept), _FLIPS), dtype=np.int8).T - 1

    def p_value(self, values: Array) -> float:
        """The statistic is `z' (R + 0.1 I)^-1 z`, for scores z with the correlations R.

        Estimands that should all be zero are also tested for a common sign, which a drift gives
        them. The p-value then allows for taking the better of the two tests.
        """
        distances = values @ self.contrast
        imposed = (self.own + self.shares * distances) @ self.contrast
        rest = self.rest @ self.contrast
        covariance = imposed.T @ imposed + rest.T @ rest
        spread = np.sqrt(covariance.diagonal()).clip(min=1e-300)
        # The first row has every sign positive, so that it ties with the flips that repeat it.
        beyond = distances - imposed.sum(axis=0)
        exact = not self.rest.any()
        flipped = self.signs @ imposed + self.normals @ rest
        z = np.vstack([distances - exact * beyond, flipped]) / spread
        correlations = covariance / np.outer(spread, spread)
        inverse = np.linalg.inv(correlations + _SHRINKAGE * np.eye(len(spread)))
        statistics = [((z @ inverse) * z).sum(axis=1)]
        if self.ordered:
            statistics.append(np.abs(z @ inverse @ (1 / spread)) / np.linalg.norm(1 / spread))
        least = rankdata(-np.round(statistics, 4), "max", axis=1).min(axis=0)
        return float(np.mean(least <= least[0]))
