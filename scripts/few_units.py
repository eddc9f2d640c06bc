"""Coverage of intervals, and size and power of tests, when few units carry an estimate.

Each layout takes a generator and a function that draws noise, and returns a design. Every true
effect is 2.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import kernel_rdr as rdr

from measure import markdown

EFFECT, UNITS = 2.0, 40
NOISES = {"normal": lambda rng, n: rng.normal(size=n), "t(3)": lambda rng, n: rng.standard_t(3, n)}


def long_panel(rng, noise, first, periods=10, trend=0.0):
    """`first` has each unit's time of adoption, or 0. The adopters drift by `trend` a period."""
    units = pd.DataFrame(
        {"id": range(len(first)), "first": first, "x": rng.normal(size=len(first))}
    )
    data = units.merge(pd.DataFrame({"time": range(1, periods + 1)}), how="cross")
    adopts = data["first"] > 0
    y = rng.normal(size=len(first))[data.id] + 0.3 * data.time + trend * data.time * adopts
    return data.assign(y=y + EFFECT * (adopts & (data.time >= data["first"])) + noise(rng, len(y)))


def did(data, **roles):
    names = {"outcome": "y", "unit": "id", "time": "time", "first_treated": "first"}
    return rdr.difference_in_differences(data, **names | roles)


def panel(treated, rng, noise):
    return did(long_panel(rng, noise, 6 * (np.arange(UNITS) < treated)))


def staggered_panel(treated, rng, noise):
    first = np.where(np.arange(UNITS) < treated, 4 + np.arange(UNITS) % 5, 0)
    return did(long_panel(rng, noise, first), covariates=["x"])


def states(rng, count):
    """Each row's state, for states of 3 to 30 rows."""
    return np.repeat(np.arange(count), rng.integers(3, 31, count))


def clustered_panel(treated, rng, noise):
    state = states(rng, UNITS)
    data = long_panel(rng, noise, 4 * (state < treated), periods=6)
    data["state"] = state[data.id]
    data["y"] += 0.5 * noise(rng, (UNITS, 7))[data.state, data.time]
    return did(data, cluster="state")


def cross_sections(treated, rng, noise):
    """New rows at each time, and a level for each state."""
    state = states(rng, UNITS)
    data = long_panel(rng, noise, 4 * (state < treated), periods=6)
    data["state"] = state[data.id]
    shocks = 0.5 * noise(rng, (UNITS, 7)) + noise(rng, (UNITS, 1))
    data["y"] += shocks[data.state, data.time] + noise(rng, len(data))
    return did(data, unit=None, cluster="state")


def grouped_panel(treated, rng, noise):
    first = 4 * np.r_[np.arange(UNITS) < treated, np.arange(UNITS) < 20]
    return did(long_panel(rng, noise, first, 6).assign(g=lambda d: d.id // UNITS), by="g")


def rows(rng, noise, d, shocks=0.0, **columns):
    x = rng.normal(size=len(d))
    y = EFFECT * d + x + shocks + noise(rng, len(d))
    return pd.DataFrame({"x": x, "d": 1 * d, "y": y, **columns})


def effect(data, **roles):
    return rdr.treatment_effect(data, outcome="y", treatment="d", covariates=["x"], **roles)


def plain(treated, rng, noise):
    return effect(rows(rng, noise, np.arange(UNITS) < treated))


def clustered(treated, rng, noise):
    state = states(rng, UNITS)
    data = rows(rng, noise, state < treated, 0.5 * noise(rng, UNITS)[state], state=state)
    return effect(data, cluster="state")


def grouped(treated, rng, noise):
    d = np.r_[np.arange(UNITS) < treated, np.arange(UNITS) < 20]
    return effect(rows(rng, noise, d, g=np.arange(2 * UNITS) // UNITS), by="g")


def pre_trend(cohorts, never, rng, noise, periods=10, trend=0.0, clusters=None):
    """`cohorts` has the size of each, and they adopt one after another up to the last period."""
    starts = np.repeat(periods - np.arange(len(cohorts)), cohorts)
    data = long_panel(rng, noise, np.r_[starts, np.zeros(never)], periods, trend)
    if clusters is None:
        return did(data)
    return did(data.assign(state=data.id * clusters // (len(starts) + never)), cluster="state")


def equal_groups(rng, noise):
    return effect(rows(rng, noise, rng.random(600) < 0.5, g=np.arange(600) // 30), by="g")


SATURATED = rdr.Linear("x + d * C(g)")
#: Each layout's estimand, and the linear model that suits it.
INTERVALS = {
    panel: ("effect", rdr.Linear()),
    staggered_panel: ("effect", rdr.Linear()),
    clustered_panel: ("effect", rdr.Linear()),
    cross_sections: ("effect", rdr.Linear()),
    grouped_panel: ("effect | g=0", rdr.Linear()),
    plain: ("effect", rdr.Linear()),
    clustered: ("effect", rdr.Linear()),
    grouped: ("effect | g=0", SATURATED),
}
TESTS = {
    "8 cohorts of 12, 100 never treated": partial(pre_trend, [12] * 8, 100),
    "3 cohorts of 20, 100 never treated": partial(pre_trend, [20] * 3, 100),
    "4 cohorts of 10, 30 never treated": partial(pre_trend, [10] * 4, 30),
    "Cohorts of 1, 2, 4, 13 and 1, 29 never treated": partial(pre_trend, [1, 2, 4, 13, 1], 29),
    "3 cohorts of 200, 500 never treated": partial(pre_trend, [200] * 3, 500),
    "38 leads, 32 clusters": partial(pre_trend, [80], 80, periods=40, clusters=32),
}


def fits(layout, name, model, noise, seeds):
    """Every fit of a simulation study, whose draws have these seeds."""

    def draw(_, rng):
        seed = seeds[rng.bit_generator.seed_seq.spawn_key[-1]]
        return layout(np.random.default_rng(seed), noise), {name: EFFECT}

    return rdr.simulation_study(draw, {"model": model}, 1, len(seeds), progress=False).fits


def coverage(layout, treated, model, noise, seeds):
    """The share of intervals that cover, and their mean length in normal intervals."""
    found = fits(partial(layout, treated), INTERVALS[layout][0], model, noise, seeds)
    lengths = (found.upper - found.lower) / found.std_error / 3.92
    return found.truth.between(found.lower, found.upper).mean(), lengths.mean(skipna=False)


def rejections(layout, model, noise, seeds):
    def tested(design):
        with warnings.catch_warnings(action="ignore", category=rdr.EstimationWarning):
            result = rdr.fit(design, model, progress=False)
        return result.summary().assign(rejects=result.tests().p_value.iloc[0] <= 0.05)

    return fits(layout, "effect", tested, noise, seeds).rejects.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["intervals", "tests"])
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--default", action="store_true", help="the default model, not Linear")
    parser.add_argument("--noise", choices=list(NOISES), default="normal", help="for intervals")
    args = parser.parse_args()
    seeds, counts = range(args.first_seed, args.first_seed + args.draws), (1, 2, 3, 5, 10)

    def show(*cells):
        print("| " + " | ".join(cells) + " |", flush=True)

    if args.table == "intervals":
        print(markdown(["Layout", *map(str, counts), "Length at 10"], []))
        for layout, (_, model) in INTERVALS.items():
            model, noise = None if args.default else model, NOISES[args.noise]
            found = [coverage(layout, treated, model, noise, seeds) for treated in counts]
            show(f"`{layout.__name__}`", *(f"{c:.2f}" for c, _ in found), f"{found[-1][1]:.2f}")
        return
    print(markdown(["Layout", *(f"True null, {n}" for n in NOISES), "Trend of 0.2"], []))
    for name, layout in [*TESTS.items(), ("20 groups of 30 rows", equal_groups)]:
        model = None if args.default else rdr.Linear() if name in TESTS else SATURATED
        found = [rejections(layout, model, noise, seeds) for noise in NOISES.values()]
        if name in TESTS:
            found.append(rejections(partial(layout, trend=0.2), model, NOISES["normal"], seeds))
        show(name, *(f"{share:.3f}" for share in found))


if __name__ == "__main__":
    main()
