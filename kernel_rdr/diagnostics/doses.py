"""Doubts about a continuous treatment: that other columns fix it, or that its outcome jumps."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import figure
from kernel_rdr.tables.columns import MOST_CODES, spans

_LEAST_SHARE = 0.02  # Of the dose's variance, which the other columns must leave.
_ROWS = 2000
_MOST_CROSSED = 10
_CLEAR = 5.0  # In standard errors.


def fixed_doses(design: Design) -> Iterator[Doubt]:
    seen = set()
    for stage in design.stages:
        at, inputs = spans(stage.columns), stage.inputs[:: 1 + len(stage.inputs) // _ROWS]
        for dose in stage.columns:
            j = at[dose.name].start
            if j not in stage.treatments or j in stage.discrete or dose.source in seen:
                continue
            seen.add(dose.name)
            others = {c.name: inputs[:, at[c.name]] for c in stage.columns if at[c.name].start < j}
            if len(inputs) < 30 or not others or not np.ptp(inputs[:, j]):
                continue
            shares = {repr(name): _left_by_one(x, inputs[:, j]) for name, x in others.items()}
            cause = min(shares, key=shares.__getitem__)
            if shares[cause] > _LEAST_SHARE:
                cause = "the other columns"
                shares[cause] = _left_by_all(np.hstack(list(others.values())), inputs[:, j])
            if shares[cause] <= _LEAST_SHARE:
                yield Doubt(
                    "fixed_dose",
                    f"The dose {dose.name!r} is nearly a function of {cause}, which leaves only "
                    f"{shares[cause]:.1%} of its variance. Rows that are alike then have the same "
                    "dose, so the data cannot tell its effect from theirs, and the estimates rest "
                    "on extrapolation. Leave out a covariate only if it has no effect of its own.",
                )


def jump_at_least_dose(design: Design) -> Iterator[Doubt]:
    """Warn if the outcome jumps from the least dose, since the slope takes in that jump.

    The jump is an indicator's coefficient, beside the other columns and a polynomial in the dose.
    """
    stage = design.stages[-1]
    if design.headline != "slope" or not stage.columns[-1].knots or stage.inputs.shape[1] > 300:
        return
    rows = slice(None, None, 1 + len(stage.inputs) // _ROWS)
    inputs, outcome = stage.inputs[rows], design.outcomes[rows, 0]
    dose = inputs[:, -1]
    least, values = dose == dose.min(), len(np.unique(dose))
    if least.sum() < 5 or values < 3 or len(dose) < 2 * inputs.shape[1] + 20:
        return
    powers = np.vander((dose - dose.mean()) / dose.std(), 1 + np.clip(values - 3, 1, 3))
    x, both = np.hstack([powers, inputs[:, :-1]]), np.column_stack([~least, outcome])
    own, rest = (both - x @ np.linalg.lstsq(x, both, rcond=1e-9)[0]).T
    if (spread := own @ own) < 1e-6:
        return
    jump = own @ rest / spread
    error = np.linalg.norm(own * (rest - jump * own)) / spread
    if abs(jump) > max(_CLEAR * error, outcome.std() / 5):
        yield Doubt(
            "dose_jump",
            f"The outcome seems to jump by {figure(jump, 3)} from the least dose, {dose.min():g}, "
            "to those above it. The slope takes in some of that jump. For the slope among the "
            "higher doses, leave out the rows with the least.",
            ("slope",),
        )


def _left_by_one(x: Array, dose: Array) -> float:
    """The share of the dose's variance within a column's levels, or between neighbouring values."""
    values = x[:, 0] if x.shape[1] == 1 else x.argmax(axis=1)
    if len(np.unique(values)) <= max(MOST_CODES, x.shape[1]):
        groups = pd.Series(dose).groupby(values)
        left, freedom = np.square(dose - groups.transform("mean")).sum(), len(dose) - groups.ngroups
        return float(left / freedom / dose.var()) if freedom >= 20 else 1.0
    # The rows of a cluster may share both values, which does not make one a function of the other.
    pairs = np.unique(np.column_stack([values, dose]), axis=0)
    return float(np.square(np.diff(pairs[:, 1])).mean() / 2 / dose.var())


def _left_by_all(x: Array, dose: Array) -> float:
    """Return the share of the dose's variance that a regression on all the columns leaves."""
    rows = np.unique(np.column_stack([x[:, np.ptp(x, axis=0) > 0], dose]), axis=0)
    z = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    z, dose, features = z[:, :-1], z[:, -1], [np.ones((len(z), 1)), z[:, :-1]]
    if z.shape[1] <= min(_MOST_CROSSED, len(z) ** 0.5 / 3):
        left, right = np.triu_indices(z.shape[1])
        features += [z[:, left] * z[:, right], *(np.abs(z - knot) for knot in (-1, 0, 1))]
    if (matrix := np.hstack(features)).shape[1] > min(len(z) / 2, 300):
        return 1.0
    residuals = dose - matrix @ np.linalg.lstsq(matrix, dose, rcond=1e-9)[0]
    return float(np.square(residuals).sum() / (len(z) - matrix.shape[1]))
