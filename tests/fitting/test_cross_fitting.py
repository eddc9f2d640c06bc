"""Cross-fitting, against the same sums made by hand from primal ridge fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import kernel_rdr as rdr
from kernel_rdr.fitting.folds import split

import reference
import simulations
from helpers import MODELS, STUDIES, effect, fixed, frame, numbers, splits, two_periods, warns


@pytest.mark.parametrize("survey", [False, True])
@pytest.mark.parametrize("trend", [None, "treatments", "linear"])
@pytest.mark.parametrize("name", STUDIES)
def test_estimates_and_standard_errors_equal_those_made_by_hand(name, trend, survey):
    study = STUDIES[name](survey=survey, rows=120)
    settings = {"penalty": 0.01, "riesz_penalty": 0.03, "trend": trend, "standardize": bool(trend)}
    result = rdr.fit(study.design, fixed(**settings), folds=3, repeats=1 + survey)
    study.check(result, reference.rbf(1.5), splits=splits(result), **settings)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_with_dropout_weights_clusters_and_repeats(model):
    data = frame(200)
    roles = {"observed": ["c1", "c2"], "sample_weight": "w", "cluster": "g"}
    result, moved = (
        rdr.fit(two_periods(one, **roles), MODELS[model], folds=4, repeats=2)
        for one in (data, data.assign(y=data.y + 1000, w=7 * data.w))
    )
    found, plain = result["always - never"], rdr.fit(result.design, MODELS[model])["always - never"]
    assert 1e-6 < abs(found.estimate - plain.estimate) < found.std_error
    assert 0.7 < found.std_error / plain.std_error < 1.5
    np.testing.assert_allclose(numbers(moved)[-1], numbers(result)[-1], atol=1e-5)
    assert found.weights() @ data.y == pytest.approx(found.balancing)
    assert np.linalg.norm(found.influence.groupby(data.g).sum()) == pytest.approx(found.std_error)
    if model != "lasso":
        assert found.weights(augmented=True) @ data.y == pytest.approx(found.estimate)
    assert "cross-fitted in 4 folds, 2 times" in str(result)


def test_weights_that_are_free_for_each_row_stay_in_sample():
    model = rdr.Linear(riesz_penalty=rdr.Balance(0.1, on_path=True, simplex=True))
    crossed, plain = (rdr.fit(effect(), model, folds=folds)["effect"] for folds in (3, None))
    np.testing.assert_allclose(crossed.weights(), plain.weights(), atol=1e-12)
    assert 1e-6 < abs(crossed.estimate - plain.estimate) < plain.std_error


@pytest.mark.parametrize("seed", range(5))
def test_a_unit_has_one_fold_and_rare_levels_reach_every_training_set(seed):
    data = frame(120, seed=seed)
    data.loc[data.index[data.c1 & data.c2 == 1].to_series().groupby(data.g).first()[:2], "d2"] = 2
    design = two_periods(data, regimes={"rare": (1, 2)}, observed=["c1", "c2"], cluster="g")
    labels = split(design, 5, np.random.default_rng(seed))
    assert pd.Series(labels[0]).groupby(data.g).nunique().max() == 1
    assert np.ptp(pd.Series(labels[0]).groupby(data.g).first().value_counts()) <= 1
    for sample, own in zip(design.samples, labels, strict=True):
        assert (own == labels[0][sample.positions]).all()
    assert len(set(labels[0][data.d2 == 2])) == 2


@pytest.mark.expects("borrowed_variance", "extrapolation")
def test_a_level_in_one_fold_only_warns():
    data = frame()
    data.loc[0, "d1"] = 2
    with warns("not_identified_in_fold", "training set does not identify '2', '2 - 0'"):
        rdr.fit(effect(data), fixed(), folds=3)


def test_a_formula_keeps_its_encoding_in_every_training_set():
    data = frame().assign(grade=[7] + [1] * 44 + [2] * 45)
    result = rdr.fit(effect(data, covariates=["x1", "grade"]), rdr.Linear("d1 + C(grade)"), folds=3)
    assert np.isfinite(result["effect"].std_error)


@pytest.mark.expects("extrapolation")
def test_isolated_points_do_not_inflate_the_weights():
    rng = np.random.default_rng(6)
    x = rng.normal(size=1000)
    d = rng.binomial(1, expit(0.7 * x))
    y = np.sin(x) + d * (1 + x) + rng.normal(size=1000)
    chance = 0.1 + 0.6 * expit(y - 1)
    sampled, seen = rng.random(1000) < chance, rng.binomial(1, expit(1.5 + 0.5 * x))
    data = pd.DataFrame({"x": x, "d1": d, "y": y, "w": 1 / chance, "seen": seen})[sampled]
    design = effect(data, covariates=["x"], sample_weight="w", observed="seen")
    crossed, plain = (rdr.fit(design, folds=folds)["effect"] for folds in (5, None))
    assert crossed.std_error < 1.3 * plain.std_error
    assert abs(crossed.estimate - 1) < 2 * crossed.std_error


def test_the_default_keeps_its_weights_in_sample_and_its_model_repeats_the_fit():
    case = simulations.heterogeneous(400, seed=1)
    result = rdr.fit(case.build(), folds=5)
    [stage] = result.stages
    in_sample = rdr.fit(result.design)["effect"].weights()
    np.testing.assert_allclose(result["effect"].weights(), in_sample, atol=1e-12)
    held_out = rdr.fit(result.design, replace(result.model, cross_fit_weights=True), folds=5)
    assert not np.allclose(held_out["effect"].weights(), in_sample, atol=1e-4)
    assert "tuning_steps" in stage.convergence
    assert abs(result["effect"].estimate - 1.5) < 2 * result["effect"].std_error < 0.4
    np.testing.assert_allclose(
        numbers(rdr.fit(result.design, result.model, folds=5)), numbers(result)
    )
    assert (
        rdr.fit(result.design, result.model, folds=5, seed=1)["effect"].estimate
        != result["effect"].estimate
    )


def test_identities_are_not_claimed_for_a_cross_fitted_estimate():
    result = rdr.fit(two_periods(), fixed(), folds=3)
    report = rdr.check_identities(result).to_frame()
    assert report.verdict.tolist() == ["passed"] * 2 + ["not applicable"] * (len(report) - 2)
    for ask in (rdr.decompose, rdr.contraction_bound):
        with pytest.raises(rdr.InputError, match="without folds"):
            ask(result, "always")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": True}, "whole number"),
        ({"folds": 40}, "34 clusters"),
        ({"repeats": 2}, "Pass folds too"),
        ({"folds": 2, "repeats": 0}, "1 or more"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.fit(effect(cluster="g"), **settings)
