"""Regressions by scikit-learn's estimators."""

import pickle

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import kernel_rdr as rdr

import questions
from helpers import STUDIES, effect, frame, numbers, parted, two_periods

LEAST_SQUARES = rdr.Learner(LinearRegression(), rdr.Linear())


@pytest.mark.parametrize("name", STUDIES)
def test_least_squares_gives_the_cross_fitted_linear_model(name):
    design = STUDIES[name](survey=True).design
    found, wanted = rdr.fit(design, LEAST_SQUARES), rdr.fit(design, rdr.Linear(), folds=5)
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-8)


@pytest.mark.parametrize("name", questions.ROWS)
@pytest.mark.expects("imbalance", "no_interaction", "weak_instrument")
def test_every_design(name):
    design = getattr(questions, name)(300, 1).build()
    found, wanted = rdr.fit(design, LEAST_SQUARES, folds=3), rdr.fit(design, rdr.Linear(), folds=3)
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-6)


def test_the_weights_are_the_default_kernels_and_the_clones_are_seeded():
    trees = ExtraTreesRegressor(5)
    state, result = np.random.get_state()[1].copy(), rdr.fit(effect(), rdr.Learner(trees))  # noqa: NPY002
    assert not hasattr(trees, "estimators_")
    assert trees.random_state is None
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    np.testing.assert_allclose(result["effect"].weights(), rdr.fit(effect())["effect"].weights())
    again = rdr.fit(effect(), pickle.loads(pickle.dumps(result)).model)
    np.testing.assert_allclose(numbers(again), numbers(result))
    assert "cross-fitted in 5 folds" in str(result)
    assert result["effect"].std_error > 0.1  # In sample, these trees leave no residual.
    assert result["effect"].sensitivity().benchmark("v", 1).c_y.item() >= 0
    assert len(result["effect"].conditional(frame())) == 90


def test_pipelines_searches_and_sampling_weights():
    data = frame().assign(kind=np.array(["a", "b", "c"])[np.arange(90) % 3])
    design = effect(data, covariates=["x1", "kind"], sample_weight="w")
    by_name = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    wanted = numbers(rdr.fit(design, LEAST_SQUARES))
    for estimator in (
        make_pipeline(StandardScaler(), LinearRegression()),
        make_pipeline(by_name, LinearRegression()),
        GridSearchCV(Ridge(), {"alpha": [1e-9]}, cv=2),
    ):
        found = rdr.fit(design, rdr.Learner(estimator, rdr.Linear()))
        np.testing.assert_allclose(numbers(found), wanted, atol=1e-6)
    with pytest.raises(rdr.InputError, match="KNeighborsRegressor cannot take sample_weight"):
        rdr.fit(design, rdr.Learner(KNeighborsRegressor()))


def test_a_classifier_serves_for_a_binary_outcome_at_any_depth():
    design, model = (
        two_periods(frame(400).assign(y=lambda d: d.y > 1)),
        rdr.Learner(LogisticRegression()),
    )
    found, wanted = (rdr.fit(design, one)["always"] for one in (model, None))
    assert found.estimate == pytest.approx(wanted.estimate, abs=wanted.std_error)
    with pytest.raises(rdr.InputError, match="is a classifier"):
        rdr.fit(effect(), model)


def test_refusals():
    result = rdr.fit(effect(), LEAST_SQUARES)
    for action in (result["effect"].matrices, lambda: result["effect"].weights(augmented=True)):
        with pytest.raises(rdr.InputError, match="needs one kernel or dictionary"):
            action()
    report = rdr.check_identities(result).to_frame()
    assert set(report.verdict) == {"not applicable"}
    assert "one kernel or dictionary" in report.note[0]
    with pytest.raises(rdr.InputError, match=r"Dask frame.*compute"):
        rdr.fit(effect(parted(frame())), LEAST_SQUARES)
    with pytest.raises(rdr.InputError, match="Pass an instance"):
        rdr.Learner(LinearRegression)
