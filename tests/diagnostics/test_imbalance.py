"""The balance check fires on wrong fits, is quiet on right ones, and agrees with plain sums."""

import re

import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

from benchmark_kernels import LAYOUTS, WRONG, effect, fires
from helpers import codes, parted, rbf, warns


@pytest.mark.parametrize("case", WRONG, ids=", ".join)
def test_it_fires_on_a_wrong_fit(case):
    assert fires(*case, seed=0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_is_quiet_on_a_right_one(layout):
    assert not any(fires(layout, "line", "Linear", seed) for seed in range(8))


def bent(rows=1500, columns=3):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    g = data.iloc[:, -1] * data.iloc[:, -2]
    d = 1 * (rng.logistic(size=rows) < g)
    return data.assign(d=d, y=g + d + rng.normal(size=rows)), list(data)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_the_move_is_that_of_making_up_each_cells_gap(held):
    data, names = bent()
    with warns("imbalance", "'x[12]' and 'x[12]' together"):
        result = rdr.fit(
            rdr.treatment_effect(held(data), outcome="y", treatment="d", covariates=names),
            rdr.Linear(),
        )
    X = np.column_stack([np.ones(len(data)), data[[*names, "d"]]])
    hat = X @ np.linalg.pinv(X)
    held_out, move = (data.y - hat @ data.y) / (1 - hat.diagonal()), 0
    cells = [pd.qcut(data[name], 4) for name in names[1:]]
    for sign, arm in ((-1, 0), (1, 1)):
        eta = np.linalg.pinv(X).T @ [*X.mean(axis=0)[:-1], arm]
        sums = (
            pd.DataFrame({"gap": 1 / len(X) - eta, "size": abs(eta), "term": abs(eta) * held_out})
            .groupby(cells, observed=True)
            .sum()
        )
        move += sign * (sums.gap * sums.term / sums["size"]).sum()
    [doubt] = result.doubts
    assert float(re.search(r"estimate by (\S+),", doubt.message)[1]) == pytest.approx(
        move, rel=0.02
    )
    assert (doubt.estimands, doubt.stage) == (("effect",), 0)


def test_the_screen_finds_one_pair_among_many_columns():
    data, names = bent(3000, 60)
    with warns("imbalance", "'x5[89]' and 'x5[89]'"):
        rdr.fit(
            rdr.treatment_effect(data, outcome="y", treatment="d", covariates=names), rdr.Linear()
        )


def test_a_pattern_that_the_treatment_does_not_follow_moves_nothing():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    assert not codes(rdr.fit(effect(x, x[:, 0] * x[:, 1], rng, pull=0), rdr.Linear()))


def test_a_rank_that_is_too_low_for_many_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30_000, 5))
    with warns("imbalance", "a higher rank"):
        rdr.fit(
            effect(x, np.sin(2 * x[:, 0]) * x[:, 1] + x[:, 2], rng),
            rdr.KernelRidge(rbf(2.0), 1e-6, solver=rdr.Nystrom(150)),
        )
