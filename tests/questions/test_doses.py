"""Dose-response curves."""

import dask
import numpy as np
import pytest
from scipy import stats

import kernel_rdr as rdr

import questions
from helpers import MODELS, effect, fixed, frame, freedoms, numbers, parted, public_data

pytestmark = pytest.mark.filterwarnings("ignore:.*rests on extrapolation")


def curve(data, **changes):
    return rdr.dose_response(data, outcome="y", treatment="x2", covariates=["x1"], **changes)


def test_a_quadratic_by_hand():
    data = frame(300)
    result = rdr.fit(curve(data, doses=[1, -0.5]), rdr.Linear("x1 + x2 + I(x2**2)"))
    b = np.linalg.lstsq(np.column_stack([data.x1**0, data.x1, data.x2, data.x2**2]), data.y)[0]
    assert list(result) == ["mean at -0.5", "mean at 1", "slope"]
    assert result["mean at 1"].estimate == pytest.approx(b @ [1, data.x1.mean(), 1, 1])
    assert result["slope"].estimate == pytest.approx(b[2] + 2 * b[3] * data.x2.mean(), abs=1e-5)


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


def test_the_default_finds_a_curve():
    case = questions.dose(1000, 1)
    result = rdr.fit(case.build(), folds=3)
    for name, truth in case.truth.items():
        assert result[name].estimate == pytest.approx(truth, abs=3 * result[name].std_error)


@pytest.mark.parametrize(
    ("dose", "cause"), [(9, "outside those in the data"), (3.4, "rows? within")]
)
def test_a_dose_with_little_support(dose, cause):
    with pytest.warns(rdr.EstimationWarning, match=f"'mean at {dose}' has little support.*{cause}"):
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
