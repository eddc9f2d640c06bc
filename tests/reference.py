"""The paper's kernel appendix in dense NumPy, one chain at a time. It shares no library code.

The trend uses the generalised least squares form, where the library projects, and held-out
residuals come from the hat matrix, where the library uses a triangular inverse.
"""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist


def rbf(lengthscale):
    return lambda a, b: np.exp(-cdist(a / lengthscale, b / lengthscale, "sqeuclidean") / 2)


def linear(variance):
    return lambda a, b: variance * a @ b.T


@dataclass
class Rows:
    """`units` are the independent ones (rows or clusters) of the sample called `source`."""

    units: np.ndarray
    weights: np.ndarray = None
    source: str = "data"

    def __post_init__(self):
        self.units = np.asarray(self.units)
        weights = np.ones(len(self.units)) if self.weights is None else np.asarray(self.weights)
        self.weights = weights / weights.mean()


@dataclass
class Link:
    """A stage: its inputs, its functional as (sign, points) pairs, and who its rows are."""

    inputs: np.ndarray
    terms: list
    rows: Rows
    treatments: list = field(default_factory=list)


def trend_columns(z, link, trend):
    if trend is None:
        return np.empty((len(z), 0))
    kept = {"constant": [], "treatments": link.treatments, "linear": range(z.shape[1])}[trend]
    return np.column_stack([np.ones(len(z)), z[:, list(kept)]])


def operators(k_p, f, ridge, weights):
    """The projected inverse `H - U F' H`, and `U`."""
    h = np.linalg.inv(k_p + np.diag(ridge / weights))
    u = h @ f @ np.linalg.pinv(f.T @ h @ f, rcond=1e-11)
    return h - u @ f.T @ h, u


def chain(population, links, y, kernel, penalty, riesz_penalty=None, trend=None, standardize=False):
    """The three estimates, the weights, the matrices, and each row's share of the error."""
    depth = len(links)
    penalty = np.broadcast_to(penalty, depth)
    riesz_penalty = penalty if riesz_penalty is None else np.broadcast_to(riesz_penalty, depth)
    k_p, k_m, f, f_d = [], [], [], []
    for link in links:
        mean, sd = 0.0, 1.0
        if standardize:
            mean = np.average(link.inputs, axis=0, weights=link.rows.weights)
            sd = np.average((link.inputs - mean) ** 2, axis=0, weights=link.rows.weights) ** 0.5
        z = (link.inputs - mean) / sd
        k_p.append(kernel(z, z))
        k_m.append(sum(sign * kernel((at - mean) / sd, z) for sign, at in link.terms))
        f.append(trend_columns(link.inputs, link, trend))
        f_d.append(sum(sign * trend_columns(at, link, trend) for sign, at in link.terms))

    response, residuals, held_out = np.asarray(y, float), [None] * depth, [None] * depth
    for t in reversed(range(depth)):
        rows = links[t].rows
        h, u = operators(k_p[t], f[t], len(response) * penalty[t], rows.weights)
        maker = np.eye(len(response)) - k_p[t] @ h - f[t] @ u.T
        residuals[t], held_out[t] = maker @ response, np.empty(len(response))
        for unit in np.unique(rows.units):
            own = np.flatnonzero(rows.units == unit)
            held_out[t][own] = np.linalg.solve(maker[np.ix_(own, own)], residuals[t][own])
        response = k_m[t] @ (h @ response) + f_d[t] @ (u.T @ response)

    eta = [population.weights / len(response)]
    for t, link in enumerate(links):
        h, u = operators(k_p[t], f[t], len(link.inputs) * riesz_penalty[t], link.rows.weights)
        eta.append(h @ (k_m[t].T @ eta[-1]) + u @ (f_d[t].T @ eta[-1]))

    plug_in = eta[0] @ response
    shares = [
        eta[0] * (response - plug_in),
        *(e * r for e, r in zip(eta[1:], held_out, strict=True)),
    ]
    everyone = [population, *(link.rows for link in links)]
    totals = pd.concat(
        pd.DataFrame({"source": rows.source, "unit": rows.units, "share": share})
        for rows, share in zip(everyone, shares, strict=True)
    )
    totals = totals.groupby(["source", "unit"]).share.sum()
    return SimpleNamespace(
        plug_in=plug_in,
        balancing=eta[-1] @ y,
        estimate=plug_in + sum(e @ r for e, r in zip(eta[1:], residuals, strict=True)),
        influence=(totals - totals.groupby("source").transform("mean")).to_numpy(),
        weights=eta[1:],
        K_p=k_p,
        K_M=k_m[1:],
        K_q=k_m[0].T @ eta[0],
    )
