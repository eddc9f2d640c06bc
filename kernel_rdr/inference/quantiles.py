"""Quantiles, and intervals for them that need no density.

A chain's weights give its whole distribution function. The doubly robust estimate at one threshold
near the quantile corrects that function's level, and gives its standard error there. An interval
has the quantiles at every level that this error allows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.inference.intervals import Interval, Normal
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord

_ROUNDING = 1e-9  # Summed weights may fall this short of a level that they reach exactly.
_ANGLES = np.linspace(0, 2 * math.pi, 360, endpoint=False)
_SECANT = 1.96


class Distribution(NamedTuple):
    """The distinct outcomes in rising order, and the share of the weight up to each.

    Negative weights could make the shares fall, so they are sorted (Chernozhukov and others).
    """

    values: Array
    shares: Array

    def place(self, levels: Array | float) -> Array:
        reached = self.shares.searchsorted(np.subtract(levels, _ROUNDING))
        return np.minimum(reached, len(self.values) - 1)

    def threshold(self, level: float) -> float:
        """The outcome whose share is nearest to the level, and if possible is neither 0 nor 1."""
        near = np.array([max(self.place(level) - 1, 0), self.place(level)])
        shares = self.shares[near]
        distances = np.abs(shares - level) + (np.abs(shares - 0.5) > 0.5 - _ROUNDING)
        return float(self.values[near[distances.round(9).argmin()]])


def distributions(record: FitRecord) -> dict[int, Distribution]:
    """For each chain that is a share up to a threshold. Those of one mean have the same."""
    own = {chain: mean for chain, (mean, _) in record.design.quantile_chains.items()}
    if not (means := sorted(set(own.values()))):
        return {}
    parts = record.each(lambda part, etas: _by_value(part.outcomes[:, 0], etas[-1][:, means]))
    outcomes, weights = zip(*parts, strict=True)
    values, sums = _by_value(np.concatenate(outcomes), np.vstack(weights))
    found = {m: Distribution(values, np.sort(sums[:, j].cumsum())) for j, m in enumerate(means)}
    return {chain: found[mean] for chain, mean in own.items()}


def _by_value(outcomes: Array, weights: Array) -> tuple[Array, Array]:
    values, at = np.unique(outcomes, return_inverse=True)
    return values, np.column_stack([np.bincount(at, own, len(values)) for own in weights.T])


class _Side(NamedTuple):
    """`sign` times one quantile. The distribution's shares are too low by the `correction`."""

    sign: float
    distribution: Distribution
    level: float
    correction: float
    error: float

    def seen(self, moves: Array | float) -> Array:
        """The outcome at the level that lies so many standard errors away."""
        levels = self.level + moves * self.error - self.correction
        return self.distribution.values[self.distribution.place(levels)]

    def __call__(self, moves: Array) -> Array:
        """No outcome limits a quantile whose level may be 0 or 1."""
        levels = self.level + moves * self.error
        outcomes = np.select([levels <= 0, levels >= 1], [-np.inf, np.inf], self.seen(moves))
        return self.sign * outcomes


@dataclass(frozen=True, eq=False)
class Inverted(Interval):
    """The range of one quantile, or of a difference, as the levels move by z standard errors.

    Two levels move round an ellipse. Where the outcome has a density, that gives the usual
    interval. Where it has a mass, the quantile simply does not move.
    """

    sides: Sequence[_Side]
    correlation: float
    of_shares: Normal

    @property
    def freedom(self) -> float:
        return self.of_shares.freedom

    @property
    def jumps(self) -> bool:
        return True

    def bounds(self, z: float) -> tuple[float, float]:
        if math.isnan(z + self.correlation + sum(side.error for side in self.sides)):
            return math.nan, math.nan
        moves = z * np.cos([_ANGLES, _ANGLES - math.acos(self.correlation)])
        with np.errstate(invalid="ignore"):
            values = np.sum([side(moves[j]) for j, side in enumerate(self.sides)], axis=0)
        if np.isnan(values).any():
            return -math.inf, math.inf
        return float(values.min()), float(values.max())


def quantile_of(
    record: FitRecord, known: Mapping[int, Distribution], signs: Mapping[int, float]
) -> Quantity:
    """A sum of the quantiles of one or two chains. Its standard error is for the delta method.

    That takes each quantile's slope from its 95% interval, as Woodruff does.
    """
    inference, chains = record.inference, list(signs)
    units = np.eye(len(record.design.chains))[chains]
    sides, gradient, values = [], np.zeros(units.shape[1]), np.zeros(3)
    for chain, unit in zip(chains, units, strict=True):
        level, share = record.design.quantile_chains[chain][1], inference.chains.guarded[chain]
        error = inference.uncertainty(unit).interval_error
        seen = np.maximum(error, inference.chains.least_errors[chain])
        # A share's variance is that at the level asked for, which a mass may keep it far from.
        share = np.clip(share, _ROUNDING, 1 - _ROUNDING)
        stretch = math.sqrt(level * (1 - level) / (share * (1 - share)))
        corrections = record.values[:, chain] - record.values[2, chain]
        own = [_Side(signs[chain], known[chain], level, c, seen * stretch) for c in corrections]
        values += signs[chain] * np.array([side._replace(error=0.0).seen(0.0) for side in own])
        rise = float(own[0].seen(_SECANT) - own[0].seen(-_SECANT))
        gradient[chain] = -signs[chain] * (rise / (2 * _SECANT * seen) if seen != 0 else 1.0)
        sides.append(own[0])
    of_shares = Normal(inference, 0.0, np.array(list(signs.values())) @ units)
    interval = Inverted(sides, inference.correlation(units[[0, -1]]), of_shares)
    return Quantity(inference, "quantile", values, gradient, False, interval)
