"""Choosing the strength of a penalty on a dictionary, by held-out loss.

Both sides of a stage minimise `b'G b / 2 - target' b`: for the outcomes that is squared error
less a constant, and for the weights it is the Riesz loss. So one search serves both.
"""

from dataclasses import replace

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.models.penalties import Penalty
from kernel_rdr.solvers.quadratic import NotConverged, Quadratic, Unbounded

FOLDS = 5


def cross_validated(
    penalty: Penalty, free: Array, factors: list[Array], targets: list[Array], shares: Array
) -> Penalty:
    """Return a copy of the penalty with the strength that has the least held-out loss.

    Parameters
    ----------
    factors : for each fold, an (r, p) array with `factor' factor` its part of G
    targets : for each fold, its part of the target, of shape (p, k)
    shares : array of shape (2, folds)
        Each fold's share of the rows behind G, and of those behind the target.
    """
    total = np.sum(targets, axis=0)
    whole = Quadratic(np.vstack(factors), free)
    curvature = whole.gram.diagonal()[whole.gram.diagonal() > 0]
    steepest = np.abs(whole.reduce(total)).max(initial=0)
    if not curvature.size or not steepest:
        return replace(penalty, strength=1.0)
    if l1_ratio := getattr(penalty, "l1_ratio", 0):
        # The grid starts where all coefficients are zero, and goes lower if columns' units differ.
        least = 1e-3 * np.sqrt(curvature.min() / curvature.max())
        grid = 2 * steepest / l1_ratio * np.geomspace(1, least, int(-8 * np.log10(least)) + 1)
    else:
        high, low = np.log10([1e3 * curvature.max(), 1e-6 * curvature.min()])
        grid = np.logspace(high, low, int(4 * (high - low)) + 1)

    losses = np.zeros(len(grid))
    for fold in np.flatnonzero((shares < 1).all(axis=0)):
        rest, rest_of_target = 1 - shares[:, fold]
        others = np.vstack(factors[:fold] + factors[fold + 1 :])
        quadratic = Quadratic(others / np.sqrt(rest), free)
        for own, everyone in zip(targets[fold].T, total.T, strict=True):
            target, found = (everyone - own) / rest_of_target, None
            for step, strength in enumerate(grid):
                candidate = replace(penalty, strength=strength)
                try:
                    found = candidate.minimize(quadratic, quadratic.reduce(target), found)
                except (Unbounded, NotConverged):
                    losses[step:] = np.inf
                    break
                b = quadratic.expand(found, target)
                losses[step] += np.square(factors[fold] @ b).sum() / 2 - own @ b
    return replace(penalty, strength=float(grid[losses.argmin()]))
