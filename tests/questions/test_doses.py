"""Dose-response curves."""

import re

import dask
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

import kernel_rdr as rdr

import questions
from few_units import NOISES
from helpers import (
    MODELS,
    codes,
    effect,
    fixed,
    frame,
    freedoms,
    numbers,
    parted,
    public_data,
    warns,
)


def curve(data, **changes):
    return rdr.dose_response(data, outcome="y", treatment="x2", covariates=["x1"], **changes)


@pytest.mark.expects("imbalance")
def test_a_quadratic_by_hand():
    data = frame(300)
    result = rdr.fit(curve(data, doses=[1, -0.5]), rdr.Linear("x1 + x2 + I(x2**2)"))
    b = np.linalg.lstsq(np.column_stack([data.x1**0, data.x1, data.x2, data.x2**2]), data.y)[0]
    assert list(result) == ["mean at -0.5", "mean at 1", "slope"]
    assert result["mean at 1"].estimate == pytest.approx(b @ [1, data.x1.mean(), 1, 1])
    assert result["slope"].estimate == pytest.approx(b[2] + 2 * b[3] * data.x2.mean(), abs=1e-5)


@pytest.mark.expects("extrapolation")
def test_the_default_doses_and_the_band():
    data = frame(2500).assign(y=lambda d: np.sin(d.x2) + d.x1 + d.v / 2)
    model = fixed(penalty=1e-4, solver=rdr.Nystrom(30))
    roles = {"cluster": "g", "sample_weight": "c1"}
    result = rdr.fit(curve(data, **roles), model)
    table = result.curve()
    assert table.dose.iloc[[0, -1]].tolist() == pytest.approx(data.x2.quantile([0.05, 0.95]), 0.05)
    truth = np.sin(table.dose) + np.average(data.x1, weights=data.c1)
    assert (abs(table.estimate - truth) < 2.5 * table.std_error).all()
    assert table.std_error.max() < 0.06
    slope = np.average(np.cos(data.x2), weights=data.c1)
    assert result["slope"].estimate == pytest.approx(slope, abs=0.03)
    units = np.column_stack(
        [result[name].influence.groupby(data.g).sum() for name in table.estimand]
    )
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(50_000, 35)) @ (units / np.linalg.norm(units, axis=0))
    tail = stats.norm.cdf(np.quantile(np.abs(draws).max(axis=1), 0.95))
    reach = stats.t.ppf(tail, freedoms(result)[table.estimand])
    np.testing.assert_allclose((table.joint_upper - table.estimate) / table.std_error, reach, 0.02)
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(
            numbers(rdr.fit(curve(parted(data), **roles), model)), numbers(result), atol=1e-7
        )
    assert "Observed doses" in [text.get_text() for text in result.plot().texts]


@pytest.mark.parametrize("model", MODELS)
def test_the_identities_hold(model):
    assert rdr.check_identities(rdr.fit(curve(frame(), doses=[0, 1]), MODELS[model])).passed


@pytest.mark.expects("extrapolation")
def test_the_default_finds_a_curve():
    case = questions.dose(1000, 1)
    result = rdr.fit(case.build(), folds=3)
    for name, truth in case.truth.items():
        assert result[name].estimate == pytest.approx(truth, abs=3 * result[name].std_error)


@pytest.mark.parametrize(
    ("dose", "cause"), [(9, "outside those in the data"), (3.4, "rows? within")]
)
@pytest.mark.expects("extrapolation")
def test_a_dose_with_little_support(dose, cause):
    with warns("unsupported_dose", f"'mean at {dose}' has little support.*{cause}"):
        rdr.fit(curve(frame(600), doses=[0, dose]), rdr.Linear())


def test_the_designs_point_to_each_other():
    with pytest.raises(rdr.InputError, match="dose_response"):
        effect(treatment="x2")
    with pytest.raises(rdr.InputError, match="use treatment_effect"):
        rdr.dose_response(frame(), outcome="y", treatment="d1")
    with pytest.raises(rdr.InputError, match="no curve"):
        rdr.fit(effect(), rdr.Linear()).curve()


def test_job_corps_by_least_squares():
    data = public_data("jobcorps_hours.csv")
    roles = {"outcome": "y", "treatment": "d", "covariates": list(data.columns.drop(["d", "y"]))}
    slope = rdr.fit(rdr.dose_response(data, **roles, doses=[400]), rdr.Linear())["slope"]
    assert (slope.estimate, slope.std_error) == pytest.approx((-0.002435, 0.000583), rel=0.02)


OLS, NORMAL = rdr.Linear(), NOISES["normal"]


def doses(dose, jump=0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    d = dose(rng, x)
    data = pd.DataFrame({"x": x, "d": d, "y": 0.5 * d + jump * (d > 0) + x + rng.normal(size=2000)})
    return rdr.dose_response(data, outcome="y", treatment="d", covariates=["x"], doses=[0, 3, 6])


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("most", [6, 10])
def test_a_jump_from_a_zero_that_is_no_commoner_than_other_doses(most):
    def whole(rng, x):
        return rng.integers(most + 1, size=len(x))

    assert "dose_jump" not in codes(rdr.fit(doses(whole), OLS))
    with warns("dose_jump") as caught:
        rdr.fit(doses(whole, jump=2), OLS)
    assert any(re.search("jump by (1.[6-9]|2)", str(one.message)) for one in caught)


TREES = rdr.Learner(HistGradientBoostingRegressor(max_iter=60, max_depth=3))


@pytest.mark.parametrize("whole", [True, False])
def test_trees_give_a_slope(whole):
    def dose(rng, x):
        return (rng.uniform(-0.5, 10.5, len(x)) + 0.3 * x).round(0 if whole else 9).clip(0, 10)

    slope = rdr.fit(doses(dose), TREES)["slope"]
    assert abs(slope.estimate - 0.5) < 0.05
    assert slope.std_error < 0.05


@pytest.mark.parametrize("model", [None, OLS, TREES, fixed(kernel=gk.LinearKernel(ard_num_dims=2))])
@pytest.mark.parametrize("least", [0, 1])
@pytest.mark.expects("extrapolation")
def test_a_jump_from_no_dose_is_not_in_the_slope(least, model):
    design = doses(lambda rng, x: (x + rng.normal(size=2000) > 0) * rng.uniform(least, 10, 2000), 2)
    result = rdr.fit(design, model)
    assert result["slope"].estimate == pytest.approx(0.5, abs=0.06)
    assert (result["mean at 3"] - result["mean at 0"]).estimate == pytest.approx(3.5, abs=0.35)
    assert "among the rows with d above zero" in str(result)
    at = result["mean at 3"].regression(pd.DataFrame({"x": 0, "d": [0, 3]}))
    assert at.diff()[1] == pytest.approx(3.5, abs=0.4)


@pytest.mark.parametrize(
    "rule", [lambda x: 3 + x, lambda x: 3 + 3 * np.sin(2 * x), lambda x: 6 * abs(x) // 1]
)
@pytest.mark.expects("extrapolation", "unsupported_dose")
def test_a_dose_that_is_a_function_of_a_covariate(rule):
    with warns("fixed_dose", "function of 'x'"):
        result = rdr.fit(doses(lambda rng, x: rule(x)), fixed())

    assert "slope [" in str(result)
