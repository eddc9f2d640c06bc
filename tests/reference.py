"""The paper's kernel appendix in dense NumPy, one chain at a time. It shares no library code.

The trend uses the generalised least squares form, where the library projects, and held-out
residuals come from the hat matrix, where the library uses a triangular inverse.
"""

from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist


def rbf(lengthscale):
    return lambda a, b: np.exp(-cdist(a / lengthscale, b / lengthscale, "sqeuclidean") / 2)


def linear(variance):
    return lambda a, b: variance * a @ b.T


def quadratic(offset):
    return lambda a, b: (a @ b.T + offset) ** 2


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
    """A stage: its inputs, its functional as (coefficient, points) pairs, and who its rows are.

    A coefficient, and the offset, is a number or has a value for each row of the points.
    """

    inputs: np.ndarray
    terms: list
    rows: Rows
    treatments: list = field(default_factory=list)
    offset: np.ndarray = 0.0

    def linear_part(self, function):
        """`sum_j c_j function(points_j)`, for a function with a row of values for each point."""
        return sum(np.reshape(c, (-1, 1)) * function(at) for c, at in self.terms)


def standardized(kernel, inputs, weights, standardize):
    mean, sd = 0.0, 1.0
    if standardize:
        mean = np.average(inputs, axis=0, weights=weights)
        sd = np.average((inputs - mean) ** 2, axis=0, weights=weights) ** 0.5
    return lambda a, b: kernel((a - mean) / sd, (b - mean) / sd)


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
        k = standardized(kernel, link.inputs, link.rows.weights, standardize)
        k_p.append(k(link.inputs, link.inputs))
        k_m.append(link.linear_part(partial(k, b=link.inputs)))
        f.append(trend_columns(link.inputs, link, trend))
        f_d.append(link.linear_part(partial(trend_columns, link=link, trend=trend)))

    response, residuals, held_out = np.asarray(y, float), [None] * depth, [None] * depth
    for t in reversed(range(depth)):
        rows = links[t].rows
        h, u = operators(k_p[t], f[t], len(response) * penalty[t], rows.weights)
        maker = np.eye(len(response)) - k_p[t] @ h - f[t] @ u.T
        residuals[t], held_out[t] = maker @ response, np.empty(len(response))
        for unit in np.unique(rows.units):
            own = np.flatnonzero(rows.units == unit)
            held_out[t][own] = np.linalg.solve(maker[np.ix_(own, own)], residuals[t][own])
        response = links[t].offset + k_m[t] @ (h @ response) + f_d[t] @ (u.T @ response)

    eta = [population.weights / len(response)]
    for t, link in enumerate(links):
        h, u = operators(k_p[t], f[t], len(link.inputs) * riesz_penalty[t], link.rows.weights)
        eta.append(h @ (k_m[t].T @ eta[-1]) + u @ (f_d[t].T @ eta[-1]))

    found = estimates(population, links, y, response, eta, residuals, held_out)
    return SimpleNamespace(**vars(found), K_p=k_p, K_M=k_m[1:], K_q=k_m[0].T @ eta[0])


def estimates(population, links, y, generated, eta, residuals, held_out):
    """From the first stage's generated outcomes, and every stage's weights and residuals."""
    plug_in = eta[0] @ generated
    errors = [generated - plug_in, *held_out]
    everyone = [population, *(link.rows for link in links)]
    totals = pd.concat(
        pd.DataFrame({"source": rows.source, "unit": rows.units, "share": weights * error})
        for rows, weights, error in zip(everyone, eta, errors, strict=True)
    )
    totals = totals.groupby(["source", "unit"]).share.sum()
    offsets = sum((eta[t] * link.offset).sum() for t, link in enumerate(links))
    return SimpleNamespace(
        plug_in=plug_in,
        balancing=eta[-1] @ y + offsets,
        estimate=plug_in + sum(e @ r for e, r in zip(eta[1:], residuals, strict=True)),
        influence=(totals - totals.groupby("source").transform("mean")).to_numpy(),
        weights=eta[1:],
    )


def penalised(gram, f, shares, target, penalty):
    """The values of the `g = K c + F b` that minimises `shares' g^2 - 2 target' g + penalty c'Kc`.

    This is a regression if `target` is `shares * response`, and otherwise the Riesz problem.
    """
    top = np.hstack([shares[:, None] * gram + penalty * np.eye(len(gram)), shares[:, None] * f])
    system = np.vstack([top, np.hstack([f.T, np.zeros((f.shape[1],) * 2)])])
    solution = np.linalg.solve(system, np.r_[target, np.zeros(f.shape[1])])
    return np.hstack([gram, f]) @ solution


def cross_fitted(
    population, links, y, kernel, labels, penalty, riesz_penalty, trend=None, standardize=False
):
    """As `chain`, with each row's values from the other folds. `labels` has each sample's folds.

    Every function is expanded on a stage's rows and its counterfactual points together, and is
    found from its own first-order conditions there. A held-out row simply has no share.
    """
    everyone = [population, *(link.rows for link in links)]
    shares = [rows.weights / len(rows.weights) for rows in everyone]
    eta, residuals = [share.copy() for share in shares], [0 * share for share in shares[1:]]
    generated = 0 * shares[0]
    for fold in np.unique(labels[0]):
        out = [own == fold for own in labels]
        inside = [s * ~mask / s[~mask].sum() for s, mask in zip(shares, out, strict=True)]
        solvers = []
        for link, share in zip(links, inside[1:], strict=True):
            centres = np.vstack([link.inputs, *(at for _, at in link.terms)])
            gram = standardized(kernel, link.inputs, share, standardize)(centres, centres)
            own = np.pad(share, (0, len(centres) - len(share)))
            solvers.append(partial(penalised, gram, trend_columns(centres, link, trend), own))

        before = inside[0]
        for t, link in enumerate(links):
            n = len(link.inputs)
            target = np.concatenate([np.zeros(n), *(c * before for c, _ in link.terms)])
            alpha = solvers[t](target, riesz_penalty)[:n]
            eta[t + 1][out[t + 1]] *= alpha[out[t + 1]]
            before = inside[t + 1] * alpha
        response = np.asarray(y, float)
        for t, link in reversed(list(enumerate(links))):
            n, more = len(link.inputs), len(link.terms) * len(shares[t])
            values = solvers[t](np.pad(inside[t + 1] * response, (0, more)), penalty)
            residuals[t][out[t + 1]] = (response - values[:n])[out[t + 1]]
            parts = zip(link.terms, np.split(values[n:], len(link.terms)), strict=True)
            response = link.offset + sum(c * part for (c, _), part in parts)
        generated[out[0]] = response[out[0]]

    if trend is not None:  # A constant gives the held-out weights the sum that they have in sample.
        whole = chain(population, links, y, kernel, penalty, riesz_penalty, trend, standardize)
        for t, wanted in enumerate(whole.weights, start=1):
            eta[t] += shares[t] * (wanted.sum() - eta[t].sum())
    return estimates(population, links, y, generated, eta, residuals, residuals)
