"""Data with known answers that have the rules, skew and noise of real studies.

The cases have the form of those in `simulations.py`. `ROWS` gives the usual size of each.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from simulations import TRUTH_ROWS, Case, _always_or_never, _coin, _named, _single

ROWS = {
    "thresholds": 1500,
    "many_columns": 600,
    "faint_confounders": 1500,
    "noisy_outcome": 8000,
    "rare_outcome": 3000,
    "sites": 1500,
    "costs": 1500,
    "targeted": 500,
    "decision_tree": 2000,
    "risk_score": 2000,
    "protocol": 2000,
    "last_year": 600,
    "many_curves": 2000,
}


def thresholds(n, seed):
    """Eligibility rules: steps and their products, in 6 of 20 skewed, count and binary columns."""
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [rng.lognormal(size=(n, 8)), rng.poisson(3, (n, 6)), rng.random((n, 6)) < 0.3]
    )
    a, b, c, e = x[:, 0] > 1.2, x[:, 1] < 0.6, x[:, 8] >= 4, x[:, 2] > 0.5
    d = _coin(rng, 1.4 * a - 1.2 * b * e + 0.8 * c * x[:, 14] - 0.5)
    y = 3 * a - 2.5 * b * e + 2 * c * x[:, 14] + np.log(x[:, 3]) + d * (0.7 + x[:, 14])
    return _single(x, d, y + rng.normal(size=n), 1.0)


def many_columns(n, seed):
    """A hundred correlated columns, with coefficients that decay in both equations."""
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    x = rng.normal(size=(n, 100)) @ np.linalg.cholesky(0.5**lags).T
    decay = 1 / np.arange(1, 101) ** 2
    d = _coin(rng, x @ decay)
    return _single(x, d, 0.5 * d + x @ decay + rng.normal(size=n), 0.5)


def faint_confounders(n, seed):
    """Twelve columns drive the treatment and barely move the outcome; two others dominate it."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 30))
    index = x[:, 2:14].sum(axis=1) / np.sqrt(12)
    d = _coin(rng, 1.3 * index)
    y = 2 * np.sin(2 * x[:, 0]) + x[:, 1] ** 2 + 0.15 * index + 0.2 * d
    return _single(x, d, y + rng.normal(size=n), 0.2)


def noisy_outcome(n, seed):
    """Covariates explain 4% of the outcome, too little to see in a thousand rows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 12))
    risk = np.abs(x[:, 0]) - 0.8 + 0.6 * x[:, 1] * x[:, 2] + 0.5 * np.cos(2 * x[:, 3])
    d = _coin(rng, 1.2 * risk)
    return _single(x, d, 0.2 * risk + 0.1 * d + rng.normal(size=n), 0.1)


def _rare(rng, n):
    x = np.column_stack([rng.normal(size=(n, 5)), rng.random((n, 5)) < 0.2])
    frailty = 0.8 * x[:, 0] + 0.3 * x[:, 1] ** 2 + x[:, 5] + 0.7 * x[:, 6]
    return x, frailty, lambda d: expit(frailty - 4.6 - 0.6 * d)


@cache
def _rare_truth():
    risk = _rare(np.random.default_rng(0), TRUTH_ROWS)[2]
    return float((risk(1) - risk(0)).mean())


def rare_outcome(n, seed):
    """An event in about 2.5% of rows, and the frail are treated more often."""
    rng = np.random.default_rng(seed)
    x, frailty, risk = _rare(rng, n)
    d = _coin(rng, 0.8 * frailty - 1.3)
    return _single(x, d, (rng.random(n) < risk(d)).astype(int), _rare_truth())


def sites(n, seed, levels=60):
    """Sixty hospitals of unequal size, as a text column; the better ones treat more."""
    rng = np.random.default_rng(seed)
    size = rng.dirichlet(np.full(levels, 3.0))
    site, quality, x = (
        rng.choice(levels, n, p=size),
        rng.normal(size=levels),
        rng.normal(size=(n, 4)),
    )
    d = _coin(rng, 0.9 * quality[site] + 0.5 * x[:, 0])
    y = 0.4 * quality[site] + np.sin(2 * x[:, 0]) + x[:, 1] + 0.3 * d + rng.normal(size=n)
    frame = pd.DataFrame({**_named("x", x), "site": [f"site {s}" for s in site], "d": d, "y": y})
    roles = {"outcome": "y", "treatment": "d", "covariates": [*_named("x", x), "site"]}
    return Case("treatment_effect", (frame,), roles, {"effect": 0.3})


def _costs(rng, n):
    x = np.column_stack([rng.lognormal(0, 1.2, (n, 3)), rng.normal(size=(n, 4))])
    need = 0.5 * np.log(x[:, 0]) + 0.3 * np.log(x[:, 1]) + 0.3 * x[:, 3]
    return x, need, lambda d: expit(0.5 + need) * np.exp(0.7 * need + 0.3 * d)


@cache
def _costs_truth():
    mean = _costs(np.random.default_rng(0), TRUTH_ROWS)[2]
    return float((mean(1) - mean(0)).mean())


def costs(n, seed):
    """Spending: zero in 40% of rows and heavy-tailed elsewhere, like last year's spending."""
    rng = np.random.default_rng(seed)
    x, need, mean = _costs(rng, n)
    d, spends = _coin(rng, need - 0.3), expit(0.5 + need)
    y = (rng.random(n) < spends) * mean(d) / spends * rng.lognormal(-0.32, 0.8, n)
    return _single(x, d, y, _costs_truth())


def targeted(n, seed):
    """Treatment follows the expected outcome, which jumps across a diagonal."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(n, 8))
    prognosis = 6 * expit(25 * (x[:, 0] - x[:, 1])) - 3
    d = _coin(rng, 0.65 * prognosis)
    return _single(x, d, prognosis - d + rng.normal(size=n), -1.0)


def decision_tree(n, seed):
    """A flow chart sets the treatment and the outcome, so a step counts only on its own branch."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(n, 10))
    mild = np.where(x[:, 1] > 0.35, np.where(x[:, 2] > 0.6, -1.1, 0.9), -0.8)
    severe = np.where(x[:, 3] > 0.7, 1.0, np.where(x[:, 1] > 0.55, -1.0, 1.1))
    branch = np.where(x[:, 0] > 0.45, severe, mild)
    d = _coin(rng, branch)
    return _single(x, d, 1.5 * branch + d + rng.normal(size=n), 1.0)


def risk_score(n, seed):
    """A sum of three columns crosses a cut-off, and the analyst does not have the sum."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 8))
    flagged = 0.7 * x[:, 1] + 0.5 * x[:, 2] - 0.5 * x[:, 5] > -0.3
    d = _coin(rng, 1.8 * flagged - 1.1)
    return _single(x, d, 2.5 * flagged + np.sin(x[:, 0]) + d + rng.normal(size=n), 1.0)


def _protocol(rng, n, forced=None):
    x = rng.normal(size=(n, 5))
    d1 = _coin(rng, 1.5 * (x[:, 0] > 0.4) - 0.6, forced)
    lab = 0.5 * x[:, 1:4] + 0.4 * d1[:, None] + rng.normal(size=(n, 3))
    low = lab[:, 0] < -0.2
    d2 = _coin(rng, 1.8 * low + d1 - 1.2, forced)
    y = 2.5 * (x[:, 0] > 0.4) + 2.5 * low + np.sin(lab[:, 1]) + d1 + d2 + rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d1": d1, **_named("lab", lab), "d2": d2, "y": y})


def protocol(n, seed):
    """In each of two periods, a threshold moves both the treatment and the outcome."""
    columns = [[f"x{j}" for j in range(1, 6)], [f"lab{j}" for j in range(1, 4)]]
    return _always_or_never(_protocol, n, seed, columns)


def last_year(n, seed):
    """The outcome is linear in skewed columns, as earnings are in last year's: ranks lose that."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(n, 4))
    d = _coin(rng, np.log(x[:, 0]) + 0.5 * np.log(x[:, 1]))
    return _single(x, d, x[:, 0] + 0.5 * x[:, 1] + d + rng.normal(size=n), 1.0)


def many_curves(n, seed):
    """Each of eight columns has a wavy effect of its own, which one joint surface learns slowly."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 8))
    pairs = x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3]
    risk = (np.sin(2 * x).sum(axis=1) + pairs + np.abs(x[:, 4])) / 2
    d = _coin(rng, 0.7 * risk - 0.3)
    return _single(x, d, risk + d + rng.normal(size=n), 1.0)
