"""Penalties against scikit-learn, and balancing programmes against CVXPY."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model

import kernel_rdr as rdr

from helpers import effect, frame, numbers, two_periods

RAW = {"standardize": False}
TIGHT = {"solver": "SCS", "eps": 1e-11, "max_iters": 10**6}  # Another solver than ours.


def wide(rows, columns, seed=0):
    """A design, its dictionary without the intercept, the outcome, and the target for `treated`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) * rng.uniform(0.3, 3, columns) + rng.normal(size=(rows, 1))
    d = (x[:, 0] + 3 * rng.normal(size=rows) > 0).astype(int)
    data = pd.DataFrame(x).add_prefix("x").assign(d1=d)
    y = x[:, 0] - x[:, 1] / 2 + 2 * d + rng.normal(size=rows)
    design = effect(data.assign(y=y), covariates=list(data)[:-1])
    return design, data.to_numpy(), y, np.r_[x.mean(axis=0), 1]


def solved(objective, *constraints):
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(**TIGHT)


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def own_lasso(strength, **settings):
    return rdr.ConvexPenalty(strength, lambda b: np.abs(b).sum(), shrink, **settings)


@pytest.mark.parametrize("shape", [(120, 8), (40, 70)])
@pytest.mark.parametrize("ratio", [1.0, 0.4])
@pytest.mark.parametrize("strength", [0.03, 0.5])
def test_outcomes_match_scikit_learn(shape, ratio, strength):
    design, x, y, _ = wide(*shape)
    penalty = rdr.Lasso(strength) if ratio == 1 else rdr.ElasticNet(strength, ratio)
    result = rdr.fit(design, rdr.Linear(penalty=penalty, riesz_penalty=1, **RAW))
    alpha = strength * (1 - ratio / 2)
    peer = linear_model.ElasticNet(alpha, l1_ratio=strength * ratio / 2 / alpha, tol=1e-14)
    peer.set_params(max_iter=10**6).fit(x, y)
    found = result._record.fits[0].regression.coefficients[:, 0]
    np.testing.assert_allclose(found, np.r_[peer.intercept_, peer.coef_], atol=1e-7)
    assert result["effect"].plug_in == pytest.approx(peer.coef_[-1], abs=1e-7)


@pytest.mark.parametrize("ratio", [1.0, 0.4])
def test_riesz_regression_matches_cvxpy(ratio):
    design, x, _, tau = wide(120, 8)
    result = rdr.fit(design, rdr.Linear(riesz_penalty=rdr.ElasticNet(0.1, ratio), **RAW))
    b, b0 = cp.Variable(9), cp.Variable()
    penalty = ratio * cp.norm1(b) + (1 - ratio) * cp.sum_squares(b)
    solved(cp.sum_squares(x @ b + b0) / 240 - tau @ b - b0 + 0.05 * penalty)
    np.testing.assert_allclose(120 * result["treated"].weights(), x @ b.value + b0.value, atol=1e-6)


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (own_lasso(0.1), rdr.Lasso(0.1)),
        (rdr.ConvexPenalty(0.1, lambda b: b @ b, lambda v, step: v / (1 + 2 * step)), 0.1),
    ],
)
def test_a_penalty_of_ones_own_matches_its_twin_standard_errors_included(own, built_in):
    found, wanted = (rdr.fit(two_periods(), rdr.Linear(penalty=p)) for p in (own, built_in))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-7)


def test_a_group_lasso_matches_cvxpy():
    def prox(v, step):
        groups = v.reshape(3, 3)
        lengths = np.linalg.norm(groups, axis=1, keepdims=True)
        return (groups * np.maximum(1 - step / np.maximum(lengths, 1e-300), 0)).ravel()

    design, x, y, _ = wide(120, 8)
    penalty = rdr.ConvexPenalty(0.6, lambda b: np.linalg.norm(b.reshape(3, 3), axis=1).sum(), prox)
    result = rdr.fit(design, rdr.Linear(penalty=penalty, **RAW))
    b, b0 = cp.Variable(9), cp.Variable()
    solved(
        cp.sum_squares(y - x @ b - b0) / 240 + 0.3 * sum(cp.norm(b[j : j + 3]) for j in (0, 3, 6))
    )
    assert result["effect"].plug_in == pytest.approx(b.value[-1], abs=1e-6)


@pytest.mark.parametrize("penalty", [rdr.Lasso(0.01), own_lasso(0.01)])
def test_an_unbounded_riesz_problem_says_so(penalty):
    with pytest.raises(rdr.InputError, match=r"unbounded.*Raise riesz_penalty"):
        rdr.fit(wide(20, 50)[0], rdr.Linear(penalty=1, riesz_penalty=penalty))


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda: own_lasso(0.1, max_iterations=3), "did not converge.*max_iterations"),
        (lambda: rdr.ConvexPenalty(0.3, lambda b: b @ b, shrink), "does not match its value"),
        (lambda: rdr.ConvexPenalty(0.3, sum, lambda v, step: v[:1]), "gave shape"),
        (lambda: rdr.ConvexPenalty(0.3, sum, lambda v, step: v * np.nan), "missing or infinite"),
        (lambda: rdr.Lasso(-1), "negative"),
        (lambda: rdr.Ridge([1, -1]), "negative"),
        (lambda: rdr.ElasticNet(1, 2), "from 0 to 1"),
        (lambda: rdr.Balance(), "exactly one"),
        (lambda: rdr.Balance(0.1, "l1"), "not an option"),
        (lambda: rdr.Balance(0.1, simplex=True, cap=1e-3), "no tolerance makes Balance feasible"),
    ],
)
def test_refusals(penalty, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.fit(effect(), rdr.Linear(riesz_penalty=penalty()))


def test_a_lasso_has_no_augmented_weights():
    with pytest.raises(rdr.InputError, match="Use a ridge"):
        rdr.fit(effect(), rdr.Linear(penalty=rdr.Lasso(0.1)))["effect"].weights(augmented=True)


@pytest.mark.parametrize("penalty", ["cv", rdr.Lasso("cv"), rdr.ElasticNet("cv")])
def test_cross_validation_finds_the_effect_and_can_be_repeated(penalty):
    design = wide(150, 100)[0]
    result = rdr.fit(design, rdr.Linear(penalty=penalty, trend="treatments"))
    assert abs(result["effect"].estimate - 2) < 2.5 * result["effect"].std_error
    assert result["effect"].std_error < 0.75 * rdr.fit(design, rdr.Linear())["effect"].std_error
    np.testing.assert_allclose(numbers(rdr.fit(design, result.model)), numbers(result), atol=1e-9)


def test_cross_validation_matches_scikit_learn_on_the_same_folds():
    design, x, y, _ = wide(100, 30)
    result = rdr.fit(design, rdr.Linear(penalty=rdr.Lasso("cv"), riesz_penalty=1, **RAW))
    folds = design.population.folds(5, seed=0)
    splits = [(np.flatnonzero(folds != f), np.flatnonzero(folds == f)) for f in range(5)]
    peer = linear_model.LassoCV(cv=splits, tol=1e-8, max_iter=10**5).fit(x, y)
    assert result.stages[0].penalty.strength / 2 == pytest.approx(peer.alpha_, rel=0.25)


@pytest.mark.parametrize("shape", [(120, 8), (30, 40)])
@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("form", ["tolerance", "penalty"])
def test_balance_matches_cvxpy(shape, norm, form):
    design, x, _, tau = wide(*shape)
    n, level = len(x), 0.1 if shape[0] > shape[1] else 0.4 if norm == "l2" else 0.15
    balance = rdr.Balance(norm=norm, **{form: level})
    found = rdr.fit(design, rdr.Linear(penalty=1, riesz_penalty=balance, **RAW))[
        "treated"
    ].weights()
    alpha = cp.Variable(n)
    imbalance = cp.norm(x.T @ alpha / n - tau, 2 if norm == "l2" else "inf")
    if form == "tolerance":
        solved(cp.sum_squares(alpha) / n, cp.sum(alpha) == n, imbalance <= level)
    else:
        squared = cp.sum_squares(x.T @ alpha / n - tau) if norm == "l2" else cp.square(imbalance)
        solved(squared + level * cp.sum_squares(alpha) / n, cp.sum(alpha) == n)
    np.testing.assert_allclose(found, alpha.value / n, atol=1e-6)


def test_exact_balance_is_ols():
    found, wanted = (
        rdr.fit(two_periods(), rdr.Linear(riesz_penalty=p)) for p in (rdr.Balance(0), 0)
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-7)


def test_dynamic_covariate_balancing_matches_cvxpy():
    data = frame(200)
    balance = rdr.Balance(0.1, on_path=True, simplex=True, cap=0.03)
    design = two_periods(data, regimes={"always": (1, 1)})
    found = rdr.fit(design, rdr.Linear(riesz_penalty=balance, **RAW))["always"]
    before, on_path = np.full(200, 1 / 200), np.ones(200, dtype=bool)
    for t, columns in enumerate([["x1", "v"], ["x1", "v", "x2"]]):
        on_path &= (data[f"d{t + 1}"] == 1).to_numpy()
        history, gamma = data[columns].to_numpy(), cp.Variable(200, nonneg=True)
        balanced = cp.abs(history.T @ (gamma - before)) <= 0.1
        limits = [cp.sum(gamma) == 1, gamma <= 0.03, gamma[~on_path] == 0]
        solved(200 * cp.sum_squares(gamma), balanced, *limits)
        before = gamma.value
        np.testing.assert_allclose(found.weights(t), before, atol=1e-6)
    assert found.weights().min() == 0


@pytest.mark.parametrize("settings", [{"on_path": True, "simplex": True}, {"norm": "l2"}])
def test_an_infeasible_tolerance_is_refused_with_the_smallest_feasible_one(settings):
    def fit(tolerance):
        model = rdr.Linear(penalty=1, riesz_penalty=rdr.Balance(tolerance, **settings))
        return rdr.fit(wide(30, 40)[0], model)

    with pytest.raises(rdr.InputError, match="smallest feasible tolerance") as caught:
        fit(1e-3)
    least = float(re.search(r"tolerance is ([\d.]+\d)", str(caught.value))[1])
    assert np.isfinite(fit(least)["effect"].estimate)
    with pytest.raises(rdr.InputError, match="infeasible"):
        fit(0.99 * least)
