"""Data with known answers for groups, doses, survival, instruments and panels.

The cases have the form of those in `simulations.py`. `ROWS` gives the usual size of each.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from simulations import TRUTH_ROWS, Case, _coin, _named

ROWS = {
    "groups": 1000,
    "dose": 1000,
    "censored": 1000,
    "competing": 1000,
    "treated_over_time": 1000,
    "strong_instrument": 1000,
    "weak_instrument": 1000,
    "staggered": 1000,
}


def groups(n, seed):
    """Four groups of unequal size, whose effects differ by too little to be sure of."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=(n, 4)), rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1])
    effects = np.array([1.0, 1.15, 0.8, 1.4])
    d = _coin(rng, 0.6 * x[:, 0] + 0.4 * (x[:, 1] ** 2 - 1) + 0.3 * (g - 1))
    y = np.sin(1.5 * x[:, 0]) + 0.6 * x[:, 1] ** 2 + 0.3 * g * x[:, 0]
    y += d * (effects[g] + 0.5 * x[:, 2]) + rng.normal(size=n)
    frame = pd.DataFrame({**_named("x", x), "g": g, "d": d, "y": y})
    roles = {"outcome": "y", "treatment": "d", "covariates": list(_named("x", x)), "by": "g"}
    truth = {f"effect | g={j}": effect for j, effect in enumerate(effects)}
    return Case("treatment_effect", (frame,), roles, truth)


def dose(n, seed):
    """A smooth curve with a peak, and a dose that follows the prognosis."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 5))
    d = 0.5 * x[:, 0] + 0.5 * np.tanh(x[:, 1]) + rng.normal(size=n)
    y = np.sin(d) + 0.3 * d * x[:, 0] + x[:, 0] + np.sin(1.5 * x[:, 1]) + rng.normal(size=n)
    doses = [-1.5, -0.75, 0, 0.75, 1.5]
    roles = {"outcome": "y", "treatment": "d", "covariates": list(_named("x", x)), "doses": doses}
    truth = {f"mean at {value:g}": np.sin(value) for value in doses} | {"slope": _slope()}
    return Case("dose_response", (pd.DataFrame({**_named("x", x), "d": d, "y": y}),), roles, truth)


@cache
def _slope():
    a, b, e = np.random.default_rng(0).normal(size=(3, TRUTH_ROWS))
    return float(np.cos(0.5 * a + 0.5 * np.tanh(b) + e).mean())


def _lifetimes(rng, n, rival, forced=None):
    x = rng.normal(size=(n, 4))
    frailty = 0.6 * x[:, 0] + 0.4 * (np.abs(x[:, 1]) - 0.8)
    d = _coin(rng, frailty + 0.3 * x[:, 2], forced)
    event = 5 * rng.weibull(1.3, n) * np.exp(-frailty + 0.35 * d)
    other = rng.exponential(8, n) * np.exp(-0.5 * x[:, 0] - 0.3 * d) if rival else np.inf
    return x, d, frailty, event, np.minimum(event, other)


@cache
def _risks(rival):
    sides = [_lifetimes(np.random.default_rng(0), TRUTH_ROWS, rival, d)[3:] for d in (0, 1)]
    truth = {}
    for horizon in (2, 4):
        control, treated = (float(((end == t) & (t <= horizon)).mean()) for t, end in sides)
        truth |= {f"treated at {horizon}": treated, f"effect at {horizon}": treated - control}
    control, treated = (float(end.clip(max=4).mean()) for _, end in sides)
    return truth | {"rmst effect": treated - control}


def censored(n, seed, rival=False):
    """A third are censored by the last horizon: the frail and the treated sooner."""
    rng = np.random.default_rng(seed)
    x, d, frailty, event, end = _lifetimes(rng, n, rival)
    time = np.minimum(end, rng.exponential(9, n) * np.exp(-0.8 * frailty - 0.3 * d))
    ends = {"time": time, "event": time == event, "other": (time == end) & (end < event)}
    roles = {"time": "time", "event": "event", "treatment": "d", "horizons": [2, 4]}
    roles |= {"covariates": list(_named("x", x)), "competing": "other" if rival else None}
    frame = pd.DataFrame({**_named("x", x), "d": d, **ends})
    return Case("survival", (frame,), roles, _risks(rival))


def competing(n, seed):
    """`censored`, with another cause that also depends on the treatment and the covariates."""
    return censored(n, seed, rival=True)


def _visits(rng, n, forced=None):
    columns, state, d, at_risk = {}, rng.normal(size=n), 0, np.ones(n, dtype=bool)
    for t in (1, 2, 3):
        state = 0.7 * state - 0.4 * d + 0.7 * rng.normal(size=n)
        d = _coin(rng, 0.6 * state + 2 * d - 1 * (t > 1), forced)
        stays = _coin(rng, 2.8 - 0.6 * state - 0.3 * d, None if forced is None else 1)
        other = _coin(rng, -3 + 0.4 * state)
        y = (1 - other) * _coin(rng, -2.2 + 0.6 * state + 0.25 * state**2 - 0.5 * d)
        for name, values in {"x": state, "d": d, "stays": stays, "other": other, "y": y}.items():
            columns[f"{name}{t}"] = np.where(at_risk, values, np.nan)
            at_risk = at_risk & (stays == 1) if name == "stays" else at_risk
        at_risk &= (other == 0) & (y == 0)
    return pd.DataFrame(columns)


@cache
def _risks_over_time():
    worlds = (_visits(np.random.default_rng(0), TRUTH_ROWS, d) for d in (0, 1))
    never, always = (w[["y1", "y2", "y3"]].fillna(0).mean().cumsum().to_numpy() for w in worlds)
    truth = {f"always at {t + 1}": always[t] for t in (1, 2)}
    return truth | {f"always - never at {t + 1}": always[t] - never[t] for t in (1, 2)}


def treated_over_time(n, seed):
    """Three visits, with informative dropout, a competing event, and a state that drugs move."""
    roles = {"outcome": "y", "treatments": "d", "observed": "stays", "competing": "other"}
    roles = {role: [f"{name}{t}" for t in (1, 2, 3)] for role, name in roles.items()}
    roles["covariates"] = [["x1"], ["x2"], ["x3"]]
    frame = _visits(np.random.default_rng(seed), n)
    return Case("time_varying", (frame,), roles, _risks_over_time())


def strong_instrument(n, seed, strength=1.5):
    """The instrument depends on the covariates, and a hidden cause moves treatment and outcome."""
    rng = np.random.default_rng(seed)
    x, hidden = rng.normal(size=(n, 4)), rng.normal(size=n)
    z = _coin(rng, 0.6 * x[:, 0] + 0.4 * (x[:, 1] ** 2 - 1))
    d = (strength * (z - 0.5) + hidden + 0.4 * x[:, 0] > 0).astype(int)
    y = d + np.sin(1.5 * x[:, 0]) + 0.6 * x[:, 1] ** 2 + hidden + 0.5 * rng.normal(size=n)
    frame = pd.DataFrame({**_named("x", x), "z": z, "d": d, "y": y})
    roles = {"outcome": "y", "treatment": "d", "instrument": "z", "covariates": [*_named("x", x)]}
    return Case("instrument", (frame,), roles, {"effect": 1.0})


def weak_instrument(n, seed):
    """At 1,000 rows, the first stage is about one standard error from zero."""
    return strong_instrument(n, seed, strength=0.1)


def _adoption(rng, n):
    x = rng.normal(size=(n, 3))
    trend = np.sin(1.5 * x[:, 0]) + 0.5 * np.abs(x[:, 1])
    adopts = rng.random(n) < expit(0.8 * trend - 0.6)
    return x, trend, np.where(adopts, np.where(rng.random(n) < expit(trend), 3, 4), 0)


@cache
def _early_share():
    first = _adoption(np.random.default_rng(0), TRUTH_ROWS)[2]
    return float((first == 3).sum() / (first > 0).sum())


def staggered(n, seed):
    """n units over five periods. Trends are not linear in the covariates, and drive adoption."""
    rng = np.random.default_rng(seed)
    x, trend, first = _adoption(rng, n)
    time = np.arange(1, 6)
    since = time - first[:, None]
    effect = np.where((first[:, None] > 0) & (since >= 0), (since + 1) * (5 - first[:, None]), 0)
    y = rng.normal(size=(n, 1)) + 0.5 * np.outer(trend, time) + effect + rng.normal(size=(n, 5))
    frame = pd.DataFrame({"id": np.arange(n), **_named("x", x), "first": first})
    frame = frame.loc[frame.index.repeat(5)].assign(time=np.tile(time, n), y=y.ravel())
    roles = {"outcome": "y", "unit": "id", "time": "time", "first_treated": "first"}
    share = _early_share()
    truth = {"after -1": 0.0, "after 0": 1 + share, "after 1": 2 + 2 * share, "after 2": 6.0}
    truth["effect"] = 4 * share + 1.5 * (1 - share)
    return Case(
        "difference_in_differences", (frame,), roles | {"covariates": [*_named("x", x)]}, truth
    )
