"""Studies drawn at random. Each seed has new surfaces, so a fit cannot be tuned to one shape.

A family gives a random function of the covariates. The treatment follows the outcome's surface in
part and a second surface in part, with propensities between 0.05 and 0.95.

    case = draw("forest", seed=1)  # or "index:20000", "dense:2000:20:binary", "periods-net"
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from public_benchmarks import public_file
from simulations import Case, _named, _single

BIG = 200_000
_SHAPES = [
    lambda z: z,
    lambda z: np.exp(0.7 * z),
    lambda z: expit(1.7 * z),
    lambda z: 1.0 * (z > 0.5),
    lambda z: np.floor(np.exp(0.6 * z + 0.5)),
    lambda z: np.round(2 * z),
]
_BENDS = [np.abs, np.square, lambda u: np.sin(2 * u), lambda u: np.tanh(3 * u)]
_LINKS = {
    "normal": lambda u: u,
    "binary": lambda u: expit(1.5 * u - 2),
    "count": lambda u: np.exp(0.6 * u.clip(max=4)),
}


def covariates(rng, p):
    """A sampler of correlated columns: normal, skewed, uniform, binary, count and rounded."""
    loadings, kinds = rng.normal(size=(3, p)) * 0.45, rng.integers(6, size=p)

    def sample(rng, n):
        z = rng.normal(size=(n, 3)) @ loadings + rng.normal(size=(n, p))
        z /= np.sqrt(1 + (loadings**2).sum(0))
        x = np.column_stack([_SHAPES[k](column) for k, column in zip(kinds, z.T, strict=True)])
        # The surfaces may read only what the analyst sees, so a coarse column is not traced back.
        coarse = (x - 0.31) / 0.46, (np.log1p(np.abs(x)) - 0.8) / 0.5, x / 2
        return x, np.choose(kinds, [z, z, z, *coarse])

    return sample


def net(rng, p):
    """One layer of twelve rectified units on six columns."""
    used, w = rng.choice(p, 6, False), rng.normal(size=(6, 12))
    b, v = rng.normal(size=12), rng.normal(size=12)
    return lambda z: np.maximum(z[:, used] @ w + b, 0) @ v


def forest(rng, p):
    """Twenty rules of depth one to three, of falling size."""
    rules = [
        (
            rng.choice(p, m, False),
            rng.normal(size=m) * 0.6,
            rng.choice([-1, 1], m),
            rng.normal() / k**0.5,
        )
        for k, m in enumerate(rng.integers(1, 4, 20), 1)
    ]
    return lambda z: sum(size * ((z[:, j] - t) * side > 0).all(1) for j, t, side, size in rules)


def additive(rng, p):
    """A wave in each of ten columns."""
    terms = [
        (j, rng.uniform(0.5, 3), rng.uniform(0, 6.3), rng.normal())
        for j in rng.choice(p, 10, False)
    ]
    return lambda z: sum(size * np.sin(speed * z[:, j] + phase) for j, speed, phase, size in terms)


def products(rng, p):
    """Ten products of up to three columns."""
    terms = [(rng.choice(p, m, False), rng.normal()) for m in (1, 1, 1, 2, 2, 2, 2, 2, 2, 3)]
    return lambda z: sum(size * z[:, j].clip(-2, 2).prod(1) for j, size in terms)


def index(rng, p):
    """A bent function of a sum of all the columns."""
    w, shift = rng.normal(size=p) / p**0.5, rng.normal() * 0.5
    bend = _BENDS[rng.integers(4)]
    return lambda z: bend(z @ w + shift)


def dense(rng, p):
    """Linear in all the columns."""
    w = rng.normal(size=p) / np.arange(1, p + 1) ** 0.5
    return lambda z: z @ w


def scores(rng, p):
    """Three bent sums of four columns each."""
    sums = [(rng.choice(p, 4, False), rng.normal(size=4) / 2, rng.integers(4)) for _ in range(3)]
    return lambda z: sum(_BENDS[k](z[:, j] @ w) / (1 + (k == 1)) for j, w, k in sums)


def worst_of(rng, p):
    """The greatest of a few columns, three times, as when the weakest link decides."""
    sets = [(rng.choice(p, m, False), rng.choice([-1, 1], m), rng.normal()) for m in (2, 3, 4)]
    return lambda z: sum(size * (z[:, j] * sides).max(1) for j, sides, size in sets)


def hinges(rng, p):
    """Eight slopes that start at a threshold, each for one side of another column."""
    terms = [(*rng.choice(p, 2, False), *rng.normal(size=2) / 2, rng.normal()) for _ in range(8)]
    return lambda z: sum(c * (z[:, i] - a).clip(0) * (z[:, j] > b) for i, j, a, b, c in terms)


def regions(rng, p):
    """A level for the nearest of twelve centres in three columns, so its edges are oblique."""
    used, centres, levels = rng.choice(p, 3, False), rng.normal(size=(3, 12)), rng.normal(size=12)
    return lambda z: levels[(z[:, used] @ centres - (centres**2).sum(0) / 2).argmax(1)]


def waves(rng, p):
    """Thirty plane waves in eight columns, which 2,000 rows are too few to learn."""
    used, w, phases = rng.choice(p, 8, False), rng.normal(size=(8, 30)) / 2, rng.uniform(0, 6.3, 30)
    return lambda z: np.cos(z[:, used] @ w + phases).sum(1)


def thicket(rng, p):
    """Sixty rules of two cuts and of like size, most of them too small to be found one by one."""
    rules = [(rng.choice(10, 2, False), rng.normal(size=2) * 0.6, rng.normal()) for _ in range(60)]
    used = rng.choice(p, 10, False)
    return lambda z: sum(size * (z[:, used[j]] > t).all(1) for j, t, size in rules)


def stairs(rng, p):
    """A level for each of twelve bands of each of six columns, as in a table of tariffs."""
    bands = [
        (j, np.sort(rng.normal(size=11)), rng.normal(size=12)) for j in rng.choice(p, 6, False)
    ]
    return lambda z: sum(levels[edges.searchsorted(z[:, j])] for j, edges, levels in bands)


def tree(rng, p, depth=5):
    """A level for each of the 32 leaves of a tree."""
    if not depth:
        level = rng.normal()
        return lambda z: np.full(len(z), level)
    j, t = rng.integers(p), rng.normal() * 0.4
    high, low = tree(rng, p, depth - 1), tree(rng, p, depth - 1)
    return lambda z: np.where(z[:, j] > t, high(z), low(z))


def checklist(rng, p):
    """Whether at least four of seven criteria are met."""
    used, thresholds = rng.choice(p, 7, False), rng.normal(size=7) * 0.4
    return lambda z: 1.0 * ((z[:, used] > thresholds).sum(1) >= 4)


def ripple(rng, p):
    """One quick wave along a sum of three columns, which leaves no trace in any slower fit."""
    used, w = rng.choice(p, 3, False), rng.normal(size=3)
    return lambda z: np.sin(4 * z[:, used] @ w / np.linalg.norm(w))


SURFACES = {
    family.__name__: family
    for family in (
        *(net, additive, products, dense, index, forest),
        *(scores, worst_of, hinges, regions, waves, thicket, stairs, tree, checklist, ripple),
    )
}


def _standard(f, z):
    values = f(z)
    mean, spread = values.mean(), values.std()
    return lambda u: (f(u) - mean) / spread


def _chance(logit):
    return 0.05 + 0.9 * expit(logit)


def _with_oracle(x, d, y, truth, means, chance):
    """The oracle is the doubly robust estimate from the true surfaces. It shares a fit's noise."""
    (low, high), residual = means, y - np.where(d, *means[::-1])
    oracle = np.mean(high - low + residual * np.where(d, 1 / chance, -1 / (1 - chance)))
    return replace(_single(x, d, y, float(truth)), oracle=float(oracle), effects=high - low)


def study(family, n, seed, p=20, outcome="normal"):
    rng = np.random.default_rng([seed, *family.encode()])
    sample = covariates(rng, p)
    big = sample(rng, BIG if p < 50 else BIG // 5)[1]
    base, other, modifier = (_standard(SURFACES[family](rng, p), big) for _ in range(3))

    def means(z):
        level = 1.2 * base(z)
        return _LINKS[outcome](np.stack([level, level + 0.5 + 0.3 * modifier(z)]))

    x, z = sample(rng, n)
    chance, own = _chance(0.9 * base(z) + 0.6 * other(z) - 0.3), means(z)
    d = (rng.random(n) < chance).astype(int)
    noise = {"normal": rng.normal, "binary": lambda m: rng.binomial(1, m), "count": rng.poisson}
    y = noise[outcome](own[d, np.arange(n)])
    return _with_oracle(x, d, y, np.diff(means(big), axis=0).mean(), own, chance)


def periods(family, n, seed, depth=3, p=10):
    """A random surface of the state sets each treatment, the next state and the outcome."""
    rng = np.random.default_rng([seed, 3, *family.encode()])
    z = rng.normal(size=(20_000, p))
    sick, other = (_standard(SURFACES[family](rng, p), z) for _ in range(2))
    push, steps = rng.normal(size=p) * 0.3, range(1, depth + 1)

    def run(rng, n, forced=None):
        state, d, y, columns = rng.normal(size=(n, p)), np.zeros(n), 0, {}
        for t in steps:
            if t > 1:
                state = 0.8 * state + 0.6 * rng.normal(size=(n, p)) + (d[:, None] - 0.5) * push
            level = sick(state)
            if forced is None:
                logit = 0.7 * level + 0.3 * other(state) + (t > 1) * (2 * d - 1)
                d = (rng.random(n) < _chance(logit)).astype(int)
            else:
                d = np.full(n, forced)
            columns |= {**_named(f"s{t}_", state), f"d{t}": d}
            y = 0.5 * y + level + 0.4 * d
        return pd.DataFrame({**columns, "y": y + rng.normal(size=n)})

    always, never = (run(np.random.default_rng(0), BIG, d).y.mean() for d in (1, 0))
    roles = {"outcome": "y", "treatments": [f"d{t}" for t in steps]}
    roles["covariates"] = [[f"s{t}_{j}" for j in range(1, p + 1)] for t in steps]
    return Case("time_varying", (run(rng, n),), roles, {"always - never": always - never})


REAL = {
    "pension": (
        "pension_401k.csv",
        "net_tfa",
        "e401",
        "age inc educ fsize marr twoearn db pira hown",
    ),
    "nhefs": (
        "nhefs.csv",
        "wt82_71",
        "qsmk",
        "sex race age education smokeintensity smokeyrs exercise active wt71",
    ),
}


@cache
def _learned(name):
    from lightgbm import LGBMClassifier, LGBMRegressor

    file, outcome, treatment, columns = REAL[name]
    frame = public_file(file).dropna(subset=[outcome, treatment, *columns.split()])
    x, d, y = (frame[own].to_numpy(float) for own in (columns.split(), treatment, outcome))
    trees = {
        "n_estimators": 150,
        "learning_rate": 0.05,
        "num_leaves": 8,
        "verbose": -1,
        "n_jobs": 1,
    }
    f = LGBMRegressor(**trees).fit(np.c_[x, d], y)
    means = np.stack([f.predict(np.c_[x, 0 * d + arm]) for arm in (0, 1)])
    chance = LGBMClassifier(**trees).fit(x, d).predict_proba(x)[:, 1]
    return x, chance, means, y - f.predict(np.c_[x, d])


def real_rows(name, n, seed):
    """Real rows and residuals, with the surfaces that boosted trees learn from the real study."""
    (x, chance, means, residuals), rng = _learned(name), np.random.default_rng(seed)
    rows = rng.integers(len(x), size=n)
    d = (rng.random(n) < chance[rows]).astype(int)
    y = means[d, rows] + residuals[rows] * rng.choice([-1, 1], n)
    return _with_oracle(x[rows], d, y, (means[1] - means[0]).mean(), means[:, rows], chance[rows])


def targeted(kind, family, n, seed, p=20):
    """A study with an effect of 0.5, in which the treatment helps or misleads.

    In a `faint` one, the treatment follows the surface closely, and the outcome has it under noise
    of three times its size. In an `instrument` one, it mostly follows a surface that the outcome
    lacks.
    """
    rng = np.random.default_rng([seed, 23, *family.encode()])
    rows = covariates(rng, p)
    big = rows(rng, 100_000)[1]
    base, other = (_standard(SURFACES[family](rng, p), big) for _ in range(2))
    x, z = rows(rng, n)
    odds, noise = (2.5 * base(z), 3) if kind == "faint" else (0.5 * base(z) + 2 * other(z), 1)
    d = (rng.random(n) < _chance(odds)).astype(int)
    return _single(x, d, base(z) + 0.5 * d + noise * rng.normal(size=n), 0.5)


FAINT_DESIGNS = ("arms", "dose", "earlier", "later", "mediator", "dropout", "surrogate", "panel")


def faint_design(layout, n, seed, p=20):
    """The confounder of `faint-forest` in another design. Every truth is 0.5."""
    rng = np.random.default_rng([seed, 29])
    rows = covariates(rng, p)
    base = _standard(forest(rng, p), rows(rng, 100_000)[1])
    x, z = rows(rng, n * (2 if layout == "surrogate" else 1))
    g, data = base(z), pd.DataFrame(_named("x", x))
    names, y = list(data), g + 3 * rng.normal(size=len(g))
    d, coin = 1 * (rng.random(len(g)) < _chance(2.5 * g)), rng.integers(2, size=len(g))
    roles = {"outcome": "y", "treatment": "d", "covariates": names}

    def case(design, estimand, *frames, **changes):
        own = {role: value for role, value in (roles | changes).items() if value is not None}
        return Case(design, frames, own, {estimand: 0.5})

    if layout == "arms":
        d = np.where(rng.random(n) < 0.3, 1, 2 * d)
        return case("treatment_effect", "2 - 0", data.assign(d=d, y=y + d / 4))
    if layout == "dose":
        d = g + rng.normal(size=n)
        regimes = {
            "as is": lambda seen, name: seen[name],
            "up": lambda seen, name: seen[name] + 0.5,
        }
        return case(
            "time_varying",
            "up - as is",
            data.assign(d=d, y=y + d),
            treatment=None,
            treatments=["d"],
            regimes=regimes,
        )
    if layout in ("earlier", "later"):
        order = 1 if layout == "earlier" else -1
        periods = {"treatments": ["d", "c"][::order], "covariates": [names, []][::order]}
        return case(
            "time_varying",
            "always - never",
            data.assign(d=d, c=coin, y=y + d / 2),
            treatment=None,
            **periods,
        )
    if layout == "mediator":
        m = d / 2 + rng.normal(size=n)
        return case(
            "mediation", "direct_control", data.assign(d=d, m=m, y=y + d / 2 + m), mediators=["m"]
        )
    if layout == "dropout":
        seen = np.where(coin, d, rng.random(n) < 0.8)
        return case(
            "treatment_effect",
            "effect",
            data.assign(d=coin, seen=seen, y=y + coin / 2),
            observed="seen",
        )
    if layout == "surrogate":  # The confounder decides who is in the sample with outcomes.
        s = coin + rng.normal(size=2 * n)
        data, trial = data.assign(d=coin, s=s, y=y + s / 2), np.arange(2 * n) < n
        frames = data[trial].drop(columns="y"), data[~trial & (d == 1)].drop(columns="d")
        return case("surrogate", "treated", *frames, surrogates=["s"])
    long = data.assign(id=range(n), first=2 * d).merge(pd.DataFrame({"t": [1, 2]}), how="cross")
    long["y"] = rng.normal(size=n)[long.id] + (long.t == 2) * (y + d / 2)[long.id]
    return case(
        "difference_in_differences",
        "effect",
        long,
        treatment=None,
        unit="id",
        time="t",
        first_treated="first",
    )


def draw(name, seed):
    """`family[:rows[:columns[:outcome]]]`, `periods-family[:rows[:depth]]`, or a real study.

    A family may also be `faint-family` or `instrument-family`.
    """
    name, rows, more, outcome = (*name.split(":"), "", "", "")[:4]
    n = int(rows or 2000)
    if name in REAL:
        return real_rows(name, n, seed)
    if name.startswith("periods-"):
        return periods(name.removeprefix("periods-"), n, seed, int(more or 3))
    if name.removeprefix("faint-") in FAINT_DESIGNS:
        return faint_design(name.removeprefix("faint-"), n, seed)
    if name.startswith(("faint-", "instrument-")):
        return targeted(*name.split("-"), n, seed, int(more or 20))
    return study(name, n, seed, int(more or 20), outcome or "normal")
