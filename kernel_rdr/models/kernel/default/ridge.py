"""The default kernel's ridge, by held-out error on the features of its fitted process."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_host
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.models.kernel.likelihood import NOISE_FLOOR
from kernel_rdr.models.kernel.tuning_sample import DetrendedSample
from kernel_rdr.solvers.half_products import gram_of
from kernel_rdr.solvers.held_out import Clusters
from kernel_rdr.solvers.low_rank.gram import Gram
from kernel_rdr.solvers.ridge_search import squared_errors

_LEAST_SHARE = 0.02
_CONTRASTED = 1 / 3


def level_shares(process: LandmarkProcess, points: Tensor, columns: list[int]) -> dict[int, float]:
    """For each column of codes, the share of the residuals' variance that lies between levels."""
    residuals, shares = pd.DataFrame(to_host(process.alpha)), {}
    for j in columns:
        levels = residuals.groupby(to_host(points[:, j]))
        within = np.square(residuals - levels.transform("mean")).to_numpy().sum()
        freedom, total = len(residuals) - levels.ngroups, residuals.var().sum()
        # An intercept that is too free costs a little precision, and one too tight leaves a bias.
        share = 1 - within / (freedom * total) if freedom and total else 0.0
        shares[j] = max(share, _LEAST_SHARE)
    return shares


def noise_of(process: LandmarkProcess) -> float:
    return process.noise + NOISE_FLOOR + process.intercepts * (process.data.clusters is not None)


def held_out_ridge(process: LandmarkProcess, rows: DetrendedSample) -> float:
    """Choose the ridge of least held-out error, from 1 to 1,000 times the noise.

    The likelihood alone nearly interpolates a heavy-tailed outcome. A ridge is a ratio of noise to
    signal, so it carries over to the full sample as it is. One eigendecomposition serves all the
    ridges that are tried.
    """
    grid = noise_of(process) * np.logspace(0, 3, 13)
    # The features are scaled by the rows' weights, and have the trend projected out.
    width, y = len(process.gram) - rows.q.shape[1], rows.scale * process.data.response
    own = torch.eye(len(process.gram), width, dtype=y.dtype, device=y.device)
    weighted, gram = bool((rows.scale != 1).any()), process.gram[:width, :width]
    if weighted:
        gram = gram_of(process.features_times(own).double().mul_(rows.scale))
    system = Gram(gram, process.moments(rows.scale * rows.q)[:width].T)
    clusters = None if rows.clusters is None else Clusters(to_host(rows.clusters), y.device)
    x = process.features_times(own @ system.spectrum[1]).double().mul_(rows.scale)

    def held_out(ridges: Array, response: Tensor) -> Tensor:
        # What the landmarks miss acts on each row as more noise.
        moments = process.moments(rows.scale * response)[:width]
        hat = system.factor(process.missed + ridges).hat(moments)
        return hat.residuals(lambda at: x[at].clone(), rows.q, clusters, response)[1]

    errors = squared_errors(held_out, grid, y).nansum(dim=2)
    # With heavy tails, one row alone can favour a small ridge. So take the largest ridge that does
    # as well as the best once the row that most favours the best is left out.
    excess = errors - errors[:, errors.sum(dim=0).argmin(), None]
    as_good = to_host(excess.sum(dim=0) <= excess.amax(dim=0))
    return float(grid[as_good].max()) / process.amplitude


def ridge_share(context: StageContext) -> float:
    """The share of its best ridge that a regression gets: less, if a contrast passes through it.

    Both sides of an indirect effect read one regression, at different points. Its variance then
    comes from how much that regression varies, which a shrunken fit would understate.
    """
    signs, t = [stage.signs for stage in context.dataset.design.stages], context.position
    if not t or context.dataset.design.tuning_response is not None:
        return 1.0
    used = signs[t].any(axis=0)
    later, whole = (np.unique(np.vstack(own)[:, used], axis=1) for own in (signs[t:], signs))
    return _CONTRASTED if later.shape[1] < whole.shape[1] else 1.0
