"""Data with known answers, and with gaps, late entry, or panels that are not balanced.

The cases have the form of those in `simulations.py`. `ROWS` gives the usual size of each.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

import questions
from simulations import Case, _coin, _named, _single

ROWS = {
    "covariate_gaps": 1000,
    "outcome_gaps": 1000,
    "not_yet": 1000,
    "unbalanced": 1000,
    "cross_sections": 1500,
    "late_entry": 1000,
    "continuous_instrument": 1000,
}


def covariate_gaps(n, seed):
    """x2 is often missing where x1 is high. Treatment follows what was recorded, and the gap."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    gap = _coin(rng, x[:, 0] - 1) == 1
    d = _coin(rng, 0.5 * x[:, 0] + np.where(gap, 1, 0.8 * x[:, 1]) - 0.3)
    y = np.sin(x[:, 0]) + x[:, 1] + gap + d * (1 + 0.5 * x[:, 2]) + rng.normal(size=n)
    x[gap, 1] = np.nan
    return _kept(_single(x, d, y, 1.0))


def outcome_gaps(n, seed):
    """A third of the outcomes are missing, most of them among the treated who gain most."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    d = _coin(rng, 0.6 * x[:, 0])
    y = np.sin(x[:, 0]) + 0.5 * x[:, 1] ** 2 + d * (1 + x[:, 1]) + rng.normal(size=n)
    y[_coin(rng, 0.8 * x[:, 1] + 0.5 * d - 1) == 1] = np.nan
    return _kept(_single(x, d, y, 1.0))


def not_yet(n, seed):
    case = _averages(questions.staggered(n, seed))
    return replace(case, roles=case.roles | {"comparison": "not_yet"})


def unbalanced(n, seed):
    """A fifth of the rows are absent. In the later periods, that depends on a covariate."""
    case, rng = _averages(questions.staggered(n, seed)), np.random.default_rng([seed, 1])
    [data] = case.frames
    absent = rng.random(len(data)) < expit(
        0.8 * data.x1 * (data["first"] == 0) * (data.time > 2) - 1.5
    )
    return _kept(replace(case, frames=(data[~absent],)))


def cross_sections(n, seed):
    """Each unit is seen at one time only."""
    case, rng = _averages(questions.staggered(n, seed)), np.random.default_rng([seed, 1])
    data = case.frames[0].iloc[5 * np.arange(n) + rng.integers(5, size=n)]
    return replace(case, frames=(data,), roles=case.roles | {"unit": None})


def late_entry(n, seed):
    """The frail and the treated enter later. The truth is for the rows that were sampled."""
    rng = np.random.default_rng(seed)

    def entrants(size):
        x = rng.normal(size=(size, 2))
        d, rate = _coin(rng, 0.6 * x[:, 0]), 0.25 * np.exp(0.7 * x[:, 0] + 0.3 * x[:, 1] ** 2 - 0.3)
        entry = rng.uniform(0, 2.5, size) * _coin(rng, x[:, 0] + 0.5 * d)
        life = rng.exponential(size=size) / (rate * np.exp(-0.5 * d))
        return (values[life > entry] for values in (x, d, rate, entry, life))

    x, d, _, entry, life = (values[:n] for values in entrants(2 * n))
    time = np.minimum(life, entry + rng.exponential(12, n))
    _, _, rate, _, _ = entrants(400_000)
    control, treated = (np.mean(-np.expm1(-3 * rate * factor)) for factor in (1, np.exp(-0.5)))
    frame = pd.DataFrame(
        {**_named("x", x), "d": d, "entry": entry, "time": time, "event": time == life}
    )
    roles = {"time": "time", "event": "event", "entry": "entry", "treatment": "d", "horizons": [3]}
    truth = {"treated at 3": treated, "effect at 3": treated - control}
    return Case("survival", (frame,), roles | {"covariates": ["x1", "x2"]}, truth)


def continuous_instrument(n, seed):
    """The instrument follows a covariate that also bends the outcome, and its first stage bends."""
    rng = np.random.default_rng(seed)
    x, (hidden, noise, own) = rng.normal(size=(n, 2)), rng.normal(size=(3, n))
    z = 0.5 * x[:, 0] ** 2 + noise
    d = 0.5 * z + np.tanh(z) + 0.5 * x[:, 1] + hidden
    y = 1.5 * d + x[:, 0] ** 2 + hidden + own
    frame = pd.DataFrame({**_named("x", x), "z": z, "d": d, "y": y})
    roles = {"outcome": "y", "treatment": "d", "instrument": "z", "covariates": ["x1", "x2"]}
    return Case("instrument", (frame,), roles, {"effect": 1.5})


def _kept(case):
    return replace(case, roles=case.roles | {"missing": "keep"})


def _averages(case):
    return replace(case, truth={name: case.truth[name] for name in ("after 0", "effect")})
