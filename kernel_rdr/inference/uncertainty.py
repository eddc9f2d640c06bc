"""An estimate's standard error, and the t distribution that its interval refers to."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import stdtridf, stdtrit

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.inference.heavy_units import HeavyUnits, Variances

_TOO_FEW = 2.9  # Fewer effective units than three cannot measure their own noise.
_LARGE_SHARE = 0.1
_LEAST_LENDERS = 5


class Uncertainty(NamedTuple):
    """An interval reaches a quantile of t, with this `freedom`, times `interval_error`.

    That is the standard `error`, unless the variance of some units, the `borrowers`, was taken from
    the others'. The standard error counts a borrowed variance only in place of a false zero.
    """

    error: float
    interval_error: float
    freedom: float
    borrowers: int = 0

    @classmethod
    def of(cls, units: HeavyUnits, gradient: Array, observed: float, pooled: bool) -> "Uncertainty":
        """`observed` is the standard error that the influence values give.

        `pooled` says that the estimate averages several chains by their estimated sizes. A unit
        that is alone in one of them still shows its noise, as a difference from the others.
        """
        variances, population = units.variances(gradient)
        if math.isinf(variances.units):
            return cls(observed, observed, math.inf)
        shares = variances.heavy / variances.total
        large = (shares > _LARGE_SHARE) & (variances.units < _TOO_FEW)
        alone = units.alone[:, 1] | units.alone[:, 0] & (not pooled)
        # A unit that is alone in another group has only a trace of this estimate's weight.
        borrowing = large | alone & (shares[alone].sum() > _LARGE_SHARE) & (shares > 1e-3)
        lenders = min(noise.units for noise in units.noise[1:]) - int((large & ~alone).sum())
        if borrowing.any() and lenders >= _LEAST_LENDERS:
            seen = float(np.square(units.contributions(gradient)[borrowing]).sum())
            # What the lending clusters show beyond the working model is put down to shocks.
            shocks, others = units.shocks(gradient), variances.without(borrowing)
            if others.units >= _LEAST_LENDERS and (exposed := shocks.without(borrowing).total):
                excess = max(observed**2 - seen - others.total, 0)
                variances = variances.plus(shocks, excess / exposed)
            lent, others = float(variances.heavy[borrowing].sum()), variances.without(borrowing)
            doubt = lent**2 / (lenders - 1) + others.total**2 / max(others.units - 1, 1)
            scale = math.sqrt(observed**2 + max(lent - seen, 0))
            error = scale if units.alone[borrowing].any() else observed
            return cls(error, scale, variances.total**2 / doubt, int(borrowing.sum()))
        if (large & units.alone.any(axis=1)).any():
            return UNKNOWN
        return cls(observed, observed, _freedom(variances, population))


UNKNOWN = Uncertainty(math.nan, math.nan, math.nan)


def _freedom(variances: Variances, population: Variances) -> float:
    """Satterthwaite's, less one for the mean, and fewer still where that mean hides some noise.

    A stage's residuals are held out, but the population's rows are measured from their own mean.
    The interval has to make up for that, and does so by its degrees of freedom.
    """
    freedom = max(variances.units - 1, 1)
    hidden = min(population.total / population.units / variances.total, 0.5)
    if hidden < 1e-9:
        return freedom
    return min(float(stdtridf(0.975, stdtrit(freedom, 0.975) / math.sqrt(1 - hidden))), freedom)


def critical_value(freedom: float, level: float) -> float:
    """How many standard errors a two-sided interval reaches."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level={level!r} is not between 0 and 1. For 95%, pass 0.95.")
    return float(stdtrit(freedom, (1 + level) / 2))
