"""Studies whose effect varies, with known projections, top shares and quantiles.

x3 drives the treatment and the outcome's spread, but not its mean, so only the quantiles need it.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtr

from simulations import TRUTH_ROWS, Case, _coin, _named, _single

LEVELS = [0.1, 0.5, 0.9]


def _one_period(rng, n, forced=None):
    x = rng.normal(size=(n, 3))
    d = _coin(rng, 0.6 * x[:, 0] + 0.5 * x[:, 2], forced)
    effect, noise = 1 + x[:, 0] + 0.5 * x[:, 1] ** 2, np.exp(0.3 * x[:, 2]) * rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d": d, "y": np.sin(x[:, 0]) + d * effect + noise})


def _two_periods(rng, n, forced=None):
    x = rng.normal(size=(n, 3))
    d1 = _coin(rng, 0.5 * x[:, 0] + 0.4 * x[:, 2], forced)
    m = 0.5 * x[:, 0] + d1 + rng.normal(size=n)
    d2 = _coin(rng, 0.4 * m + 2 * d1 - 1.2, forced)
    y = np.sin(x[:, 0]) + m + d2 * (1 + 0.5 * x[:, 0]) + np.exp(0.3 * x[:, 2]) * rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d1": d1, "m": m, "d2": d2, "y": y})


_BASELINE = ["x1", "x2", "x3"]
STUDIES = {
    1: (_one_period, "treatment_effect", "effect", {"treatment": "d", "covariates": _BASELINE}),
    2: (
        _two_periods,
        "time_varying",
        "always - never",
        {"treatments": ["d1", "d2"], "covariates": [_BASELINE, ["m"]]},
    ),
}


@cache
def _truths(periods):
    """From both potential outcomes of many rows."""
    draw, _, name, _ = STUDIES[periods]
    low, high = (draw(np.random.default_rng(0), TRUTH_ROWS, arm) for arm in (0, 1))
    gain, rank = high.y - low.y, ndtr(-low.x1)
    fit = np.linalg.lstsq(low.assign(one=1)[["one", "x1", "x2"]], gain, rcond=None)[0]
    return {
        "modifiers": {
            f"{name} {text}": b
            for text, b in zip(["intercept", "per x1", "per x2"], fit, strict=True)
        },
        "quantiles": {
            f"{name} at quantile {p}": high.y.quantile(p) - low.y.quantile(p) for p in LEVELS
        },
        "top_shares": {
            **{f"effect in top {share:.0%}": gain[rank < share].mean() for share in (0.1, 0.5)},
            "autoc": np.mean(gain * (-np.log(rank) - 1)),
        },
    }


def study(question, periods, n, seed):
    """The `question` is "modifiers", "quantiles" or "top_shares", which are those by x1."""
    draw, design, _, roles = STUDIES[periods]
    asked = {"modifiers": {"modifiers": ["x1", "x2"]}, "quantiles": {"quantiles": LEVELS}}
    roles = roles | {"outcome": "y"} | asked.get(question, {})
    return Case(design, (draw(np.random.default_rng(seed), n),), roles, _truths(periods)[question])


def sloped(slope, n, seed):
    """The effect is `1 + slope * x1`, and the treatment is confounded."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 5))
    d = _coin(rng, 0.6 * x[:, 0] - 0.4 * x[:, 1])
    y = np.sin(x[:, 0]) + x[:, 1] + 0.5 * x[:, 2] ** 2 + d * (1 + slope * x[:, 0])
    return _single(x, d, y + rng.normal(size=n), 1.0)
