"""The default kernel's ridge, by held-out error on the features of its fitted process."""

import numpy as np
import torch

from kernel_rdr.devices import to_device, to_host
from kernel_rdr.models.kernel.default.process import Process
from kernel_rdr.models.kernel.likelihood import NOISE_FLOOR
from kernel_rdr.models.kernel.tuning_rows import TuningRows
from kernel_rdr.solvers.held_out import Clusters, by_row, leave_out_low_rank
from kernel_rdr.solvers.panels import gram_of


def held_out_ridge(process: Process, rows: TuningRows) -> float:
    """The ridge, `rows * penalty`, of least held-out error among 1 to 1,000 times the noise.

    The likelihood alone nearly interpolates a heavy-tailed outcome. A ridge is a ratio of noise to
    signal, so it carries over to the full sample as it is. One eigendecomposition serves all the
    ridges that are tried.
    """
    noise = process.noise + NOISE_FLOOR + process.intercepts * (rows.clusters is not None)
    grid = noise * np.logspace(0, 3, 13)
    # The features are scaled by the rows' weights, and have the trend projected out.
    width, y = len(process.gram) - rows.q.shape[1], rows.scale * process.data.response
    own = torch.eye(len(process.gram), width, dtype=y.dtype, device=y.device)
    weighted, gram = bool((rows.scale != 1).any()), process.gram[:width, :width]
    if weighted:
        gram = gram_of(process.features_times(own).mul_(rows.scale))
    on_trend = process.moments(rows.scale * rows.q)[:width]
    values, vectors = torch.linalg.eigh(gram - on_trend @ on_trend.T)
    x = process.features_times(own @ vectors).mul_(rows.scale)
    x.addmm_(rows.q, on_trend.T @ vectors, alpha=-1)
    # What the landmarks miss acts on each row as more noise.
    inverse = 1 / (values.clamp(min=0)[:, None] + process.missed + to_device(grid, x.device))
    residuals = y.T[:, :, None] - x @ ((y.T @ x)[:, :, None] * inverse)
    if rows.clusters is None:
        held_out = by_row(residuals, 1 - x.square_() @ inverse - rows.q.square().sum(1, True))
    else:
        clusters = Clusters(to_host(rows.clusters), x.device)
        roots = (torch.cat([rows.q, x * one.sqrt()], dim=1) for one in inverse.T)
        pairs = zip(residuals.unbind(dim=2), roots, strict=True)
        each = [leave_out_low_rank(own.T, root.__getitem__, clusters).T for own, root in pairs]
        held_out = torch.stack(each, dim=2)
    errors = held_out.square().nansum(dim=0)
    # With heavy tails, one row alone can favour a small ridge. So take the largest ridge that does
    # as well as the best once the row that most favours the best is left out.
    excess = errors - errors[:, errors.sum(dim=0).argmin(), None]
    as_good = to_host(excess.sum(dim=0) <= excess.amax(dim=0))
    return float(grid[as_good].max()) / process.amplitude
