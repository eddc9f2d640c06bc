"""Benchmark data with known answers.

Each function takes a row count and a seed and returns a `Case`: the name of the
design function, its arguments, and the true value of some of its estimands.

    case = two_periods(500, seed=1)
    result = kernel_rdr.fit(case.build())
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import kernel_rdr as rdr

TRUTH_ROWS = 2_000_000


@dataclass(frozen=True)
class Case:
    design: str
    frames: tuple[pd.DataFrame, ...]
    roles: dict
    truth: dict[str, float]
    folds: int | None = None
    #: The estimate from the true surfaces, if they are known, and the unit of the errors.
    oracle: float | None = None
    unit: float = 1.0
    #: Each row's true conditional effect, if it is known.
    effects: np.ndarray | None = None

    def build(self, **changes):
        """The design, with any of its arguments changed."""
        return getattr(rdr, self.design)(*self.frames, **{**self.roles, **changes})


def _named(prefix, values):
    return {f"{prefix}{j}": column for j, column in enumerate(values.T, 1)}


def _coin(rng, logit, forced=None):
    drawn = (rng.random(len(logit)) < expit(logit)).astype(int)
    return drawn if forced is None else np.full(len(logit), forced)


def _single(x, d, y, truth):
    covariates = _named("x", x)
    roles = {"outcome": "y", "treatment": "d", "covariates": list(covariates)}
    frame = pd.DataFrame({**covariates, "d": d, "y": y})
    return Case("treatment_effect", (frame,), roles, {"effect": truth})


def kang_schafer(n, seed):
    """Kang and Schafer's (2007) distorted covariates, with an effect of 10 added."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 4))
    d = _coin(rng, z @ [-1, 0.5, -0.25, -0.1])
    y = 210 + z @ [27.4, 13.7, 13.7, 13.7] + rng.normal(size=n) + 10 * d
    a, b, c, e = z.T
    x = [np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + e + 20) ** 2]
    return _single(np.column_stack(x), d, y, 10.0)


def heterogeneous(n, seed):
    """Ten covariates, five of them irrelevant; the effect and the noise vary."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 10))
    d = _coin(rng, 0.8 * x[:, 0] + 0.5 * (x[:, 1] ** 2 - 1) - 0.4 * x[:, 2])
    base = np.sin(1.5 * x[:, 0]) + 0.7 * x[:, 1] ** 2 + 0.5 * x[:, 2] * x[:, 3]
    effect = 1 + 0.5 * x[:, 0] + 0.5 * x[:, 4] ** 2
    return _single(x, d, base + d * effect + rng.normal(size=n) * (0.7 + 0.5 * d), 1.5)


def weak_signal(n, seed):
    """Mostly noise, as earnings data are: tuning is tempted to shrink the effect away."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 8))
    d = _coin(rng, 0.6 * x[:, 0] + 0.6 * x[:, 1] - 0.5)
    y = 0.1 * x[:, 0] + 0.1 * x[:, 1] + 0.2 * d + rng.exponential(size=n)
    return _single(x, d, y, 0.2)


def skewed(n, seed):
    """Heavy-tailed like wealth: a likelihood mistakes the outliers for signal."""
    rng = np.random.default_rng(seed)
    z, flags = rng.normal(size=(n, 3)), rng.random((n, 3)) < 0.3
    d = _coin(rng, 0.6 * z[:, 0] + 0.4 * flags[:, 0] - 0.6)
    level = np.exp(0.55 * z[:, 0] + 0.45 * z[:, 1] + 0.8 * flags[:, 1])
    y = level * (1 + 0.4 * d) * rng.lognormal(-0.605, 1.1, size=n)
    mean_level = np.exp((0.55**2 + 0.45**2) / 2) * (0.7 + 0.3 * np.exp(0.8))
    x = np.column_stack([np.exp(0.6 * z[:, 0]), z[:, 1:], flags])
    return _single(x, d, y, float(0.4 * mean_level))


def _two_periods(rng, n, forced=None):
    x = rng.normal(size=(n, 3))
    d1 = _coin(rng, 0.6 * x[:, 0] + 0.4 * (x[:, 1] ** 2 - 1), forced)
    w = np.column_stack([0.6 * x[:, 0] + 0.8 * d1, np.sin(x[:, 1]) + 0.5 * d1 * x[:, 2]])
    w += 0.7 * rng.normal(size=(n, 2))
    d2 = _coin(rng, 0.7 * w[:, 0] + 0.4 * w[:, 1] ** 2 + 0.5 * d1 - 0.9, forced)
    y = np.cos(x[:, 0]) + 0.6 * x[:, 1] ** 2 + w[:, 0] + 0.6 * w[:, 1] ** 2
    y += 0.5 * d1 + d2 * (1 + 0.5 * np.tanh(w[:, 0])) + rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d1": d1, **_named("w", w), "d2": d2, "y": y})


def _five_periods(rng, n, forced=None):
    columns, state, d, dose = {}, rng.normal(size=n), 0, 0
    for t in range(1, 6):
        state = 0.6 * state + 0.4 * d + 0.7 * rng.normal(size=n)
        d = _coin(rng, 0.4 * state + 0.3 * state**2 + 1.5 * d - 1.1, forced)
        dose = dose + 0.3 * d + 0.25 * state**2
        columns |= {f"x{t}": state, f"d{t}": d}
    return pd.DataFrame({**columns, "y": dose + state + rng.normal(size=n)})


def _mediation(rng, n, forced=(None, None)):
    x = rng.normal(size=(n, 4))
    d = _coin(rng, 0.6 * x[:, 0] + 0.4 * (x[:, 1] ** 2 - 1), forced[1])
    m = 0.7 * d + 0.5 * x[:, 0] + 0.4 * np.abs(x[:, 1]) + 0.8 * rng.normal(size=n)
    if forced[0] is not None:
        d = np.full(n, forced[0])
    y = d + np.sin(m) + 0.4 * d * m + 0.25 * m**2 + 0.6 * x[:, 1] ** 2
    y += 0.5 * x[:, 0] * x[:, 2] + rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d": d, "m": m, "y": y})


def _surrogates(rng, n, forced=None, offset=0.0):
    x = rng.normal(size=(n, 3))
    d = _coin(rng, offset + 0.4 * x[:, 0], forced)
    s = np.column_stack([0.8 * d + 0.5 * x[:, 0], d * (0.5 + 0.3 * x[:, 1])])
    s += rng.normal(size=(n, 2))
    y = np.tanh(s[:, 0]) + 0.4 * s[:, 1] ** 2 + 0.5 * x[:, 2] ** 2 + rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d": d, **_named("s", s), "y": y})


@cache
def _mean(world, forced, batches=1):
    rng = np.random.default_rng(0)
    return float(np.mean([world(rng, TRUTH_ROWS, forced)["y"].mean() for _ in range(batches)]))


def _always_or_never(world, n, seed, covariates, batches=1):
    periods = len(covariates)
    roles = {
        "outcome": "y",
        "treatments": [f"d{t + 1}" for t in range(periods)],
        "covariates": covariates,
        "regimes": {"never": (0,) * periods, "always": (1,) * periods},
    }
    always, never = _mean(world, 1, batches), _mean(world, 0, batches)
    truth = {"always": always, "always - never": always - never}
    return Case("time_varying", (world(np.random.default_rng(seed), n),), roles, truth)


def two_periods(n, seed, batches=1):
    """The first treatment moves the covariates that confound the second.

    The truth is simulated from so many `batches` of `TRUTH_ROWS`.
    """
    return _always_or_never(_two_periods, n, seed, [["x1", "x2", "x3"], ["w1", "w2"]], batches)


def five_periods(n, seed):
    """Sticky treatment over five periods; few rows follow either regime throughout."""
    return _always_or_never(_five_periods, n, seed, [[f"x{t}"] for t in range(1, 6)])


def mediation(n, seed):
    """A nonlinear mediator that interacts with the treatment."""
    roles = {
        "outcome": "y",
        "treatment": "d",
        "mediators": ["m"],
        "covariates": ["x1", "x2", "x3", "x4"],
    }
    y11, y10, y00 = (_mean(_mediation, world) for world in [(1, 1), (1, 0), (0, 0)])
    truth = {"indirect_treated": y11 - y10, "direct_control": y10 - y00}
    return Case("mediation", (_mediation(np.random.default_rng(seed), n),), roles, truth)


def surrogates(n, seed):
    """An experiment without the outcome, and a larger sample without the treatment."""
    rng = np.random.default_rng(seed)
    experiment = _surrogates(rng, n).drop(columns="y")
    observational = _surrogates(rng, n + n // 2, offset=-1.0).drop(columns="d")
    roles = {
        "outcome": "y",
        "treatment": "d",
        "surrogates": ["s1", "s2"],
        "covariates": ["x1", "x2", "x3"],
    }
    truth = {"effect": _mean(_surrogates, 1) - _mean(_surrogates, 0)}
    return Case("surrogate", (experiment, observational), roles, truth)


def dropout(n, seed):
    """`two_periods`, where a quarter leave: most often the treated, and those who would do well."""
    case, rng = two_periods(n, seed), np.random.default_rng([seed, 1])
    [data] = case.frames
    c1 = _coin(rng, 2.8 - 0.5 * data.x2**2 - 0.5 * data.d1)
    c2 = c1 * _coin(rng, 2.5 - 0.7 * data.w1 - 0.3 * data.d2)
    data = data.assign(c1=c1, c2=c2)
    data.loc[c1 == 0, ["w1", "w2", "d2"]], data.loc[c2 == 0, "y"] = np.nan, np.nan
    return replace(case, frames=(data,), roles=case.roles | {"observed": ["c1", "c2"]})


def _doses(rng, n, shift=0.0):
    x = rng.normal(size=(n, 2))
    d1 = 0.5 * x[:, 0] + 0.3 * x[:, 1] ** 2 + rng.normal(size=n) + shift
    w = 0.5 * d1 + 0.5 * x[:, 0] + 0.7 * rng.normal(size=n)
    d2 = 0.5 * w + 0.3 * d1 + rng.normal(size=n) + shift
    y = np.sin(d1) + 0.5 * w + 0.15 * d2**2 + 0.5 * x[:, 1] ** 2 + rng.normal(size=n)
    return pd.DataFrame({**_named("x", x), "d1": d1, "w": w, "d2": d2, "y": y})


def shift(n, seed):
    """Two continuous doses, each raised by a half from the value that it would naturally take."""
    roles = {
        "outcome": "y",
        "treatments": ["d1", "d2"],
        "covariates": [["x1", "x2"], ["w"]],
        "regimes": {"natural": lambda seen, d: seen[d], "raised": lambda seen, d: seen[d] + 0.5},
    }
    raised, natural = _mean(_doses, 0.5), _mean(_doses, 0.0)
    truth = {"raised": raised, "raised - natural": raised - natural}
    return Case("time_varying", (_doses(np.random.default_rng(seed), n),), roles, truth)


def clusters(n, seed):
    """Schools of about eight pupils share a covariate, a treatment and a shock."""
    rng, schools = np.random.default_rng(seed), n // 8
    school, (wealth, shock) = rng.integers(schools, size=n), rng.normal(size=(2, schools))
    x = np.column_stack([wealth[school], rng.normal(size=(n, 2))])
    d = _coin(rng, 0.6 * wealth)[school]
    y = np.sin(x[:, 0]) + 0.5 * x[:, 1] ** 2 + d * (1 + 0.3 * x[:, 2]) + 0.7 * shock[school]
    case = _single(x, d, y + rng.normal(size=n), 1.0)
    data = case.frames[0].assign(school=school)
    return replace(case, frames=(data,), roles=case.roles | {"cluster": "school"})


def survey(n, seed):
    """`heterogeneous`, sampled four times as often where the outcome is high."""
    case, rng = heterogeneous(5 * n, seed), np.random.default_rng([seed, 1])
    [people] = case.frames
    chance = np.where(people.y > 1.5, 1, 0.25)
    data = people.assign(weight=1 / chance)[rng.random(5 * n) < chance][:n]
    return replace(case, frames=(data,), roles=case.roles | {"sample_weight": "weight"})


def heterogeneous_folds(n, seed):
    """`heterogeneous`, cross-fitted."""
    return replace(heterogeneous(n, seed), folds=5)


def two_periods_folds(n, seed):
    """`two_periods`, cross-fitted."""
    return replace(two_periods(n, seed), folds=5)


def kang_schafer_folds(n, seed):
    """`kang_schafer`, cross-fitted. Its outlying rows are hard to predict from the others."""
    return replace(kang_schafer(n, seed), folds=5)


CASES = (
    *(kang_schafer, heterogeneous, weak_signal, skewed),
    *(two_periods, five_periods, mediation, surrogates),
)
COMPLICATIONS = (
    *(dropout, shift, clusters, survey),
    *(heterogeneous_folds, two_periods_folds, kang_schafer_folds),
)
