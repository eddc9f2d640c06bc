"""Kinds of row that leave a study, or that a small arm lacks."""

import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

from few_units import NOISES
from helpers import parted, warns

pytestmark = pytest.mark.usefixtures("one_thread")


OLS, NORMAL = rdr.Linear(), NOISES["normal"]


def survival(data, **roles):
    return rdr.survival(data, time="t", event="e", treatment="d", **roles)


def rare_in_a_small_arm(treated):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(1040) < treated), "m": rng.random(1040) < 0.02})
    data["m"] &= data.index >= 40
    return data.assign(
        y=5 * data.m + rng.normal(size=1040), score=3 - data.m * (1 + data.index % 2)
    )


@pytest.mark.parametrize(
    ("design", "code"),
    [
        (lambda d, **r: rdr.mediation(d, outcome="y", mediators=["m"], **r), "rare_mediator"),
        (
            lambda d, **r: rdr.surrogate(d, d[40:], outcome="y", surrogates=["m"], **r),
            "rare_mediator",
        ),
        (lambda d, **r: rdr.treatment_effect(d, outcome="score", **r), "rare_outcome"),
    ],
)
def test_a_rare_value_that_a_small_arm_lacks(design, code):
    with warns(code):
        rdr.fit(design(rare_in_a_small_arm(40), treatment="d"), OLS)
    assert not rdr.fit(design(rare_in_a_small_arm(520), treatment="d"), OLS).warnings


def leaving(until, size=2000):
    """The rows with x = 1 have a high risk late, and leave evenly up to this time."""
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=size), rng.random(size) < 0.3
    end = np.where(x, 7 * rng.weibull(3, size), rng.exponential(30, size))
    left = np.where(x, rng.uniform(0, until, size), 99)
    columns = {"x": 1 * x, "z": z, "score": x + rng.random(size), "d": np.arange(size) % 2}
    return pd.DataFrame(columns).assign(t=np.minimum(end, left), e=end <= left)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("marker", ["x", "score"])
@pytest.mark.parametrize("until", [5, 9])
@pytest.mark.expects("uneven_censoring")
def test_rows_of_one_kind_that_all_leave(until, marker, held):
    design = survival(held(leaving(until)), covariates=["z", marker], horizons=[2, 10])
    with warns("attrition", f"rows in which '{marker}' is .* have left"):
        [marked] = [one.estimands for one in rdr.fit(design, OLS).doubts if one.code == "attrition"]
    assert "effect at 10" in marked
    assert "effect at 2" not in marked
    assert not rdr.fit(survival(leaving(40), covariates=["z", marker], horizons=[10]), OLS).warnings


@pytest.mark.expects("not_identified")
def test_rows_of_one_kind_that_leave_over_many_periods():
    data, periods = leaving(1), range(1, 9)
    stay = np.where(data.x, data.index % 7 + 1, 99)
    for t in periods:
        data[f"d{t}"], data[f"c{t}"] = data.d, 1 * (t < stay)
    roles = {"treatments": [f"d{t}" for t in periods], "observed": [f"c{t}" for t in periods]}
    design = rdr.time_varying(data, outcome="z", covariates=[["x"], *[[]] * 7], **roles)
    with warns("attrition", "period 7, nearly all the rows in which 'x' is 1"):
        rdr.fit(design, OLS)
